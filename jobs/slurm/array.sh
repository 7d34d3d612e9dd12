#!/bin/bash
#SBATCH --job-name=parmaze-array
#SBATCH --time=01:00:00
#
# One state of a scan in each task:   sbatch --array=0-11 array.sh in.toml
# It also takes a script with the option --task, as in:   array.sh hugoniot.py in.toml --densities ...
# Submitting it again goes on from the checkpoints. Afterwards, `parmaze scan in.toml --resume` collects the results.
# Give sbatch the ranks in any of its ways, such as --nodes=2 --ntasks-per-node=32. Without one, there is one rank.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is srun, or the mpirun of mpi4py's MPI.
set -eu
read -ra launcher <<< "${PARMAZE_LAUNCHER:-srun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.
case "$1" in
    *.py) set -- "$@" --task "$SLURM_ARRAY_TASK_ID" ;;
    *) set -- -m parmaze scan "$@" --resume --index "$SLURM_ARRAY_TASK_ID" ;;
esac
exec "${launcher[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} "${PARMAZE_PYTHON:-python}" "$@"
