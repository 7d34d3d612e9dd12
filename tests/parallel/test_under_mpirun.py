"""Runs the tests that are marked `mpi` on real ranks, and whole commands as a user would."""

import json
import shutil
from importlib.metadata import distributions
from pathlib import Path

import pytest
from support.launch import assert_same_run, finish, parmaze, start
from support.systems import ROOT

QUICK = ["tests/fft/test_transforms.py", "tests/grid/test_low_memory.py"]
SERIAL_TOO = ["tests/ions/test_nufft.py", "tests/energy/test_diagonal.py"]


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (2, ["-m", "not slow", *QUICK, "-k", "not serial_plan"]),
        *(
            pytest.param(ranks, [*QUICK, *SERIAL_TOO, "tests/solvers/test_surface_on_ranks.py"], marks=pytest.mark.slow)
            for ranks in (1, 2, 3, 4)
        ),
    ],
    ids=["quick-2", "1", "2", "3", "4"],
)
def test_the_distributed_suite(ranks, selection, tmp_path):
    options = ["--with-mpi", "-x", "-q", "-p", "no:cacheprovider", *selection]
    out, _ = finish(
        start(ranks, "-m", "mpi4py", "-m", "pytest", *options, cwd=ROOT, environment={"TMPDIR": str(tmp_path)}),
        timeout=900,
    )
    assert out.count(" passed") == ranks


@pytest.mark.parametrize(
    ("ranks", "decomposition"),
    [(2, "slab"), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(3, "slab"), (4, "pencil")])],
)
def test_one_seed_gives_one_trajectory_on_any_ranks(sodium, cli, ranks, decomposition):
    cli("run", "in.toml", "dynamics.ensemble=langevin", "dynamics.friction=1e-3 au", "output.directory=serial")
    changes = ["dynamics.ensemble=langevin", "dynamics.friction=1e-3 au", f"grid.decomposition={decomposition}"]
    out, err = parmaze(ranks, "in.toml", "--json", *(f"--set={change}" for change in changes))
    assert (json.loads(out)["ranks"], json.loads(out)["decomposition"], err) == (ranks, decomposition, "")
    assert_same_run("out", "serial", 1e-9)


@pytest.mark.slow
def test_an_analysis_ends_without_noise_from_its_libraries(sodium, cli):
    cli("run", "in.toml")
    assert "leaked" not in parmaze(0, "analyze", "out")[1]


@pytest.mark.parametrize(
    ("ranks", "change", "cause"),
    [
        (2, "dynamics.stepz=1", "did you mean 'steps'"),
        (2, "pseudopotentials.Na=absent.upf", "does not exist"),
        pytest.param(
            4,
            "grid.shape=[3,3,3] --set=grid.decomposition=slab",
            "cannot feed 4 ranks in slabs: use 3 ranks",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_input_gets_one_message_from_one_rank(sodium, ranks, change, cause):
    out, err = parmaze(ranks, "run", "in.toml", *f"--set={change}".split(), status=2)
    assert err.count("parmaze: error:") == err.count(cause) == 1
    assert out == ""
    assert not Path("out").exists()


def test_an_exception_on_one_rank_ends_all(sodium):
    Path("faulty.py").write_text(
        "import sys\n"
        "from mpi4py import MPI\n"
        "from parmaze.cli.main import main\n"
        "from parmaze.integrators.verlet import VelocityVerlet\n"
        "if MPI.COMM_WORLD.rank == 1:\n"
        "    VelocityVerlet.step = lambda *_: 1 / 0\n"
        "sys.exit(main(['run', 'in.toml']))\n"
    )
    process = start(2, "faulty.py")
    _, err = process.communicate(timeout=120)
    assert process.returncode not in (0, 2, 3)
    assert "ZeroDivisionError" in err


def test_the_mpirun_of_another_mpi_is_noticed(sodium):
    foreign = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    _, err = parmaze(0, "run", "in.toml", status=2, environment=foreign)
    assert "4 copies, and each believes that it is rank 0" in err
    assert not Path("out").exists()


@pytest.mark.skipif(not list(distributions(name="mpich")), reason="MPICH from PyPI is not installed")
def test_open_mpis_mpirun_is_noticed_before_mpich_aborts(sodium):
    _, err = parmaze(0, "run", "in.toml", status=2, environment={"OMPI_COMM_WORLD_SIZE": "2"})
    assert "pip uninstall mpich" in err


def test_the_shell_of_an_interactive_slurm_job_is_one_rank(sodium):
    shell = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1", "PMI_SIZE": "4", "PMI_FD": "99"}
    assert "the input is valid" in parmaze(0, "check", "in.toml", environment=shell)[0]


OPEN_MPI = shutil.which("mpirun.openmpi"), next(Path("/usr/lib").glob("*/libmpi.so.40"), None)


@pytest.mark.needs("mpirun.openmpi")
@pytest.mark.skipif(not all(OPEN_MPI), reason="Debian's Open MPI is not installed")
@pytest.mark.parametrize("exchange", ["auto", pytest.param("streamed", marks=pytest.mark.slow)])
def test_open_mpi_without_shared_windows(sodium, cli, exchange):
    cli("run", "in.toml", "output.directory=serial")
    environment = {"MPI4PY_LIBMPI": str(OPEN_MPI[1]), "OMPI_MCA_osc": "ucx"}
    given = ["in.toml", "--json", f"--set=grid.exchange={exchange}"]
    out, _ = parmaze(2, *given, launcher=[OPEN_MPI[0]], environment=environment)
    assert (json.loads(out)["ranks"], json.loads(out)["versions"]["mpi"][:8]) == (2, "Open MPI")
    assert_same_run("out", "serial", 1e-9)


def test_every_file_of_distributed_tests_is_run():
    marked = [path for path in ROOT.glob("tests/*/test_*.py") if "\npytestmark = pytest.mark.mpi" in path.read_text()]
    assert marked
    assert all(str(path.relative_to(ROOT)) in Path(__file__).read_text() for path in marked)
