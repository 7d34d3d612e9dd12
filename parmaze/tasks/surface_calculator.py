"""A surface behind ASE's calculator interface."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.outputs import Properties
from ase.stress import full_3x3_to_voigt_6_stress

from parmaze.errors import InputError
from parmaze.input.settings import Settings
from parmaze.io.ase_results import HOT_KEYS
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM, EV, KELVIN


def refuse_dynamics_only(settings: Settings) -> None:
    solver = settings.solver
    if SOLVERS[solver.method].choose_predictor(solver.predictor) == "symmetric":
        raise InputError(
            f"{solver.method} with the symmetric predictor needs even time steps, so only `run` can use it"
        )


def hot_results(surface: BornOppenheimerSurface, free_energy: float) -> dict[str, float]:
    """The internal energy F + TS in eV, and the electrons' temperature, at the last solve. Collective."""
    (heat,) = surface.comm.sum(surface.local_heat())
    return {"internal_energy": (free_energy + heat) / EV, "electron_temperature_K": surface.temperature / KELVIN}


class SurfaceCalculator(Calculator):
    """An ASE calculator on one surface. With `hot` electrons its results also hold those of `hot_results`."""

    implemented_properties = ("energy", "free_energy", "forces", "stress", *HOT_KEYS.values())

    def __init__(self, surface: BornOppenheimerSurface | None, hot: bool = False) -> None:
        super().__init__()
        self._surface, self._hot = surface, hot
        self.results: dict[str, Any] = {}

    def _surface_for(self, atoms: Atoms) -> BornOppenheimerSurface:
        assert self._surface is not None
        return self._surface

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if system_changes or "energy" not in self.results or self._surface is None:
            self.results = {}
            surface = self._surface_for(self.atoms)
            point = surface.solve(self.atoms.positions * ANGSTROM, self.atoms.cell.array * ANGSTROM)
            energy = point.energy / EV
            self.results = {"energy": energy, "free_energy": energy, "forces": point.forces / (EV / ANGSTROM)}
            self.results |= hot_results(surface, point.energy) if self._hot else {}
        if "stress" in properties and self._surface is not None:
            self.results["stress"] = full_3x3_to_voigt_6_stress(self._surface.stress()) / (EV / ANGSTROM**3)

    def export_properties(self) -> Properties:
        """Those that ASE knows, since it refuses any other."""
        return Properties({name: value for name, value in self.results.items() if name not in HOT_KEYS.values()})
