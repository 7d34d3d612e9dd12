"""One of each outside unit, in the Hartree atomic units used inside.

Multiply on the way in (`3.0 * ANGSTROM`) and divide on the way out (`energy / EV`). The constants
are ASE's, so that a kinetic energy here equals that of the same `Atoms`.
"""

from ase import units as _ase

ANGSTROM: float = 1 / _ase.Bohr
EV: float = 1 / _ase.Hartree
FS: float = _ase.fs / _ase.AUT
KELVIN: float = _ase.kB * EV
GPA: float = _ase.GPa * EV / ANGSTROM**3
KJ_PER_MOL: float = _ase.kJ / _ase.mol * EV
ASE_VELOCITY: float = ANGSTROM * _ase.AUT
AMU: float = EV / ASE_VELOCITY**2
KG_PER_M3: float = _ase.kg * AMU / (_ase.m * ANGSTROM) ** 3
KM_PER_S: float = 1e-2 * ANGSTROM / FS
WATT_PER_M3_K: float = _ase.J * EV / (1e15 * FS) / (_ase.m * ANGSTROM) ** 3 / KELVIN
