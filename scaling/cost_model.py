"""Predict the time of a step on many ranks. All that it prints beside "measured" is a prediction.

Rates of arithmetic come from one measured run in a sweep's CSV. The network has a latency a message and
a bandwidth per rank. An all-to-all among p ranks costs p − 1 messages, and a reduction 2 log₂p. The measured run
should have grid.exchange = "packed", since its transposes then copy as those between nodes do.
"""

import argparse
import csv
import math
from dataclasses import dataclass
from pathlib import Path

from common import Row, print_rows

from parmaze.errors import InputError
from parmaze.fft.layout import largest_block, process_mesh
from parmaze.ions.particle_mesh import ORDER

# A sum over atoms sends their counts and their positions, and gets back their forces.
_MESSAGES_PER_SUM = 3


@dataclass(frozen=True)
class Model:
    run: dict[str, str]
    """The row of the measured run."""
    latency: float
    bandwidth: float

    def _measured(self, key: str) -> float:
        return float(self.run.get(key) or 0)

    def step(
        self, atoms: int, shape: tuple[int, int, int], mesh: tuple[int, int], ffts: float | None = None
    ) -> dict[str, float]:
        """Seconds by part."""
        known, ranks = self._measured, math.prod(mesh)
        block, transforms = largest_block(shape, mesh), ffts or known("ffts")
        work = transforms / known("ffts") * block / largest_block(*layout(self.run))
        seconds = {
            part: known("seconds") * known(f"share_{part}") for part in ("fft", "pointwise", "ions", "transposes")
        }
        bytes_per_value = 8 - 4 * known("count_single_precision_ffts") / known("count_ffts")
        exchange = sum((p - 1) * self.latency + bytes_per_value * block * (1 - 1 / p) / self.bandwidth for p in mesh)
        ghosts, sums = atoms * _halo(shape, mesh), known("count_atom_exchanges") / _MESSAGES_PER_SUM
        more_ghosts = ghosts / (known("atoms") * _halo(*layout(self.run)))
        return {
            "fft": seconds["fft"] * work * math.log(math.prod(shape)) / math.log(known("points")),
            "pointwise": seconds["pointwise"] * work,
            "ions": seconds["ions"] * more_ghosts,
            # Copying costs what it did within a node, and the network comes on top.
            "transposes": seconds["transposes"] * work * sum(p > 1 for p in mesh) + transforms * exchange,
            "reductions": known("count_reductions") * 2 * math.log2(ranks) * self.latency,
            # The atoms' counts take log₂p messages. At worst each ghost atom then comes from another rank.
            "atoms": sums * (math.log2(ranks) + 2 * min(ranks - 1, ghosts)) * self.latency
            + known("count_atom_bytes_sent") * more_ghosts * (1 - 1 / ranks) / self.bandwidth,
        }


def layout(run: dict[str, str]) -> tuple[tuple[int, int, int], tuple[int, int]]:
    nx, ny, nz, rows, columns = map(int, [*run["shape"].split("x"), *run["mesh"].split("x")])
    return (nx, ny, nz), (rows, columns)


def _halo(shape: tuple[int, int, int], mesh: tuple[int, int]) -> float:
    """The fraction of the atoms that touch one rank's block."""
    return math.prod(min(1, 1 / p + (ORDER - 1) / n) for n, p in zip(shape, mesh, strict=False))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables", type=Path, nargs="+", metavar="SWEEP.csv", help="the largest run on several ranks sets the rates"
    )
    parser.add_argument("--latency", type=float, default=2e-6, help="seconds a message")
    parser.add_argument("--bandwidth", type=float, default=1e9, help="bytes per second, for each rank")
    parser.add_argument("--atoms", type=int, default=500_094)
    parser.add_argument("--points", type=int, default=729, help="along each axis")
    parser.add_argument("--ranks", type=int, nargs="+", default=[64, 256, 1024, 4096, 16384])
    options = parser.parse_args()
    runs = [row for table in options.tables for row in csv.DictReader(table.read_text(encoding="utf-8").splitlines())]
    parallel = [run for run in runs if run["ranks"] != "1"]
    if not parallel:
        parser.error("the tables hold no run on several ranks")
    basis = max(parallel, key=lambda run: int(run["points"]))
    model = Model(basis, options.latency, options.bandwidth)

    local = Model(basis, 0.0, math.inf)
    checks: list[Row] = []
    for run in runs:
        predicted = sum(local.step(int(run["atoms"]), *layout(run), float(run["ffts"])).values())
        times = {
            "measured_s": float(run["seconds"]),
            "predicted_s": predicted,
            "ratio": predicted / float(run["seconds"]),
        }
        checks.append({key: run[key] for key in ("atoms", "shape", "ranks")} | times)
    print("Against the measured runs, which had no network:")
    print_rows(checks, list(checks[0]))

    predictions: list[Row] = []
    shape = (options.points,) * 3
    for ranks in options.ranks:
        for decomposition in ("slab", "pencil"):
            try:
                parts = model.step(options.atoms, shape, process_mesh(shape, ranks, decomposition))
            except InputError:
                continue
            predictions.append(
                {"ranks": ranks, "decomposition": decomposition, "predicted_s": sum(parts.values())} | parts
            )
    print(
        f"\nPrediction for {options.atoms:,} atoms on {options.points}³, "
        f"at {options.latency:g} s and {options.bandwidth / 1e9:g} GB/s a rank:"
    )
    print_rows(predictions, list(predictions[0]) if predictions else [])


if __name__ == "__main__":
    main()
