"""Runs of several versions of parmaze that take turns, a few steps at a time.

The speed of a shared machine wanders from second to second. In short turns, it treats all versions alike.
"""

import json
import os
import shlex
import subprocess
import sys
import time
import tomllib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from common import default_launcher

WARM_UP = 10


def seconds_in_turns(path: Path, trees: Mapping[Path, Path], stride: int, ranks: int) -> list[float]:
    """The mean step of each, after the warm-up. `trees` has the folder to import from, by that for the output."""
    launcher = [*shlex.split(default_launcher()), "-n", str(ranks)] if ranks > 1 else []
    with ExitStack() as stack:
        runs, turns = [], list[list[float]]()
        for out, tree in trees.items():
            run = subprocess.Popen(
                [*launcher, sys.executable, __file__, path, out, str(stride)],
                env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), *sys.path])},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            runs.append(stack.enter_context(run))
            _answer(run)  # Each plans its FFTs while the others rest.
        while None not in (turn := [_turn(run) for run in runs]):
            turns.append(turn)
    return [sum(times) / len(turns) / stride for times in zip(*turns, strict=True)]


def _answer(run: subprocess.Popen[str]) -> Any:
    assert run.stdout
    return json.loads(run.stdout.readline() or sys.exit(run.wait() or 1))


def _turn(run: subprocess.Popen[str]) -> Any:
    print(file=run.stdin, flush=True)
    return _answer(run)


def _take_turns(path: Path, out: str, stride: int) -> None:
    """Print the seconds of each turn, and wait for a line. The last answer is null."""
    from mpi4py import MPI

    import parmaze

    world, resumed = MPI.COMM_WORLD, 0.0

    def pause(step: Any) -> None:
        nonlocal resumed
        if step.step < WARM_UP or (step.step - WARM_UP) % stride:
            return
        if world.rank == 0:
            print(time.perf_counter() - resumed, flush=True)
            input()
        meeting = world.Ibarrier()
        while not meeting.Test():  # MPI's own wait would keep a core busy.
            time.sleep(0.005)
        world.Barrier()
        resumed = time.perf_counter()

    settings = tomllib.loads(path.read_text(encoding="utf-8"))
    settings["output"]["directory"] = out
    parmaze.run(settings, callback=pause, overwrite=True)
    if world.rank == 0:
        print("null", flush=True)


if __name__ == "__main__":
    _take_turns(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
