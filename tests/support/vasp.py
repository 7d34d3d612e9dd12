"""The parts of VASP's OUTCAR and vasprun.xml that hold results.

A step is its atoms, with a calculator, and its kind: "good", "unconverged" or "learned".
"""

import numpy as np
from ase.units import GPa

NELM = 5


def _rows(table, start="", end=""):
    return "".join(start + "".join(f"{value:16.9f}" for value in row) + f"{end}\n" for row in table)


def _kilobars(atoms):
    return -10 * atoms.get_stress(voigt=False) / GPa


def _outcar_step(number, atoms, kind, version):
    ml, iterations = ("ML " if kind == "learned" else ""), {"good": 3, "unconverged": NELM, "learned": 0}[kind]
    text = "".join(
        f"------- Iteration {number:6d}({count:4d})  -------\n"
        f" total energy-change (2. order) :-0.1000000E{'-01' if kind == 'unconverged' else '-07'}  (-0.1000000E-07)\n"
        for count in range(1, iterations + 1)
    )
    if iterations:  # VASP 5 claims convergence in any case.
        honest = kind == "unconverged" and version == 6
        text += f"--- aborting loop {'EDIFF was not reached (unconverged)' if honest else 'because EDIFF is reached'}\n"
    return (
        f"{text}  {ml}FORCE on cell =-STRESS in cart. coord.  units (eV):\n"
        + _rows([_kilobars(atoms)[[0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]]], "  in kB ")
        + "      direct lattice vectors                 reciprocal lattice vectors\n"
        + _rows(np.hstack([atoms.cell, atoms.cell.reciprocal()]))
        + f" POSITION          TOTAL-FORCE (eV/Angst){' (ML)' if ml else ''}\n ----------\n"
        + _rows(np.hstack([atoms.positions, atoms.get_forces()]))
        + f" ----------\n\n  {ml}FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)\n  ----------\n"
        f"  free  energy {ml or '  '}TOTEN  = {atoms.get_potential_energy():18.8f} eV\n\n"
        f"  {ml}energy  without entropy=  1.00000000  {ml}energy(sigma->0) =  2.00000000\n\n"
    )


def outcar(steps, version=6):
    """The atoms must be listed by element."""
    counts = steps[0][0].symbols.formula.count()
    potcars = "".join(f" POTCAR:    PAW_PBE {name}_sv 04Jan2001\n" for name in counts)
    return (
        f" vasp.{version}.4.1 (build) complex\n{potcars * 2}"
        f"   ions per type = {''.join(f'{count:4d}' for count in counts.values())}\n"
        f"   NELM   = {NELM:6d};   NELMIN=  2\n   EDIFF  = 0.1E-04   stopping-criterion for ELM\n"
    ) + "".join(_outcar_step(number, *step, version) for number, step in enumerate(steps, 1))


def _array(name, table):
    return f'<varray name="{name}">\n{_rows(table, "<v>", "</v>")}</varray>\n'


def _structure(atoms, attributes=""):
    positions = _array("positions", atoms.get_scaled_positions(wrap=False))
    return f"<structure{attributes}>\n<crystal>\n{_array('basis', atoms.cell)}</crystal>\n{positions}</structure>\n"


def _xml_step(atoms, kind):
    names = "e_fr_energy", "e_wo_entrp", "e_0_energy"
    energy = "".join(f'<i name="{name}">{atoms.get_potential_energy():.8f}</i>\n' for name in names)
    results = _structure(atoms) + _array("forces", atoms.get_forces()) + _array("stress", _kilobars(atoms))
    results += f"<energy>\n{energy}</energy>\n"
    iterations = f"<scstep><energy>\n{energy}</energy></scstep>\n" * (NELM if kind == "unconverged" else 3)
    return results if kind == "learned" else f"<calculation>\n{iterations}{results}</calculation>\n"


def vasprun(steps):
    symbols = "".join(f"<rc><c>{name}</c><c>1</c></rc>\n" for name in steps[0][0].symbols)
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n'
        f"<kpoints>\n{_array('kpointlist', [[0, 0, 0]])}{_array('weights', [[1]])}</kpoints>\n"
        f'<parameters><i type="int" name="NELM">{NELM}</i><i name="EDIFF">0.00001</i></parameters>\n'
        f'<atominfo><array name="atoms"><set>\n{symbols}</set></array></atominfo>\n'
        + _structure(steps[0][0], ' name="initialpos"')
        + "".join(_xml_step(*step) for step in steps)
        + "</modeling>\n"
    )
