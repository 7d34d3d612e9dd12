"""A state that runs out of memory fails alone."""

import json
from pathlib import Path

import pytest
from support.launch import finish, start
from support.scans import scan_sodium

from parmaze.solvers.surface import BornOppenheimerSurface

pytestmark = pytest.mark.usefixtures("sodium")

# One rank's first and second states of three lack memory in their n-th solve, while the other waits in a collective.
SCRIPT = """
import sys
from parmaze.cli.main import main
from parmaze.scans import run
from parmaze.solvers.surface import BornOppenheimerSurface

rank, failing, per_state = map(int, sys.argv[1:])
solve, simulate, left = BornOppenheimerSurface.solve_local, run._simulate, [0]

def short_solve(self, *arguments, **keywords):
    left[0] -= 1
    if left[0] == 0:
        raise MemoryError
    return solve(self, *arguments, **keywords)

def counted(comm, state, *arguments):
    large = state.values["dynamics.temperature"] < 500 and comm.rank == min(rank, comm.size - 1)
    left[0] = failing if large else 0
    return simulate(comm, state, *arguments)

BornOppenheimerSurface.solve_local, run._simulate = short_solve, counted
sys.exit(main(["scan", "in.toml", "--json", "--ranks-per-state", str(per_state)]))
"""


def test_a_state_that_is_refused_for_its_size_fails_alone():
    found = scan_sodium({"grid.shape": [4000, 8]})
    assert [row["values"] for row in found["rows"]] == [{"grid.shape": "8"}] and found["status"] == "failed"
    assert "GiB" in found["missing"][0]["reason"]


def test_a_memory_error_fails_one_state_and_a_resume_tries_it_again(monkeypatch):
    solve, errors = BornOppenheimerSurface.solve_local, [None, None, MemoryError]

    def short_solve(*arguments, **keywords):
        if errors and errors.pop(0):
            raise MemoryError
        return solve(*arguments, **keywords)

    monkeypatch.setattr(BornOppenheimerSurface, "solve_local", short_solve)
    lists = {"dynamics.seed": [1, 2]}
    found = scan_sodium(lists)
    assert found["rows"][0]["seeds"] == 1 and "out of memory" in found["missing"][0]["reason"]
    assert scan_sodium(lists)["rows"][0]["seeds"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "solve", "per_state", "level"), [(1, 3, 2, False), (0, 3, 2, False), (0, 3, 1, False), (0, 1, 2, True)]
)
def test_a_memory_error_on_one_of_two_ranks(cli, rank, solve, per_state, level):
    """With a level, the first solve is in the search for a grid, which tidies up as the error passes."""
    text = Path("in.toml").read_text()
    if level:
        text = text.replace("[grid]\nshape = [15, 8, 9]", '[accuracy]\nlevel = "fast"')
    Path("in.toml").write_text(text + '[scan]\n"dynamics.temperature" = [300, 400, 500]\n')
    out, err = finish(start(2, "-c", SCRIPT, rank, solve, per_state), status=1)
    found = json.loads(out)
    assert ["out of memory" in entry["reason"] for entry in found["missing"]] == [True, True] and "Traceback" not in err
    alone = cli.json("scan", "in.toml", "--index", 2, "output.directory=alone")["row"]
    assert [row["pressure_GPa"] for row in found["rows"]] == pytest.approx([alone["pressure_GPa"]], abs=1e-3)
