#!/bin/bash
#PBS -N parmaze
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -V
#
# One run in one job:   qsub -v PARMAZE_INPUT=in.toml single.sh
# Submitting it again goes on from the last checkpoint.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is the mpirun of mpi4py's MPI.
set -eu
cd "$PBS_O_WORKDIR"
read -ra launcher <<< "${PARMAZE_LAUNCHER:-mpirun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.
exec "${launcher[@]}" -n "$(wc -l < "$PBS_NODEFILE")" "${PARMAZE_PYTHON:-python}" -m parmaze run "${PARMAZE_INPUT:-in.toml}" --resume
