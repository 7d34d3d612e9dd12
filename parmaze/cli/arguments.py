"""The commands and their options."""

import argparse
import difflib
from pathlib import Path
from typing import NoReturn

from parmaze.errors import InputError
from parmaze.version import VERSION

TEMPLATES = Path(__file__).with_name("templates")
_COMMANDS = {
    "run": "molecular dynamics",
    "energy": "ground state of one configuration",
    "relax": "relax the ions, and the cell if asked",
    "check": "validate an input, and print its grid, decomposition and memory",
    "scan": "run every combination of the values in [scan], and gather them in one table",
    "atom": "the average atom of one element: pressure, energies and ionisation, in seconds",
    "compare": "the errors of each functional against frames with another code's forces",
    "fit": "fit local potentials to frames with another code's forces",
    "analyze": "tables, plots and a report from a run",
    "export": "a run's trajectory in another program's format",
    "potentials": "list the potentials that have names, or download them",
    "init": "write a commented, runnable input",
}
_STATUSES = "Exit status: 0 done; 2 bad input or usage; 3 stopped cleanly, and can be resumed; 1 any other failure."


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are parmaze's own, so that only one rank prints them."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


def _add_frames(command: argparse.ArgumentParser, name: str, functionals: str, files: str | None = None) -> None:
    """The options of a command that reads labelled frames. `functionals` describes those that it takes by default."""
    tensor = command.add_mutually_exclusive_group()
    command.add_argument(
        "frames", type=Path, nargs=files, metavar="FRAMES", help="in any format that a structure may have"
    )
    command.add_argument("--kinetic", nargs="+", default=[], metavar="NAME", help=f"default: {functionals}")
    command.add_argument("--format", metavar="NAME", help="ASE's name for the format, if the file does not tell")
    command.add_argument("--every", type=_positive, default=1, metavar="N", help="only every N-th frame")
    for label, owner in (("forces", command), ("energy", command), ("stress", tensor), ("virial", tensor)):
        owner.add_argument(f"--{label}-key", metavar="KEY", help=f"the frames' key for the reference {label}")
    command.add_argument("--output", type=Path, metavar="FOLDER", help=f"default: {name}/ in output.directory")


def _parser() -> argparse.ArgumentParser:
    description = "Orbital-free DFT molecular dynamics. For several ranks: mpirun -n N python -m parmaze COMMAND"
    parser = _Parser(prog="parmaze", description=description, epilog=_STATUSES)
    parser.add_argument("--version", action="version", version=f"parmaze {VERSION}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {
        name: subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }
    for name in ("run", "energy", "relax", "check", "scan", "compare", "fit"):
        commands[name].add_argument("input", type=Path, metavar="INPUT.toml")
    for name in ("run", "energy", "relax", "check", "scan", "compare", "fit", "atom"):
        commands[name].add_argument(
            "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="replace a key of the input"
        )
    for name in _COMMANDS.keys() - {"init"}:
        commands[name].add_argument("--json", action="store_true", help="print one JSON object, and nothing else")
    for name in ("run", "energy", "relax", "scan", "fit", "atom", "export", "init"):
        commands[name].add_argument("--overwrite", action="store_true", help="replace earlier output")
    commands["run"].add_argument(
        "--resume", action="store_true", help="go on from the checkpoint, or start if there is none"
    )
    commands["check"].add_argument("--ranks", type=_positive, metavar="N", help="plan for this many ranks")

    energy = commands["energy"]
    energy.add_argument("--density", type=Path, metavar="FILE", help="evaluate this cube or HDF5 density as it is")
    energy.add_argument("--potential", type=Path, metavar="FILE", help="with --density: write δE/δn, as .cube or HDF5")

    _add_frames(commands["compare"], "compare", "all that suit the matter")
    _add_frames(commands["fit"], "fit", "the input's, or else the best that is stable", "+")
    commands["fit"].add_argument("--test", type=Path, metavar="FILE", help="frames to hold back (default: a quarter)")

    scan = commands["scan"]
    scan.add_argument("--resume", action="store_true", help="run only what is left, and gather all states")
    scan.add_argument("--index", type=int, metavar="N", help="run only this state, counted from 0, as in a job array")
    scan.add_argument("--ranks-per-state", type=_positive, metavar="N", help="at least so many (default: 1)")

    atom = commands["atom"]
    atom.add_argument("element", metavar="ELEMENT")
    atom.add_argument("--density", required=True, help="as in '2.7 g/cm3'")
    atom.add_argument("--temperature", required=True, help="as in '100 eV'")
    atom.add_argument("--plot", type=Path, metavar="FILE", help="default: ELEMENT-atom.png")
    atom.add_argument("--upf", type=Path, metavar="FILE", help="also write the softened potential")

    analyze = commands["analyze"]
    analyze.add_argument(
        "directories", nargs="+", type=Path, metavar="DIRECTORY", help="a run's folder; several are overlaid"
    )
    analyze.add_argument(
        "--skip", metavar="TIME", help="leave out this much equilibration, as in '10 ps' (default: as much as is found)"
    )
    analyze.add_argument("--window", metavar="TIME", help="longest lag of the time correlations (default: up to 2 ps)")
    analyze.add_argument("--axis", choices=("x", "y", "z"), help="the cell's edge for profiles (default: the longest)")
    analyze.add_argument("--output", type=Path, metavar="FOLDER", help="default: analysis/ in the first run's folder")

    export = commands["export"]
    export.add_argument("directory", type=Path, metavar="DIRECTORY", help="a run's folder")
    export.add_argument("file", type=Path, metavar="FILE", help="a .xyz, .traj, .lammpstrj or .nc; POSCAR; XDATCAR")
    export.add_argument("--every", type=_positive, default=1, metavar="N", help="only every N-th frame")
    for command in (analyze, export):
        command.add_argument("--stage", metavar="NAME", help="one stage alone, by its name or number")

    potentials = commands["potentials"]
    potentials.add_argument("action", nargs="?", choices=("list", "fetch"), default="list")
    potentials.add_argument("family", nargs="?", metavar="FAMILY", help="blps, oepp or hqlpp")
    potentials.add_argument("elements", nargs="*", metavar="ELEMENT", help="default: all")

    examples = sorted(path.stem for path in TEMPLATES.glob("*.toml"))
    commands["init"].add_argument(
        "example", nargs="?", default="sodium", metavar="EXAMPLE", help=f"one of {', '.join(examples)}"
    )
    commands["init"].add_argument(
        "--output", type=Path, default=Path("in.toml"), metavar="FILE", help="default: in.toml"
    )
    return parser


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    first = arguments[0] if arguments else "-"
    if first not in _COMMANDS and not first.startswith("-"):
        if not (first.lower().endswith(".toml") or Path(first).is_file()):
            close = difflib.get_close_matches(first, _COMMANDS, 1)
            raise InputError(
                f"unknown command '{first}'; " + (f"did you mean '{close[0]}'?" if close else "see 'parmaze --help'")
            )
        arguments = ["run", *arguments]
    return _parser().parse_args(arguments)
