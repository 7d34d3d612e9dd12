"""The quantum kinetic energy of aluminium at 100 K, by i-PI's path integrals:  python path_integrals.py blps [STEPS]

i-PI moves the beads, and asks for forces over a Unix socket. It is installed by: pip install ipi
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.calculators.socketio import SocketClient, actualunixsocketname

from parmaze import Parmaze

potential, steps = [*sys.argv[1:], "400"][:2]
atoms, socket, folder = (
    bulk("Al", a=4.0, cubic=True).repeat((2, 2, 1)),
    f"parmaze{os.getpid()}",
    Path("runs/path-integrals"),
)
folder.mkdir(parents=True, exist_ok=True)
rows = "".join(f"Al {x} {y} {z}\n" for x, y, z in atoms.positions)
cell = " ".join(map(str, atoms.cell.cellpar()))
(folder / "start.xyz").write_text(
    f"{len(atoms)}\n# CELL(abcABC): {cell} positions{{angstrom}} cell{{angstrom}}\n{rows}"
)
(folder / "input.xml").write_text(f"""<simulation>
  <output prefix="run"><properties filename="out" stride="1">[kinetic_cv{{millielectronvolt}}]</properties></output>
  <total_steps>{int(steps)}</total_steps>
  <ffsocket name="parmaze" mode="unix" pbc="false"><address>{socket}</address></ffsocket>
  <system>
    <initialize nbeads="8">
      <file mode="xyz">start.xyz</file>
      <velocities mode="thermal" units="kelvin">100</velocities>
    </initialize>
    <forces><force forcefield="parmaze"/></forces>
    <ensemble><temperature units="kelvin">100</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nvt">
        <timestep units="femtosecond">5</timestep>
        <thermostat mode="pile_l"><tau units="femtosecond">50</tau></thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>""")

# Each call is for another bead, so there is nothing to extrapolate.
solver = {"predictor": 1, "tolerance": 1e-5}
atoms.calc = Parmaze(
    pseudopotentials={"Al": potential}, functional={"kinetic": "wt"}, grid={"cutoff": "auto"}, solver=solver
)
with subprocess.Popen(
    [sys.executable, Path(sys.executable).with_name("i-pi"), "input.xml"], cwd=folder, stdout=subprocess.DEVNULL
) as server:
    try:
        while not Path(actualunixsocketname(socket)).exists():
            if server.poll() is not None:
                sys.exit("i-PI did not start")
            time.sleep(0.1)
        SocketClient(unixsocket=socket).run(atoms)
        server.wait(30)
    finally:
        server.terminate()
energies = np.loadtxt(folder / "run.out") / len(atoms)
print(f"kinetic energy: {energies[len(energies) // 4 :].mean():.1f} meV an atom, where the classical one is 12.9")
