"""Strain rates and `msst`, against an ideal gas's adiabat and against LAMMPS."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.pair_potential import MASS, crystal, lammps, started

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.noise import Noise
from parmaze.integrators.state import Conditions, Forces, Particles
from parmaze.integrators.strain import straightening, velocity_gradient
from parmaze.units import AMU, ANGSTROM, EV, FS, GPA, KELVIN, KM_PER_S

PER_PS = 1e-3 / FS


def rows_of(integrator, state, steps, every):
    """Those that `lammps` gives, the last state, and the sum of the steps' errors."""
    rows, error = [], 0.0
    for step in range(steps + 1):
        if step % every == 0:
            pressures = integrator.pressure_tensor(state)[[2, 0, 0], [2, 0, 1]] / GPA
            rows.append([state.volume / ANGSTROM**3, state.potential / EV, state.kinetic / EV, *pressures])
        before, state = state, integrator.step(state)
        error += integrator.imbalance(before, state)
    return np.array(rows), state, error / EV


def test_a_compressed_gas_without_collisions_follows_its_adiabat():
    """Only the motion along the strain warms, as the inverse square of the length."""
    particles = Particles(np.ones(50), np.ones((50, 3), bool), np.arange(50))
    conditions = Conditions(0.01, velocity_gradient=velocity_gradient((("z", -0.5),)))
    gas = ENSEMBLES["nve"](particles, conditions, lambda at: Forces(0.0, 0 * at.positions, np.zeros((3, 3))))
    first = state = gas.start(np.zeros((50, 3)), np.random.default_rng(0).normal(size=(50, 3)), np.eye(3))
    work = 0.0
    for _ in range(100):
        before, state = state, gas.step(state)
        work += state.kinetic - before.kinetic - gas.imbalance(before, state)
    np.testing.assert_allclose(np.diag(state.cell), [1, 1, np.exp(-0.5)])
    np.testing.assert_allclose(np.diag(state.kinetic_tensor) / np.diag(first.kinetic_tensor), [1, 1, np.e])
    assert work == pytest.approx(state.kinetic - first.kinetic, rel=1e-4)


@pytest.mark.parametrize(
    ("ensemble", "cell", "rates", "moved"),
    [
        ("nve", "isotropic", {"x": 0.3, "zy": 0.4}, ""),
        ("csvr", "isotropic", {"z": -0.3}, ""),
        ("langevin", "isotropic", {"xy": 0.5}, ""),
        ("nose-hoover", "isotropic", {"z": 0.3}, ""),
        ("nph", "isotropic", {"z": 0.3}, "xy"),
        ("npt", "x", {"z": 0.3}, "x"),
        ("npt", "full", {"z": -0.3}, "xy"),
    ],
)
def test_every_ensemble_follows_a_strain_rate_and_counts_its_work(ensemble, cell, rates, moved):
    atoms, velocities = crystal(repeat=(2, 2, 2))
    gradient = velocity_gradient(tuple(rates.items())) * PER_PS
    conditions = {
        "temperature": 300 * KELVIN,
        "thermostat_time": 50 * FS,
        "barostat_time": 300 * FS,
        "pressure": 3 * GPA,
    }
    conditions |= {"friction": 5 * PER_PS, "noise": Noise(1, 7, len(atoms)), "cell": cell}
    integrator, first = started(ensemble, atoms, velocities, 2, velocity_gradient=gradient, **conditions)
    rows, last, error = rows_of(integrator, first, 99, 99)
    assert abs(error) < 0.01 and abs(rows[1, 1] - rows[0, 1]) > 0.15
    strains = np.log(np.diag(last.cell) / np.diag(first.cell))
    for axis, strain in zip("xyz", strains, strict=True):
        assert abs(strain) > 1e-3 if axis in moved else strain == pytest.approx(0.2 * rates.get(axis, 0), abs=1e-4)
    assert (strains[0] == pytest.approx(strains[1])) == (cell == "isotropic" and "x" not in rates)


@given(st.floats(-3, 3))
def test_straight_edges_span_the_same_lattice(shear):
    cell = np.diag([3.0, 4.0, 5.0]) @ (np.eye(3) + velocity_gradient((("xy", shear),)))
    change = straightening(cell)
    assert (change is None) == (abs(cell[1, 0]) <= 0.52 * 3)
    if change is not None:
        assert np.linalg.det(change) == pytest.approx(1) and abs((change @ cell)[1, 0]) <= 1.5


@pytest.mark.needs("lmp")
def test_a_strain_agrees_with_fix_deform(tmp_path):
    """`remap x` moves the atoms with the cell, and `addforce` gives them the drag of the SLLOD equations."""
    atoms, velocities = crystal()
    drag = f"variable drag atom {0.2 * MASS * AMU * (ANGSTROM * PER_PS) ** 2 / EV}*vz\nfix 3 all addforce 0 0 v_drag"
    theirs = lammps(
        tmp_path, atoms, velocities, 1, f"fix 1 all nve\nfix 2 all deform 1 z trate -0.2 remap x\n{drag}", 500, 50
    )
    gradient = velocity_gradient((("z", -0.2 * PER_PS),))
    ours, *_ = rows_of(*started("nve", atoms, velocities, 1, velocity_gradient=gradient), 500, 50)
    np.testing.assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-9)
    assert (np.abs(ours - theirs).max(axis=0) < 0.01 * np.ptp(ours, axis=0)).all()


@pytest.mark.needs("lmp")
def test_a_shear_agrees_with_fix_deform(tmp_path):
    """There the atoms carry the flow in their own velocities, so only what follows from the positions is compared."""
    atoms, velocities = crystal()
    streaming = velocities + np.outer(0.2 * atoms.positions[:, 1], [1, 0, 0])
    theirs = lammps(tmp_path, atoms, streaming, 1, "fix 1 all nve\nfix 2 all deform 1 xy erate 0.2 remap v", 500, 50)
    gradient = velocity_gradient((("xy", 0.2 * PER_PS),))
    ours, *_ = rows_of(*started("nve", atoms, velocities, 1, velocity_gradient=gradient), 500, 50)
    for column in (1, 5):
        assert np.abs(ours - theirs)[:, column].max() < 0.01 * np.ptp(ours[:, column])


def shocked(atoms, velocities, speed, timestep=1.0):
    conditions = {"cell": "z", "barostat_time": 600 * FS, "own": {"shock_speed": speed * KM_PER_S}}
    return started("msst", atoms, velocities, timestep, **conditions)


@pytest.mark.needs("lmp")
def test_a_shock_agrees_with_fix_msst(tmp_path):
    """LAMMPS takes the cell's first push out of the atoms' heat, so here it is taken from there too."""
    atoms, velocities = crystal()
    integrator, first = shocked(atoms, velocities, 11.0)
    mass, time, share = MASS * len(atoms), 0.6 / (2 * np.pi), first.bath["borrowed"].item() / first.kinetic
    q = (mass * 110 * time / atoms.get_volume()) ** 2
    fix = f"fix 1 all msst z 110 q {q} mu {q * atoms.get_volume() / (mass * time)} tscale {share}"
    theirs = lammps(tmp_path, atoms, velocities, 1, fix, 900, 50)
    cooled = integrator.with_velocities(first, first.velocities * np.sqrt(1 - share))
    ours, *_ = rows_of(integrator, replace(cooled, bath=first.bath | {"borrowed": np.zeros(1)}), 900, 50)
    assert ours[-1, 0] < 0.85 * ours[0, 0]
    assert (np.abs(ours - theirs)[1:, :5].max(axis=0) < 0.01 * np.ptp(ours, axis=0)[:5]).all()


def test_a_shock_ends_on_the_rayleigh_line_and_the_hugoniot():
    atoms, velocities = crystal(repeat=(3, 3, 3))
    integrator, first = shocked(atoms, velocities, 12.0, timestep=1.5)
    rows, last, error = rows_of(integrator, first, 1000, 5)
    (volume, potential, kinetic, pressure, *_), late = rows[0], rows[120:].mean(axis=0)
    density = MASS * len(atoms) / volume * 1.66054
    assert late[3] - pressure == pytest.approx(density * 144 * (1 - late[0] / volume), rel=0.01)
    gain = (late[3] + pressure) / 2 * (volume - late[0]) * GPA * ANGSTROM**3 / EV
    assert late[1] + late[2] - potential - kinetic == pytest.approx(gain, rel=0.01)
    assert abs(error) < 0.003 * gain and integrator.warning_at_end(last) is None


def test_a_shock_below_the_speed_of_sound_is_named():
    integrator, first = shocked(*crystal(repeat=(2, 2, 2)), 3.0, timestep=3)
    rows, last, _ = rows_of(integrator, first, 300, 5)
    assert rows[:, 0].max() < 1.002 * rows[0, 0]
    assert "3 km/s may be below" in integrator.warning_at_end(last)
