"""The pressure's error with potentials from the average atom, at every state of FPEOS's tables.

FOLDER holds the tables, each named as FPEOS names it, such as MgO_EOS_09-18-20.txt. Each state is one short run with
the default settings, and takes some seconds. Its result is kept in --output, and is not computed again. The states come
in a random order, so several copies of this program can share the work.
"""

import argparse
import json
import random
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from ase.formula import Formula
from common import Row

import parmaze
from parmaze.io.folder import read_summary

_LINE = re.compile(r"rho\[g/cc\]=\s*(\S+).*T\[K\]=\s*(\S+)\s+P\[GPa\]=\s*(\S+)")
_ATOMS, _STEPS = 16, 100


def known_states(folder: Path) -> Iterator[Row]:
    for table in sorted(folder.glob("*_EOS*.txt")):
        for density, temperature, pressure in _LINE.findall(table.read_text(encoding="utf-8")):
            state = {"formula": table.name.split("_")[0], "density": float(density), "kelvin": float(temperature)}
            yield state | {"fpeos_GPa": float(pressure)}


def measure(state: Row) -> Row:
    formula = Formula(state["formula"])
    settings = {
        "system": {
            "composition": state["formula"],
            "atoms": _ATOMS - _ATOMS % len(formula),
            "density": f"{state['density']} g/cm3",
        },
        "pseudopotentials": dict.fromkeys(formula.count(), "average-atom"),
        "dynamics": {"temperature": state["kelvin"], "steps": _STEPS},
        "scan": {"dynamics.seed": [1]},
    }
    with tempfile.TemporaryDirectory() as scratch:
        try:
            (row,) = parmaze.scan(settings | {"output": {"directory": Path(scratch) / "scan"}})["rows"]
        except (parmaze.ParmazeError, ValueError) as error:
            return state | {"failure": str(error)}
        summary = read_summary(Path(scratch) / "scan" / row["folders"][0])
    kept = "pressure_GPa", "pressure_GPa_error", "shell_correction_GPa", "ionisation", "energy_eV_per_atom"
    return (
        state
        | {key: row[key] for key in kept}
        | {key: summary[key] for key in ("warnings", "average_atom", "accuracy")}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/fpeos"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", RuntimeWarning)
    states = list(known_states(options.folder))
    for state in random.sample(states, len(states)):
        path = options.output / "{formula}-{density}-{kelvin:.0f}.json".format(**state)
        if not path.exists():
            path.write_text(json.dumps(measure(state)), encoding="utf-8")


if __name__ == "__main__":
    main()
