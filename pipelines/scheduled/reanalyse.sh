#!/usr/bin/env bash
# Add the batches in FOLDER/incoming to the cohort, and rerun its analysis. Safe to run at any time.
# Deliver a batch under another name and rename it, so that a half-written file is never read.
set -euo pipefail
cd -- "${1:?usage: reanalyse.sh FOLDER}"
hdcov="${HDCOV:-hdcov}"
mkdir -p incoming added
shopt -s nullglob

status=0
for batch in incoming/*.csv incoming/*.csv.gz incoming/*.tsv incoming/*.xlsx incoming/*.parquet; do
    if [[ -e cohort.zarr ]]; then
        add=(append cohort.zarr "$batch")
    else
        add=(convert "$batch" cohort.zarr)
    fi
    # A refused batch stays where it is, and does not hold up the others.
    if "$hdcov" "${add[@]}"; then
        mv --backup=numbered -- "$batch" added/
    else
        status=2
    fi
done

"$hdcov" run analysis.toml --alarm --report report.html
exit "$status"
