"""`parmaze compare`, on frames whose errors are known, and on those of Kohn-Sham codes."""

import gzip
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from ase.units import GPa
from support import espresso, systems
from support.launch import parmaze as launch
from support.systems import SHARED, needs_shared

from parmaze import InputError, Parmaze, compare

GRID = {"cutoff": "7 Ha"}


def labelled(atoms, potentials, on_magnesium=0.0, energy=0.0, pressure=0.0):
    """With the results of `wt`, changed by these amounts. Each element has a zero of energy of its own."""
    atoms.calc = Parmaze(pseudopotentials=potentials, functional={"kinetic": "wt"}, grid=GRID)
    results = {
        "forces": atoms.get_forces() + on_magnesium * (atoms.numbers == 12)[:, None],
        "energy": atoms.get_potential_energy() + 7.0 * atoms.numbers.sum() + energy * len(atoms),
        "stress": atoms.get_stress() - pressure * GPa * np.array([1, 1, 1, 0, 0, 0]),
    }
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


@pytest.fixture(scope="module")
def frames(potentials):
    """They differ in cell and atoms. The first two are off in energy by ±3 meV per atom."""
    rattled, richer = systems.alloy(), systems.alloy().repeat((2, 1, 1))
    rattled.rattle(0.1)
    rattled.set_cell(rattled.cell * 1.02, scale_atoms=True)
    richer.symbols[0] = "Mg"
    cases = zip((systems.alloy(), rattled, richer), (0.003, -0.003, 0.0), strict=True)
    return [labelled(atoms, potentials, 0.2, energy, 1.0) for atoms, energy in cases]


@pytest.fixture
def folder(tmp_path, monkeypatch, potentials, frames):
    monkeypatch.chdir(tmp_path)
    entries = "".join(f'{name} = "{path}"\n' for name, path in potentials.items())
    Path("in.toml").write_text(f'[pseudopotentials]\n{entries}[grid]\ncutoff = "7 Ha"\n')
    ase.io.write("frames.xyz", frames, parallel=False)


def assert_known_errors(row):
    assert row["force_rmse_by_element_eV_per_A"] == pytest.approx({"Al": 0, "Mg": 0.2}, abs=2e-4)
    assert row["force_rmse_eV_per_A"] == pytest.approx(0.2 * (5 / 16) ** 0.5, abs=2e-4)
    assert row["energy_rmse_eV_per_atom"] == pytest.approx(0.003 * 2**0.5, abs=1e-5)  # Two zeros leave one freedom.
    assert row["stress_rmse_GPa"] == pytest.approx(0.5**0.5, abs=1e-3)
    assert row["mean_pressure_error_GPa"] == pytest.approx(-1, abs=1e-3)


def test_known_errors_come_back_and_rank_the_functionals(folder, cli, frames):
    found = cli.json("compare", "in.toml", "frames.xyz", "--kinetic", "tfvw", "WT")
    assert (list(found["functionals"]), found["best"]) == (["wt", "tfvw"], "wt")
    assert ["too low a cutoff" in text for text in found["warnings"]] == [True]  # Once, for all frames.
    assert_known_errors(found["functionals"]["wt"])
    assert found["force_rms_eV_per_A"] == pytest.approx(
        np.sqrt(np.mean(np.vstack([f.get_forces() for f in frames]) ** 2))
    )
    assert found["functionals"]["wt"]["ffts_per_frame"] > found["functionals"]["tfvw"]["ffts_per_frame"] > 0
    assert Path(found["report"]).read_text().count("<img") == 2


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_any_ranks_give_the_same_table(folder, ranks):
    words = ["compare", "in.toml", "frames.xyz", "--json", "--kinetic", "tfvw", "wt", "sm"]
    assert_known_errors(json.loads(launch(ranks, *words)[0])["functionals"]["wt"])
    one_frame = json.loads(launch(ranks, *words, "--every", "3")[0])["functionals"]
    assert one_frame["wt"]["force_rmse_eV_per_A"] == pytest.approx(0.1, abs=2e-4)
    assert len({row["force_rmse_eV_per_A"] for row in one_frame.values()}) == 3


def test_a_collapse_or_a_refusal_is_a_row(folder, cli, frames):
    thin = frames[0].copy()
    thin.set_cell(thin.cell * 1.45, scale_atoms=True)
    thin.calc = SinglePointCalculator(thin, forces=np.ones((4, 3)))
    ase.io.write("thin.xyz", [frames[0], thin], parallel=False)
    rows = cli.json("compare", "in.toml", "thin.xyz", "--kinetic", "perrot", "tfvw")["functionals"]
    assert list(rows) == ["tfvw", "perrot"]
    assert rows["perrot"]["failure"].startswith("collapses in frame 2")
    assert rows["perrot"].keys() == rows["tfvw"].keys()
    assert rows["perrot"]["force_rmse_eV_per_A"] is rows["tfvw"]["energy_rmse_eV_per_atom"] is None
    cli("compare", "in.toml", "frames.xyz", "functional.temperature=1 eV", "--every", "3", "--kinetic", "sm", "tfvw")
    assert "refused in frame 1: sm has no free-energy form" in cli.out


@pytest.mark.slow
def test_by_default_all_that_suit_the_matter_are_compared(folder, cli):
    cold = cli.json("compare", "in.toml", "frames.xyz", "--every", "3")["functionals"]
    assert {"wt", "xwm", "lkt", "wgc"} <= cold.keys() and "hc" not in cold
    hot = cli.json("compare", "in.toml", "frames.xyz", "--every", "3", "functional.temperature=1 eV")["functionals"]
    assert "lkt" in hot and "wgc" not in hot


def test_a_training_set_with_its_own_names_and_encoding(folder, cli, frames):
    renamed = [frame.copy() for frame in frames]
    for atoms, frame in zip(renamed, frames, strict=True):
        atoms.arrays["REF_forces"] = frame.get_forces()
        atoms.info = {
            "REF_energy": frame.get_potential_energy(),
            "virial": -frame.get_stress(False) * frame.cell.volume,
        }
    ase.io.write("set.xyz", [*renamed, frames[0].copy()], parallel=False)
    Path("set.gz").write_bytes(gzip.compress(Path("set.xyz").read_text().replace("\n", "\r\n").encode("utf-16")))
    found = cli.json("compare", "in.toml", "set.gz", "--kinetic", "wt")
    assert_known_errors(found["functionals"]["wt"])
    assert found["warnings"][0] == "1 of the frames in set.gz have no forces, and are left out"


def write_with_two_sources(frames, factor=1.0):
    """The right labels have keys of the user's own, and the plain keys hold a model's. `factor` spoils the virial."""
    both = [frame.copy() for frame in frames]
    for atoms, frame in zip(both, frames, strict=True):
        atoms.arrays["mine_forces"] = frame.get_forces()
        atoms.info = {"E": frame.get_potential_energy(), "W": -factor * frame.get_stress(False) * frame.cell.volume}
        atoms.calc = SinglePointCalculator(atoms, forces=frame.get_forces() / 2, energy=0.0)
    ase.io.write("both.xyz", both, parallel=False)


NAMED = "--kinetic", "wt", "--forces-key", "mine_forces", "--energy-key", "E", "--virial-key", "W"


@pytest.mark.filterwarnings("ignore:.*too low a cutoff")
def test_the_user_names_the_keys_and_is_told_which_were_read(folder, cli, frames):
    write_with_two_sources(frames)
    assert "it has forces and mine_forces, and parmaze cannot tell" in cli.refuses("compare", "in.toml", "both.xyz")
    cli("compare", "in.toml", "both.xyz", *NAMED)
    line = "forces from mine_forces; energy from E; stress from W"
    assert line in cli.out and line in Path("out/compare/report.html").read_text()
    found = compare("in.toml", "both.xyz", kinetic="wt", forces_key="mine_forces", energy_key="E", virial_key="W")
    assert_known_errors(found["functionals"]["wt"])
    assert found["keys"] == {"forces": ["mine_forces"], "energy": ["E"], "stress": ["W"]}
    with pytest.raises(InputError, match="every must be a positive whole number"):
        compare("in.toml", "both.xyz", every=0)


@pytest.mark.slow
def test_two_ranks_read_the_named_keys_or_refuse_together(folder, frames):
    write_with_two_sources(frames)
    assert_known_errors(
        json.loads(launch(2, "compare", "in.toml", "both.xyz", "--json", *NAMED)[0])["functionals"]["wt"]
    )
    assert launch(2, "compare", "in.toml", "both.xyz", status=2)[1].count("cannot tell") == 1


@pytest.mark.parametrize(("factor", "shown"), [(-1, "-1"), (1 / GPa, "160")])
def test_a_stress_with_the_wrong_sign_or_an_undeclared_unit_gets_a_warning(folder, cli, frames, factor, shown):
    write_with_two_sources(frames, factor)
    assert f"stress is about {shown} times parmaze's" in cli("compare", "in.toml", "both.xyz", "--every", "3", *NAMED)


def test_bad_frames_and_names_get_one_message(folder, cli, frames):
    ase.io.write("bare.xyz", frames[0].copy(), parallel=False)
    Path("cut.xyz").write_text(Path("frames.xyz").read_text()[:-150])
    Path("lithium.xyz").write_text(Path("frames.xyz").read_text().replace("Mg", "Li"))
    assert "has no frame with forces" in cli.refuses("compare", "in.toml", "bare.xyz")
    assert "cannot read the frames" in cli.refuses("compare", "in.toml", "cut.xyz")
    assert "frame 1: the structure has Li" in cli.refuses("compare", "in.toml", "lithium.xyz")
    assert "unknown functional 'xwn'" in cli.refuses("compare", "in.toml", "frames.xyz", "--kinetic", "xwn")
    assert not Path("out").exists()


@pytest.mark.slow
@espresso.needed
def test_quantum_espressos_output_is_read(folder, cli):
    output = espresso.run_pw(systems.aluminium())
    found = cli.json("compare", "in.toml", output, "grid.cutoff=12 Ha", "--kinetic", "wt", "tfvw")
    assert found["best"] == "wt"
    assert found["functionals"]["wt"]["relative_force_error"] < 0.3
    assert found["functionals"]["wt"]["stress_rmse_GPa"] < 3


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("name", "file", "xc", "error"), [("li54", "li.gga.recpot.2", "pbe", 0.044), ("si64", "si.lda.lps", "lda", 0.59)]
)
def test_the_published_errors_of_wang_teter(folder, cli, name, file, xc, error):
    Path("in.toml").write_text(f'[pseudopotentials]\n{name[:2]} = "{SHARED / "pseudopotentials" / file}"\n')
    frames = SHARED / "reference" / "kohn-sham" / f"{name}.xyz"
    found = cli.json("compare", "in.toml", frames, f"functional.xc={xc}", "--kinetic", "wt")
    assert found["functionals"]["wt"]["force_rmse_eV_per_A"] == pytest.approx(error, rel=0.02)
    assert not any("compare" in text for text in found["warnings"])
