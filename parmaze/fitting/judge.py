"""What a fit's errors mean for its user: each potential's record, and the warnings."""

from collections.abc import Iterator

import numpy as np

from parmaze.analysis.comparison import errors_of
from parmaze.fitting.finish import Outcome
from parmaze.fitting.frames import shortage
from parmaze.fitting.label_faults import label_faults, likely_causes
from parmaze.fitting.problem import Problem
from parmaze.fitting.scores import Scores
from parmaze.functionals.advice import failure_warnings
from parmaze.potentials.fit_record import NOT_FITTED, FitRecord
from parmaze.setup.fitted import functional_keys
from parmaze.units import AMU, ANGSTROM, GPA, KELVIN, KG_PER_M3

# Of the RMS force. Liquid silicon, with 23%, still has Kohn-Sham's g(r).
TRUSTED_ERROR = 0.25
# The largest `Trial.miss` at the known density that gets no warning. It is about 1% of the density.
_MISSED = 4.0


def pressure_source(problem: Problem) -> str:
    if problem.settings.fit.density:
        return "density"
    return "stresses" if any(target.stress is not None for target in problem.targets) else NOT_FITTED


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _ranges(problem: Problem, outcome: Outcome, element: str) -> dict[str, list[float]]:
    """The ranges of density and temperature in which this element was fitted. Vacuum does not count."""
    systems = [target.geometry.system for target in problem.targets]
    own = [(s, t) for s, t in zip(systems, outcome.temperatures, strict=True) if element in s.counts]
    valences = {name: p.valence for name, p in problem.fixed.items()} | outcome.candidate.valences
    states = [
        (
            s.mass * AMU / s.volume / s.filled,
            sum(valences[name] * n for name, n in s.counts.items()) / (s.mass * AMU),
            t,
        )
        for s, t in [(s, t) for s, t in own if not s.vacuum] or own
    ]
    if (run := outcome.at_density) and run.atoms and element in run.atoms.symbols:
        electrons = sum(valences[name] for name in run.atoms.symbols) / (run.atoms.get_masses().sum() * AMU)
        states.append((problem.settings.fit.density or 0.0, electrons, run.temperature))
    densities, electrons_per_mass, temperatures = np.transpose(states)
    columns = {
        "density_g_cm3": densities / (1e3 * KG_PER_M3),
        "electrons_per_A3": densities * electrons_per_mass * ANGSTROM**3,
        "temperature_K": temperatures / KELVIN,
    }
    return {name: [_rounded(min(values)), _rounded(max(values))] for name, values in columns.items()}


def _record(
    problem: Problem, outcome: Outcome, fitted: Scores, held_back: Scores, element: str, labels_at_fault: bool
) -> FitRecord:
    judged = held_back if held_back.relative_error(element) else fitted
    error, relative = judged.relative_error(element) or (0.0, 0.0)
    others = errors_of(judged.frames, judged.after, 1.0)
    stress, energy = (others[key] for key in ("stress_rmse_GPa", "energy_rmse_eV_per_atom"))
    doubts = [
        shortage(fitted.frames, held_back.frames, element),
        f"its forces are off by {relative:.0%}" * (relative > TRUSTED_ERROR),
        "it was not stable in its trial run" * bool(outcome.trial.failure),
        "it cannot follow all the labels of its frames" * labels_at_fault,
    ]
    return FitRecord(
        functional_keys(outcome.candidate.settings),
        **_ranges(problem, outcome, element),
        force_rmse_eV_per_A=_rounded(error),
        relative_force_error=_rounded(relative),
        pressure=pressure_source(problem),
        stress_rmse_GPa=NOT_FITTED if stress is None else _rounded(stress),
        energy_rmse_eV_per_atom=NOT_FITTED if energy is None else _rounded(energy),
        doubt="; and ".join(filter(None, doubts)),
    )


def _warnings(
    problem: Problem, outcome: Outcome, records: dict[str, FitRecord], passed_over: dict[str, str]
) -> Iterator[str]:
    kinetic, known = outcome.candidate.kinetic, problem.settings.fit
    if pressure_source(problem) == NOT_FITTED:
        yield (
            "the pressure is not fitted, since the frames have no stress, and it may be off by many GPa. Use the "
            "potential only at the frames' density, or give a known density as fit.density and fit.temperature"
        )
    if outcome.changed_phase:
        yield (
            "the matter froze or melted in the runs at fit.density, so that density may now be the other phase's; "
            "give one at a temperature further from the melting point"
        )
    elif (run := outcome.at_density) and run.miss(known.pressure) > _MISSED:
        yield (
            f"at fit.density the pressure is {run.pressure / GPA:.3g} GPa, and not {known.pressure / GPA:.3g}; "
            "check that the density is that of the frames' phase and composition"
        )
    if outcome.trial.failure:
        yield f"no fit is stable: with {kinetic}, {passed_over[kinetic]}"
    for element, record in records.items():
        if record.doubt:
            yield f"the potential of {element} is not to be trusted: {record.doubt}"
    compositions = (target.geometry.system.counts for target in problem.targets)
    yield from dict.fromkeys(text for counts in compositions for text in failure_warnings(counts, 0.0))


def judge(
    problem: Problem, outcome: Outcome, fitted: Scores, held_back: Scores, passed_over: dict[str, str]
) -> tuple[dict[str, FitRecord], list[str]]:
    """Each element's record, and the fit's warnings."""
    faults = list(label_faults(fitted, problem.radius))
    records = {
        name: _record(problem, outcome, fitted, held_back, name, bool(faults)) for name in outcome.candidate.valences
    }
    if not faults and any(record.relative_force_error > TRUSTED_ERROR for record in records.values()):
        faults = list(likely_causes(fitted))
    return records, [*_warnings(problem, outcome, records, passed_over), *faults]
