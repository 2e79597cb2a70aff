#!/bin/bash
#SBATCH --job-name=reanalyse
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --mail-type=FAIL
#
# From the cohort's folder, with the environment active: sbatch reanalyse.sbatch
set -euo pipefail
# Next week's run is queued first, so that a failure today does not end the series.
sbatch --begin=now+7days reanalyse.sbatch
exec ./reanalyse.sh .
