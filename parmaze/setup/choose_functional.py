"""What an input leaves open of its kinetic functional, and whether any functional can be trusted with its matter."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from parmaze.errors import InputError
from parmaze.functionals.advice import (
    best_stable,
    failure_warnings,
    has_dense_solute,
    is_covalent,
    is_metal,
    trust_warnings,
)
from parmaze.functionals.catalogue import KINETIC, XC
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.io.checkpoint import Checkpoint
from parmaze.potentials.pseudopotential import Potentials
from parmaze.potentials.shipped import shipped_elements
from parmaze.setup.fitted import fitted_kernel, fitted_kinetic, functional_warnings
from parmaze.setup.restart_checks import stored_settings
from parmaze.setup.system import System
from parmaze.units import EV, KELVIN

# Electrons hotter than this break the bonds that orbital-free functionals cannot describe.
_UNBONDED = 5 * EV
# A semiconductor is judged as a crystal only below this temperature. Germanium melts at 1211 K.
_SURELY_SOLID = 1200 * KELVIN
# Bonded atoms are nearer than this multiple of their covalent radii. So many atoms are looked at.
_BOND, _INSPECTED = 1.2, 32
# Two cells that differ by more are taken for unrelated structures.
_SMALL_STRAIN = 0.1
# The usual weight of von Weizsäcker's term in atoms, for which Thomas-Fermi-Dirac has nearly their true energies.
_ATOMIC_WEIGHT = 0.2


def uses_gga(settings: Settings) -> bool:
    xc = settings.functional.xc
    return any(name.startswith("gga_") for name in XC.get(xc[0], xc))


def _is_tetrahedral(atoms: Atoms) -> bool:
    """Whether three quarters of the atoms have four neighbours. In liquid silicon they have about six."""
    fractions, radii = atoms.get_scaled_positions(), covalent_radii[atoms.numbers]
    images = np.array(list(np.ndindex(3, 3, 3))) - 1
    counts = []
    for index in range(0, len(atoms), max(len(atoms) // _INSPECTED, 1)):
        offsets = (fractions - fractions[index] + 0.5) % 1 - 0.5
        near = np.argsort(np.linalg.norm(offsets @ atoms.cell.array, axis=1))[:_INSPECTED]
        distances = np.linalg.norm((offsets[near] + images[:, None]) @ atoms.cell.array, axis=2)
        counts.append(np.sum(distances < _BOND * (radii[near] + radii[index])) - 1)
    return bool(np.mean(np.equal(counts, 4)) >= 0.75)


def _strains_kernel(settings: Settings) -> bool:
    """Whether the input strains its cell so that some |G|/k_F changes. A change of size does so only at a fixed k_F."""
    changes = {stage.cell for stage in settings.schedule if "pressure" in ENSEMBLES[stage.ensemble].needs}
    harmless = {"fixed"} if settings.functional.reference_density else {"fixed", "isotropic"}
    return settings.deforms or bool((changes | {settings.relax.cell}) - harmless)


def is_strained(settings: Settings, before: Atoms, now: Atoms) -> bool:
    """Whether `now` is `before` under a small strain that changes some |G|/k_F."""
    if not np.array_equal(before.numbers, now.numbers):
        return False
    stretches = np.linalg.svd(np.linalg.solve(before.cell.array, now.cell.array), compute_uv=False)
    harmless = 1.0 if settings.functional.reference_density else stretches.mean()
    return bool(1e-10 < np.abs(stretches - harmless).max() < _SMALL_STRAIN)


def strain_warnings(settings: Settings) -> list[str]:
    """What the functional has to say to a cell that is strained."""
    kinetic = KINETIC.get(settings.kinetic[0])
    text = kinetic.strain_warning(FunctionalInput(vars(settings.functional))) if kinetic else None
    return [text] if text else []


def has_kernel(settings: Settings) -> bool:
    """Whether `functional.kernel` applies to the input's functional."""
    return settings.kinetic[0] in KINETIC and KERNEL in KINETIC[settings.kinetic[0]].parameters


def _choose_kernel(settings: Settings, potentials: Potentials, checkpoint: Checkpoint | None) -> str | None:
    """The value of `functional.kernel`.

    With no level and no strain it stays unset, so that energies match other codes', unless a potential was fitted
    with one form. A functional with no such kernel drops it, so that one input serves a scan over functionals.
    """
    if not has_kernel(settings):
        return None
    if settings.functional.kernel:
        return settings.functional.kernel
    if checkpoint is not None:
        return stored_settings(checkpoint).functional.kernel
    return "smooth" if settings.accuracy.level or _strains_kernel(settings) else fitted_kernel(settings, potentials)


def _has_no_minimum(settings: Settings) -> bool:
    """A GGA's exchange favours ripples in an average atom's density, and only von Weizsäcker's term opposes them."""
    return bool(settings.average_atoms) and settings.functional.vw_weight == 0 and uses_gga(settings)


def choose_vw_weight(settings: Settings, checkpoint: Checkpoint | None) -> float | None:
    """The value of `functional.vw_weight`. The average atoms' default of zero does not serve beside a GGA."""
    if "functional.vw_weight" in settings.given or not _has_no_minimum(settings):
        return settings.functional.vw_weight
    return _ATOMIC_WEIGHT if checkpoint is None else stored_settings(checkpoint).functional.vw_weight


def check_vw_weight(settings: Settings) -> None:
    if "functional.vw_weight" in settings.given and _has_no_minimum(settings):
        raise InputError(
            f"with functional.vw_weight = 0, the gradient terms of {' + '.join(settings.functional.xc)} leave an "
            f"average atom's energy no minimum; use {_ATOMIC_WEIGHT}, or a local functional.xc"
        )


def choose_functional(
    settings: Settings, system: System, atoms: Atoms, potentials: Potentials, checkpoint: Checkpoint | None
) -> tuple[Any, list[str]]:
    """The [functional] to use, and the warnings. A resumed run keeps the one that was chosen for it."""
    functional, electrons = settings.functional, settings.electron_temperatures
    tetrahedral = is_covalent(system.counts) and settings.hottest_ions < _SURELY_SOLID and _is_tetrahedral(atoms)
    valences = {name: potential.valence for name, potential in potentials.items()}
    if functional.kinetic is None and not (checkpoint and settings.accuracy.level):
        functional = replace(functional, kinetic=fitted_kinetic(settings, system, potentials))
    if functional.kinetic is None and settings.accuracy.level:
        # A metal whose electrons warm up as it goes keeps the functional that suits it when cold.
        hot = any(electrons) and not (settings.two_temperatures and is_metal(system.counts))
        chosen = best_stable(system.vacuum, hot, tetrahedral, has_dense_solute(system.counts, valences))
        if checkpoint is not None:
            old = stored_settings(checkpoint).functional
            chosen = {"kinetic": old.kinetic, "hc_gradient": old.hc_gradient}
        functional = replace(functional, **{key: getattr(functional, key) or value for key, value in chosen.items()})
    functional = replace(
        functional, kernel=_choose_kernel(replace(settings, functional=functional), potentials, checkpoint)
    )
    if checkpoint is None:
        check_vw_weight(settings)
    functional = replace(functional, vw_weight=choose_vw_weight(settings, checkpoint))
    settings = replace(settings, functional=functional)
    warnings = strain_warnings(settings) if _strains_kernel(settings) else []
    if not settings.average_atoms:
        unfitted = [name for name in system.counts if not potentials[name].fit]
        bonded = min(electrons) <= _UNBONDED
        semiconductor = tetrahedral and is_covalent(unfitted)
        warnings += trust_warnings(settings.kinetic[0], unfitted, semiconductor, bonded, shipped_elements())
        warnings += failure_warnings(system.counts, settings.hottest_ions, _strains_kernel(settings)) if bonded else ()
    return functional, [*warnings, *functional_warnings(settings, system, potentials)]
