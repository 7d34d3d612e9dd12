"""Systems that are too large or too thin are refused before anything large is built."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.launch import parmaze, thermo

from parmaze.input.load import load_settings
from parmaze.io.structures import mixture
from parmaze.parallel.communicator import Communicator
from parmaze.setup import plan, start
from parmaze.setup.survey import make_survey, outline_survey
from parmaze.setup.system import Supercell

MIXTURE = '[system]\ncomposition = "Na"\natoms = 1000000\ndensity = "0.93 g/cm3"\n'
SOLUTION = '[system]\ncrystal = "bcc"\ncomposition = "Na"\nlattice_constant = 4.3\nrepeat = 80\n'
CRYSTAL = '[system]\ncrystal = "bcc"\nelement = "Na"\nlattice_constant = 4.3\nrepeat = 200\n'
SODIUM = '[pseudopotentials]\nNa = "topp-hopfield"\n[dynamics]\ntemperature = 400\n'
PLASMA = '[pseudopotentials]\nH = "average-atom"\n[dynamics]\ntemperature = "20 eV"\n'


@pytest.fixture
def nothing_large(sodium, monkeypatch):
    """Fails the test at any attempt to place or to copy many atoms."""

    def limited(function, count_of):
        def checked(*arguments):
            assert count_of(*arguments) < 20_000
            return function(*arguments)

        return checked

    monkeypatch.setattr(mixture, "whole_counts", limited(mixture.whole_counts, lambda _, count: count))
    monkeypatch.setattr(Supercell, "rows", limited(Supercell.rows, lambda _, rows: rows.stop))


@pytest.mark.parametrize("system", [MIXTURE, SOLUTION, CRYSTAL], ids=["mixture", "solution", "crystal"])
def test_a_large_system_is_refused_or_planned_without_being_built(nothing_large, cli, system):
    Path("in.toml").write_text(system + SODIUM)
    message = cli.refuses("run", "in.toml", "job.memory=2 GiB")
    assert cli.refuses("check", "in.toml", "job.memory=2 GiB") == message
    assert "grid.cutoff" not in message
    ranks = int(re.search(r"at least (\d+) ranks", message)[1])
    few, many = (cli.json("check", "in.toml", "--ranks", count) for count in (ranks // 2, 2 * ranks))
    assert few["memory_per_rank_bytes"] > 2 * 2**30 > many["memory_per_rank_bytes"]
    assert many["atoms"] >= 10**6


@pytest.mark.parametrize(
    "system",
    [
        {"composition": {"Al": 1, "D": 400, "H": 100, "T": 1999}, "atoms": 2501, "density": "0.6 g/cm3"},
        {"composition": {"Al": 1, "Mg": 2}, "crystal": "hcp", "repeat": [13, 5, 4], "density": "2 g/cm3"},
        {"composition": {"Al": 1, "Mg": 2}, "crystal": "fcc", "atoms": 1200, "lattice_constant": 4.2},
        {"element": "Al", "crystal": "fcc", "repeat": [3, 4, 5], "lattice_constant": 4.05},
    ],
)
def test_an_outline_describes_the_system_that_is_then_built(monkeypatch, system):
    monkeypatch.setattr(start, "_QUICKLY_BUILT", 100)
    potentials = dict.fromkeys(("Al", "Mg", "H"), "average-atom")
    settings = load_settings({"system": system, "pseudopotentials": potentials, "dynamics": {"temperature": "9 eV"}})
    outline, built = outline_survey(Communicator(), settings, None, False), make_survey(Communicator(), settings)
    np.testing.assert_allclose(outline.system.cell, built.system.cell, rtol=1e-12)
    assert outline.system.mass == pytest.approx(built.system.mass, rel=1e-12)
    assert replace(outline.system, cell=None, mass=None) == replace(built.system, cell=None, mass=None)
    for ours, theirs in zip(outline.sample, built.sample, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.slow
def test_a_large_system_that_fits_is_built_and_tuned_once(sodium, cli, monkeypatch):
    Path("in.toml").write_text(MIXTURE + SODIUM)
    monkeypatch.setattr(start, "_QUICKLY_BUILT", 100)
    trials, measure = [], plan.measure
    monkeypatch.setattr(plan, "measure", lambda *given: trials.append(measure(*given)) or trials[-1])
    keys = "system.atoms=200", "accuracy.level=fast"
    assert cli.json("run", "in.toml", *keys, "dynamics.steps=1")["atoms"] == 200
    assert len(trials) == 1
    assert cli.json("run", "in.toml", *keys, "dynamics.steps=2", "--resume")["first_step"] == 1
    assert "no atom" in cli("check", "in.toml", "system.atoms=200", "dynamics.fixed={x=[0.0,1e-9]}")


@pytest.mark.slow
def test_two_ranks_refuse_a_large_mixture_together(sodium):
    Path("in.toml").write_text(MIXTURE + SODIUM)
    _, err = parmaze(2, "run", "in.toml", "--set=job.memory=2 GiB", status=2)
    assert err.count("on each of 2 ranks") == 1


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        (MIXTURE + SODIUM, ["system.atoms=64"]),
        (MIXTURE + SODIUM, ["system.atoms=64", "accuracy.level=fast"]),
        (MIXTURE + SODIUM, ["accuracy.level=normal"]),
        (MIXTURE.replace("Na", "DT") + PLASMA, ["system.atoms=16"]),
        (MIXTURE.replace("Na", "DT") + PLASMA, []),
        (CRYSTAL + SODIUM, ["system.repeat=1", "accuracy.level=fast"]),
    ],
)
def test_thin_matter_is_refused_by_its_density_with_no_trial_run(nothing_large, cli, monkeypatch, text, changes):
    Path("in.toml").write_text(text)
    monkeypatch.delattr(plan, "measure")
    assert "only 1e-12 g/cm³" in cli.refuses("check", "in.toml", "system.density=1e-12 g/cm3", *changes)


def test_a_trial_run_that_does_not_fit_is_refused(sodium, cli, monkeypatch):
    monkeypatch.setattr("parmaze.levels.sample.available_per_rank", lambda *_: 1e6)
    assert "measured on one rank" in cli.refuses("check", "in.toml", "accuracy.level=fast")


def test_an_advised_cutoff_fits_and_gets_no_warning(sodium, cli):
    Path("in.toml").write_text(CRYSTAL + SODIUM)
    advised = []
    for memory in (0.3, 0.4, 0.5, 0.7, 1):
        keys = "in.toml", "system.repeat=24", f"job.memory={memory} GiB"
        advised.append(re.search(r'grid.cutoff = "(.*?)"', cli.refuses("check", *keys)))
        if advised[-1]:
            warnings = cli.json("check", *keys, f"grid.cutoff={advised[-1][1]}")["warnings"]
            assert [text for text in warnings if "grid" in text] == []
    assert advised[-1]
    assert not advised[0]


@pytest.mark.parametrize("short_first", [True, False])
def test_a_run_that_fits_only_without_the_square_root_goes_on_in_the_density(sodium, cli, monkeypatch, short_first):
    monkeypatch.setattr("parmaze.setup.memory._COMFORTABLE_FRACTION", 0)
    least = cli.json("check", "in.toml", "solver.variable=density")["memory_per_rank_bytes"]
    cli("run", "in.toml", "dynamics.steps=4")
    unbroken = thermo()["potential_eV"]
    for steps, flag, short in ((2, "--overwrite", short_first), (4, "--resume", not short_first)):
        monkeypatch.setattr(plan, "room_per_rank", lambda *_, short=short: least if short else 1e10)
        summary = cli.json("run", "in.toml", f"dynamics.steps={steps}", flag)
        assert (summary["variable"] == "density") == ("moves the density" in cli.err) == short
    np.testing.assert_allclose(thermo()["potential_eV"], unbroken, rtol=0, atol=1e-7)
