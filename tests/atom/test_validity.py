"""The pressure of warm and compressed plasmas, and the warnings of where it is off.

The right values are FPEOS's: Militzer and others, Phys. Rev. E 103, 013203 (2021).
"""

import csv
import re

import numpy as np
import pytest
from support.launch import finish, start
from support.systems import ROOT

import parmaze
from parmaze.atom.validity import ElectronDensities, pressure_caveat
from parmaze.units import EV

TABLE = ROOT / "docs" / "figures" / "fpeos.csv"
WARM = [
    ("CH2", 1.75979066, 67365, 420.725),
    ("CH2", 3.51958105, 20000, 594.227),
    ("CH2", 10.55874315, 6736, 5964.468),
    ("H", 0.00098267, 125000, 1.96),
    ("H", 0.09986889, 95250, 117.6),
    ("H", 0.3370573, 62500, 246.1),
    ("H", 0.57895233, 15625, 167.4),
    ("H", 5.26651062, 125000, 15310.0),
    ("Mg", 51.666042, 20000, 60027.2),
    ("Si", 18.63199628, 50000, 6677.578),
    ("Si", 4.658, 100000, 629.7),
]


def plasma(folder, formula, density, atoms=16, **dynamics):
    return {
        "system": {"composition": formula, "atoms": atoms, "density": f"{density} g/cm3"},
        "pseudopotentials": dict.fromkeys(re.findall("[A-Z][a-z]?", formula), "average-atom"),
        "dynamics": dynamics,
        "output": {"directory": folder},
    }


def row_of(folder, formula, density, kelvin):
    settings = plasma(folder, formula, density, 15 if formula == "CH2" else 16, temperature=kelvin, steps=100)
    (row,) = parmaze.scan(settings | {"scan": {"dynamics.seed": [1]}})["rows"]
    return row


def test_compressed_magnesium_has_the_pressure_of_kohn_sham_dynamics(tmp_path):
    assert row_of(tmp_path, "Mg", 51.666042, 20000)["pressure_GPa"] == pytest.approx(60027, rel=0.05)


@pytest.mark.slow
def test_warm_matter_has_the_pressure_of_kohn_sham_dynamics_and_the_manuals_map_is_current(tmp_path):
    mapped = {tuple(row.values())[:3]: row for row in csv.DictReader(TABLE.read_text("utf-8").splitlines())}
    errors = []
    for number, (formula, density, kelvin, known) in enumerate(WARM):
        row = row_of(tmp_path / str(number), formula, density, kelvin)
        errors.append(abs(row["pressure_GPa"] / known - 1))
        assert errors[-1] < 0.05 or any("average atom" in text for text in row["warnings"])
        on_map = float(mapped[formula, f"{density:.6g}", str(kelvin)]["pressure_GPa"])
        assert row["pressure_GPa"] == pytest.approx(on_map, rel=0.04)
    assert np.mean(errors) < 0.06 and max(errors) < 0.13


def test_the_warnings_catch_most_errors_of_the_map_and_spare_most_states(tmp_path):
    printed = finish(start(0, ROOT / "scaling" / "fpeos.py", "--table", TABLE, "--figure", tmp_path / "map.png"))[0]
    assert printed in (ROOT / "docs" / "how-to" / "plasmas.md").read_text("utf-8")
    states, over = np.array([line.split()[-4:-2] for line in printed.splitlines()[1:]], int).T
    assert states[0] > 2 / 3 * states.sum() and over[0] < 0.1 * over.sum()


@pytest.mark.parametrize(
    ("fermi", "free", "heat", "cause"),
    [
        (12, 0.25, 1, "chemical bonds"),
        (20, 0.3, 8, "share electrons"),
        (150, 0.55, 100, "inner shells"),
        (150, 0.55, 1, "inner shells"),
        (26, 0.3, 22, None),
        (1, 0.7, 8, None),  # Thin hydrogen.
        (2000, 0.96, 8, None),  # A white dwarf's hydrogen, for which Thomas and Fermi's model is exact.
        (150, 0.65, 400, None),
    ],
)
def test_each_caveat_has_its_region(fermi, free, heat, cause):
    density = (2 * fermi * EV) ** 1.5 / (3 * np.pi**2)
    caveat = pressure_caveat(ElectronDensities(density, density / free), heat * EV)
    assert cause in caveat if cause else caveat is None


@pytest.mark.slow
def test_a_stage_that_cools_out_of_range_gets_one_warning(tmp_path):
    """At the start the atoms are stripped, so that nothing tells of the shells that they have later."""
    stages = [{"temperature": f"{heat} eV"} for heat in (2000, 100, 70)]
    with pytest.warns(RuntimeWarning):
        warnings = parmaze.run(plasma(tmp_path, "Mg", 50, 4, steps=3) | {"stages": stages})["warnings"]
    (warning,) = [text for text in warnings if "average atom" in text]
    assert warning.startswith("at 100 eV") and "inner shells" in warning
