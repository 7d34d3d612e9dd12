"""The ensembles by name."""

from parmaze.dynamics.csvr import VelocityRescaling
from parmaze.dynamics.langevin import Langevin
from parmaze.dynamics.nose_hoover import NoseHoover
from parmaze.dynamics.nph import ConstantEnthalpy
from parmaze.dynamics.npt import MartynaTobiasKlein
from parmaze.dynamics.state import Integrator
from parmaze.dynamics.verlet import VelocityVerlet

ENSEMBLES: dict[str, type[Integrator]] = {
    "nve": VelocityVerlet,
    "langevin": Langevin,
    "nose-hoover": NoseHoover,
    "csvr": VelocityRescaling,
    "npt": MartynaTobiasKlein,
    "nph": ConstantEnthalpy,
}
