"""What a calculation takes from a fitted potential's record, and when it warns."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from support.launch import parmaze as launch
from support.potentials import ALUMINIUM

from parmaze import Parmaze
from parmaze.potentials.fit_record import NOT_FITTED, FitRecord
from parmaze.potentials.write_upf import upf_text

RECORD = FitRecord(
    {"kinetic": "sm", "xc": "lda", "kernel": "smooth"},
    [2.6, 2.8],
    [0.1741, 0.1875],
    [600, 900],
    0.05,
    0.08,
    "stresses",
    0.1,
    0.002,
    "",
)
INPUT = """
[system]
crystal = "fcc"
element = "Al"
density = "2.7 g/cm3"
[pseudopotentials]
Al = "Al.upf"
[grid]
cutoff = "12 Ha"
[dynamics]
ensemble = "csvr"
temperature = 700
timestep = 2
steps = 2
"""
NPT = "dynamics.ensemble=npt", "dynamics.pressure=0"


def write(**changes):
    text = upf_text("Al", 3.0, 0.02 * np.arange(601), ALUMINIUM.in_r, RECORD._replace(**changes).as_text())
    Path("Al.upf").write_text(text, "utf-8")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(INPUT)
    write()


def of_the_fit(found):
    return [text for text in found["warnings"] if "fit" in text]


@pytest.mark.parametrize("level", [(), ("accuracy.level=fast",)], ids=["no level", "fast"])
def test_a_run_takes_the_fits_functional_shows_its_error_and_resumes(cli, level):
    cli("run", "in.toml", *level)
    assert "Al's forces are off from Kohn-Sham's by 0.05 eV/Å, or 8%" in cli.out
    assert "'s potential was fitted with sm" in cli.out
    found = cli.json("run", "in.toml", "--resume", "dynamics.steps=4", *level)
    assert (found["step"], of_the_fit(found), found["potentials"]["Al"]["fit"]) == (4, [], RECORD._asdict())
    assert (found["input"]["functional"]["kinetic"], found["input"]["functional"]["kernel"]) == ("sm", "smooth")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            ["functional.kinetic=wt"],
            'fitted with functional.kinetic = "sm", and this calculation has functional.kinetic = "wt"',
        ),
        (["functional.xc=pbe"], 'functional.xc = "lda", and this calculation has functional.xc = "pbe"'),
        (["functional.vw_weight=0.9"], "no functional.vw_weight, and this calculation has functional.vw_weight = 0.9"),
        (["system.vacuum=8", "accuracy.level=fast"], 'has functional.kinetic = "ext-wt"'),
        (["system.vacuum=8"], "vacuum needs another functional"),
        (["system.density=3.08 g/cm3"], "of 2.6 to 2.8 g/cm³, and the electrons' density is 10% higher"),
        (["system.density=2.34 g/cm3"], "10% lower"),
        (["dynamics.temperature=[700, 2000]"], "600 to 900 K, and this run has 2000 K"),
        (["dynamics.temperature=100"], "and this run has 100 K"),
    ],
)
def test_leaving_the_fit_gets_one_warning(cli, words, message):
    (warning,) = of_the_fit(cli.json("check", "in.toml", *words))
    assert message in warning


@pytest.mark.parametrize(
    "words",
    [
        ['functional.xc=["lda_c_pz", "lda_x"]', "functional.kinetic=SM", "functional.vw_weight=1"],
        ["functional.kernel=published", "system.density=2.9 g/cm3", "dynamics.temperature=1200", *NPT],
    ],
)
def test_the_same_functional_in_other_words_and_a_state_nearby_get_none(cli, words):
    assert of_the_fit(cli.json("check", "in.toml", *words)) == []


def test_a_doubt_is_repeated_and_an_unfitted_pressure_matters_only_where_it_is_used(cli):
    write(pressure=NOT_FITTED)
    assert of_the_fit(cli.json("check", "in.toml")) == []
    assert [
        "pressure of Al's potential was not fitted" in text for text in of_the_fit(cli.json("check", "in.toml", *NPT))
    ] == [True]
    write(doubt="its forces are off by 40%")
    assert of_the_fit(cli.json("energy", "in.toml")) == [
        "Al's fitted potential is not to be trusted: its forces are off by 40%"
    ]


def test_a_relaxation_and_a_calculator_warn_too(cli):
    found = cli.json("relax", "in.toml", "relax.cell=isotropic", "relax.pressure=60 GPa", "relax.fmax=0.1")
    assert ["% higher here" in text for text in of_the_fit(found)] == [True]
    write(pressure=NOT_FITTED)
    calculator = Parmaze(pseudopotentials={"Al": "Al.upf"}, grid={"shape": [15] * 3})
    calculator.get_potential_energy(bulk("Al"))
    with pytest.warns(RuntimeWarning, match="pressure of Al's potential was not fitted"):
        calculator.get_stress(bulk("Al"))
    with pytest.warns(RuntimeWarning, match="% higher here"):
        calculator.get_stress(bulk("Al", a=3.8))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_that_moves_out_of_the_range_warns_once_for_each_way(ranks):
    """A strain rate compresses it by a third, and at constant energy that heats it."""
    keys = (
        "dynamics.ensemble=nve",
        "dynamics.steps=300",
        "dynamics.strain_rate={x='-0.2/ps', y='-0.2/ps', z='-0.2/ps'}",
        "dynamics.temperature=4000",
    )
    err = launch(ranks, "run", "in.toml", *(part for key in keys for part in ("--set", key)))[1]
    assert (err.count("% higher here"), err.count("and this run has")) == (1, 1)


@pytest.mark.parametrize(("old", "new"), [("[600, 900]", "[600]"), ("doubt =", "dobt ="), ("0.05\n", "much\n")])
def test_a_damaged_record_is_refused(cli, old, new):
    Path("Al.upf").write_text(Path("Al.upf").read_text("utf-8").replace(old, new, 1), "utf-8")
    assert "[parmaze.fit] is damaged" in cli.refuses("check", "in.toml")
