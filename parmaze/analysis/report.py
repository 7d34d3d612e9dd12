"""The numbers of an analysis in words, for a terminal and as one self-contained page."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from parmaze.analysis.page import html_heading, html_image
from parmaze.analysis.plots import TITLES
from parmaze.values.text import shortened

_OF_THE_STATE = (
    ("melting_point_K", "melting point", ".1f", "K"),
    ("surface_tension_mN_per_m", "surface tension", ".4g", "mN/m"),
    ("temperature_K", "temperature", ".6g", "K"),
    ("pressure_GPa", "pressure", ".5g", "GPa"),
    ("volume_A3", "volume", ".6g", "Å³"),
    ("density_g_per_cm3", "density", ".5g", "g/cm³"),
    ("energy_eV_per_atom", "energy", ".4f", "eV/atom"),
    ("enthalpy_eV_per_atom", "enthalpy", ".4f", "eV/atom"),
    ("heat_capacity_kB_per_atom", "heat capacity", ".3g", "k_B/atom, at constant {heat_capacity_at_constant}"),
    ("compressibility_per_GPa", "compressibility", ".3g", "/GPa"),
)
_OF_THE_SHOCK = (
    ("speed_km_per_s", "shock speed", ".3f", "km/s"),
    ("particle_km_per_s", "particle speed", ".3f", "km/s"),
    ("pressure_GPa", "shocked pressure", ".4g", "GPa, along the shock"),
    ("density_g_per_cm3", "shocked density", ".4g", "g/cm³, a compression of {compression:.4g}"),
    ("temperature_K", "shocked temperature", ".0f", "K"),
)
_OF_THE_FLOW = (
    ("mutual_diffusion_cm2_per_s", "mutual diffusion", ".2e", "cm²/s"),
    ("darken_diffusion_cm2_per_s", "Darken's estimate", ".2e", "cm²/s"),
    ("viscosity_mPa_s", "viscosity", ".3g", "mPa·s"),
    ("sound_speed_m_per_s", "speed of sound", ".4g", "m/s, at k = {sound_at_per_A:.2f} /Å"),
)


def _with_error(numbers: Mapping[str, Any], key: str, form: str) -> str:
    error = numbers[f"{key}_error"]
    return f"{numbers[key]:{form}}" + (
        "" if not error else f" ± {error:.{2 if error < 99 else 0}{'g' if error < 99 else 'f'}}"
    )


def _what_ran(numbers: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if numbers["functional"]:
        potentials = ", ".join(f"{element} {name}" for element, name in numbers["potentials"].items())
        yield "system", f"{numbers['formula'] or ''} with {potentials}".strip()
        yield "functional", numbers["functional"]
        yield "grid", ", ".join(filter(None, [numbers["cutoff"], "×".join(map(str, numbers["shape"] or ()))]))
    if (accuracy := numbers["accuracy"]) and accuracy["level"] and accuracy["relative_force_error"] is not None:
        yield "accuracy", f"{accuracy['level']}, with forces off by {accuracy['relative_force_error']:.2%}"
    if (atoms := numbers["average_atom"]) and (energy := atoms["shell_correction_eV_per_atom"]):
        yield "shell correction", f"{energy:.5g} eV/atom and {atoms['shell_correction_GPa']:.4g} GPa, included below"
    yield from (("warning", text) for text in numbers["warnings"])


def _means(numbers: Mapping[str, Any], entries: Sequence[tuple[str, str, str, str]]) -> Iterator[tuple[str, str]]:
    for key, name, form, unit in entries:
        if numbers.get(key) is not None:
            yield name, f"{_with_error(numbers, key, form)} {unit.format(**numbers)}"


def _ends(target: str | list[str]) -> str:
    return shortened(" to ".join(target) if isinstance(target, list) else target)


def _cells(numbers: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The unit cell is shown if the cell repeats it."""
    for name in ("cell", "unit_cell")[: 1 if numbers["cell"] == numbers["unit_cell"] else 2]:
        if (cell := numbers[name])["a_A"] is not None:
            lengths = ", ".join(_with_error(cell, f"{edge}_A", ".5g") for edge in "abc")
            angles = ", ".join(_with_error(cell, f"{angle}_deg", ".4g") for angle in ("alpha", "beta", "gamma"))
            yield name.replace("_", " "), f"{lengths} Å; {angles}°; c/a {_with_error(cell, 'c_over_a', '.5g')}"


def _shock(shock: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield from _means(shock, _OF_THE_SHOCK)
    known = [name for name in ("mass", "momentum", "energy") if shock[f"{name}_jump"] is not None]
    if known:
        yield "jump conditions", ", ".join(f"{name} {_with_error(shock, f'{name}_jump', '.3f')}" for name in known)


def _deformation(found: Mapping[str, Any], barostat: bool) -> Iterator[tuple[str, str]]:
    name, moduli = found["component"], found["modulus_GPa"]
    yield "strain", f"{found['strain']:.4g} in {name}"
    if found["viscosity_mPa_s"] is not None:
        yield "viscosity", f"{_with_error(found, 'viscosity_mPa_s', '.3g')} mPa·s, at this rate"
        return
    if moduli[name] is not None:
        shown = [name, *(own for own in ("xx", "yy", "zz") if own != name and name[0] == name[1] and not barostat)]
        yield "modulus", ", ".join(f"{own} {_with_error(moduli, own, '.4g')}" for own in shown) + " GPa"
    yield "peak stress", f"{found['peak_stress_GPa']:.4g} GPa, at a strain of {found['peak_strain']:.3g}"
    yield "late stress", f"{_with_error(found, 'late_stress_GPa', '.4g')} GPa, over the second half"


def rows(numbers: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A name and a value for each thing that a stage could give."""
    if numbers["ensemble"]:
        targets = map(_ends, numbers["targets"].values())
        yield (
            "ensemble",
            ", ".join([numbers["ensemble"], *targets, f"steps of {float(numbers['timestep'].split()[0]):.5g} fs"]),
        )
    if numbers["two_temperatures"]:
        yield (
            "electrons",
            f"with a temperature that moves, and the coupling {shortened(numbers['electron_coupling'] or '0')}",
        )
    elif electrons := numbers["electron_temperature"]:
        yield "electrons", "at the thermostat's target" if electrons == "ions" else f"at {_ends(electrons)}"
    yield "analysed", f"{numbers['atoms']} atoms, {numbers['duration_ps']:g} ps, {numbers['frames']} frames"
    if numbers["crystalline_fraction"] is not None:
        yield "phase", f"{numbers['phase'] or 'cannot tell'}, {numbers['crystalline_fraction']:.0%} crystalline"
    yield from _shock(numbers["shock"])
    yield from _deformation(numbers["deformation"], "pressure" in numbers["targets"]) if numbers["deformation"] else ()
    yield from _means(numbers, _OF_THE_STATE)
    for name, group in numbers["groups"].items():
        yield f"group {name} ", f"{_with_error(group, 'temperature_K', '.6g')} K"
    yield from _cells(numbers)
    if numbers["drift_eV_per_atom_ps"] is not None:
        yield "drift", f"{numbers['drift_eV_per_atom_ps']:.2g} eV/atom/ps"
    for pair, shell in {"": numbers["rdf"], **numbers["rdf"]["partials"]}.items():
        if shell["first_peak_A"] is not None:
            height = f" of {shell['first_peak_height']:.2f}" if shell["first_peak_height"] else ""
            text = f"peak{height} at {shell['first_peak_A']:.2f} Å"
            if shell["coordination"] is not None:
                text += f"; {shell['coordination']:.2f} neighbours within {shell['first_minimum_A']:.2f} Å"
            yield f"g(r) {pair}", text
    for pair, factor in {"": numbers["structure_factor"], **numbers["structure_factor"]["partials"]}.items():
        if factor["peak_height"] is not None and pair.split("-") == sorted(pair.split("-")):
            yield f"S(k) {pair}", f"peak of {factor['peak_height']:.2f} at {factor['peak_per_A']:.2f} /Å"
    if (vacf := numbers["vacf"])["minimum"] is not None:
        yield "VACF", f"minimum of {vacf['minimum']:.2f} at {vacf['minimum_fs']:g} fs"
    diffusion = numbers["diffusion_cm2_per_s"]
    for element, estimates in {"": diffusion, **diffusion["by_element"]}.items():
        for key, name in (("green_kubo", "Green-Kubo"), ("einstein", "Einstein"), ("infinite", "infinite cell")):
            if estimates[key] is not None:
                yield f"D, {name} {element}", f"{_with_error(estimates, key, '.2e')} cm²/s"
    yield from _means(numbers, _OF_THE_FLOW)


def _sections(run: Mapping[str, Any]) -> Iterator[tuple[str, list[tuple[str, str]], list[str]]]:
    """A heading, rows and notes: for the run, and for each of its stages."""
    if run["stage"] is None:
        yield run["directory"], [*_what_ran(run), *rows(run)], run["notes"]
    else:
        yield run["directory"], list(_what_ran(run)), []
        yield from ((f"stage {stage['stage']}", list(rows(stage)), stage["notes"]) for stage in run["stages"])


def as_text(result: Mapping[str, Any]) -> str:
    lines = []
    for heading, entries, notes in (section for run in result["runs"] for section in _sections(run)):
        lines += [heading, *(f"  {name:<20}{value}" for name, value in entries), *(f"  note: {n}" for n in notes)]
    return "\n".join(
        [*lines, f"the plots and tables are in {Path(result['report']).parent}", f"the report is {result['report']}"]
    )


def as_html(runs: list[dict[str, Any]], figures: Mapping[str, Path]) -> str:
    parts = [html_heading("parmaze analysis")]
    for heading, entries, notes in (section for run in runs for section in _sections(run)):
        cells = "".join(f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in entries)
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        parts.append(f"<h2>{escape(heading)}</h2><table>{cells}</table><ul>{items}</ul>")
    parts += [html_image(TITLES[name], path) for name, path in figures.items()]
    return "\n".join([*parts, "</html>\n"])
