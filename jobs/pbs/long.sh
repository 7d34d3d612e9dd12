#!/bin/bash
#PBS -N parmaze
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=24:00:00
#PBS -j oe
#PBS -V
#
# A run longer than one job. Copy this file beside the input, set the resources above, and:
#     qsub -v PARMAZE_INPUT=in.toml long.sh
# PBS's only warning is a SIGTERM seconds before the kill. That is caught too, but the run normally stops
# itself with a checkpoint by PARMAZE_WALL_TIME, which must be a little below the walltime above.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is the mpirun of mpi4py's MPI.
set -u
cd "$PBS_O_WORKDIR" || exit 1
read -ra launcher <<< "${PARMAZE_LAUNCHER:-mpirun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.

"${launcher[@]}" -n "$(wc -l < "$PBS_NODEFILE")" "${PARMAZE_PYTHON:-python}" -m parmaze run "${PARMAZE_INPUT:-in.toml}" \
    --resume --set "job.wall_time='${PARMAZE_WALL_TIME:-23:50:00}'" &
child=$!
# qdel sends SIGTERM too, and a job that was deleted must not come back.
ended_by_pbs=false
trap 'ended_by_pbs=true; kill -USR1 "$child"' TERM
while kill -0 "$child" 2> /dev/null; do wait "$child"; done
wait "$child"
status=$?

export PARMAZE_JOBS_SO_FAR=$((${PARMAZE_JOBS_SO_FAR:-0} + 1))
if [ "$status" -eq 3 ] && ! "$ended_by_pbs" && [ "$PARMAZE_JOBS_SO_FAR" -lt "${PARMAZE_MOST_JOBS:-100}" ]; then
    exec qsub -V -W "depend=afterany:$PBS_JOBID" long.sh
fi
exit "$status"
