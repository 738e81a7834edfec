#!/usr/bin/env bash
# sbatch slurm/shard.sbatch INPUT... --out DIR [the options of shard]
# Options before the script's name replace these: sbatch --ntasks=129 --time=8:00:00 ...
#SBATCH --job-name=scope-shard
#SBATCH --ntasks=17
#SBATCH --time=1:00:00
#SBATCH --output=%x-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue

# Slurm runs a copy of this file, so ask it where the original is, unless your own script runs it.
script=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's/^ *Command=\(.*\)\/shard\.sbatch.*/\1/p' | head -n 1)
[[ -f $(dirname "$0")/common.sh ]] && script=$(dirname "$0")
source "${script:-slurm}/common.sh" || exit 2

run_ranks shard "$@"
exit "$status"
