"""The functional that a level chooses, the warning where none can be trusted, and the way on after a collapse."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.data import chemical_symbols
from support import systems
from support.launch import parmaze as launch
from support.launch import thermo

from parmaze.functionals.advice import trust_warnings
from parmaze.input.load import load_settings
from parmaze.parallel.communicator import Communicator
from parmaze.setup.survey import make_survey

SOFT = {"form": "heine-abarenkov", "valence": 4, "radius": "1.5 bohr", "depth": "2 Ha", "smoothing": "3 1/bohr"}


def survey(atoms, **sections):
    potentials = dict.fromkeys(atoms.symbols.species(), SOFT)
    return make_survey(Communicator(), load_settings({"pseudopotentials": potentials} | sections), atoms)


def dense_silicon():
    return bulk("Si", "sc", a=2.6).repeat(2)


@pytest.mark.parametrize(
    ("atoms", "more", "kinetic"),
    [
        (systems.alloy(), {}, "xwm"),
        (systems.dimer(), {}, "ext-wt"),
        (systems.alloy(), {"functional": {"temperature": "1 eV"}}, "lkt"),
        (bulk("Si"), {}, "hc"),
        (bulk("Si"), {"dynamics": {"temperature": 2000}}, "xwm"),
        (dense_silicon(), {}, "xwm"),
        (systems.alloy(), {"functional": {"kinetic": "sm"}}, "sm"),
    ],
)
def test_a_level_chooses_for_the_matter(atoms, more, kinetic):
    assert survey(atoms, accuracy={"level": "fast"}, **more).functional.kinetic == (kinetic,)


def test_the_choice_is_named_and_needs_a_level(sodium, cli):
    assert cli.json("run", "in.toml", "dynamics.steps=1")["input"]["functional"]["kinetic"] == "perrot"
    cli("check", "in.toml", "accuracy.level=tight")
    assert "xwm is the level's choice" in cli.out


@pytest.mark.parametrize(
    ("atoms", "functional", "cause"),
    [
        (bulk("Cu"), {"kinetic": "wt"}, "trustworthy for Cu"),
        (dense_silicon(), {"kinetic": "hc"}, "bonds of Si"),
        (bulk("Si"), {"kinetic": "wt"}, 'use functional.kinetic = "hc"'),
        (bulk("Si", cubic=True), {"kinetic": "hc"}, None),
        (bulk("GaAs", "zincblende", a=5.65), {"kinetic": "hc"}, "not been checked for As, Ga"),
        (bulk("Sn", "fcc", a=4.8), {"kinetic": "wt"}, "not been checked for Sn"),
        (bulk("In"), {"kinetic": "wt"}, 'use pseudopotentials.In = "fitted"'),
        (bulk("Rb"), {"kinetic": "wt"}, "`parmaze fit` makes a potential"),
        (bulk("Cu"), {"kinetic": "lkt", "temperature": "10 eV"}, "not been checked for Cu"),
        (dense_silicon(), {"kinetic": "lkt", "temperature": "10 eV"}, None),
        (systems.alloy(), {"kinetic": "wt"}, None),
    ],
)
def test_matter_that_no_functional_describes_gets_a_warning(atoms, functional, cause):
    warnings = [text for text in survey(atoms, functional=functional).warnings if "parmaze compare" in text]
    assert [cause in text for text in warnings] == ([True] if cause else [])


@pytest.mark.parametrize(
    ("symbols", "temperature", "warned"),
    [("Ga4", 600, True), ("Ga3Al", 300, True), ("GaAl3", 300, False), ("Sn4", 300, True), ("Sn4", 600, False)],
)
def test_a_metal_that_fails_gets_a_warning_only_where_it_is_known_to(symbols, temperature, warned):
    atoms = bulk("Al", a=4.5, cubic=True)
    atoms.symbols = symbols
    warnings = survey(atoms, dynamics={"ensemble": "csvr", "temperature": temperature}).warnings
    assert any("its true phases" in text for text in warnings) == warned


def test_indiums_crystal_gets_a_warning_only_if_its_shape_is_free():
    for cell, warned in (("isotropic", False), ("full", True)):
        assert any("into fcc" in text for text in survey(bulk("In"), relax={"cell": cell}).warnings) == warned


def test_every_element_but_the_checked_ones_is_named_in_a_warning_at_any_temperature():
    elements = chemical_symbols[1:104]
    for tetrahedral, bonded in np.ndindex(2, 2):
        named = set(re.findall(r"\w+", " ".join(trust_warnings("hc", elements, bool(tetrahedral), bool(bonded)))))
        assert set(elements) - named == {"H", "Li", "Na", "Mg", "Al", "Si"}


@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_collapse_leaves_a_checkpoint_and_an_input_that_goes_on(tmp_path, monkeypatch, potentials, cli, ranks):
    """Perrot's functional loses its minimum as the barostat pulls the alloy apart."""
    (folder := tmp_path / 'a "run"').mkdir()
    monkeypatch.chdir(folder)
    Path("in.toml").write_text(
        f'[system]\ncrystal = "fcc"\nelement = "Al"\nlattice_constant = 4.2\nrepeat = [2, 1, 1]\n'
        f'[pseudopotentials]\nAl = {{ file = "{potentials["Al"]}", core = false }}\n'
        '[functional]\nkinetic = "perrot"\n[grid]\nshape = [24, 12, 12]\n'
        '[dynamics]\nensemble = "csvr"\ntimestep = 4\nthermostat_time = 16\ntemperature = 300\n'
        "[[stages]]\nsteps = 2\n[[stages]]\nsteps = 60\ntemperature = [300, 30300]\n"
        '[[stages]]\nname = "3"\nensemble = "nve"\nsteps = 3\n'
    )
    message = launch(ranks, "run", "in.toml", status=1)[1].split("parmaze: error: ")[1].splitlines()[0]
    done = int(thermo()["step"][-1])
    assert 2 < done < 62 and f"The checkpoint and final.xyz hold step {done}" in message
    command = shlex.split(message.split("cannot collapse: parmaze ")[1])
    rest = tomllib.loads(Path(command[1]).read_text())["stages"][0]
    assert float(rest["temperature"][0].split()[0]) == pytest.approx(300 + 500 * (done - 2))
    summary = cli.json(*command)
    assert (summary["step"], summary["atoms"], summary["input"]["functional"]["kinetic"]) == (65 - done, 8, "ext-wt")
    assert np.isclose(thermo("out/continued")["kinetic_eV"][0], thermo()["kinetic_eV"][-1])
