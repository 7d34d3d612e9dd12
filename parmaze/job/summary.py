"""What a calculation tells of itself in `summary.json` and in `--json`."""

import math
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
from mpi4py import MPI

from parmaze.fft.layout import inscribed_wave_number
from parmaze.fft.wisdom import processor_name
from parmaze.functionals.libxc import binding
from parmaze.input.parse import show_settings
from parmaze.job.observer import Observer
from parmaze.levels.measurements import Measurements
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.memory import peak_resident_bytes
from parmaze.setup.plan import Plan
from parmaze.setup.system import System
from parmaze.units import ANGSTROM, EV, FS, GPA
from parmaze.version import VERSION


def versions() -> dict[str, str]:
    xc = binding()
    return {
        "parmaze": VERSION,
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "numba", "ase", "h5py", "mpi4py", "mpi4py-fft")},
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].replace("\0", "").split()),
        "libxc": xc.util.xc_version_string(),
        "libxc_binding": xc.name,
    }


def describe_measurements(measured: Measurements) -> dict[str, Any]:
    grid = measured.grid
    return {
        "level": measured.level,
        "rms_force_eV_per_A": measured.force / (EV / ANGSTROM),
        "relative_force_error": grid.force / measured.force if math.isfinite(grid.force) else None,
        "pressure_error_GPa": grid.pressure / GPA if math.isfinite(grid.pressure) else None,
        "filter_Ha": grid.edge**2 / 2 or None,
        "finite_basis_eV_per_atom": grid.missing_energy / EV,
        "finite_basis_GPa": grid.missing_pressure / GPA,
        "einstein_frequency_THz": measured.motion.frequency * 1e3 * FS / (2 * math.pi),
        "pair_force_misfit": measured.pair.misfit,
    }


def describe_average_atoms(plan: Plan) -> dict[str, Any] | None:
    """Their means over the elements, and each one's own."""
    if plan.measured is None or not (cores := plan.measured.cores):
        return None
    heat, volume = plan.measured.temperatures.electrons, plan.measured.volume
    weighted = [(count / plan.system.count, cores[name]) for name, count in plan.system.counts.items()]
    return {
        "shell_correction_eV_per_atom": sum(x * (c.shell_energy + heat * c.shell_entropy) for x, c in weighted) / EV,
        "shell_correction_GPa": sum(x * c.shell_work for x, c in weighted) * plan.system.count / volume / GPA,
        "ionisation": sum(x * c.ionisation for x, c in weighted),
        "elements": {name: {"radius_A": c.radius / ANGSTROM, "ionisation": c.ionisation} for name, c in cores.items()},
    }


def describe_slabs(system: System) -> dict[str, Any] | None:
    if system.slabs is None:
        return None
    axis, count = system.slabs
    face = np.cross(*np.delete(system.cell, axis, axis=0)) / ANGSTROM**2
    area = float(np.linalg.norm(face))
    return {"axis": "xyz"[axis], "count": count, "area_A2": area, "normal": (face / area).tolist()}


def describe(plan: Plan) -> dict[str, Any]:
    """The choices that were made for the user."""
    model, measured = plan.model, plan.measured
    return {
        "atoms": plan.system.count,
        "formula": plan.system.formula,
        "mass_u": plan.system.mass,
        "volume_A3": plan.system.volume / ANGSTROM**3,
        **plan.system.facts._asdict(),
        "potentials": {
            name: {"name": p.source, "valence": p.valence, **dict(p.provenance)}
            | ({"fit": p.fit._asdict()} if p.fit else {})
            for name, p in model.pseudopotentials.items()
        },
        "shape": list(model.shape),
        "cutoff_Ha": inscribed_wave_number(np.array(measured.cell) if measured else plan.cell, model.shape) ** 2 / 2,
        "force_error_eV_per_A": plan.force_error / (EV / ANGSTROM) if math.isfinite(plan.force_error) else None,
        "ranks": plan.ranks,
        "decomposition": "slab" if plan.mesh[1] == 1 else "pencil",
        "process_mesh": list(plan.mesh),
        "structure_factor": model.structure_factor,
        "variable": model.variable,
        "vacuum": model.vacuum,
        "expects_vacuum": plan.expects_vacuum,
        "slabs": describe_slabs(plan.system),
        "first_flow": plan.system.flow and "xyz"[plan.system.flow.axis],
        "groups": plan.group_sizes,
        "predictor": model.options.predictor,
        "history": model.options.history,
        "memory_per_rank_bytes": plan.memory_per_rank,
        "unused_keys": plan.unused,
        "accuracy": measured and describe_measurements(measured) | {"tolerance": model.options.tolerance},
        "average_atom": describe_average_atoms(plan),
    }


def common_summary(comm: Communicator, plan: Plan, observer: Observer) -> dict[str, Any]:
    """The keys of `summary.json` that runs and relaxations share. Collective."""
    return describe(plan) | {
        "warnings": observer.warnings,
        "peak_memory_bytes": int(comm.sum(peak_resident_bytes())[0]),
        "timetable": plan.timetable.shown(),
        "input": show_settings(plan.settings),
        "versions": versions(),
        "machine": {"processor": processor_name(), "system": f"{platform.system()} {platform.machine()}"},
    }
