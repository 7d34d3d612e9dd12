"""Small scans, and what they write."""

import csv
from pathlib import Path

import parmaze

SODIUM = {"crystal": "bcc", "element": "Na", "density": "1 g/cm3"}
DENSITIES = {"system.density": ["1.05 g/cm3", "1.9 g/cm3"]}
SHOCK = {"density": "0.96 g/cm3"}


def sodium_scan(lists, folder="out", **sections):
    """The input of a scan of two atoms for four steps. Each of `sections` replaces one of its own."""
    return {
        "system": SODIUM,
        "pseudopotentials": {"Na": "topp-hopfield"},
        "grid": {"shape": 8},
        "dynamics": {"ensemble": "csvr", "temperature": "900 K", "timestep": "2 fs", "steps": 4},
        "output": {"directory": folder},
        "scan": lists,
    } | sections


def scan_sodium(lists, folder="out", **sections):
    return parmaze.scan(sodium_scan(lists, folder, **sections), resume=True)


def csv_rows(path="out/scan.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
