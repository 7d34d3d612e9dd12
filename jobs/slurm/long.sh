#!/bin/bash
#SBATCH --job-name=parmaze
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A run longer than one job:   sbatch --ntasks=64 long.sh in.toml [--set section.key=value ...]
# Five minutes before the limit Slurm warns this script, the run stops with a checkpoint, and the job
# goes back into the queue with all its options. Allow one step and one checkpoint in that warning.
# Give sbatch the ranks in any of its ways, such as --nodes=2 --ntasks-per-node=32. Without one, there is one rank.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is srun, or the mpirun of mpi4py's MPI.
set -u
[ $# -gt 0 ] || set -- "${PARMAZE_INPUT:-in.toml}"
read -ra launcher <<< "${PARMAZE_LAUNCHER:-srun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.

"${launcher[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} "${PARMAZE_PYTHON:-python}" -m parmaze run "$@" --resume &
run=$!
trap 'kill -USR1 "$run"' USR1
# A signal interrupts wait, so wait until the run has really ended.
while kill -0 "$run" 2> /dev/null; do wait "$run"; done
wait "$run"
status=$?

if [ "$status" -eq 3 ]; then
    if [ "${SLURM_RESTART_COUNT:-0}" -ge "${PARMAZE_MOST_JOBS:-100}" ]; then
        echo "not resubmitted: PARMAZE_MOST_JOBS has been reached" >&2
    else
        exec scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
