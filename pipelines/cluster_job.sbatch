#!/bin/bash
#SBATCH --job-name=hdcov
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
# The client and the scheduler; the workers are jobs of their own. With the environment active:
#
#   sbatch cluster_job.sbatch --jobs 10 --cores 16 --memory 32GB --checkpoint run.ckpt -- \
#       bandedness cohort.zarr --bandwidth 1 --report result.html
set -euo pipefail
exec python cluster_job.py "$@"
