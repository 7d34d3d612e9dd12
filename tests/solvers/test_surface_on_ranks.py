"""Results on all ranks together equal those of one rank alone."""

import h5py
import numpy as np
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr
from mpi4py import MPI
from support.reference import check_reference_case
from support.systems import REFERENCE_CASES, alloy, dimer, long_alloy, needs_shared, sodium, solve, surface_of

from parmaze import InputError, Parmaze
from parmaze.fft.transposes import TRANSPOSES
from parmaze.solvers.catalogue import SOLVERS

pytestmark = pytest.mark.mpi
splits = pytest.mark.parametrize("decomposition", ["slab", "pencil"])
WORLD = MPI.COMM_WORLD


def assert_as_alone(atoms, potentials, steps=1, **sections):
    def results_on(comm):
        moved = atoms.copy()
        with surface_of(atoms, potentials, comm, **sections) as surface:
            for _ in range(steps):
                moved.positions[0] += 1e-3
                point = solve(surface, moved)
            assert np.abs(point.forces).max() > 1e-4
            values = np.concatenate([[point.energy], point.forces.ravel(), surface.stress().ravel()])
            return values, surface.comm.clock.counts

    together, counts = results_on(WORLD)
    alone = WORLD.bcast(results_on(MPI.COMM_SELF)[0] if WORLD.rank == 0 else None)
    np.testing.assert_allclose(together, alone, rtol=0, atol=2e-9)
    assert all(np.array_equal(together, other) for other in WORLD.allgather(together))
    return counts


@splits
def test_the_long_waves_of_a_long_cell(potentials, decomposition):
    """The long axis is the one that slabs divide in reciprocal space."""
    atoms = long_alloy()
    atoms.set_cell(atoms.cell[[1, 2, 0]])
    grid = {"shape": [12, 144, 12], "decomposition": decomposition}
    assert_as_alone(atoms, potentials, 3, grid=grid, functional={"kinetic": "wt"}, solver={"tolerance": 1e-10})


@splits
@pytest.mark.parametrize("structure_factor", ["exact", "mesh"])
@pytest.mark.parametrize(
    "functional",
    [
        {"kinetic": "wgc"},
        {"kinetic": "lkt", "xc": "pbe"},
        {"kinetic": "ext-wt"},
        {"kinetic": "xwm", "temperature": "3 eV"},
        {"kinetic": "xwm", "kernel": "smooth"},
    ],
    ids=str,
)
def test_energy_forces_and_stress(potentials, functional, structure_factor, decomposition):
    grid = {"shape": [11, 10, 9], "decomposition": decomposition, "structure_factor": structure_factor}
    assert_as_alone(alloy(), potentials, functional=functional, grid=grid, solver={"tolerance": 1e-10})


@splits
def test_particle_mesh_where_atoms_miss_a_block(potentials, decomposition):
    grid = {"shape": [50, 45, 10], "decomposition": decomposition, "structure_factor": "mesh"}
    assert_as_alone(sodium((5, 4, 1)), potentials, grid=grid, solver={"variable": "density", "tolerance": 1e-10})


@splits
@pytest.mark.parametrize("transpose", [*TRANSPOSES, "streamed"])
def test_exact_sums_of_many_atoms(potentials, decomposition, transpose):
    grid = {"shape": [40, 27, 14], "decomposition": decomposition, "exchange": transpose}
    assert_as_alone(sodium((6, 4, 2)), potentials, 2, grid=grid, solver={"tolerance": 1e-10})


@splits
@pytest.mark.parametrize("functional", [{"kinetic": "wgc", "xc": "pbe"}, {"kinetic": "hc"}], ids=str)
def test_fields_that_share_a_transpose(potentials, functional, decomposition):
    grid = {"shape": [11, 10, 9], "decomposition": decomposition, "exchange": "packed"}
    counts = assert_as_alone(alloy(), potentials, functional=functional, grid=grid, solver={"tolerance": 1e-10})
    assert counts["transposes"] < counts["ffts"] * (1 + (decomposition == "pencil"))


def test_vacuum(potentials):
    sections = {"functional": {"kinetic": "tfvw"}, "grid": {"cutoff": "4 Ha"}, "solver": {"tolerance": 1e-10}}
    assert_as_alone(dimer(), potentials, **sections)


@pytest.mark.parametrize("shape", [(3, 3, 3), (3, 5, 5), (5, 3, 7)])
def test_tiny_odd_grids_with_more_ranks_than_planes(potentials, shape):
    assert_as_alone(sodium((1, 1, 1)), potentials, grid={"shape": shape}, solver={"tolerance": 1e-10})


@splits
@pytest.mark.parametrize("method", SOLVERS)
def test_every_solver(potentials, method, decomposition):
    sections = {"grid": {"shape": [7, 5, 6], "decomposition": decomposition}, "functional": {"kinetic": "tfvw"}}
    solver = {"method": method, "tolerance": 1e-9}
    assert_as_alone(sodium((1, 1, 1)), potentials, 10 if method == "xl-bomd" else 3, solver=solver, **sections)


@needs_shared
@pytest.mark.filterwarnings("ignore:the table of pseudopotential", "ignore:xwm's published kernel")
@splits
@pytest.mark.parametrize("name", REFERENCE_CASES)
def test_reference_cases(name, decomposition):
    if WORLD.size == 1 or not (name.startswith("na") or (WORLD.size, decomposition) == (3, "slab")):
        pytest.skip("the serial suite has all cases, and three slabs have those beyond sodium")
    check_reference_case(name, decomposition)


@splits
def test_density_files(potentials, tmp_path, decomposition):
    folder, atoms = WORLD.bcast(tmp_path), alloy()
    with surface_of(atoms, potentials, MPI.COMM_SELF, grid={"shape": [9, 10, 7]}) as surface:
        solve(surface, atoms)
        expected = surface.functional.real_density()
    with Parmaze(pseudopotentials=potentials, grid={"shape": [9, 10, 7], "decomposition": decomposition}) as atoms.calc:
        atoms.get_potential_energy()
        atoms.calc.write_density(folder / "n.cube")
        atoms.calc.write_density(folder / "n.h5")
    with (folder / "n.cube").open() as text, h5py.File(folder / "n.h5", locking=False) as file:
        cube = read_cube(text)
        np.testing.assert_allclose(cube["data"], expected, rtol=1e-6)
        np.testing.assert_allclose(file["density"][()] * Bohr**3, expected, rtol=1e-6)
    np.testing.assert_allclose(cube["atoms"].cell, atoms.cell, atol=1e-9)
    np.testing.assert_allclose(cube["atoms"].positions, atoms.positions, atol=1e-9)


def test_calculators_on_the_users_own_communicators(potentials):
    half, atoms = WORLD.Split(WORLD.rank % 2), sodium()
    atoms.positions[0] += 0.1 * (WORLD.rank % 2)
    energies = []
    for comm in (half, MPI.COMM_SELF):
        with Parmaze(pseudopotentials=potentials, grid={"shape": 9}, comm=comm) as atoms.calc:
            energies.append(atoms.get_potential_energy())
    half.Free()
    assert energies[0] == pytest.approx(energies[1], abs=1e-10)
    if WORLD.size > 1:
        with pytest.raises(InputError, match="different atoms"):
            Parmaze(pseudopotentials=potentials).get_potential_energy(atoms)


@splits
def test_a_ranks_work_and_messages_are_the_same_when_atoms_have_wandered(potentials, decomposition):
    """A shuffled order and far images are what an endless run of a liquid would leave."""
    tidy, rng, counts = sodium((8, 8, 1)), np.random.default_rng(0), []
    mixed = tidy[rng.permutation(len(tidy))]
    mixed.positions += rng.integers(-99, 99, (len(tidy), 3)) @ tidy.cell
    grid = {"shape": [120, 120, 6], "structure_factor": "mesh", "decomposition": decomposition, "planning": "estimate"}
    for atoms in (tidy, mixed):
        with surface_of(atoms, potentials, grid=grid) as surface:
            own = surface.comm.clock.counts
            counts.append([own["visitors"], own["atoms_spread"], *surface.comm.sum(own["atom_bytes_sent"])])
    assert counts[0] == counts[1]
    assert counts[1][1] < len(tidy) or WORLD.size == 1
