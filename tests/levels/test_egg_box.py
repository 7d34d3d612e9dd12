"""The heating by a coarse grid, which limits the automatic time step."""

import numpy as np
import pytest

from parmaze.levels.grid_search import GridError
from parmaze.levels.times import egg_box_heating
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
    assert 0.5 < egg_box_heating(*MAGNESIUM, timestep * FS) / MEV_PER_PS / measured < 2
