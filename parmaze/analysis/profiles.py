"""A run's `profiles.csv`, as arrays over time and place, and its position-time diagrams."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from parmaze.analysis.plots import TITLES, new_figure, save_figure
from parmaze.analysis.segments import Segment
from parmaze.io.folder import PROFILE, PROFILE_COLUMNS
from parmaze.io.table import read_table
from parmaze.numerics.arrays import Array

_LABELS = {
    "density_g_cm3": "density (g/cm³)",
    "flow": "flow along the axis (km/s)",
    "temperature_K": "temperature (K)",
    "crystalline_fraction": "crystalline fraction",
    "normal_pressure_GPa": "normal pressure (GPa)",
}


class Profiles(NamedTuple):
    """The columns of `profiles.csv` as values[time, slice], and the axis that is sliced."""

    columns: dict[str, Array]
    axis: str

    @property
    def times(self) -> Array:
        """In ps."""
        return self.columns["time_fs"][:, 0] / 1e3

    @property
    def flow(self) -> Array:
        return self.columns[f"flow_{self.axis}_km_per_s"]

    def at(self, chosen: Array | slice) -> "Profiles":
        return self._replace(columns={name: values[chosen] for name, values in self.columns.items()})

    def during(self, start: float, end: float) -> "Profiles | None":
        """Those between these times, in fs."""
        times = self.columns["time_fs"][:, 0]
        chosen = (times >= start - 1e-5) & (times <= end + 1e-5)
        return self.at(chosen) if chosen.any() else None


def read_profiles(segment: Segment) -> Profiles | None:
    """Those of the whole run, if it has any. If a resume has changed the slices, only the last kind counts."""
    if not (path := segment.directory / PROFILE).is_file():
        return None
    table = read_table(path, PROFILE_COLUMNS[:5])
    steps, counts = np.unique(table["step"], return_counts=True)
    if len(steps) > 1 and counts[-1] < counts[-2]:  # It is still being written.
        steps, counts = steps[:-1], counts[:-1]
    if not len(steps):
        return None
    rows = np.isin(table["step"], steps[counts == counts[-1]])
    axis = segment.summary.get("input", {}).get("output", {}).get("profile", {}).get("axis", "z")
    return Profiles({name: column[rows].reshape(-1, counts[-1]) for name, column in table.items()}, axis)


def mean_profile(profiles: Profiles) -> dict[str, Array]:
    """The table of the means over time. What an atom has is weighted by the atoms.

    The flow along the axis has the plain name, and the other two end in their axes.
    """
    flows = {f"flow_km_per_s{'' if own == profiles.axis else f'_{own}'}": f"flow_{own}_km_per_s" for own in "xyz"}
    columns = profiles.columns | {name: profiles.columns[own] for name, own in flows.items()}
    table = {"place_A": columns["position_A"].mean(axis=0), "density_g_cm3": columns["density_g_cm3"].mean(axis=0)}
    for name in (*sorted(flows), "temperature_K", "crystalline_fraction"):
        total = np.sum(columns["atoms"] * np.isfinite(columns[name]), axis=0)
        table[name] = np.nansum(columns["atoms"] * columns[name], axis=0) / np.where(total > 0, total, np.nan)
    if np.isfinite(pressure := columns["normal_pressure_GPa"]).all():
        table["normal_pressure_GPa"] = pressure.mean(axis=0)
    return table


def plot_diagrams(profiles: Profiles | None, path: Path) -> bool:
    """One panel a quantity, over position and time. Returns False if there are too few profiles."""
    if profiles is None or len(profiles.times) < 2:
        return False
    columns = profiles.columns | {"flow": profiles.flow}
    shown = [name for name in _LABELS if np.isfinite(columns[name]).any()]
    figure, axes = new_figure(len(shown))
    places, times = columns["position_A"], columns["time_fs"] / 1e3
    width = 2 * places[:, :1]
    edges = np.hstack([places - width / 2, places[:, -1:] + width / 2])
    edges, moments = np.vstack([edges[:1], edges]), times[:, 0]
    moments = np.concatenate([moments[:1], (moments[1:] + moments[:-1]) / 2, moments[-1:]])
    for panel, name in zip(axes, shown, strict=True):
        values = np.ma.masked_invalid(columns[name])
        low, high = np.percentile(values.compressed(), [0.5, 99.5])  # A slice of a few atoms scatters widely.
        low, high = (0, 1) if name == "crystalline_fraction" else (low, high)
        mesh = panel.pcolormesh(edges, np.broadcast_to(moments[:, None], edges.shape), values, vmin=low, vmax=high)
        figure.colorbar(mesh, ax=panel, label=_LABELS[name])
        panel.set(xlabel=f"{profiles.axis} (Å)", ylabel="time (ps)")
        panel.grid(False)
    figure.suptitle(TITLES["diagrams"])
    save_figure(figure, path)
    return True
