"""The predictor `mean`, on densities that follow the ions by a known response."""

import numpy as np
import pytest
from support import systems

from parmaze.units import ANGSTROM


def test_it_learns_each_species_response_beside_a_density_that_stays(potentials):
    """What stays is large on the crystal's Bragg peaks, and so would spoil a fit to one density."""
    atoms, random = systems.alloy().repeat(2), np.random.default_rng(0)
    with systems.surface_of(atoms, potentials, grid={"shape": [16, 16, 16]}, solver={"predictor": "mean"}) as surface:
        predictor, x, cell = surface.solver.predictor, surface.functional.x, surface.grid.cell
        q = surface.grid.wave_numbers(slice(None), cell)
        responses = [1e-3 * np.exp(-q * q / 4), -2e-3 * np.exp(-q * q / 2)]

        def density(spread):
            surface.place(atoms.positions * ANGSTROM + random.normal(0, spread, (32, 3)), cell)
            return sum(u * one.structure_factor for u, one in zip(responses, surface.ions.species, strict=True))

        ideal, errors = density(0.0), []
        for _ in range(100):
            true = density(0.2) + 2 * ideal
            if predictor.count:
                predictor.predict()
                errors.append(np.linalg.norm(x - true) / np.linalg.norm(true - 3 * ideal))
            x[...] = true
            predictor.record()
    assert np.mean(errors[:4]) > 0.3
    assert np.mean(errors[-4:]) == pytest.approx(0, abs=0.05)


def test_a_long_wave_that_is_at_its_mean_by_chance_does_not_spoil_the_next_guess(potentials):
    """In a long cell, a shell has one wave. The fit comes at the fifth density."""
    atoms, random = systems.alloy().repeat((1, 1, 4)), np.random.default_rng(0)
    with systems.surface_of(atoms, potentials, grid={"shape": [8, 8, 32]}, solver={"predictor": "mean"}) as surface:
        predictor, x, cell = surface.solver.predictor, surface.functional.x, surface.grid.cell
        for spread in (0, 1e-3, 1e-3, 1e-3, 1e-3):
            surface.place(atoms.positions * ANGSTROM + random.normal(0, spread, (16, 3)), cell)
            x[...] = random.normal(0, 1e-4, x.shape)
            predictor.record()
        surface.place(atoms.positions * ANGSTROM + random.normal(0, 0.2, (16, 3)), cell)
        predictor.predict()
        assert np.abs(x).max() < 0.1 * surface.functional.variable.mean_density**0.5
