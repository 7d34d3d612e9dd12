"""Quantum ESPRESSO and ABINIT on the model potential of aluminium, in the working folder."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.units import Bohr

from parmaze.potentials.write_upf import upf_text
from support.potentials import ALUMINIUM
from support.programs import run

needed = pytest.mark.needs("pw.x")
abinit_needed = pytest.mark.needs("abinit")


def run_pw(atoms, **more):
    """The path of its output. `more` are further keys of its input."""
    Path("Al.upf").write_text(upf_text("Al", 3.0, 0.01 * np.arange(1201), ALUMINIUM.in_r, "a model"))
    keys = {"ecutwfc": 12, "occupations": "smearing", "smearing": "mv", "degauss": 0.05, "conv_thr": 1e-7}
    keys |= {"tprnfor": True, "tstress": True, "pseudo_dir": ".", "outdir": "."} | more
    options = {"pseudopotentials": {"Al": "Al.upf"}, "kpts": (4, 4, 4), "koffset": (1, 1, 1)}
    ase.io.write("pw.in", atoms, "espresso-in", input_data=keys, parallel=False, **options)
    Path("pw.out").write_text(run("pw.x", "-in", "pw.in"))
    return Path("pw.out")


def run_pp(name, quantity, plot="output_format=6"):
    """The path of the file with this `plot_num`, from the last run of pw.x."""
    run("pp.x", typed=f"&inputpp outdir='.', plot_num={quantity} /\n&plot iflag=3, {plot}, fileout='{name}' /\n")
    return Path(name)


def espresso_cube(atoms):
    """Its density, and the Hartree energy that it found, in Ha."""
    hartree = float(run_pw(atoms).read_text().split("hartree contribution")[1].split()[1]) / 2
    return run_pp("n.cube", 0), hartree


def abinit_cube(atoms):
    """Likewise."""
    Path("Al.psp8").write_text(ALUMINIUM.psp8())
    rows = (atoms.cell.array / Bohr, atoms.get_scaled_positions())
    cell, fractions = ("\n".join(" ".join(f"{x:.10f}" for x in row) for row in table) for table in rows)
    Path("a.abi").write_text(
        f'pseudos "Al.psp8"\nntypat 1 znucl 13 natom {len(atoms)} typat *1 ixc 2 ecut 6 occopt 7 tsmear 0.03\n'
        f"ngkpt 2 2 2 chksymbreak 0 chkprim 0 toldfe 1e-8 nstep 30 prtwf 0\nrprim {cell}\nxred {fractions}\n"
    )
    run("abinit", "a.abi")
    hartree = float(Path("a.abo").read_text().split("\nhartree ")[1].split()[1])
    run("cut3d", typed="ao_DEN\n14\nn.cube\n0\n")
    return Path("n.cube"), hartree
