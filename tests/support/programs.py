"""Other people's programs, which a test needs with the mark `needs`, as in `@pytest.mark.needs("lmp")`.

A program can be installed and not work: Ubuntu 24.04's pw.x is reported to abort with a buffer overflow. So each is
first tried on a small job, whose files are written here and owe nothing to parmaze. If that fails, the test skips. Any
later failure is that of our own files, and fails the test.
"""

import math
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from support.launch import OPEN_MPI_PERMISSIONS


def run(program, *arguments, typed="", folder=".", variables=None):
    """Returns the program's output. Debian's programs have an MPI of their own, which must not see our variables."""
    environment = {"PATH": "/usr/bin:/bin:" + os.environ["PATH"], "OMP_NUM_THREADS": "1"}
    environment |= {"HOME": os.path.abspath(folder)} | (variables or {})
    command = [shutil.which(program) or program, *arguments]
    done = subprocess.run(
        command, input=typed, cwd=folder, env=environment, capture_output=True, text=True, timeout=280
    )
    output = done.stdout[-2000:] + done.stderr[-2000:]
    assert done.returncode == 0, f"{program} ended with status {done.returncode}\n{output}"
    return done.stdout


_RADII = [0.02 * (index + 1) for index in range(601)]
_SOFT_PROTON = [-math.erf(r) / r for r in _RADII]


def _try_espresso(folder):
    def table(tag, values):
        return f'<{tag} type="real" size="{len(values)}">\n' + "\n".join(map(str, values)) + f"\n</{tag}>\n"

    (folder / "H.upf").write_text(
        '<UPF version="2.0.1">\n<PP_HEADER element="H" pseudo_type="NC" relativistic="no" is_ultrasoft="F"\n'
        'is_paw="F" is_coulomb="F" has_so="F" has_wfc="F" has_gipaw="F" core_correction="F" functional="PZ"\n'
        f'z_valence="1" l_max="0" l_local="-1" mesh_size="{len(_RADII)}" number_of_wfc="0" number_of_proj="1"/>\n'
        f"<PP_MESH>\n{table('PP_R', _RADII)}{table('PP_RAB', [_RADII[0]] * len(_RADII))}</PP_MESH>\n"
        + table("PP_LOCAL", [2 * value for value in _SOFT_PROTON])
        + "<PP_NONLOCAL>\n"
        + table("PP_BETA.1", [0.0] * len(_RADII)).replace(">", ' angular_momentum="0" cutoff_radius_index="99">', 1)
        + f"{table('PP_DIJ', [0.0])}</PP_NONLOCAL>\n<PP_PSWFC>\n</PP_PSWFC>\n"
        + table("PP_RHOATOM", [4 * r**2 * math.exp(-2 * r) for r in _RADII])
        + "</UPF>\n"
    )
    job = """&control pseudo_dir='.', outdir='.' /
        &system ibrav=1, celldm(1)=4, nat=1, ntyp=1, ecutwfc=8, occupations='smearing', degauss=0.1, nosym=.true. /
        &electrons /\nATOMIC_SPECIES\nH 1 H.upf\nATOMIC_POSITIONS bohr\nH 0 0 0\nK_POINTS gamma\n"""
    run("pw.x", typed=job, folder=folder)
    job = "&inputpp outdir='.', plot_num=0 /\n&plot iflag=3, output_format=6, fileout='n.cube' /\n"
    run("pp.x", typed=job, folder=folder)


def _try_abinit(folder):
    (folder / "H.psp").write_text("A proton\n1 1 960508\n2 1 0 0 2001 0\n1 0 0 0 0\n0 0 0\n0 0\n")
    job = 'pseudos "H.psp"\nntypat 1 znucl 1 natom 1 typat 1 xred 3*0 acell 3*4 ecut 4 kptopt 0 nsym 1 toldfe 1e-3\n'
    (folder / "a.abi").write_text(job)
    run("abinit", "a.abi", folder=folder)
    run("cut3d", typed="ao_DEN\n14\nn.cube\n0\n", folder=folder)


def _try_lammps(folder):
    job = "lattice sc 1\nregion box block 0 2 0 2 0 2\ncreate_box 1 box\ncreate_atoms 1 box\nmass 1 1\nrun 0\n"
    run("lmp", "-log", "none", typed=job, folder=folder)


def _try_open_mpi(folder):
    run("mpirun.openmpi", "-n", "2", "true", folder=folder, variables=OPEN_MPI_PERMISSIONS)


def _try_shellcheck(folder):
    run("shellcheck", "-", typed="#!/bin/sh\ntrue\n", folder=folder)


def _try_openssl(folder):
    run("openssl", "rand", "-hex", "1", folder=folder)


TRIALS = {
    "pw.x": _try_espresso,
    "abinit": _try_abinit,
    "lmp": _try_lammps,
    "mpirun.openmpi": _try_open_mpi,
    "shellcheck": _try_shellcheck,
    "openssl": _try_openssl,
}


@cache
def why_unusable(program):
    """Returns the reason to skip the tests that need this program, or None if it works."""
    if not shutil.which(program):
        return f"{program} is not installed"
    with tempfile.TemporaryDirectory() as folder:
        try:
            TRIALS[program](Path(folder))
        except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
            return f"{program} is installed, but fails on a job of its own: {str(error).splitlines()[0]}"
    return None


@cache
def why_no_plumed():
    """Returns the reason to skip the tests with PLUMED's library, or None if it loads."""
    done = subprocess.run([sys.executable, "-c", "import plumed; plumed.Plumed()"], capture_output=True)
    return "PLUMED needs `pip install plumed`, and PLUMED_KERNEL set to its library" if done.returncode else None
