#!/bin/bash
# One job for each animal of a BIDS dataset, or of a folder of sites. For 40 animals:
#
#   export IMAGE=/path/to/macaqueprep.sif     # leave it out to use an installed macaqueprep
#   array=$(sbatch --parsable --array=0-39 slurm-array.sh BIDS_DIR OUTPUT_DIR participant [flags])
#   sbatch --dependency=afterany:$array slurm-array.sh BIDS_DIR OUTPUT_DIR group
#
# Submit it again after a failure: finished animals take seconds. An animal that has nothing of
# what the flags or --config choose ends its job with status 2.
#
#SBATCH --job-name=macaqueprep
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=02:00:00
set -euo pipefail
shopt -s nullglob

bids=$(realpath "$1")
mkdir -p "$2"
output=$(realpath "$2")
level=$3
shift 3

choice=()
if [ "$level" = participant ]; then
    animals=("$bids"/sub-*/ "$bids"/site-*/sub-*/)
    number=${SLURM_ARRAY_TASK_ID:?"Submit this with --array=0-$((${#animals[@]} - 1))"}
    if [ "$number" -ge ${#animals[@]} ]; then
        echo "There are only ${#animals[@]} animals."
        exit 0
    fi
    choice=(--participant-label "$(basename "${animals[number]}")")
    site=$(dirname "${animals[number]}")
    [ "$site" = "$bids" ] || choice+=(--site-label "$(basename "$site")")
fi

# --cleanenv hides Slurm's variables, so the resources are passed on as flags.
resources=(--nprocs "${SLURM_CPUS_PER_TASK:-1}")
[ "${SLURM_MEM_PER_NODE:-0}" = 0 ] || resources+=(--mem "$SLURM_MEM_PER_NODE")
command=(macaqueprep)
if [ -n "${IMAGE:-}" ]; then
    # Name any other folder that the flags need in SINGULARITY_BIND.
    command=(singularity run --cleanenv --bind "$bids:$bids:ro" --bind "$output" "$IMAGE")
fi
exec "${command[@]}" "$bids" "$output" "$level" "${choice[@]}" "${resources[@]}" "$@"
