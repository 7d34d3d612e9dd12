"""Check the cost model on two hosts, whose link is limited to given rates. It needs root, iproute2 and MPICH.

The model takes its rates of arithmetic from a run without the link.
"""

import argparse
import shlex
from pathlib import Path

from common import Row, default_launcher, parmaze, print_rows, solid_sodium, write_input
from cost_model import Model, layout
from hosts import hosts
from sweep import measure

# Of a frame of 1,514 bytes, TCP's data has 1,448. A message between namespaces takes about this many seconds.
_PAYLOAD, _LATENCY = 1448 / 1514, 2e-5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.5, 2.0], help="in Gbit/s")
    parser.add_argument("--output", type=Path, default=Path("runs/slow-links"))
    options = parser.parse_args()
    path = write_input(options.output / "in.toml", solid_sodium((10, 10, 10), 6.75, 10))

    def run(launcher: str | None = None) -> Row:
        return measure(options.output, parmaze(["run", path, "--overwrite"], 2, launcher))

    basis, rows = {key: str(value) for key, value in run().items()}, []
    with hosts(2) as network:
        for rate in options.rates:
            network.limit(1e9 * rate)
            seconds = run(shlex.join(network.launcher(default_launcher(), (1, 1))))["seconds"]
            predicted = sum(Model(basis, _LATENCY, _PAYLOAD * 1e9 * rate / 8).step(2000, *layout(basis)).values())
            rows.append(
                {"Gbit_per_s": rate, "measured_s": seconds, "predicted_s": predicted, "ratio": predicted / seconds}
            )
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
