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
    k, s = found.tables["structure_factor"].values()
    assert k[np.argmax(s > 1e-6)] == pytest.approx(2 * np.pi * 2**0.5 / 4.02, abs=0.05)
    assert found.numbers["diffusion_cm2_per_s"] is None
    assert found.numbers["drift_eV_per_atom_ps"] == pytest.approx(3e-6)


@pytest.mark.parametrize("direct", [True, False])
def test_an_ideal_gas(tmp_path, monkeypatch, direct):
    monkeypatch.setattr(structure, "_MOST_DIRECT_ATOMS", 1000 * direct)
    atoms = gas("Al120Mg80")
    found = analyzed(write_run(tmp_path, atoms, np.random.default_rng(0).uniform(-2, 2, (40, 200, 3)) @ atoms.cell))
    rdf, factor = found.tables["rdf"], found.tables["structure_factor"]
    for column in ("g", "g_Al-Al", "g_Mg-Al", "g_Mg-Mg"):
        assert rdf[column][rdf["r_A"] > 3].mean() == pytest.approx(1, abs=0.02)
    assert np.abs(factor["S"][factor["k_per_A"] > 2] - 1).max() < 0.15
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


def test_a_run_that_is_still_going(sodium, cli):
    process = start(0, "-m", "parmaze", "run", "in.toml", "--set=dynamics.steps=1000000")
    try:
        wait_until(process, Path("out/checkpoint.h5").exists)
        assert cli.json("analyze", "out")["frames"] >= 3
        assert process.poll() is None
        assert json.loads(Path("out/summary.json").read_text())["status"] == "running"
    finally:
        kill(process)
