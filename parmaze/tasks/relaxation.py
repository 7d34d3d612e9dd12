"""Relaxing the ions and the cell with ASE's optimisers, which every rank runs in step on one fixed grid."""

import time
from contextlib import ExitStack
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian

from parmaze.errors import RunError
from parmaze.functionals.advice import recommendation
from parmaze.input.schema import Relax
from parmaze.integrators.state import State
from parmaze.io.ase_results import HOT_KEYS
from parmaze.io.ase_serial import SERIAL
from parmaze.io.folder import FINAL, RELAXATION, clear_results, write_summary
from parmaze.io.table import StepTable
from parmaze.job.final_files import save_density, write_final
from parmaze.job.lock import locked_folder
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.job.summary import common_summary
from parmaze.parallel.communicator import Communicator
from parmaze.setup.fitted import density_warnings
from parmaze.setup.geometry import strain_warning
from parmaze.setup.plan import Plan
from parmaze.setup.regions import inside
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.tasks.surface_calculator import SurfaceCalculator, refuse_dynamics_only
from parmaze.units import ANGSTROM, EV, GPA

_COLUMNS = ["step", "energy_eV", "fmax_eV_per_A", "pressure_GPa", "volume_A3"]
# A relaxation has lost its way if so many steps gain under _GAIN eV an atom, while a force is over _FAR eV/Å.
_PATIENCE, _GAIN, _FAR = 40, 1e-6, 1e-3


def _optimiser(atoms: Atoms, settings: Relax) -> tuple[Any, Any]:
    """The optimiser, and what it moves."""
    from ase.filters import FrechetCellFilter
    from ase.optimize import BFGS, FIRE, LBFGS

    target = atoms
    if settings.cell != "fixed":
        pressure = settings.pressure / (EV / ANGSTROM**3)
        target = FrechetCellFilter(atoms, hydrostatic_strain=settings.cell == "isotropic", scalar_pressure=pressure)
    method = {"lbfgs": LBFGS, "bfgs": BFGS, "fire": FIRE}[settings.optimizer]
    return method(target, logfile=None, comm=SERIAL), target


def relax(comm: Communicator, plan: Plan, observer: Observer, stop: StopRequest, overwrite: bool) -> dict[str, Any]:
    """Do what `parmaze relax` does, and return its summary.

    `final.xyz` is rewritten at every step, so that a relaxation that is cut short can go on from it.
    """
    refuse_dynamics_only(plan.settings)
    settings, folder = plan.settings.relax, plan.settings.output.directory
    assert plan.whole is not None
    atoms = plan.whole.copy()
    free = atoms.arrays["free"] & ~inside(plan.settings.dynamics.fixed, atoms.positions, atoms.cell.array)[:, None]
    atoms.set_constraint(
        [
            FixCartesian(np.flatnonzero((free == kind).all(axis=1)), ~kind)
            for kind in np.unique(free, axis=0)
            if not kind.all()
        ]
    )
    with locked_folder(comm, folder, observer, overwrite), ExitStack() as cleanup:
        if comm.is_root:
            observer.begin(plan, 0)
        surface = BornOppenheimerSurface(comm, plan.model, plan.cell)
        atoms.calc = SurfaceCalculator(surface, plan.settings.hot_electrons)
        optimiser, target = _optimiser(atoms, settings)
        tables: list[StepTable] = []

        def record(row: dict[str, float]) -> None:
            if not tables:
                clear_results(folder, plan.settings.system.structure)
                tables.append(StepTable(folder / RELAXATION, _COLUMNS))
                cleanup.callback(tables[0].close)
            tables[0].append([row.values()])
            observer.row(row)

        fmax, lowest = settings.fmax / (EV / ANGSTROM), (np.inf, 0)
        lap = time.perf_counter()
        for _ in optimiser.irun(fmax=fmax, steps=settings.steps):
            largest = float(np.linalg.norm(target.get_forces(), axis=1).max())
            pressure = -float(atoms.get_stress()[:3].mean()) * EV / ANGSTROM**3 / GPA
            values = (optimiser.nsteps, atoms.get_potential_energy(), largest, pressure, float(atoms.get_volume()))
            row = dict(zip(_COLUMNS, values, strict=True))
            own = surface.ions.partition.rows
            positions, forces = (
                atoms.positions[own] * ANGSTROM,
                atoms.get_forces(apply_constraint=False)[own] * EV / ANGSTROM,
            )
            state = State(optimiser.nsteps, positions, 0 * positions, surface.grid.cell, row["energy_eV"] * EV, forces)
            comm.from_root(lambda row=row: record(row))  # type: ignore[misc]
            hot = {key: value for key, value in atoms.calc.results.items() if key in HOT_KEYS.values()}
            write_final(folder / FINAL, plan, surface.ions.partition, state, hot, moving=False)
            if (enthalpy := float(target.get_potential_energy())) < lowest[0] - _GAIN * len(atoms):
                lowest = enthalpy, state.step
            circling = state.step - lowest[1] >= _PATIENCE and largest > _FAR
            seconds, lap = time.perf_counter() - lap, time.perf_counter()
            late = comm.sum(stop.out_of_time(plan.settings.job.wall_time, 1.5 * seconds))[0] > 0
            if circling or late:
                break

        at_end = dict(density_warnings(plan.model.pseudopotentials, plan.system, surface.grid.volume)).values()
        for warning in (strain_warning(plan.cell, state.cell), *at_end) if comm.is_root else ():
            if warning and warning not in plan.warnings:
                observer.warn(warning)
        save_density(plan, surface, state.positions)
        surface.close()
        converged = largest < fmax
        status = "finished" if converged else "stopped" if late and not circling else "failed"
        summary = {"status": status, "step": state.step, "last_row": row}
        summary |= common_summary(comm, plan, observer)
        comm.from_root(lambda: write_summary(folder, summary))
    if circling:
        advice = recommendation(plan.system.counts, plan.system.vacuum, False, plan.settings.kinetic[0])
        raise RunError(
            f"the relaxation goes in circles: the energy has not fallen since step {lowest[1]}, and the largest force "
            f"is {largest:.3g} eV/Å. {' + '.join(plan.settings.kinetic)} may have no minimum near this "
            f"structure; {advice}"
        )
    if status == "failed":
        raise RunError(
            f"the largest force is still {largest:.3g} eV/Å after {settings.steps} steps (relax.steps); "
            f"go on from {folder / FINAL}"
        )
    return summary
