"""The automatic time step on a coarse grid."""

import numpy as np
import pytest
from parmaze.setup.grid_search import GridError

from parmaze.setup import egg_box
from parmaze.units import AMU, ANGSTROM, EV, FS, KELVIN

# 108 atoms of liquid magnesium at 1000 K, whose forces on 32³ points are off by 7.3 meV/Å.
MAGNESIUM = (
    GridError((32, 32, 32), force=7.3e-3 * EV / ANGSTROM),
    14.07 * ANGSTROM * np.eye(3),
    1000 * KELVIN,
    24.3 * AMU,
)
MEV_PER_PS = 1e-3 * EV / (1e3 * FS)


@pytest.mark.parametrize(("timestep", "measured"), [(16, 0.004), (20, 0.055), (22, 0.11)])
def test_the_heating_is_that_of_real_runs(timestep, measured):
    assert 0.5 < egg_box.egg_box_heating(*MAGNESIUM, timestep * FS) / MEV_PER_PS / measured < 2


def test_only_a_step_that_heats_too_much_is_shortened():
    limits = [egg_box.egg_box_limit(*MAGNESIUM, step * FS, 0.05 * MEV_PER_PS) / FS for step in (15, 22, 40)]
    assert limits == pytest.approx([15, 19.5, 19.5], rel=0.04)


def test_a_level_takes_that_limit(sodium, cli, monkeypatch):
    def chosen():
        keys = "accuracy.level=fast", "dynamics.timestep=auto", "dynamics.steps=1", "grid.shape=[12,6,6]"
        found = cli.json("run", "in.toml", "--overwrite", *keys)
        return float(found["timetable"][0]["timestep"].split()[0])

    monkeypatch.setattr(egg_box, "egg_box_heating", lambda *given: 0.0)
    free = chosen()
    monkeypatch.setattr(egg_box, "egg_box_heating", lambda *given: float(given[-1] > 0.7 * free * FS))
    assert chosen() == pytest.approx(0.7 * free, rel=0.05)
