#!/bin/bash
#PBS -N parmaze-array
#PBS -l select=1:ncpus=2:mpiprocs=2
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -V
#
# One state of a scan in each task:   PARMAZE_SCAN=in.toml qsub -J 0-11 array.sh
# It also takes a script with the option --task, as in:   PARMAZE_SCAN='hugoniot.py in.toml --densities ...'
# A name alone may have spaces. Among other words, quote it:   PARMAZE_SCAN='"my scan.toml" --set dynamics.steps=9'
# Submitting it again goes on from the checkpoints. Afterwards, `parmaze scan in.toml --resume` collects the results.
# PARMAZE_PYTHON is the Python that has parmaze. PARMAZE_LAUNCHER is the mpirun of mpi4py's MPI.
set -eu
cd "$PBS_O_WORKDIR"
read -ra launcher <<< "${PARMAZE_LAUNCHER:-mpirun}"
[ ! -f "${PARMAZE_LAUNCHER:-}" ] || launcher=("$PARMAZE_LAUNCHER") # One path, which may have spaces.
scan=()
if [ -f "$PARMAZE_SCAN" ]; then
    scan=("$PARMAZE_SCAN")
else
    # Split it into words and expand nothing. A word that begins with a quotation mark runs to the closing one.
    first_word="^[[:space:]]*('([^']*)'|\"([^\"]*)\"|([^[:space:]'\"][^[:space:]]*))([[:space:]].*)?$"
    rest=$PARMAZE_SCAN
    while [[ $rest =~ $first_word ]]; do
        scan+=("${BASH_REMATCH[2]}${BASH_REMATCH[3]}${BASH_REMATCH[4]}")
        rest=${BASH_REMATCH[5]}
    done
    if [[ ${#scan[@]} -eq 0 || $rest =~ [^[:space:]] ]]; then
        echo "PARMAZE_SCAN must name an input, and any quotation marks must enclose whole words: $PARMAZE_SCAN" >&2
        exit 2
    fi
fi
case "${scan[0]}" in
    *.py) scan+=(--task "$PBS_ARRAY_INDEX") ;;
    *) scan=(-m parmaze scan "${scan[@]}" --resume --index "$PBS_ARRAY_INDEX") ;;
esac
exec "${launcher[@]}" -n "$(wc -l < "$PBS_NODEFILE")" "${PARMAZE_PYTHON:-python}" "${scan[@]}"
