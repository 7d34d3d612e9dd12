"""The figures of an analysis, with every run overlaid."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parmaze.analysis.results import Results
from parmaze.io.files import replacing

_LABELS = {
    "time_ps": "time (ps)",
    "time_fs": "lag (fs)",
    "r_A": "r (Å)",
    "k_per_A": "k (1/Å)",
    "frequency_THz": "frequency (THz)",
    "temperature_K": "temperature (K)",
    "potential_eV_per_atom": "potential energy (eV/atom)",
    "conserved_change_eV_per_atom": "change in conserved energy (eV/atom)",
    "pressure_GPa": "pressure (GPa)",
    "volume_A3": "volume (Å³)",
    "a_A": "a (Å)",
    "b_A": "b (Å)",
    "c_A": "c (Å)",
    "alpha_deg": "α (°)",
    "beta_deg": "β (°)",
    "gamma_deg": "γ (°)",
    "g": "g(r)",
    "neighbours": "neighbours within r (atoms)",
    "S": "S(k)",
    "vacf": "⟨v(0)·v(t)⟩ / ⟨v²⟩",
    "running_D_cm2_per_s": "running Green-Kubo D (cm²/s)",
    "states_per_THz": "density of states (1/THz)",
    "msd_A2": "mean squared displacement (Å²)",
    "stress_correlation": "shear stress autocorrelation",
    "running_viscosity_mPa_s": "running Green-Kubo η (mPa·s)",
    "F": "F(k,t) / S(k)",
    "S_ps": "S(k,ω) over its largest value",
    "place_A": "height across the cell (Å)",
    "atoms_per_A3": "density (atoms/Å³)",
    "crystalline_fraction": "crystalline fraction",
    "energy_eV_per_atom": "energy (eV/atom)",
    "enthalpy_eV_per_atom": "enthalpy (eV/atom)",
    "strain": "strain",
    "stress_GPa": "stress (GPa)",
    "way_A": "way of the spring's sites (Å)",
    "force_eV_per_A": "force along it (eV/Å)",
    "work_eV": "work (eV)",
    "front_A": "place of the front (Å)",
    "density_g_cm3": "density (g/cm³)",
    "flow_km_per_s": "flow (km/s)",
    "normal_pressure_GPa": "normal pressure (GPa)",
}
TITLES = {
    "energy": "Energy and temperature",
    "temperatures": "Temperatures",
    "caloric": "Energy against temperature",
    "stress_strain": "Stress against strain",
    "pulling": "A spring's pull",
    "diagrams": "Position and time",
    "front": "The shock's front",
    "slices": "Mean profiles",
    "cell": "Cell",
    "rdf": "Pair distribution",
    "structure_factor": "Static structure factor",
    "vacf": "Velocity autocorrelation",
    "spectrum": "Vibrational spectrum",
    "msd": "Mean squared displacement",
    "viscosity": "Shear viscosity",
    "scattering": "Intermediate scattering function",
    "dynamic_structure_factor": "Dynamic structure factor",
    "order": "Crystalline fraction",
    "profile": "Profiles",
}
_MOST_POINTS = 5000
# These have a column for each k, and so no room for a second run.
_BY_WAVE = {"scattering": "F", "dynamic_structure_factor": "S_ps"}
# These have only the parts of their one quantity.
_OF_PARTS = {"temperatures": "temperature_K", "stress_strain": "stress_GPa"}


def new_figure(panels: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(panels, columns)
    rows = -(-panels // columns)
    figure = Figure(figsize=(4.4 * columns + 0.6, 3.5 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=100)


def plot(name: str, runs: Mapping[str, Results], path: Path) -> bool:
    """One panel a quantity of this table, with its partials. Returns False if no run has the table."""
    tables = {label: results.tables[name] for label, results in runs.items() if name in results.tables}
    if not tables:
        return False
    abscissa, *quantities = dict.fromkeys(column for table in tables.values() for column in table if column in _LABELS)
    if name in _BY_WAVE:
        tables, quantities = dict([tables.popitem()]), [_BY_WAVE[name]]
    quantities = [_OF_PARTS[name]] if name in _OF_PARTS else quantities
    figure, axes = new_figure(len(quantities))
    for panel, quantity in zip(axes, quantities, strict=True):
        lines, labels = list[Any](), []
        for label, table in tables.items():
            x = table[abscissa]
            stride = -(-len(x) // _MOST_POINTS)
            for column in (c for c in table if c == quantity or c.startswith(f"{quantity}_")):
                part = column.removeprefix(quantity).strip("_")
                style, scale = ("-", table[column].max() or 1) if name in _BY_WAVE else ("--" if part else "-", 1)
                style = "-" if name in _OF_PARTS and len(lines) % (len(table) - 1) == 0 else style
                lines += panel.plot(x[::stride], table[column][::stride] / scale, style, linewidth=1.1)
                labels.append(f"{label} {part.replace('_per_A', ' /Å')}".strip() or "all")
        panel.set(xlabel=_LABELS[abscissa], ylabel=_LABELS[quantity])
        panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
        if name == "spectrum":
            ends = [t[abscissa][np.flatnonzero(t[quantity] > 0.01 * t[quantity].max())[-1]] for t in tables.values()]
            panel.set_xlim(0, 1.2 * max(ends) or None)
        if name == "dynamic_structure_factor":
            panel.set_xlim(
                0, 1.5 * max(line.get_xdata()[line.get_ydata() > 0.05].max(initial=0) for line in lines) or None
            )
        if quantity == "crystalline_fraction":
            panel.set_ylim(-0.03, 1.03)
        if len(lines) > 1 or len(runs) > 1:
            for text in panel.legend(lines, [" " + label for label in labels], fontsize=8).get_texts():
                text.set_parse_math(False)  # A folder's name is text, whatever dollar signs it holds.
    figure.suptitle(TITLES[name])
    save_figure(figure, path)
    return True
