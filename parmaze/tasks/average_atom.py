"""`parmaze atom`: one average atom by itself, with a plot, and its potential as a file."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from parmaze.analysis.page import save_figure
from parmaze.atom.orbital_free import AverageAtom
from parmaze.atom.plasma import Core, coupling
from parmaze.atom.validity import ElectronDensities, validity_warnings
from parmaze.errors import InputError
from parmaze.functionals.term_types import fermi_wave_number
from parmaze.input.load import load_settings
from parmaze.io.files import replacing
from parmaze.io.folder import check_writable
from parmaze.potentials.espresso_names import espresso_name
from parmaze.potentials.write_upf import LARGEST_RADIUS, upf_mesh, upf_text
from parmaze.setup.average_atoms import check_average_atoms, make_atoms, terms_of_lone_atoms
from parmaze.setup.choose_functional import check_vw_weight, choose_vw_weight
from parmaze.units import AMU, ANGSTROM, EV, GPA, KELVIN, KG_PER_M3
from parmaze.values import quantities
from parmaze.values.isotopes import element_of, mass_of
from parmaze.values.types import ElementOrIsotope, ValueType


def _parsed(option: str, kind: ValueType, text: str) -> Any:
    try:
        return kind.parse(text)
    except ValueError as error:
        raise InputError(f"{option} {text}: {error}") from None


def _plot(path: Path, element: str, atom: AverageAtom, core: Core) -> None:
    figure, r = Figure(figsize=(10, 3.8), layout="constrained"), atom.mesh.r
    left, right = figure.subplots(1, 2)
    left.plot(r / ANGSTROM, 4 * math.pi * r**2 * atom.density * ANGSTROM)
    left.set(xlabel="r (Å)", ylabel="electrons per Å, 4πr²n", title=f"the average atom of {element}")
    right.plot(r / ANGSTROM, -r * core.in_real_space(atom.charge, r), label="softened")
    right.axhline(atom.charge, color="grey", linestyle=":", label="the nucleus")
    right.set(xlabel="r (Å)", ylabel="−r V(r), in units of the proton's", title="its potential")
    right.legend()
    save_figure(figure, path)


def _write_upf(path: Path, element: str, charge: int, core: Core, xc: Sequence[str], description: str) -> list[str]:
    """Returns the warnings about what Quantum ESPRESSO will make of the file."""
    functional, warnings = espresso_name(xc)
    text = upf_text(
        element, charge, upf_mesh(core.radius), partial(core.in_real_space, charge), description, functional
    )
    with replacing(path) as draft:
        draft.write_text(text, "utf-8")
    if core.radius > LARGEST_RADIUS:
        warnings.append(
            f"the potential is softened out to {core.radius:.3g} bohr, and pw.x reads {path} only to "
            f"{LARGEST_RADIUS:g} bohr; for that program, give a smaller pseudopotentials.{element}.radius"
        )
    return warnings


def average_atom(
    element: str,
    density: str,
    temperature: str,
    overrides: Sequence[str],
    plot: Path | None,
    upf: Path | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Energies are the electrons' alone. The totals add the shell correction, and the ion as an ideal gas."""
    symbol = _parsed("the element", ElementOrIsotope(), element)
    element, heat = element_of(symbol), _parsed("--temperature", quantities.TEMPERATURE, temperature)
    mass_density, plot = _parsed("--density", quantities.MASS_DENSITY, density), plot or Path(f"{symbol}-atom.png")
    if unread := [text for text in overrides if not text.lower().startswith(("functional.", "pseudopotentials."))]:
        raise InputError(f"--set {unread[0]}: the average atom reads only [functional] and [pseudopotentials]")
    if upf and upf.exists() and not overwrite:
        raise InputError(f"{upf} exists; use --overwrite to replace it, or another name")
    for path in filter(None, (plot, upf)):
        check_writable(path.absolute().parent, str(path))
    settings = load_settings(
        {"pseudopotentials": {element: "average-atom"}, "dynamics": {"temperature": temperature}}, overrides
    )
    check_vw_weight(settings)
    volume, electrons = mass_of(symbol) * AMU / mass_density, settings.electron_temperatures[0]
    terms_at = terms_of_lone_atoms(settings)
    check_average_atoms(settings, {element: 1}, terms_at, False)
    atom, core = make_atoms(settings, {element: 1}, volume, terms_at, electrons)[element]
    _plot(plot, symbol, atom, core)
    functional = " + ".join((*settings.kinetic, *settings.functional.xc))
    warnings = list(validity_warnings(ElectronDensities(atom.density[-1], atom.charge / volume), electrons, electrons))
    if upf:
        description = (
            f"parmaze's average atom of {symbol}, with {functional}. It holds only near {density} and {temperature}."
        )
        warnings += _write_upf(upf, element, atom.charge, core, settings.functional.xc, description)
    internal, shells = atom.free_energy + electrons * atom.entropy, core.shell_energy + electrons * core.shell_entropy
    return {
        "element": symbol,
        "density_g_cm3": mass_density / (1e3 * KG_PER_M3),
        "temperature_K": heat / KELVIN,
        "functional": functional,
        "vw_weight": choose_vw_weight(settings, None),
        "radius_A": atom.mesh.radius / ANGSTROM,
        "softening_radius_A": core.radius / ANGSTROM,
        "electron_pressure_GPa": atom.pressure / GPA,
        "free_energy_eV": atom.free_energy / EV,
        "internal_energy_eV": internal / EV,
        "free_energy_Ha": atom.free_energy,
        "internal_energy_Ha": internal,
        "chemical_potential_eV": atom.chemical_potential / EV,
        "shell_correction_GPa": core.shell_work / volume / GPA,
        "shell_correction_eV": shells / EV,
        "pressure_GPa": (atom.pressure + (core.shell_work + heat) / volume) / GPA,
        "energy_eV": (internal + shells + 1.5 * heat) / EV,
        "ionisation": atom.ionisation,
        "coupling": coupling(atom, heat),
        "degeneracy": 2 * electrons / fermi_wave_number(atom.density[-1]) ** 2,
        "plot": str(plot),
        "upf": upf and str(upf),
        "warnings": warnings,
    }


def as_text(found: dict[str, Any]) -> str:
    weight = "" if found["vw_weight"] is None else f", with vw_weight = {found['vw_weight']:g}"
    lines = {
        "functional": found["functional"] + weight,
        "sphere": "{radius_A:.4g} Å, softened within {softening_radius_A:.3g} Å",
        "pressure": "{electron_pressure_GPa:.6g} GPa, of the electrons",
        "energy": "{internal_energy_eV:.7g} eV, and the free energy {free_energy_eV:.7g} eV",
        "shells": "add {shell_correction_GPa:.4g} GPa and {shell_correction_eV:.5g} eV",
        "with the ion": "{pressure_GPa:.6g} GPa and {energy_eV:.7g} eV",
        "ionisation": "{ionisation:.4g}",
        "coupling": "Γ = {coupling:.3g}",
        "degeneracy": "T/T_F = {degeneracy:.3g}",
        "plot": "{plot}",
    } | ({"potential": "{upf}"} if found["upf"] else {})
    heading = "{element} at {density_g_cm3:.6g} g/cm³ and {temperature_K:.7g} K"
    return "\n".join([heading, *(f"  {name:<13}{text}" for name, text in lines.items())]).format(**found)
