"""What a kernel for one density costs in a cell with two: python scaling/two_densities.py.

A piston's cell has vacuum, matter at rest and shocked matter, and a nonlocal kernel is made for one density. So this
takes frames of hot, compressed aluminium, and gives each functional the kernel that it would have in such a cell. The
pressure and the forces are set beside those of the uniform cell, whose kernel fits it, and beside those of `xwm`, which
is the nearest to Kohn-Sham DFT. It takes about a minute.

`ext-wt` is `wt` with the kernel of the electrons' mean density. That goes from the first density to the shocked one as
the shock crosses the cell, so its error in the shocked matter starts as that of `wt` and falls to nothing.
"""

import tempfile
import warnings

import numpy as np
from ase import Atoms, units

import parmaze

ALUMINIUM = {"Al": "blps"}
FIRST_DENSITY = 2.7
# The compression and the temperature behind pistons of about 1, 2 and 3 km/s, and the matter at rest.
STATES = ((1.0, 300), (1.17, 600), (1.33, 1600), (1.47, 3400))
_FRAMES = 4


def frames_of(compression: float, temperature: float) -> list[Atoms]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        parmaze.run(
            {
                "system": {
                    "crystal": "fcc",
                    "element": "Al",
                    "repeat": 3,
                    "density": f"{compression * FIRST_DENSITY} g/cm3",
                },
                "pseudopotentials": ALUMINIUM,
                "accuracy": {"level": "fast"},
                "dynamics": {"ensemble": "csvr", "temperature": temperature, "steps": 40 * _FRAMES},
                "output": {"directory": folder, "trajectory_every": 0, "checkpoint_every": 0},
            },
            callback=lambda step: found.append(step.atoms) if step.step and step.step % 40 == 0 else None,
        )
    return found


def results(frames: list[Atoms], kinetic: str, electrons: float | None) -> tuple[float, np.ndarray]:
    """The mean pressure in GPa, and the forces. `electrons` is the kernel's density per Å³, or None for the cell's."""
    functional = {"kinetic": kinetic} | ({"reference_density": f"{electrons} 1/Å3"} if electrons else {})
    smooth = {} if kinetic == "lkt" else {"kernel": "smooth"}
    calculator = parmaze.Parmaze(pseudopotentials=ALUMINIUM, functional=functional | smooth, grid={"cutoff": "20 Ha"})
    pressure = np.mean([-calculator.get_stress(atoms)[:3].mean() for atoms in frames]) / units.GPa
    return float(pressure), np.array([calculator.get_forces(atoms) for atoms in frames])


def main() -> None:
    warnings.filterwarnings("ignore", "on this grid forces")  # By 0.008 eV/Å, and alike for every functional.
    sets = [frames_of(*state) for state in STATES]
    at_rest = 3 * len(sets[0][0]) / sets[0][0].get_volume()
    cases = {
        "`wt`, uniform": ("wt", None),
        "`wt`, with the kernel of the matter at rest": ("wt", at_rest),
        "`wt`, with that of a compression of 1.25": ("wt", 1.25 * at_rest),
        "`wt`, with that of a compression of 1.47": ("wt", 1.47 * at_rest),
        "`xwm`, with the kernel of the matter at rest": ("xwm", at_rest),
        "`xwm`, with that of a compression of 1.25": ("xwm", 1.25 * at_rest),
        "`lkt`, which has no kernel": ("lkt", None),
    }
    best = [results(frames, "xwm", None) for frames in sets]
    rows = [["`xwm`, uniform: the pressure and the RMS force", *(f"{p:.1f} GPa, {f.std():.2f} eV/Å" for p, f in best)]]
    for name, (kinetic, electrons) in cases.items():
        rows.append([name])
        for frames, (pressure, forces) in zip(sets, best, strict=True):
            try:
                own = results(frames, kinetic, electrons)
                rows[-1].append(f"{own[0] - pressure:+.1f} GPa, {(own[1] - forces).std() / forces.std():.0%}")
            except parmaze.RunError:
                rows[-1].append("no minimum")
    for row in (["compression", *(f"{state[0]:g}" for state in STATES)], ["---"] * (1 + len(STATES)), *rows):
        print(f"| {' | '.join(row).replace(' -', ' −').replace('−--', '---')} |")


if __name__ == "__main__":
    main()
