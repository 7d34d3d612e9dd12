"""PLUMED, with its real library."""

from pathlib import Path

import numpy as np
import pytest
from conftest import SODIUM
from support.launch import assert_same_run, kill, parmaze, start, thermo, wait_until
from support.programs import why_no_plumed

needs_plumed = pytest.mark.skipif(bool(why_no_plumed()), reason=str(why_no_plumed()))
PLUMED = 'dynamics.forces=[{kind="plumed", file="plumed.dat"}]'
UNITS = "UNITS LENGTH=A ENERGY=eV TIME=fs\n"
METADYNAMICS = """\
d: DISTANCE ATOMS=1,2
METAD ARG=d SIGMA=0.01 HEIGHT=1 PACE=2 FMT=%24.15g
PRINT ARG=d FILE=COLVAR
"""


@needs_plumed
@pytest.mark.parametrize("ranks", [0, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("moves", [False, True], ids=["still", "moving"])
def test_a_restraint_equals_the_built_in_spring(sodium, cli, ranks, moves):
    """Atom 2 starts at the centre of the first cube. In 12 steps of 2 fs, 1 km/s is 0.24 Å."""
    Path("in.toml").write_text(SODIUM + "[groups]\ntied = { indices = [1] }\n")
    ends = "STEP0=0 AT0=2.15,2.15,2.15 KAPPA0=3,3,3 STEP1=12 AT1=2.15,2.15,2.39"
    restraint = (
        f"MOVINGRESTRAINT ARG=p.x,p.y,p.z {ends}"
        if moves
        else "RESTRAINT ARG=p.x,p.y,p.z AT=2.15,2.15,2.15 KAPPA=3,3,3"
    )
    Path("plumed.dat").write_text(f"{UNITS}p: POSITION ATOM=2 NOPBC\n{restraint}\n")
    spring = f'dynamics.forces=[{{kind="spring", group="tied", stiffness=3, velocity=[0, 0, "{int(moves)} km/s"]}}]'
    cli("run", "in.toml", spring, "output.directory=spring")
    parmaze(ranks, "run", "in.toml", f"--set={PLUMED}") if ranks else cli("run", "in.toml", PLUMED)
    ours, theirs = thermo("spring"), thermo()
    assert ours["spring_eV"].max() > 0.004
    np.testing.assert_allclose(theirs["plumed_eV"], ours["spring_eV"], atol=1e-7)
    assert_same_run("out", "spring")


@needs_plumed
def test_its_virial_moves_the_cell(sodium, cli):
    """A bias that is linear in the volume is a pressure: 0.01 eV/Å³ is 1.602 GPa."""
    Path("plumed.dat").write_text(f"{UNITS}v: VOLUME\nRESTRAINT ARG=v AT=0 SLOPE=0.01\n")
    barostat = "dynamics.ensemble=nph", "dynamics.barostat_time=300"
    idle = 'dynamics.forces=[{kind="constant", force=[0, 0, 0]}]'  # Any force counts the centre of mass as free.
    cli("run", "in.toml", *barostat, idle, "dynamics.pressure=1.6021766 GPa", "output.directory=pressed")
    cli("run", "in.toml", *barostat, "dynamics.pressure=0 GPa", PLUMED)
    assert np.ptp(thermo()["volume_A3"]) > 1
    np.testing.assert_allclose(thermo()["volume_A3"], thermo("pressed")["volume_A3"], rtol=1e-6)


def assert_same_hills(folder, unbroken):
    assert_same_run(folder, unbroken)
    for name in ("COLVAR", "HILLS"):
        np.testing.assert_allclose(*(np.loadtxt(Path(own, "plumed", name)) for own in (folder, unbroken)), atol=2e-6)


@needs_plumed
def test_metadynamics_goes_on_from_an_earlier_checkpoint(sodium, cli):
    Path("plumed.dat").write_bytes("INCLUDE FILE=bias.dat\r\n".encode("utf-8-sig"))
    Path("bias.dat").write_text(METADYNAMICS)
    cli("run", "in.toml", PLUMED, "output.directory=unbroken")
    table = thermo("unbroken")
    assert table["plumed_eV"].max() > 0.02 and np.ptp(table["conserved_eV"]) < 1e-3
    assert len(np.loadtxt("unbroken/plumed/COLVAR")) == 13
    cli("run", "in.toml", PLUMED, "dynamics.steps=7")
    Path("out/checkpoint.h5").unlink()
    assert "at step 4" in cli("run", "in.toml", PLUMED, "--resume")
    assert_same_hills("out", "unbroken")


@needs_plumed
@pytest.mark.slow
def test_metadynamics_survives_a_kill_on_other_ranks(sodium, cli):
    Path("plumed.dat").write_text(METADYNAMICS)
    process = start(2, "-m", "parmaze", "run", "in.toml", f"--set={PLUMED}", "--set=dynamics.steps=100000")
    wait_until(process, lambda: Path("out/thermo.csv").exists() and Path("out/thermo.csv").read_text().count("\n") > 11)
    kill(process)
    steps = f"dynamics.steps={len(thermo()['step']) + 6}"
    parmaze(3, "run", "in.toml", "--resume", f"--set={PLUMED}", f"--set={steps}")
    cli("run", "in.toml", PLUMED, steps, "output.directory=unbroken")
    assert_same_hills("out", "unbroken")


@needs_plumed
@pytest.mark.parametrize(
    ("text", "named"),
    [("d: DISTANCE ATOMS=1,9\n", "out of range"), ("DISTANZ\n", "DISTANZ"), ("e: ENERGY\nPRINT ARG=e\n", "ENERGY")],
)
def test_a_wrong_input_is_named(sodium, cli, text, named):
    Path("plumed.dat").write_text(text)
    assert cli.status("run", "in.toml", PLUMED) in (1, 2)
    (line,) = [line for line in cli.err.splitlines() if not line.startswith("+++")]  # Those are the library's own.
    assert named in line and "plumed.dat" in line


@needs_plumed
def test_a_later_stages_input_is_read_before_the_run(sodium, cli):
    Path("plumed.dat").write_text("d: DISTANCE ATOMS=1,9\n")
    Path("in.toml").write_text(SODIUM + '[[stages]]\n[[stages]]\nforces = [{kind = "plumed", file = "plumed.dat"}]\n')
    assert cli.status("run", "in.toml") == 2 and "out of range" in cli.err and not Path("out").exists()


@needs_plumed
def test_its_failure_gives_its_reason_and_leaves_the_level_alone(sodium, cli):
    """The two atoms start 0.37239 nm apart."""
    bias = "METAD ARG=d SIGMA=0.0001 HEIGHT=0 PACE=1 GRID_MIN=0.372 GRID_MAX=0.3728 GRID_BIN=50"
    Path("plumed.dat").write_text(f"d: DISTANCE ATOMS=1,2\n{bias}\n")
    assert cli.status("run", "in.toml", PLUMED, "accuracy.level=fast") == 1
    assert "outside the grid" in cli.err and "checkpoint" in cli.err and "goes on at the level" not in cli.err


def test_a_missing_file_or_library_is_named_before_the_run(sodium, cli):
    assert "plumed.dat" in cli.refuses("check", "in.toml", PLUMED)
    Path("plumed.dat").write_text(METADYNAMICS)
    _, err = parmaze(0, "run", "in.toml", f"--set={PLUMED}", status=2, environment={"PLUMED_KERNEL": "/nowhere"})
    assert "install" in err and not Path("out").exists()
