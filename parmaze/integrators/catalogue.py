"""The choices of `dynamics.ensemble`. A new integrator is one file, and one line here."""

from parmaze.integrators.csvr import VelocityRescaling
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.langevin import Langevin
from parmaze.integrators.msst import MultiScaleShock
from parmaze.integrators.nose_hoover import NoseHoover
from parmaze.integrators.nph import ConstantEnthalpy
from parmaze.integrators.npt import MartynaTobiasKlein
from parmaze.integrators.verlet import VelocityVerlet

ENSEMBLES: dict[str, type[Integrator]] = {
    "nve": VelocityVerlet,
    "langevin": Langevin,
    "nose-hoover": NoseHoover,
    "csvr": VelocityRescaling,
    "npt": MartynaTobiasKlein,
    "nph": ConstantEnthalpy,
    "msst": MultiScaleShock,
}
