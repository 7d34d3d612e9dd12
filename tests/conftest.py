import json
import os
from pathlib import Path

import pytest
from hypothesis import settings
from support.potentials import ALUMINIUM, MAGNESIUM
from support.programs import why_unusable

from parmaze.cli.main import main
from parmaze.parallel.libraries import require_libraries

require_libraries()  # Before anything else starts MPI, as on the command line.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.register_profile("fuzz", deadline=None, database=None, max_examples=10_000)
settings.load_profile("seeded")

SODIUM = """\
[system]
crystal = "bcc"
element = "Na"
lattice_constant = 4.3
repeat = [2, 1, 1]

[pseudopotentials]
Na = "topp-hopfield"

[grid]
shape = [15, 8, 9]

[dynamics]
timestep = "2 fs"
steps = 12
temperature = "400 K"

[output]
trajectory_every = 2
checkpoint_every = 4
"""


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=9, help="how many times the runs of test_kills.py are killed")
    parser.addoption("--all-libxc", action="store_true", help="run every LDA and GGA of libxc")
    parser.addoption("--many-ranks", action="store_true", help="also run on 8, 16 and 32 ranks")
    parser.addoption("--quick-kills", type=int, default=30, help="how many forks of a run on one rank are killed")


def pytest_runtest_setup(item):
    for mark in item.iter_markers("needs"):
        if reason := why_unusable(*mark.args):
            pytest.skip(reason)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["PARMAZE_POTENTIALS"] = str(tmp_path_factory.mktemp("mirror"))  # No test may download.
    os.environ["PARMAZE_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def potentials(tmp_path_factory):
    """A [pseudopotentials] section of model files. Magnesium's has a core density."""
    folder = tmp_path_factory.mktemp("potentials")
    for model in (ALUMINIUM, MAGNESIUM):
        (folder / f"{model.element}.recpot").write_text(model.recpot())
    return {name: str(folder / f"{name}.recpot") for name in ("Al", "Mg")} | {"Na": "topp-hopfield"}


@pytest.fixture
def sodium(tmp_path, monkeypatch):
    """`in.toml` for four atoms, in the working folder."""
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(SODIUM)
    return tmp_path


class Cli:
    """The command line, in this process. A word such as `grid.shape=9` stands for `--set grid.shape=9`."""

    def __init__(self, capture):
        self._capture = capture

    def status(self, *words):
        self._capture.readouterr()
        arguments = [part for word in map(str, words) for part in (["--set", word] if "=" in word else [word])]
        returned = main(arguments)
        self.out, self.err = self._capture.readouterr()
        assert "Traceback" not in self.err
        return returned

    def __call__(self, *words, status=0):
        assert self.status(*words) == status, self.err
        return self.err

    def json(self, *words, status=0):
        self(*words, "--json", status=status)
        return json.loads(self.out)

    def refuses(self, *words):
        """The one line of the message."""
        (line,) = self(*words, status=2).splitlines()
        assert line.startswith("parmaze: error: ")
        return line


@pytest.fixture
def cli(capfd):
    return Cli(capfd)


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left with them at the end."""
    items.sort(key=lambda item: not item.name.startswith("test_the_distributed_suite"))


# One rank has no split. Three ranks try both kinds, unevenly, and only four have pencils in two directions.
_LEFT_OUT = {1: "pencil", 2: "pencil", 4: "slab"}


@pytest.fixture(autouse=True)
def _one_kind_of_split(request):
    """For the tests marked `mpi`, which `parallel/test_under_mpirun.py` runs on several numbers of ranks."""
    parameters = getattr(request.node, "callspec", None)
    if request.node.get_closest_marker("mpi") and parameters:
        from mpi4py import MPI

        if parameters.params.get("decomposition", "") == _LEFT_OUT.get(MPI.COMM_WORLD.size):
            pytest.skip("another number of ranks has this split")
