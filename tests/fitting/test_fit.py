"""`parmaze fit`, on frames from known potentials and on those of Kohn-Sham codes."""

import json
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.io.cube import read_cube_data
from ase.units import Bohr, GPa, Ry
from support import espresso
from support.labelled import rattled, write_labelled
from support.launch import parmaze as launch
from support.launch import thermo
from support.programs import run
from support.systems import ROOT, SHARED, needs_shared

import parmaze
from parmaze.fitting import finish
from parmaze.fitting.trial import Trial, trial_run
from parmaze.input.load import load_settings
from parmaze.input.schema import PseudopotentialEntry
from parmaze.potentials.built_in import BUILT_IN
from parmaze.potentials.read import read_pseudopotential
from parmaze.units import KELVIN
from scaling.dftpy_peer import dftpy_calculator

GOODWIN = {"Al": "goodwin"}
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(scope="module")
def aluminium(tmp_path_factory):
    return write_labelled(tmp_path_factory.mktemp("frames") / "al.xyz", rattled(), GOODWIN)


@pytest.fixture(scope="module")
def fitted(aluminium):
    return parmaze.fit({}, aluminium, kinetic=["sm", "wt"], output=aluminium.parent / "fit")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").touch()


@pytest.fixture
def no_trial(monkeypatch):
    """Every trial run is stable, and takes no time."""
    monkeypatch.setattr(finish, "trial_run", lambda model, potentials, atoms, temperature: Trial(temperature))


def potential_of(found, element):
    return read_pseudopotential(element, PseudopotentialEntry(file=Path(found["potentials"][element])))


def test_a_known_potential_and_its_functional_are_recovered(fitted):
    assert (fitted["functional"]["kinetic"], fitted["elements"]["Al"]["valence"]) == ("wt", 3)
    assert (fitted["trusted"], fitted["trial"]["stable"], fitted["warnings"]) == (True, True, [])
    before, after = fitted["test"]["before"], fitted["test"]["after"]
    assert after["relative_force_error"] < 0.005 < 0.1 < before["relative_force_error"]
    assert after["stress_rmse_GPa"] < 0.03
    assert after["energy_rmse_eV_per_atom"] < 1e-3
    q, known = np.linspace(0, 2.5, 26), BUILT_IN["goodwin"]
    off = potential_of(fitted, "Al").short_range(q) - known.short_range(q)
    assert np.abs(off).max() < 0.01 * known.short_range(q)[0]


def test_the_errors_are_those_of_the_written_file_on_frames_that_were_not_fitted(fitted, aluminium):
    held_back, frames = fitted["test"]["frames"], ase.io.read(aluminium, ":", parallel=False)
    assert sorted(held_back + fitted["train"]["frames"]) == list(range(1, 9))
    ase.io.write("test.xyz", [frames[number - 1] for number in held_back], parallel=False)
    (errors,) = parmaze.compare(fitted["input"], "test.xyz", kinetic="wt", output="c")["functionals"].values()
    assert errors["force_rmse_eV_per_A"] == pytest.approx(fitted["test_force_rmse_eV_per_A"], rel=0.05)
    record = potential_of(fitted, "Al").fit
    assert record.force_rmse_eV_per_A == pytest.approx(fitted["test_force_rmse_eV_per_A"], rel=1e-3)
    densities = [
        frames[n - 1].get_masses().sum() * 1.66054 / frames[n - 1].get_volume() for n in fitted["train"]["frames"]
    ]
    assert record.density_g_cm3 == pytest.approx([min(densities), max(densities)], rel=1e-3)
    assert Path(fitted["report"]).read_text("utf-8").count("<img") == 4


def test_dftpy_reads_the_file_and_finds_the_same_energy_and_forces(fitted):
    pytest.importorskip("dftpy")
    atoms, functional = rattled(count=1, repeat=(1, 1, 1))[0], {"kinetic": "tfvw"}
    ours = parmaze.Parmaze(pseudopotentials=fitted["potentials"], functional=functional, grid={"shape": [20] * 3})
    theirs = dftpy_calculator(atoms, fitted["potentials"], functional, [20] * 3, econv=1e-12, mesh=False)
    assert theirs.get_potential_energy(atoms) == pytest.approx(ours.get_potential_energy(atoms), abs=2e-3)
    np.testing.assert_allclose(theirs.get_forces(atoms), ours.get_forces(atoms), atol=2e-3)


@pytest.mark.slow
@espresso.needed
def test_pw_x_reads_the_file_and_has_the_same_potential_down_to_q_zero(fitted):
    """pp.x gives the bare potential on its grid."""
    Path("Al.upf").write_text(Path(fitted["potentials"]["Al"]).read_text("utf-8"), "utf-8")
    job = """&control pseudo_dir='.', outdir='.' /
        &system ibrav=1, celldm(1)=9, nat=1, ntyp=1, ecutwfc=16, occupations='smearing', degauss=0.1 /\n&electrons /
        \nATOMIC_SPECIES\nAl 27 Al.upf\nATOMIC_POSITIONS bohr\nAl 0 0 0\nK_POINTS automatic\n1 1 1 0 0 0\n"""
    assert re.search(r"Exchange-correlation *= *PZ\b", run("pw.x", typed=job))
    theirs = read_cube_data(espresso.run_pp("v.cube", 2))[0] / 2
    ours = potential_of(fitted, "Al").value(2 * np.pi / 9 * np.arange(6))
    np.testing.assert_allclose(np.fft.fftn(theirs)[:6, 0, 0].real / theirs.size * 9**3, ours, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_any_number_of_ranks_gives_the_same_potential(fitted, aluminium, ranks):
    found = json.loads(launch(ranks, "fit", "in.toml", aluminium, "--kinetic", "sm", "wt", "--json")[0])
    np.testing.assert_allclose(
        potential_of(found, "Al").fingerprint(), potential_of(fitted, "Al").fingerprint(), atol=1e-3
    )
    assert launch(ranks, "fit", "in.toml", aluminium, status=2)[1].count("exists; use --overwrite") == 1


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"Mg"}, set()], ids=["one fixed", "both fitted"])
def test_an_alloy(cli, given):
    magnesium = {
        "form": "heine-abarenkov",
        "valence": 2,
        "radius": "1.5 bohr",
        "depth": "0.1 Ha",
        "smoothing": "2.8 1/bohr",
    }
    known = GOODWIN | {"Mg": magnesium}
    frames = write_labelled("alloy.xyz", rattled(a=4.3, count=12, solute="Mg"), known)
    found = parmaze.fit({"pseudopotentials": {name: known[name] for name in given}}, frames, kinetic="wt")
    assert set(found["potentials"]) == set(known) - given
    assert found["test"]["after"]["relative_force_error"] < 0.01
    other = write_labelled("other.xyz", rattled("Mg", 4.4, count=2, solute="Al"), known)
    assert (
        cli.json("compare", found["input"], other, "--kinetic", "wt")["functionals"]["wt"]["relative_force_error"]
        < 0.03
    )


@pytest.mark.slow
def test_a_start_is_the_potential_before_and_a_file_of_frames_is_held_back(aluminium, potentials, no_trial):
    test = write_labelled("test.xyz", rattled(a=4.2, count=2, size=0.15), GOODWIN)
    settings = {"pseudopotentials": {"Al": potentials["Al"]}, "functional": {"kinetic": "wt"}}
    found = parmaze.fit(settings | {"fit": {"elements": "Al"}}, aluminium, test=test)
    (before,) = parmaze.compare(settings, test, kinetic="wt")["functionals"].values()
    assert found["test"]["before"]["force_rmse_eV_per_A"] == pytest.approx(before["force_rmse_eV_per_A"], rel=0.01)
    assert (len(found["train"]["frames"]), found["test"]["after"]["relative_force_error"] < 0.01) == (8, True)


@pytest.mark.slow
def test_the_valence_of_a_noble_metal_is_chosen_by_the_frames(no_trial):
    divalent = {"form": "heine-abarenkov", "valence": 2, "radius": "1.2 bohr", "depth": "0 Ha", "smoothing": "3 1/bohr"}
    frames = write_labelled("ag.xyz", rattled("Ag", 4.1), {"Ag": divalent})
    assert parmaze.fit({}, frames, kinetic="wt")["elements"]["Ag"]["valence"] == 2
    assert (
        parmaze.fit({"fit": {"valence": {"ag": 1}}}, frames, kinetic="wt", overwrite=True)["elements"]["Ag"]["valence"]
        == 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [("forces",), ("forces", "energy", "stress")], ids="+".join)
def test_a_known_density_is_that_of_a_run_at_constant_pressure(cli, keys):
    """The frames' own potential has 0.86 g/cm³."""
    liquids = ase.io.read(ROOT / "scaling/frames/Na-train.xyz", ":", parallel=False)
    frames = write_labelled("na.xyz", liquids, {"Na": "topp-hopfield"}, keys=keys)
    found = cli.json("fit", "in.toml", frames, "--kinetic", "wt", "fit.density=0.9 g/cm3", "fit.temperature=500")
    assert (found["pressure"], found["warnings"]) == ("density", [])
    assert found["test"]["after"]["relative_force_error"] < 0.05
    liquid = {"system": {"composition": "Na", "atoms": 100, "density": "0.88 g/cm3"}, "output": {"directory": "npt"}}
    dynamics = {"ensemble": "npt", "temperature": 500, "pressure": 0, "steps": 2000}
    summary = parmaze.run(parmaze.read_input(found["input"]) | liquid | {"dynamics": dynamics})
    assert summary["mass_u"] * 1.66054 / thermo("npt")["volume_A3"][500:].mean() == pytest.approx(0.9, rel=0.012)


@pytest.mark.slow
@needs_shared
def test_a_liquid_with_a_crystals_number_of_atoms_gets_its_own_density_at_its_melting_point():
    known = {"fit": {"density": "0.512 g/cm3", "temperature": 454}}
    found = parmaze.fit(known, SHARED / "reference/kohn-sham/li54.xyz", kinetic="wt")
    liquid = {"system": {"composition": "Li", "atoms": 100, "density": "0.5 g/cm3"}, "output": {"directory": "npt"}}
    dynamics = {"ensemble": "npt", "temperature": 454, "pressure": 0, "steps": 1000}
    summary = parmaze.run(parmaze.read_input(found["input"]) | liquid | {"dynamics": dynamics})
    assert summary["mass_u"] * 1.66054 / thermo("npt")["volume_A3"][300:].mean() == pytest.approx(0.512, rel=0.008)


@pytest.mark.slow
def test_a_crystal_that_melts_at_the_known_density_gets_a_warning():
    crystals = rattled("Na", 4.4, size=0.3, repeat=2, crystal="bcc")
    frames = write_labelled("na.xyz", crystals, {"Na": "topp-hopfield"})
    found = parmaze.fit({"fit": {"density": "0.85 g/cm3", "temperature": 800}}, frames, kinetic="wt")
    assert ["froze or melted" in text for text in found["warnings"]] == [True]


@pytest.mark.slow
def test_one_frame_without_a_stress_is_too_few_and_fits_no_pressure(cli, no_trial):
    frames = write_labelled("one.xyz", rattled(count=1), GOODWIN, keys=["forces"])
    err = cli("fit", "in.toml", frames, "--kinetic", "wt")
    assert ("too few frames" in err, "the pressure is not fitted" in err, "trying wt" in err) == (True, True, True)
    assert re.search(r"(?m)^pressure +not fitted", cli.out)
    assert cli.json("fit", "in.toml", frames, "--kinetic", "wt", "--overwrite")["test_force_rmse_eV_per_A"] is None


@pytest.mark.slow
def test_a_stable_fit_is_preferred_and_one_that_is_not_is_not_trusted(aluminium, monkeypatch):
    def trial(model, potentials, atoms, temperature):
        return Trial(temperature, "it collapsed" if model.kinetic == ("wt",) else None)

    monkeypatch.setattr(finish, "trial_run", trial)
    found = parmaze.fit({}, aluminium, kinetic=["wt", "sm"])
    assert (found["functional"]["kinetic"], list(found["passed_over"]), found["trusted"]) == ("sm", ["wt"], True)
    found = parmaze.fit({}, aluminium, kinetic="wt", overwrite=True)
    assert (found["trusted"], "not stable" in potential_of(found, "Al").fit.doubt) == (False, True)
    assert "no fit is stable" in found["warnings"][0]


@pytest.mark.slow
def test_a_trial_run_finds_a_functional_that_collapses():
    """Perrot's has a minimum in a cool crystal of aluminium, and none in its liquid."""

    def failure(kinetic):
        model = load_settings({"pseudopotentials": GOODWIN, "functional": {"kinetic": kinetic}})
        return trial_run(model, {"Al": BUILT_IN["goodwin"]}, bulk("Al", a=4.3, cubic=True), 4000 * KELVIN).failure

    assert (failure("perrot") is not None, failure("ext-wt")) == (True, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "factors", [{"forces": -1}, {"stress": -1}, {"stress": 1 / GPa}, {"forces": Bohr / Ry}], ids=str
)
def test_labels_with_a_wrong_sign_or_unit_are_not_trusted(factors, no_trial):
    found = parmaze.fit({}, write_labelled("al.xyz", rattled(), GOODWIN, **factors), kinetic="wt")
    assert not found["trusted"]
    assert any("check its unit and its sign" in text for text in found["warnings"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["pseudopotentials.Al=goodwin"], 'nothing to fit.*fit.elements = "Al"'),
        (["fit.elements=Mg"], "fit.elements names Mg, and no frame"),
        (["fit.valence={Ga=3}"], "fit.valence names Ga, and no frame"),
        (["fit.valence={Al=0}"], "fit.valence"),
        (["fit.valence={Xx=1}"], "fit.valence.*Xx"),
        (["pseudopotentials.Al={valence=3}"], r"give fit.valence = \{ Al = 3 \}"),
        (["pseudopotentials.Al=goodwin", "fit.elements=Al", "fit.valence={Al=2}"], "has the valence of its potential"),
        (["pseudopotentials.Al=average-atom", "fit.elements=Al", "functional.temperature=1e5"], "cannot use average"),
        (["fit.temperature=900"], "needs fit.density"),
        (["fit.density=2500 g/cm3"], "fit.density is 2500 g/cm³, and the frames have about 2"),
        (["pseudopotentials.Al=fit"], "fit does not exist"),
        (["--kinetic", "wtt"], "wtt"),
        (["--output", "in.toml"], "is not a folder"),
        (["--test", "missing.xyz"], "missing.xyz does not exist"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, aluminium, words, message):
    assert re.search(message, cli.refuses("fit", "in.toml", aluminium, *words))
    assert not Path("out").exists()


def test_neither_an_earlier_input_nor_the_test_frames_are_lost(cli, aluminium):
    assert "none is left to fit" in cli.refuses("fit", "in.toml", aluminium, "--test", aluminium)
    Path("model.toml").touch()
    assert "model.toml exists" in cli.refuses("fit", "in.toml", aluminium, "--output", ".")
    with pytest.raises(parmaze.InputError, match="must name a file"):
        parmaze.fit({}, rattled())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"), [("order", "forces of frame 8 "), ("zero", "do not follow.*frames? .*8")]
)
def test_a_file_whose_labels_are_odd_is_named_among_several(cli, aluminium, no_trial, fault, message):
    *frames, odd = ase.io.read(aluminium, ":", parallel=False)
    odd.calc.results["forces"] = odd.get_forces()[::-1] * 1.5 if fault == "order" else odd.get_forces()
    odd.calc.results["energy"] += 0.3 * len(odd) * (fault == "zero")
    ase.io.write("sound.xyz", frames, parallel=False)
    ase.io.write("odd.xyz", odd, parallel=False)
    write_labelled("test.xyz", rattled(count=10)[8:], GOODWIN)
    found = cli.json("fit", "in.toml", "sound.xyz", "odd.xyz", "--kinetic", "wt", "--test", "test.xyz")
    assert (found["trusted"], bool(re.search(message, " ".join(found["warnings"])))) == (False, True)


def test_perfect_crystals_are_refused(cli):
    frames = write_labelled("perfect.xyz", [bulk("Al", a=a, cubic=True) for a in (4.0, 4.1)], GOODWIN)
    assert "no atom of Al in the frames feels a force" in cli.refuses("fit", "in.toml", frames)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("name", "error"), [("li54.xyz", 0.022), ("si64.xyz", 0.27)])
def test_kohn_sham_liquids(name, error):
    found = parmaze.fit({}, SHARED / "reference/kohn-sham" / name)
    assert (found["test_force_rmse_eV_per_A"] < error, found["trusted"]) == (True, True)
