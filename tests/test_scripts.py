"""The examples, benchmarks and job scripts, at sizes that take seconds."""

import csv
import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from support.launch import finish, start, thermo
from support.systems import ROOT, SHARED, needs_shared

import parmaze


def script(name, *arguments):
    return finish(start(0, ROOT / name, *arguments))[0]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_papers_studies_in_quick_mode():
    script("scaling/paper/reproduce.py", "--quick", "--output", "paper")
    assert len(list(Path("paper").glob("*.png"))) == 7
    tables = json.loads(Path("paper/tolerances.json").read_text())
    assert all(row["residual"] <= row["tolerance"] for row in tables["lcg-shake"] + tables["nlcg"])
    assert "running" not in script("scaling/paper/reproduce.py", "tolerances", "--quick", "--output", "paper")


@pytest.mark.parametrize(
    "path",
    sorted(ROOT.glob("examples/*.toml")),
    ids=lambda path: path.name,
)
def test_example_inputs(cli, potentials, path):
    count = path.read_text("utf-8").count("[[stages]]")
    steps = [f"stages.{n + 1}.steps=1" for n in range(count)] or ["dynamics.steps=4"]
    cli("run", path, f"pseudopotentials.Al={potentials['Al']}", "system.repeat=[1,1,2]", "output.directory=out", *steps)
    assert len(thermo()["pressure_GPa"]) == 5


@pytest.mark.parametrize(
    ("name", "elements", "printed"),
    [
        ("equation_of_state.py", ["Al"], r"wgc: a = [34]\.\d+ Å"),
        ("vacancy.py", ["Al"], r"formation energy: -?\d\.\d+ eV"),
        ("slab.py", ["Al"], r"between layers, in Å: \[[12]\."),
        ("alloy.py", ["Al", "Mg"], r"stopped after \d+ fs"),
    ],
)
@pytest.mark.slow
def test_example_scripts(potentials, name, elements, printed):
    assert re.search(printed, script(f"examples/{name}", *(potentials[element] for element in elements)))


def numbers_in(text):
    return [float(word) for word in re.findall(r"\d+\.\d+", text)]


@pytest.mark.slow
def test_phonons_through_phonopy():
    pytest.importorskip("phonopy")
    frequencies = numbers_in(script("examples/phonons.py", "goodwin", 2))
    assert frequencies[0] == frequencies[1]
    assert 4 < frequencies[1] < frequencies[2] < 12


@pytest.mark.slow
def test_path_integrals_through_ipi():
    pytest.importorskip("ipi")
    assert 13 < numbers_in(script("examples/path_integrals.py", "goodwin", 15))[0] < 35


@needs_shared
@pytest.mark.slow
def test_elastic_constants_against_profess_ad():
    found = numbers_in(script("examples/elastic_constants.py", SHARED / "pseudopotentials" / "al.gga.recpot"))
    assert found == pytest.approx([16.524, 107.08, 61.215, 37.861], rel=0.01)


@pytest.mark.slow
def test_a_hot_plasmas_hugoniot_is_the_ideal_gas_one(cli):
    """A strong shock compresses it four times. One state runs as a task of an array."""
    cli("init", "hydrogen")
    text = Path("in.toml").read_text().replace("[3, 3, 3]", "1").replace('duration = "200 fs"', "steps = 20")
    Path("in.toml").write_text(text)
    scan = [
        "examples/hugoniot.py",
        "in.toml",
        "--densities",
        0.3,
        0.4,
        "--temperatures",
        2e7,
        "--start",
        0.0855,
        "--start-energy",
        -15.886,
    ]
    script(*scan, "--task", 1)
    assert [path.name[:8] for path in Path("runs/hugoniot").iterdir()] == ["0.4g-cm3"]
    script(*scan)
    (point,) = csv.DictReader(Path("runs/hugoniot/hugoniot.csv").read_text().splitlines())
    assert float(point["compression"]) == pytest.approx(4, abs=0.02)


@pytest.mark.slow
def test_a_sweep_feeds_the_cost_model():
    script("scaling/sweep.py", "weak", "--cells", 3, "--cutoff", 3, "--steps", 2, "--output", "a sweep")
    rows = list(csv.DictReader(Path("a sweep/weak.csv").read_text().splitlines()))
    assert [(row["atoms"], row["ranks"]) for row in rows] == [("54", "1"), ("108", "2")]
    assert sum(float(value) for key, value in rows[1].items() if key.startswith("share_")) == pytest.approx(1, abs=1e-4)
    assert Path("a sweep/weak.png").exists()
    assert re.search(
        r"Prediction for 500,094 atoms(.|\n)*4096 +pencil", script("scaling/cost_model.py", "a sweep/weak.csv")
    )


@pytest.mark.slow
def test_a_liquids_sweep_gives_the_cost_per_atom():
    script("scaling/sweep.py", "size", "--liquid", "sodium", "--cells", 1, 2, "--ranks", 1, "--steps", 4)
    rows = list(csv.DictReader(Path("runs/size-sodium/size.csv").read_text().splitlines()))
    assert [row["formula"] for row in rows] == ["Na128", "Na1024"]
    assert all(30 < float(row["step_fs"]) < 50 for row in rows)
    script("scaling/cost_per_atom.py", "runs/size-sodium/size.csv")
    assert Path("runs/cost-per-atom.png").exists()


@pytest.mark.slow
def test_the_fft_limit_replays_the_ffts_of_a_run(sodium, cli):
    Path("in.toml").write_text(re.sub(r"steps = \d+", "steps = 40", Path("in.toml").read_text()))
    header, row = (line.split() for line in script("scaling/fft_limit.py", "in.toml").splitlines())
    assert not Path("out").exists()
    cli("run", "in.toml")
    measured = dict(zip(header, row, strict=True))
    assert float(measured["ffts"]) == pytest.approx(thermo()["ffts"][11:].mean(), abs=0.5)
    assert float(measured["bare_ffts_ms"]) > 0


@pytest.mark.slow
@needs_shared
def test_the_table_of_promises_and_the_egg_box_study(monkeypatch):
    monkeypatch.setenv("PARMAZE_POTENTIALS", str(SHARED / "pseudopotentials"))
    script("scaling/promise.py", "--states", "Mg plates", "Na, 900 K")
    rows = list(csv.DictReader(Path("runs/promise/promise.csv").read_text("utf-8").splitlines()))
    assert len(rows) == 2 and all(0 < float(row["force"]) < 1.1 and abs(float(row["drift"])) < 1 for row in rows)
    assert len(script("scaling/egg_box.py", "--steps", 20, "--elements", "Li").splitlines()) == 4


def test_pbs_jobs_get_the_users_environment():
    jobs = [text for path in ROOT.glob("jobs/pbs/*.sh") if "#PBS -N" in (text := path.read_text())]
    assert len(jobs) == 3
    assert all("\n#PBS -V\n" in text for text in jobs)


@pytest.mark.needs("shellcheck")
def test_shell_scripts():
    scripts = [*ROOT.glob("jobs/**/*.sh"), ROOT / ".ci" / "run"]
    done = subprocess.run(["shellcheck", "-x", *scripts], cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("name", ["single.sh", "long.sh", "array.sh"])
@pytest.mark.parametrize(("given", "words"), [({"SLURM_NTASKS": "8"}, ["-n", "8", "python"]), ({}, ["python"])])
def test_slurm_jobs_leave_the_number_of_ranks_to_sbatch(name, given, words):
    """A script's own --ntasks would outrank the user's --ntasks-per-node."""
    path = ROOT / "jobs" / "slurm" / name
    assert not re.search(r"(?m)^#SBATCH.*(--ntasks|--nodes| -[nN])", path.read_text())
    environment = {"PATH": os.defpath, "PARMAZE_LAUNCHER": "printf %s\\n", "SLURM_ARRAY_TASK_ID": "0"} | given
    done = subprocess.run(["bash", path, "in.toml"], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.split()[: len(words)] == words


def test_the_examples_use_only_the_public_interface():
    texts = [path.read_text("utf-8") for path in ROOT.glob("examples/*.py")]
    names = {name for text in texts for name in re.findall(r"\bparmaze\.(\w+)", text)}
    names |= {
        name for text in texts for line in re.findall(r"from parmaze import (.*)", text) for name in line.split(", ")
    }
    assert {"run", "Parmaze"} <= names <= set(parmaze.__all__)
