"""Ewald sums, structure factors, linked cells and the built-in potential, against independent answers."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from support.systems import alloy, sodium, solve, surface_of

from parmaze.ions.exact import ExactSum
from parmaze.ions.neighbours import make_bins
from parmaze.ions.nufft import NufftSum
from parmaze.ions.pair_sums import count_distances
from parmaze.potentials.topp_hopfield import TOPP_HOPFIELD
from parmaze.units import ANGSTROM, EV


def ewald_energy(atoms, potentials, **grid):
    with surface_of(atoms, potentials, grid=grid) as surface:
        return surface.ions.energy_and_forces(surface.grid.new_reciprocal(), None)[0], surface.comm.clock.counts


@pytest.mark.parametrize(
    ("atoms", "constant", "grid"),
    [
        (bulk("Na", a=4.3), 0.895929255682, {"cutoff": "10 Ha"}),
        (bulk("Na", a=4.3, cubic=True).repeat(3), 0.895929255682, {"cutoff": "10 Ha", "structure_factor": "mesh"}),
        (bulk("Na", "fcc", a=5.0), 0.895873615195, {"cutoff": "10 Ha"}),
        # A tiny cell on a tiny grid, whose pair sum spans many images.
        (Atoms("Na", cell=[0.7] * 3, pbc=True), 0.880059442112, {"shape": 3}),
    ],
)
def test_madelung_constants(potentials, atoms, constant, grid):
    radius = (3 * atoms.get_volume() / len(atoms) / (4 * np.pi)) ** (1 / 3) * ANGSTROM
    assert -ewald_energy(atoms, potentials, **grid)[0] / len(atoms) * radius == pytest.approx(constant, abs=1e-8)


def test_ewald_work_grows_as_the_atoms(potentials):
    small, large = (ewald_energy(sodium((n, n, n)), potentials, shape=8 * n)[1] for n in (6, 12))
    assert small["pairs"] > 0
    assert large["pairs"] == pytest.approx(8 * small["pairs"], rel=0.05)
    assert large["atoms_spread"] == 8 * small["atoms_spread"]


def test_the_exact_structure_factor_is_the_plain_sum(potentials):
    atoms = sodium()
    with surface_of(atoms, potentials, grid={"shape": [7, 6, 8]}) as surface:
        indices = np.stack(np.meshgrid(*surface.grid.indices, indexing="ij"), axis=-1)
        expected = np.exp(-2j * np.pi * indices @ atoms.get_scaled_positions().T).sum(axis=-1)
        surface.grid.clear_nyquist(expected)
        np.testing.assert_allclose(surface.ions.species[0].structure_factor, expected, atol=1e-12)


@pytest.mark.parametrize(("repeat", "shape", "kind"), [(3, 24, ExactSum), (4, 20, ExactSum), (4, 24, NufftSum)])
def test_many_atoms_have_their_exact_sums_from_a_finer_mesh(potentials, monkeypatch, repeat, shape, kind):
    atoms, results = sodium((repeat,) * 3), []
    for expected in (kind, ExactSum):
        with surface_of(atoms, potentials, grid={"shape": shape}, solver={"tolerance": 1e-12}) as surface:
            assert type(surface.ions._sum) is expected
            point = solve(surface, atoms)
            results.append([point.energy, *point.forces.ravel(), *surface.stress().ravel()])
        monkeypatch.setattr("parmaze.ions.ions._NUFFT_ATOMS", 10**6)
    assert np.abs(point.forces).max() > 1e-3
    np.testing.assert_allclose(*results, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("atoms", "cutoff"), [(sodium((3, 2, 2)), "10 Ha"), (alloy(), "40 Ha")])
def test_particle_mesh_forces_are_the_exact_ones(potentials, atoms, cutoff):
    forces = []
    for method in ("exact", "mesh"):
        with surface_of(atoms, potentials, grid={"cutoff": cutoff, "structure_factor": method}) as surface:
            forces.append(solve(surface, atoms).forces / (EV / ANGSTROM))
    assert np.abs(forces[0]).max() > 0.05
    assert np.abs(forces[0] - forces[1]).max() < 1e-5


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 30), cutoff=st.floats(0.5, 9))
def test_linked_cells_find_the_pairs_that_ase_finds(seed, count, cutoff):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.uniform(3, 12, 3)) + np.triu(rng.uniform(-4, 4, (3, 3)), 1)
    atoms = Atoms(f"Na{count}", rng.uniform(-20, 20, (count, 3)), cell=cell, pbc=True)
    histogram = np.zeros((1, 1, 10), np.int64)
    count_distances(make_bins(atoms.positions, cell, cutoff), np.zeros(count, np.int64), histogram)
    assert np.array_equal(2 * histogram[0, 0], np.histogram(neighbor_list("d", atoms, cutoff), 10, (0, cutoff))[0])


@pytest.mark.parametrize("q", [0, 1e-3, 0.1999, 0.2001, 1.22441639097900, 1.23, 4.0])
def test_topp_hopfield_is_the_transform_of_its_definition(q):
    def integrand(r):
        return (
            4 * np.pi * r * (r * (0.179 * np.cos(1.22441639097900 * r) - 0.17904097875311) + 1) * np.sinc(q * r / np.pi)
        )

    assert TOPP_HOPFIELD.short_range(np.array([q]))[0] == pytest.approx(quad(integrand, 0, 3)[0], abs=1e-10)
