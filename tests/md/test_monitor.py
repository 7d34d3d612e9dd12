"""The warnings of a thermostat that misses its target, and of ions that leave their electrons' temperature."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(("steps", "substeps"), [(104, 1), (36, 3)])
def test_a_ramp_that_outruns_the_friction_gets_a_warning_after_as_long_a_time(sodium, cli, steps, substeps):
    ramp = "dynamics.ensemble=langevin", "dynamics.temperature=[100, 900]", "dynamics.friction=0.01 /ps"
    length = f"dynamics.steps={steps}", f"dynamics.substeps={substeps}", f"dynamics.timestep={2 * substeps}"
    (warning,) = (text for text in cli.json("run", "in.toml", *ramp, *length)["warnings"] if "thermostat" in text)
    assert "missed its target" in warning and "dynamics.friction" in warning


PLASMA = """\
[system]
composition = "H"
atoms = 16
density = "1 g/cm3"
[pseudopotentials]
H = { form = "heine-abarenkov", valence = 1, radius = "0.5 bohr", depth = "2 Ha", smoothing = "4 1/bohr" }
[functional]
kinetic = "tfvw"
[grid]
shape = 10
[solver]
tolerance = 1e-4
[dynamics]
temperature = "20 eV"
timestep = "0.1 fs"
steps = 30
"""
RAMP = "dynamics.ensemble=nph", 'dynamics.pressure=["3 TPa", "60 TPa"]', "dynamics.barostat_time=2"


@pytest.mark.parametrize(
    ("changes", "warnings"),
    [
        ((*RAMP, "functional.temperature=ions"), 1),
        ((*RAMP, "dynamics.electron_temperature=ions"), 1),
        ((*RAMP, "functional.temperature=20 eV"), 0),
        (("functional.temperature=ions",), 0),
    ],
)
def test_ions_that_leave_the_temperature_of_their_electrons_get_one_warning(sodium, cli, changes, warnings):
    Path("in.toml").write_text(PLASMA)
    summary = cli.json("run", "in.toml", *changes)
    found = [text for text in summary["warnings"] if "the electrons still at 2.321e+05 K" in text]
    assert len(found) == warnings and all('ensemble = "npt"' in text for text in found)
