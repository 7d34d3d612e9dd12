"""`parmaze analyze` on trajectories whose answers are known."""

import json
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from MDAnalysis.analysis.rdf import InterRDF
from scipy.signal import lfilter
from support.launch import kill, start, wait_until
from support.runs import analyzed, write_run

from parmaze.analysis import structure, transport


def gas(formula="Na200"):
    return Atoms(formula, cell=[[15, 0, 0], [3, 14, 0], [-2, 1, 16]], pbc=True)


def ornstein_uhlenbeck(count, spacing, time=100.0, speed=0.004):
    """Positions and velocities of 100 atoms, whose D is speed²·time."""
    decay = np.exp(-spacing / 10 / time)
    noise = np.random.default_rng(0).normal(0, speed, (10 * count, 100, 3))
    noise[1:] *= np.sqrt(1 - decay**2)
    velocities = lfilter([1], [1, -decay], noise, axis=0)
    return np.cumsum(velocities, axis=0)[::10] * spacing / 10, velocities[::10]


def test_a_lattice(tmp_path):
    atoms = bulk("AlMg", "cesiumchloride", a=4.02).repeat(5)
    found = analyzed(write_run(tmp_path, atoms, [atoms.positions] * 60))
    partials = found.numbers["rdf"]["partials"]
    assert (partials["Al-Mg"]["coordination"], partials["Al-Al"]["coordination"]) == (8, 6)
    assert partials["Al-Mg"]["first_peak_A"] == pytest.approx(4.02 * 0.75**0.5, abs=0.025)
    k, s, *_ = found.tables["structure_factor"].values()
    assert k[np.argmax(s > 1e-6)] == pytest.approx(2 * np.pi * 2**0.5 / 4.02, abs=0.05)
    assert found.numbers["diffusion_cm2_per_s"]["einstein"] is None
    assert found.numbers["drift_eV_per_atom_ps"] == pytest.approx(3e-6)


@pytest.mark.parametrize("direct", [True, False])
def test_an_ideal_gas(tmp_path, monkeypatch, direct):
    monkeypatch.setattr(structure, "_MOST_DIRECT_ATOMS", 1000 * direct)
    atoms = gas("Al120Mg80")
    found = analyzed(write_run(tmp_path, atoms, np.random.default_rng(0).uniform(-2, 2, (40, 200, 3)) @ atoms.cell))
    rdf, factor = found.tables["rdf"], found.tables["structure_factor"]
    for column in ("g", "g_Al-Al", "g_Mg-Al", "g_Mg-Mg"):
        assert rdf[column][rdf["r_A"] > 3].mean() == pytest.approx(1, abs=0.02)
    for column, value in (("S", 1), ("S_Al-Al", 1), ("S_Mg-Al", 0), ("S_Mg-Mg", 1)):
        assert np.abs(factor[column][factor["k_per_A"] > 2] - value).max() < 0.17
    assert found.numbers["rdf"]["coordination"] is None


def test_the_pair_distribution_is_that_of_mdanalysis(tmp_path):
    atoms = bulk("Na", a=4.3).repeat(6)
    positions = atoms.positions + np.random.default_rng(0).normal(0, 0.4, (10, len(atoms), 3))
    ours = analyzed(write_run(tmp_path, atoms, positions)).tables["rdf"]
    universe = MDAnalysis.Universe.empty(len(atoms)).load_new(tmp_path / "trajectory.h5md")
    reach = (0, 0.05 * len(ours["g"]))
    theirs = InterRDF(universe.atoms, universe.atoms, len(ours["g"]), reach, exclusion_block=(1, 1)).run().results
    assert ours["g"].max() > 1.5
    np.testing.assert_allclose(ours["g"], theirs.rdf, atol=0.01)


@pytest.mark.slow
def test_an_ornstein_uhlenbeck_process(tmp_path, monkeypatch):
    folder = write_run(tmp_path, gas("Na100"), *ornstein_uhlenbeck(3000, 10.0))
    found = analyzed(folder, window=1000)
    diffusion, vacf, spectrum = found.numbers["diffusion_cm2_per_s"], found.tables["vacf"], found.tables["spectrum"]
    expected = 0.99 * 0.004**2 * 100 * 0.1  # The centre of mass takes one part in 100 with it.
    for method in ("green_kubo", "einstein"):
        assert abs(diffusion[method] - expected) < 3 * diffusion[f"{method}_error"] < 0.1 * expected
    np.testing.assert_allclose(vacf["vacf"], np.exp(-vacf["time_fs"] / 100), atol=0.01)
    band = (spectrum["frequency_THz"] > 1) & (spectrum["frequency_THz"] < 8)
    lorentzian = 0.4 / (1 + (0.2 * np.pi * spectrum["frequency_THz"]) ** 2)
    np.testing.assert_allclose(spectrum["states_per_THz"][band], lorentzian[band], rtol=0.08)
    assert any("D is that of this periodic cell" in note for note in found.notes)

    monkeypatch.setattr(transport, "_VALUES_AT_ONCE", 50_000)  # As for a trajectory larger than memory.
    np.testing.assert_allclose(analyzed(folder, window=1000).tables["vacf"]["vacf"], vacf["vacf"], atol=1e-12)


@pytest.mark.slow
def test_a_gas_that_keeps_its_velocities_for_a_twentieth_of_the_run(tmp_path):
    found = analyzed(write_run(tmp_path, gas("Na100"), *ornstein_uhlenbeck(400, 5.0, 100.0, 0.02), spacing=5.0))
    diffusion, expected = found.numbers["diffusion_cm2_per_s"], 0.99 * 0.02**2 * 100 * 0.1
    assert diffusion["window_fs"] > 400
    assert abs(diffusion["einstein"] - expected) < 3 * diffusion["einstein_error"] < 0.45 * expected


def test_sparse_frames_give_einstein_alone(tmp_path):
    found = analyzed(write_run(tmp_path, gas("Na100"), *ornstein_uhlenbeck(200, 200.0), spacing=200.0))
    assert found.numbers["diffusion_cm2_per_s"]["green_kubo"] is None
    assert found.numbers["diffusion_cm2_per_s"]["einstein"] == pytest.approx(1.6e-4, rel=0.1)
    assert any("too sparse" in note for note in found.notes)


def test_a_short_run_gives_no_diffusion_coefficient(tmp_path):
    found = analyzed(write_run(tmp_path, gas("Na100"), *ornstein_uhlenbeck(100, 2.0), spacing=2.0))
    assert found.numbers["diffusion_cm2_per_s"]["einstein"] is None
    assert any("too short" in note for note in found.notes)


def test_atoms_that_only_rattle_get_no_diffusion_coefficient(tmp_path):
    """Over a short window, the MSD of slow vibrations grows like a liquid's."""
    atoms, (walk, velocities) = (
        bulk("Na", a=4.3, cubic=True).repeat((5, 5, 2)),
        ornstein_uhlenbeck(200, 10.0, 20.0, 0.001),
    )
    found = analyzed(write_run(tmp_path, atoms, atoms.positions + walk, velocities))
    assert (found.numbers["phase"], found.numbers["diffusion_cm2_per_s"]["einstein"]) == ("crystal", None)
    assert any("cages" in note for note in found.notes)


def diffusion_of_a_walker(seed, spring=0.0):
    """From 4 blocks of 4 windows. It rattles as it walks, and its true D is 0.05 cm²/s. A `spring` binds it."""
    steps, rattles = np.random.default_rng(seed).normal(size=(2, 4, 160, 3))
    positions, t = lfilter([1], [1, spring - 1], steps, axis=1) + 1.5 * rattles, np.arange(41.0)
    msd = [[np.mean((block[lag:] - block[: 160 - lag]) ** 2) * 3 for lag in range(41)] for block in positions]
    return transport._diffusion(t, np.tile(t == 0, (4, 1)), np.array(msd), caged=False)[0]


def test_the_noise_of_one_solute_atom_is_not_taken_for_binding():
    found = [each for seed in range(100) if (each := diffusion_of_a_walker(seed))]
    assert len(found) >= 90
    assert 0.5 < np.mean([abs(each["einstein"] - 0.05) < each["einstein_error"] for each in found]) < 0.8
    assert not any(diffusion_of_a_walker(seed, spring=0.3) for seed in range(20))


def test_fixed_atoms_are_left_out(tmp_path):
    positions, velocities = (values * (np.arange(100) < 50)[:, None] for values in ornstein_uhlenbeck(2000, 10.0))
    positions += np.random.default_rng(0).random((100, 3)) @ gas().cell
    found = analyzed(write_run(tmp_path, gas("Na100"), positions, velocities), window=1000)
    assert found.numbers["diffusion_cm2_per_s"]["einstein"] == pytest.approx(1.6e-4, rel=0.08)


def test_the_ranges_shrink_for_dense_matter(tmp_path):
    atoms = bulk("H", "bcc", a=0.6, cubic=True).repeat(4)
    found = analyzed(write_run(tmp_path, atoms, [atoms.positions] * 2)).numbers
    assert found["rdf"]["first_peak_A"] == pytest.approx(0.6 * 0.75**0.5, abs=0.006)
    assert found["structure_factor"]["peak_per_A"] > 14


@pytest.mark.slow
def test_the_report_overlays_runs_and_keeps_names_as_text(tmp_path, cli):
    names = ["first", r"<b>$\frac$ & more"]
    folders = [write_run(tmp_path / name, gas("Na100"), *ornstein_uhlenbeck(70, 10.0)) for name in names]
    result = cli.json("analyze", *folders, "--skip", "0.1 ps")
    assert [(run["frames"], run["temperature_K"]) for run in result["runs"]] == [(60, 339.5)] * 2
    page = Path(result["report"]).read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 10
    assert {"rdf.csv", "rdf.run2.csv", "msd.png"} <= {path.name for path in (folders[0] / "analysis").iterdir()}
    assert "before --skip" in cli.refuses("analyze", folders[0], "--skip", "1 ps")
    assert "not a run's folder" in cli.refuses("analyze", tmp_path)


@pytest.mark.slow
def test_a_run_that_is_still_going(sodium, cli):
    process = start(0, "-m", "parmaze", "run", "in.toml", "--set=dynamics.steps=1000000")
    try:
        wait_until(process, Path("out/checkpoint.h5").exists)
        wait_until(process, lambda: "\n5," in Path("out/thermo.csv").read_text())  # A row follows its checkpoint.
        assert cli.json("analyze", "out")["frames"] >= 3
        assert process.poll() is None
        assert json.loads(Path("out/summary.json").read_text())["status"] == "running"
    finally:
        kill(process)


def test_every_atom_of_a_gas_counts_alike_though_its_groups_differ_in_size(tmp_path):
    """Atoms in free flight never forget their velocities, so the thirteen of them are dealt into ten groups."""
    atoms, velocities = gas("Na13"), np.random.default_rng(0).normal(0, 0.01, (13, 3))
    velocities -= velocities.mean(axis=0)
    positions = 10.0 * np.arange(100)[:, None, None] * velocities
    table = analyzed(write_run(tmp_path, atoms, positions, [velocities] * 100)).tables["msd"]
    assert table["time_fs"][-1] == 500
    assert table["msd_A2"] == pytest.approx(np.sum(velocities**2) / 13 * table["time_fs"] ** 2, rel=1e-6, abs=1e-9)


def vibrating(atoms, frequencies, count=1200, spacing=5.0):
    """Positions and velocities of oscillators with these frequencies in THz, each with the same energy."""
    t, omega = spacing * np.arange(count)[:, None, None], 2e-3 * np.pi * np.array(frequencies)[:, None]
    phases = omega * t + np.random.default_rng(0).uniform(0, 2 * np.pi, (len(atoms), 3))
    speeds = 0.01 / np.sqrt(atoms.get_masses())[:, None]
    return atoms.positions + speeds / omega * np.sin(phases), speeds * np.cos(phases)


@pytest.mark.slow
def test_every_mode_has_the_same_weight_in_the_spectrum(tmp_path):
    atoms = bulk("LiCs", "cesiumchloride", a=4.0).repeat(5)
    atoms.set_masses(np.where(np.arange(250) % 4 == 0, 14.0, atoms.get_masses()))  # An isotope counts with its own.
    folder = write_run(tmp_path, atoms, *vibrating(atoms, np.where(atoms.numbers == 3, 12, 4)), spacing=5.0)
    table = analyzed(folder).tables["spectrum"]
    frequencies, step = table["frequency_THz"], table["frequency_THz"][1]
    assert np.sum(frequencies * table["states_per_THz"]) * step == pytest.approx(8, rel=0.01)
    assert table["states_per_THz_Li"][frequencies > 8].sum() * step == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(
        table["states_per_THz_Li"] + table["states_per_THz_Cs"], table["states_per_THz"], atol=1e-12
    )


def test_a_profile_measures_across_its_planes(tmp_path):
    atoms = bulk("Al", a=4.05).repeat((3, 3, 6))
    atoms.positions += atoms.cell[2] / 12
    table = analyzed(write_run(tmp_path, atoms, [atoms.positions]), axis=2).tables["profile"]
    planes = table["place_A"][table["atoms_per_A3"] > 0]
    assert (planes[-1] - planes[0]) / 5 == pytest.approx(4.05 / 3**0.5, rel=0.03)


def test_the_partial_structure_factors_of_an_ordered_alloy(tmp_path):
    """The two sublattices scatter in opposition at (100), and together at (110)."""
    atoms = bulk("AlMg", "cesiumchloride", a=4.0).repeat(1)
    found = analyzed(write_run(tmp_path, atoms, [atoms.positions]))
    table = found.tables["structure_factor"]
    np.testing.assert_allclose(table["k_per_A"][:2], np.pi / 2 * np.sqrt([1, 2]))
    for column, values in (("S", [0, 2]), ("S_Al-Al", [1, 1]), ("S_Mg-Al", [-1, 1])):
        np.testing.assert_allclose(table[column][:2], values, atol=1e-12)
    assert found.numbers["structure_factor"]["partials"]["Al-Mg"]["peak_height"] == pytest.approx(1)


def test_both_ways_to_the_partial_structure_factors_agree(tmp_path, monkeypatch):
    """A gas of Al-Mg molecules of length d has S_AlMg = sin(kd)/(kd)."""
    rng, atoms = np.random.default_rng(0), Atoms("Al150Mg150", cell=[[26, 0, 0], [3, 26, 0], [0, 2, 26]], pbc=True)
    centres, bonds = rng.random((40, 150, 3)) @ atoms.cell, rng.normal(size=(40, 150, 3))
    positions = np.hstack([centres, centres + 1.52 * bonds / np.linalg.norm(bonds, axis=2, keepdims=True)])
    for limit in (1000, 0):
        monkeypatch.setattr(structure, "_MOST_DIRECT_ATOMS", limit)
        table = analyzed(write_run(tmp_path, atoms, positions)).tables["structure_factor"]
        k = table["k_per_A"]
        np.testing.assert_allclose(table["S_Mg-Al"][k > 1], np.sinc(1.52 * k[k > 1] / np.pi), atol=0.06)


def test_a_barostat_leaves_no_spikes_and_gives_the_mean_cell(tmp_path):
    atoms, rng = Atoms("Na30", cell=[9, 9, 12, 90, 80, 120], pbc=True), np.random.default_rng(0)
    stretches = 1 + 0.01 * rng.normal(size=200)
    cells = atoms.cell.array * stretches[:, None, None]
    dynamics = {"ensemble": "npt", "temperature": "300 K", "pressure": "0 GPa"}
    folder = write_run(
        tmp_path, atoms, rng.random((200, 30, 3)) @ cells, dynamics=dynamics, cells=cells, volume_A3=900.0
    )
    summary = json.loads((folder / "summary.json").read_text())
    summary["input"]["system"] = {"repeat": [3, 3, 2]}
    (folder / "summary.json").write_text(json.dumps(summary))
    found = analyzed(folder)
    assert np.abs(found.tables["structure_factor"]["S"] - 1).max() < 0.25
    cell, unit = found.numbers["cell"], found.numbers["unit_cell"]
    assert [cell[key] for key in ("alpha_deg", "beta_deg", "gamma_deg", "c_over_a")] == pytest.approx(
        [90, 80, 120, 4 / 3]
    )
    assert (cell["c_A"], unit["a_A"], unit["c_over_a"]) == pytest.approx(
        (12 * stretches.mean(), 3 * stretches.mean(), 2)
    )
    assert cell["c_A_error"] == pytest.approx(0.12 / 200**0.5, rel=0.35)


@pytest.mark.slow
def test_a_breathing_cell_is_no_diffusion(tmp_path):
    positions, velocities = ornstein_uhlenbeck(1000, 10.0)
    atoms, stretches = gas("Na100"), 1 + 0.02 * np.sin(np.arange(1000) / 7)[:, None, None]
    positions = positions + 300 * np.random.default_rng(0).random((100, 3))
    still = analyzed(write_run(tmp_path, atoms, positions, velocities)).tables["msd"]["msd_A2"]
    folder = write_run(tmp_path, atoms, positions * stretches, velocities, cells=atoms.cell.array * stretches)
    np.testing.assert_allclose(analyzed(folder).tables["msd"]["msd_A2"], still, rtol=0.01, atol=1e-9)


@pytest.mark.slow
def test_each_element_has_its_d_or_a_note(tmp_path):
    """Sodium moves in a plane, magnesium only rattles, and aluminium is fixed."""
    atoms, (positions, velocities) = gas("Na60Mg20Al20"), ornstein_uhlenbeck(2000, 10.0)
    atoms.rotate(30, (1, 2, 3), rotate_cell=True)
    free = np.array([[1, 1, 0]] * 60 + [[0.01] * 3] * 20 + [[0] * 3] * 20)
    start = np.random.default_rng(0).random((100, 3)) @ atoms.cell
    folder = write_run(tmp_path, atoms, start + free * positions, free * velocities)
    found = analyzed(folder, window=1000)
    by_element = found.numbers["diffusion_cm2_per_s"]["by_element"]
    assert (by_element["Na"]["einstein"], by_element["Na"]["green_kubo"]) == pytest.approx([1.6e-4] * 2, rel=0.08)
    assert by_element["Mg"]["einstein"] is by_element["Al"]["einstein"] is None
    for text in ("for Mg: the atoms stay in their cages", "for Al: every such atom is fixed", "60 atoms are partly"):
        assert any(text in note for note in found.notes), text


def test_every_object_is_there_however_short_the_run(tmp_path):
    def keys(numbers):
        return {key: keys(value) if isinstance(value, dict) else None for key, value in numbers.items()}

    atoms, (positions, velocities) = gas("Al50Mg50"), ornstein_uhlenbeck(400, 10.0, 30.0)
    positions += np.random.default_rng(0).random((100, 3)) @ atoms.cell
    long = analyzed(write_run(tmp_path, atoms, positions, velocities)).numbers
    assert long["diffusion_cm2_per_s"]["by_element"]["Mg"]["einstein"] > 0
    assert keys(analyzed(write_run(tmp_path, atoms, positions[:2], velocities[:2])).numbers) == keys(long)
    (tmp_path / "trajectory.h5md").unlink()
    frameless = analyzed(tmp_path).numbers
    assert frameless["diffusion_cm2_per_s"]["green_kubo"] is frameless["rdf"]["coordination"] is None
    assert (
        frameless["vacf"]["minimum"] is frameless["structure_factor"]["peak_height"] is frameless["cell"]["a_A"] is None
    )


@pytest.mark.parametrize(("count", "flows", "phase"), [(200, True, "liquid"), (200, False, None), (4, True, None)])
def test_a_phase_is_named_only_where_order_and_motion_tell(tmp_path, count, flows, phase):
    """Disorder that stays in place may be a glass. A few atoms look ordered at times, whatever they do."""
    atoms, rng = bulk("H", "fcc", a=2.0, cubic=True) if count == 4 else gas(), np.random.default_rng(0)
    positions = rng.random((20 if flows else 1, count, 3)).repeat(1 if flows else 20, axis=0) @ atoms.cell
    positions[5:10] = atoms.positions if count == 4 else positions[5:10]
    found = analyzed(write_run(tmp_path, atoms, positions, rng.normal(size=positions.shape)))
    assert found.numbers["phase"] == phase
    assert any("Cannot tell the phase" in note for note in found.notes) == (phase is None)


def test_a_rare_elements_pairs_do_not_count_an_atom_with_itself(tmp_path):
    atoms = gas("Na20K4")
    positions = np.random.default_rng(0).random((200, 24, 3)) @ atoms.cell.array
    rdf = analyzed(write_run(tmp_path, atoms, positions)).tables["rdf"]
    assert np.average(rdf["g_K-K"], weights=rdf["r_A"] ** 2) == pytest.approx(1, abs=0.1)


def test_a_window_that_is_too_short_is_named_with_the_true_one(tmp_path):
    steps = np.random.default_rng(0).normal(0, 0.2, (60, 8, 3))
    folder = write_run(tmp_path, Atoms("Ar8", cell=[6, 6, 6], pbc=True), np.cumsum(steps, axis=0), steps)
    found = analyzed(folder, window=1e-12)
    assert found.numbers["diffusion_cm2_per_s"]["window_fs"] == 60
    assert "That --window holds under 6 frames, so it is 60 fs." in found.notes
