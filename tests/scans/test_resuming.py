"""A scan that goes on after its files were edited, and one that a release stored."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io.cube import write_cube
from support.potentials import ALUMINIUM
from support.scans import scan_sodium
from support.systems import ROOT

pytestmark = pytest.mark.usefixtures("sodium")
STORED = ROOT / "tests" / "formats" / "scan-0.2"


def pressures(result):
    return [row["pressure_GPa"] for row in result["rows"]]


def edit(path, old, new):
    """It keeps the file's time, so that only its content tells."""
    before = Path(path).stat()
    Path(path).write_text(Path(path).read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture
def released(monkeypatch, tmp_path):
    """The files were written by the release, and must never be regenerated."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))


def test_a_released_scan_is_gathered_with_no_new_run(released, cli):
    found = cli.json("scan", "in.toml", "--resume")
    assert pressures(found) == pytest.approx([1.584335264, 11.51311424], rel=1e-9)
    assert found["hugoniot"][0]["compression"] == pytest.approx(1.49213, abs=1e-5) and not found["warnings"]
    assert len(list(Path("stored").glob("*/state.json"))) == 3


@pytest.mark.slow
def test_a_released_scan_goes_on_from_its_checkpoints(released, cli):
    longer = cli.json("scan", "in.toml", "--resume", "dynamics.steps=8")
    assert [json.loads(path.read_text())["first_step"] for path in Path("stored").glob("*/summary.json")] == [4] * 3
    whole = cli.json("scan", "in.toml", "dynamics.steps=8", "output.directory=whole")
    assert pressures(longer) == pytest.approx(pressures(whole), abs=1e-5)


def test_a_released_scan_notices_an_edited_structure(released, cli):
    edit("cell.xyz", "Na 2.15", "Na 1.80")
    found = cli.json("scan", "in.toml", "--resume")
    assert "system.structure has been edited" in found["warnings"][0]
    assert pressures(found)[0] > 1.65 and found["start"]["energy"] > -6.08
    edit("cell.xyz", "Na 1.80", "Na 2.1500")  # The first atoms again, in other bytes.
    assert pressures(cli.json("scan", "in.toml", "--resume")) == pytest.approx([1.584335264, 11.51311424], rel=1e-9)


def test_a_released_scan_with_a_warm_shell_correction_gets_a_warning(released, cli):
    edit(next(Path("stored").glob("1.1*/state.json")), '"phase"', '"shell_correction_GPa": 5.0, "phase"')
    assert "1 of the states below 20 eV ran with parmaze 0.2" in cli("scan", "in.toml", "--resume")


def test_states_that_ran_with_different_kernels_get_a_warning(released, cli):
    edit(next(Path("stored").glob("1.1*/summary.json")), '"xc"', '"kernel": "smooth", "xc"')
    assert "with perrot and others with perrot with a smooth kernel" in cli("scan", "in.toml", "--resume")


@pytest.mark.parametrize("checkpoints", [0, pytest.param(1000, marks=pytest.mark.slow)])
def test_an_edited_potential_runs_every_state_again(checkpoints):
    def scan(seeds, folder="out"):
        return scan_sodium(
            {"dynamics.seed": seeds},
            system={"crystal": "bcc", "element": "Al", "density": "2.7 g/cm3"},
            pseudopotentials={"Al": "Al.recpot"},
            output={"directory": folder, "checkpoint_every": checkpoints},
        )

    Path("Al.recpot").write_text(ALUMINIUM.recpot())
    before = scan([1])
    Path("Al.recpot").write_text(replace(ALUMINIUM, height=1.1 * ALUMINIUM.height).recpot())
    after = scan([1, 2])
    assert "pseudopotentials.Al has been edited" in after["warnings"][0]
    assert pressures(after) == pytest.approx(pressures(scan([1, 2], "fresh")), abs=1e-6)
    assert abs(pressures(after)[0] - pressures(before)[0]) > 1


def test_an_edited_external_potential_is_noticed():
    def scan(height):
        with Path("field.cube").open("w") as file:
            write_cube(
                file, bulk("Na", "bcc", a=4.3, cubic=True), height * np.cos(np.indices((8, 8, 8))[0] * np.pi / 4)
            )
        system = {"crystal": "bcc", "element": "Na", "lattice_constant": 4.3, "external_potential": "field.cube"}
        return scan_sodium({"dynamics.seed": [1]}, system=system)["rows"][0]

    first, same, edited = scan(0.01), scan(0.01), scan(0.05)
    assert first["folders"] == same["folders"] != edited["folders"]
    assert edited["energy_eV_per_atom"] < first["energy_eV_per_atom"] - 0.01
