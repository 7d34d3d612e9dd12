#!/bin/bash
#SBATCH --job-name=parmaze
#SBATCH --time=01:00:00
#
# One run in one job:   sbatch --ntasks=64 single.sh in.toml [--set section.key=value ...]
# Submitting it again goes on from the last checkpoint.
# Give sbatch the ranks in any of its ways, such as --nodes=2 --ntasks-per-node=32. Without one, there is one rank.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is srun, or the mpirun of mpi4py's MPI.
set -eu
[ $# -gt 0 ] || set -- "${PARMAZE_INPUT:-in.toml}"
read -ra launcher <<< "${PARMAZE_LAUNCHER:-srun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.
exec "${launcher[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} "${PARMAZE_PYTHON:-python}" -m parmaze run "$@" --resume
