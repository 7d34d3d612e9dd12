"""What papers report, on series and frames whose answers are known."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from support.runs import analyzed, times_of, write_run, write_table

from parmaze.analysis.statistics import correlated_mean, mean_and_error, unsettled
from parmaze.analysis.viscosity import correct_diffusion, madelung
from parmaze.ions.bond_order import bond_order

HEAT = 300 * units.kB


def correlated(shape, steps, seed=0):
    """Of unit variance, with the correlation exp(−lag/steps) along the last axis."""
    decay, noise = np.exp(-1 / steps), np.random.default_rng(seed).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - decay**2)
    return lfilter([1], [1, -decay], noise)


def assert_within_error(numbers, key, expected, fraction):
    assert abs(numbers[key] - expected) < 3 * numbers[f"{key}_error"] < 3 * fraction * expected


@pytest.mark.parametrize("steps", [1, 20, 150])
def test_error_bars_cover_the_truth_two_times_in_three(steps):
    series = correlated((400, 4000), steps) + 3 * np.sin(np.arange(4000) * 2 * np.pi / 7)
    assert 0.62 < np.mean([abs(mean.value) < mean.error for mean in map(correlated_mean, series)]) < 0.85


def test_only_an_unsettled_start_is_skipped(tmp_path):
    assert np.mean([unsettled(series) > 0 for series in correlated((200, 3000), 20)]) < 0.1
    potential = correlated(3000, 20) - 30 * np.exp(-np.arange(3000) / 150)
    found = analyzed(write_table(tmp_path, 10, potential_eV=potential), skip=None)
    assert 3 < found.numbers["skipped_ps"] < 10
    assert abs(found.numbers["potential_eV"]) < 0.4
    assert any("had not settled" in note for note in found.notes)


def test_heat_capacity_and_compressibility_at_constant_pressure(tmp_path):
    """A harmonic crystal has 3 k_B an atom. Its volume is given a Gaussian spread."""
    rng, dynamics = (
        np.random.default_rng(0),
        {"ensemble": "npt", "temperature": "300 K", "pressure": "0 GPa", "cell": "full"},
    )
    kinetic, potential = rng.gamma(150, HEAT, (2, 20_000))
    volume = 2000 + np.sqrt(2000 * HEAT * 0.02 / units.GPa) * correlated(20_000, 3)
    columns = {"kinetic_eV": kinetic, "potential_eV": potential, "volume_A3": volume, "pressure_GPa": 0.0}
    numbers = analyzed(write_table(tmp_path, 100, dynamics, temperature_K=kinetic / 150 / units.kB, **columns)).numbers
    assert_within_error(numbers, "heat_capacity_kB_per_atom", 3, 0.02)
    assert_within_error(numbers, "compressibility_per_GPa", 0.02, 0.04)
    assert_within_error(numbers, "enthalpy_eV_per_atom", 3 * HEAT, 0.01)


def test_the_enthalpy_has_the_barostats_work(tmp_path):
    dynamics = {"ensemble": "npt", "temperature": "300 K", "pressure": "2 GPa"}
    columns = {"kinetic_eV": np.full(100, 4.0), "volume_A3": 2000, "pressure_GPa": 1.9}
    numbers = analyzed(write_table(tmp_path, 100, dynamics, **columns)).numbers
    assert numbers["enthalpy_eV_per_atom"] == pytest.approx((3 + 2e9 * 2000e-30 / 1.602177e-19) / 100, rel=1e-5)


def test_the_mass_density(tmp_path):
    """Aluminium has 2.70 g/cm³ at a lattice constant of 4.05 Å."""
    summary = write_table(tmp_path, 4, volume_A3=np.full(100, 4.05**3), kinetic_eV=1.0) / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text()) | {"mass_u": 4 * 26.9815}))
    assert analyzed(tmp_path).numbers["density_g_per_cm3"] == pytest.approx(2.698, abs=1e-3)


def test_heat_capacity_at_constant_energy(tmp_path):
    """The kinetic share of a harmonic crystal's fixed energy has a beta distribution."""
    kinetic = 300 * HEAT * np.random.default_rng(0).beta(150, 150, 20_000)
    columns = {"kinetic_eV": kinetic, "potential_eV": -kinetic, "temperature_K": kinetic / 150 / units.kB}
    numbers = analyzed(write_table(tmp_path, 100, {"ensemble": "nve"}, **columns)).numbers
    assert_within_error(numbers, "heat_capacity_kB_per_atom", 3, 0.03)
    assert numbers["compressibility_per_GPa"] is None


def test_a_thermostat_that_misses_gets_a_note(tmp_path):
    columns = {"temperature_K": 300 + correlated(500, 3), "kinetic_eV": 1.0}
    found = analyzed(write_table(tmp_path, 100, {"ensemble": "langevin", "temperature": "600 K"}, **columns))
    assert any("missed its target" in note for note in found.notes)


def test_the_viscosity_of_a_maxwell_fluid(tmp_path):
    """Each shear component has the variance 0.05² GPa² and relaxes in 200 fs."""
    random = 0.05 * correlated((6, 60_000), 20) * np.c_[[2**0.5] * 3 + [1] * 3]
    columns = {f"p{axes}_GPa": row for axes, row in zip(("xx", "yy", "zz", "yz", "xz", "xy"), random, strict=True)}
    numbers = analyzed(
        write_table(tmp_path, 100, {"ensemble": "nve"}, volume_A3=4000, kinetic_eV=1.0, **columns)
    ).numbers
    assert_within_error(numbers, "viscosity_mPa_s", 4000e-30 / (1.380649e-23 * 300) * 0.05e9**2 * 200e-15 * 1e3, 0.08)


def test_a_run_of_a_hundred_relaxation_times_mostly_gives_a_viscosity_that_its_error_covers(tmp_path):
    exact, misses = 4000e-30 / (1.380649e-23 * 300) * 0.05e9**2 * 200e-15 * 1e3, []
    for seed in range(30):
        random = 0.05 * correlated((6, 2000), 20, seed) * np.c_[[2**0.5] * 3 + [1] * 3]
        columns = dict(zip((f"p{axes}_GPa" for axes in ("xx", "yy", "zz", "yz", "xz", "xy")), random, strict=True))
        folder = write_table(tmp_path, 100, {"ensemble": "nve"}, volume_A3=4000, kinetic_eV=1.0, **columns)
        if (numbers := analyzed(folder).numbers)["viscosity_mPa_s"]:
            misses.append(abs(numbers["viscosity_mPa_s"] - exact) / numbers["viscosity_mPa_s_error"])
    assert len(misses) > 20
    assert 0.5 < np.mean(np.less(misses, 1)) < 0.9


def test_the_size_correction_has_yeh_and_hummers_constant():
    assert 7 * madelung(7 * np.eye(3)) == pytest.approx(2.837297, abs=1e-6)
    assert 7 * madelung(7 * np.array([[1, 0, 0], [5, 1, 0], [4, 6, 1]])) == pytest.approx(2.837297, abs=1e-6)
    assert madelung(bulk("Na", a=1).cell.array) * (3 / (8 * np.pi)) ** (1 / 3) == pytest.approx(2 * 0.895929, abs=1e-5)


def test_the_size_correction_in_si_units():
    entry = {"einstein": 5e-5, "einstein_error": 1e-6}
    numbers = {"temperature_K": 434, "viscosity_mPa_s": 0.5, "viscosity_mPa_s_error": 0.05}
    results = SimpleNamespace(numbers=numbers | {"diffusion_cm2_per_s": (given := entry | {"by_element": {}})})
    correct_diffusion(results, SimpleNamespace(controls=lambda key: False, summary={}), 17 * np.eye(3))
    expected = 2.837297 * 1.380649e-23 * 434 / (6 * np.pi * 0.5e-3 * 17e-10) * 1e4
    assert given["infinite"] - 5e-5 == pytest.approx(expected, rel=1e-5)


def sound_waves(spacing=20.0):
    """A crystal whose longest longitudinal waves have 3000 m/s."""
    atoms, t = bulk("Al", a=4.0, cubic=True).repeat(3), times_of(spacing, 600)[:, None, None]
    k = 2 * np.pi / 12
    phases = k * atoms.positions - 0.03 * k * t + [0, 1, 2]
    return atoms, atoms.positions + 0.05 * np.cos(phases), 0.05 * 0.03 * k * np.sin(phases)


def test_the_speed_of_sound(tmp_path):
    atoms, positions, velocities = sound_waves()
    found = analyzed(write_run(tmp_path, atoms, positions, velocities, 20.0))
    assert found.numbers["sound_speed_m_per_s"] == pytest.approx(3000, rel=0.003)
    frequencies, strength, *_ = found.tables["dynamic_structure_factor"].values()
    assert frequencies[np.argmax(strength)] == pytest.approx(2.5, abs=0.1)
    sparse = analyzed(write_run(tmp_path, atoms, positions[::7], velocities[::7], 140.0))
    assert sparse.numbers["sound_speed_m_per_s"] is None
    assert any("too sparse for its period" in note for note in sparse.notes)


def test_waves_are_analysed_over_the_whole_run_if_its_step_has_changed(tmp_path):
    spacings = np.repeat([24.0, 16.0, 20.0], 200)
    found = analyzed(write_run(tmp_path, *sound_waves(spacings), spacings))
    assert found.numbers["sound_speed_m_per_s"] == pytest.approx(3000, rel=0.003)
    times, correlation, *_ = found.tables["vacf"].values()
    assert found.numbers["frames"] >= 590
    np.testing.assert_allclose(correlation / correlation[0], np.cos(0.03 * 2 * np.pi / 12 * times), atol=2e-3)


def test_the_viscosity_is_that_of_the_whole_run_if_its_step_has_changed(tmp_path):
    smooth = gaussian_filter1d(0.05 * correlated((6, 90_000), 40) * np.c_[[2**0.5] * 3 + [1] * 3], 3)
    found = []
    for strides in (np.full(29_999, 3), np.repeat([4, 2, 3], [7500, 15_000, 9999])):
        rows = smooth[:, np.cumsum(strides)]
        columns = {f"p{axes}_GPa": row for axes, row in zip(("xx", "yy", "zz", "yz", "xz", "xy"), rows, strict=True)}
        folder = write_table(tmp_path, 100, {"ensemble": "nve"}, 5.0 * strides, volume_A3=4000, kinetic_eV=1, **columns)
        found.append([analyzed(folder).numbers[f"viscosity_mPa_s{part}"] for part in ("", "_error")])
    assert found[1][0] == pytest.approx(found[0][0], rel=0.02) and found[1][1] < 1.2 * found[0][1]


@pytest.mark.slow
def test_the_scattering_function_is_that_of_dynasor(tmp_path, cli):
    dynasor = pytest.importorskip("dynasor")
    atoms = Atoms("Na40", cell=[11, 11, 11], pbc=True)
    velocities = 0.01 * correlated((40, 3, 100), 3).T.swapaxes(1, 2)
    positions = 11 * np.random.default_rng(1).random((40, 3)) + 10 * np.cumsum(velocities, axis=0)
    t, ours, *_ = analyzed(write_run(tmp_path, atoms, positions, velocities)).tables["scattering"].values()
    cli("export", tmp_path, tmp_path / "frames.xyz")
    frames = dynasor.Trajectory(str(tmp_path / "frames.xyz"), "ase")
    theirs = dynasor.compute_dynamic_structure_factors(frames, 2 * np.pi / 11 * np.eye(3), 10.0, len(t) - 1)
    assert np.ptp(ours) > 0.01
    np.testing.assert_allclose(ours, theirs.Fqt_coh.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("element", ["Al", "Na", "Mg", "Si"])
@pytest.mark.parametrize("repeat", [2, 6])
def test_a_warm_crystal_is_crystalline_and_a_gas_is_not(element, repeat):
    atoms, rng = bulk(element).repeat(repeat), np.random.default_rng(0)
    assert (
        bond_order(atoms.positions + rng.normal(0, 0.12, (len(atoms), 3)), atoms.cell.array).crystalline.mean() > 0.95
    )
    assert bond_order(rng.random((300, 3)) @ atoms.cell, atoms.cell.array).crystalline.mean() < 0.03


def test_solid_against_liquid(tmp_path):
    atoms, rng = bulk("Al", a=4.0, cubic=True).repeat((3, 12, 3)), np.random.default_rng(0)
    positions, molten = np.tile(atoms.positions + 0.1, (60, 1, 1)), atoms.positions[:, 1] >= 24
    positions[:, molten] = rng.random((60, molten.sum(), 3)) * [12, 23, 12] + [0, 24, 0]
    columns = {"temperature_K": 900 + 10 * rng.normal(size=60), "kinetic_eV": 50.0}
    found = analyzed(write_run(tmp_path, atoms, positions, dynamics={"ensemble": "nph"}, **columns))
    assert (found.numbers["phase"], found.numbers["profile_axis"]) == ("solid and liquid", "y")
    assert found.numbers["melting_point_K"] == pytest.approx(900, rel=0.003)
    # The temperature of 432 atoms should scatter by 35 K, and this run has seen only 10 K of that.
    assert found.numbers["melting_point_K_error"] == pytest.approx((2 * 900**2 / (3 * 432) - 10**2) ** 0.5, rel=0.02)
    place, density, order = found.tables["profile"].values()
    assert density.mean() == pytest.approx(4 / 64)
    assert np.nanmin(order[abs(place - 12) < 6]) > 0.95 > 0.05 > np.nanmax(order[abs(place - 36) < 6])
    held = analyzed(write_run(tmp_path, atoms, positions, dynamics={"ensemble": "csvr"}, **columns))
    assert held.numbers["melting_point_K"] is None
    assert any("it needs nph" in note for note in held.notes)


def test_a_lost_liquid_is_named_if_a_fixed_region_came_before(tmp_path):
    atoms = bulk("Al", a=4.0, cubic=True).repeat(3)
    folder = write_run(tmp_path, atoms, np.tile(atoms.positions, (40, 1, 1)), stage=np.repeat([1, 2], 20))
    for first, expected in (
        ({"fixed": {"z": [0, 0.5]}}, ["No melting point: no liquid is left, so start hotter."]),
        ({}, []),
    ):
        (folder / "summary.json").write_text(json.dumps({"input": {"stages": [NPT | first, {"ensemble": "nph"}]}}))
        assert [note for note in analyzed(folder).notes if "melting point" in note] == expected


def coverage(tmp_path, key, truth, dynamics, columns_of, atoms=100, seeds=60):
    """The share of the seeds that give a value, and the share of those whose error bar covers the truth."""
    found = [analyzed(write_table(tmp_path, atoms, dynamics, **columns_of(seed))).numbers for seed in range(seeds)]
    covered = [abs(one[key] - truth) < one[f"{key}_error"] for one in found if one[key] is not None]
    return len(covered) / seeds, np.mean(covered) if covered else None


def ringing_volume(memory):
    """A barostat's volume at κ = 0.02/GPa: a period of 20 rows, whose amplitude is forgotten in `memory` rows."""

    def columns(seed):
        cosine, sine = correlated((2, 4000), memory, seed) * [f(np.arange(4000) * np.pi / 10) for f in (np.cos, np.sin)]
        volume = 2000 + np.sqrt(2000 * HEAT * 0.02 / units.GPa) * (cosine + sine)
        return {"volume_A3": volume, "pressure_GPa": 0.0, "kinetic_eV": 150 * HEAT}

    return columns


NPT = {"ensemble": "npt", "temperature": "300 K", "pressure": "0 GPa"}


@pytest.mark.parametrize("memory", [5, 60])
@pytest.mark.slow
def test_the_compressibilitys_error_bar_covers_the_truth_two_times_in_three(tmp_path, memory):
    given, covered = coverage(tmp_path, "compressibility_per_GPa", 0.02, NPT, ringing_volume(memory))
    assert given > 0.9
    assert 0.55 < covered < 0.82


def test_a_volume_that_only_rings_gives_no_compressibility(tmp_path):
    assert coverage(tmp_path, "compressibility_per_GPa", 0.02, NPT, ringing_volume(30_000), seeds=10)[0] == 0
    slow = NPT | {"barostat_time": "5 ps"}
    found = analyzed(write_table(tmp_path, 100, slow, **ringing_volume(5)(0)))
    assert any("No compressibility: it needs 20 times the barostat_time" in note for note in found.notes)


@pytest.mark.parametrize("ensemble", ["csvr", "nve"])
def test_the_heat_capacitys_error_bar_in_a_small_crystal_with_fixed_atoms(tmp_path, ensemble):
    """Four of its eight atoms are harmonic oscillators, with 3 k_B each."""

    def columns(seed):
        kinetic, potential = HEAT / 2 * np.sum(correlated((2, 12, 3000), 20, seed) ** 2, axis=1)
        scale = 12 * HEAT / (kinetic + potential) if ensemble == "nve" else 1
        temperature = scale * kinetic / 6 / units.kB
        return {"kinetic_eV": scale * kinetic, "potential_eV": scale * potential, "temperature_K": temperature}

    dynamics = {"ensemble": ensemble, "temperature": "300 K"}
    given, covered = coverage(tmp_path, "heat_capacity_kB_per_atom", 3, dynamics, columns, atoms=8)
    assert given > 0.9
    assert 0.55 < covered < 0.82
    assert any("Only 12 of the 24 degrees" in note for note in analyzed(tmp_path).notes)


def test_the_error_from_four_blocks_covers_the_truth_two_times_in_three():
    results = np.array([mean_and_error(blocks) for blocks in np.random.default_rng(0).normal(size=(3000, 4))])
    assert np.mean(np.abs(results[:, 0]) < results[:, 1]) == pytest.approx(0.683, abs=0.025)


def test_a_stage_that_leaves_the_earlier_pressure_gets_a_note(tmp_path):
    stage, noise = np.repeat([1, 2], 100), 0.01 * correlated(200, 1)
    folder = write_table(
        tmp_path, 100, stage=stage, pressure_GPa=1 - stage + noise, volume_A3=9.0, kinetic_eV=150 * HEAT
    )
    (folder / "summary.json").write_text(json.dumps({"atoms": 100, "input": {"stages": [NPT, {"ensemble": "nve"}]}}))
    (note,) = [note for note in analyzed(folder).notes if "earlier target" in note]
    assert note.startswith("The pressure is -1")


def test_sound_in_a_mixture_is_not_its_optical_mode(tmp_path):
    """Lithium swings against aluminium, with no net momentum and the same wave vector as the sound."""
    atoms, positions, velocities = sound_waves()
    atoms.numbers[::2] = 3
    k, t = 2 * np.pi / 12, 20.0 * np.arange(600)[:, None, None]
    phases, sizes = k * atoms.positions - 0.07 * k * t, np.where(atoms.numbers == 3, 1, -1) / atoms.get_masses()
    positions = positions + sizes[:, None] * np.cos(phases)
    velocities = velocities + sizes[:, None] * 0.07 * k * np.sin(phases)
    found = analyzed(write_run(tmp_path, atoms, positions, velocities, 20.0))
    assert found.numbers["sound_speed_m_per_s"] == pytest.approx(3000, rel=0.005)
