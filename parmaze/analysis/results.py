"""What the analysis of one run, or of one stage, finds."""

from dataclasses import dataclass, field
from typing import Any

from parmaze.analysis.species import Species
from parmaze.numerics.arrays import Array

SHELL_KEYS = ("first_peak_A", "first_peak_height", "first_minimum_A", "coordination")
PEAK_KEYS = ("peak_per_A", "peak_height")
CELL_KEYS = ("a_A", "b_A", "c_A", "alpha_deg", "beta_deg", "gamma_deg", "c_over_a")
DIFFUSION_KEYS = ("green_kubo", "einstein", "infinite")
SHOCK_KEYS = (
    *("speed_km_per_s", "particle_km_per_s", "pressure_GPa", "first_pressure_GPa", "density_g_per_cm3", "compression"),
    *("temperature_K", "energy_eV_per_atom", "mass_jump", "momentum_jump", "energy_jump"),
)


def with_errors(*keys: str) -> dict[str, Any]:
    """These keys and those of their errors, all None."""
    return dict.fromkeys(name for key in keys for name in (key, f"{key}_error"))


def blank_numbers(species: Species) -> dict[str, Any]:
    """What frames can give, with nothing found yet. Every object is there, so that scripts can always index it."""
    pairs = list(species.pairs(both_orders=True))
    by_element = {name: with_errors(*DIFFUSION_KEYS) for name in species.components}
    return {
        "rdf": dict.fromkeys(SHELL_KEYS)
        | {"frames": 0, "partials": {f"{a}-{b}": dict.fromkeys(SHELL_KEYS) for a, b in pairs}},
        "structure_factor": dict.fromkeys(PEAK_KEYS)
        | {"partials": {f"{a}-{b}": dict.fromkeys(PEAK_KEYS) for a, b in pairs}},
        "vacf": dict.fromkeys(("minimum", "minimum_fs")),
        "diffusion_cm2_per_s": with_errors(*DIFFUSION_KEYS)
        | {"blocks": None, "window_fs": None, "by_element": by_element},
        "shock": with_errors(*SHOCK_KEYS),
        "deformation": None,
        "cell": with_errors(*CELL_KEYS),
        "unit_cell": with_errors(*CELL_KEYS),
        **with_errors("sound_speed_m_per_s", "mutual_diffusion_cm2_per_s", "darken_diffusion_cm2_per_s"),
        **dict.fromkeys(("crystalline_fraction", "phase", "profile_axis", "sound_at_per_A")),
    }


@dataclass
class Results:
    """The numbers for the JSON and the report, the tables for the CSV files and plots, and the notes for the user."""

    numbers: dict[str, Any] = field(default_factory=dict)
    """None stands for a quantity that this run cannot give, and a note says why."""
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    profiles: Any = None
    """The `Profiles` of all the stages that are analysed, for their position-time diagrams."""

    def give(self, key: str, value: float | None, error: float | None) -> None:
        self.numbers |= {key: value, f"{key}_error": error}

    def refuse(self, key: str, note: str | None = None) -> None:
        """Record that this quantity cannot be given, and why."""
        self.give(key, None, None)
        self.notes += [note] if note else []
