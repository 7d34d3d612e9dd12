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
from time_to_result import LIQUIDS, liquid

# Of a frame of 1,514 bytes, TCP's data has 1,448. A message between namespaces takes about this many seconds.
_PAYLOAD, _LATENCY = 1448 / 1514, 2e-5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.5, 2.0], help="in Gbit/s")
    parser.add_argument("--liquid", choices=LIQUIDS, help="27 of its cells, in place of the paper's crystal")
    parser.add_argument("--output", type=Path, default=Path("runs/slow-links"))
    options = parser.parse_args()
    folder = options.output.absolute()
    sections = liquid(options.liquid, (3, 3, 3), 20, folder) if options.liquid else solid_sodium((10, 10, 10), 6.75, 10)
    sections.setdefault("grid", {})["exchange"] = "packed"
    path = write_input(folder / "in.toml", sections)

    def run(launcher: str | None = None) -> Row:
        return measure(options.output, parmaze(["run", path, "--overwrite"], 2, launcher))

    basis, rows = {key: str(value) for key, value in run().items()}, []
    with hosts(2) as network:
        for rate in options.rates:
            network.limit(1e9 * rate)
            row = run(shlex.join(network.launcher(default_launcher(), (1, 1))))
            parts = Model(basis, _LATENCY, _PAYLOAD * 1e9 * rate / 8).step(row["atoms"], *layout(basis))
            times = {"measured_s": row["seconds"], "predicted_s": sum(parts.values())}
            sent = row["count_bytes_sent"] / row["count_ffts"] / row["points"]
            ratio = times["predicted_s"] / row["seconds"]
            rows.append({"Gbit_per_s": rate} | times | {"ratio": ratio, "bytes_per_fft_and_point": sent})
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
