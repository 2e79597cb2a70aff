"""Genotypes as bits, against BLAS and against PLINK 2, which must be on the path."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import zarr

import hdcov_dask as hd
from hdcov_dask.sweeps.features import calls

from .harness import Row, agree, bed_file, faster, race, slower

N, P = 2000, 200_000


def _by_blas(path: Path, **options: str) -> hd.Gram:
    with patch.object(calls, "LEAST_WORK", np.inf):
        return hd.gram(path, **options)


def _as_store(bed: Path, dtype: str) -> Path:
    if not (path := bed.with_suffix(f".{dtype}.zarr")).exists():
        zarr.create_array(path, data=hd.open_data(bed).to_numpy().astype(dtype), chunks=(500, 2000))
    return path


def bits(folder: Path) -> Iterator[Row]:
    """Each time includes opening the file, with its 200,000 names."""
    bed, gapped = bed_file(folder, N, P), bed_file(folder, N, P, 0.01)
    store, work = _as_store(bed, "int8"), f"Gram matrix of a {N:,} × {P:,} `.bed`"
    (ours, filled, from_store, blas), (found, with_gaps, stored, expected) = race(
        partial(hd.gram, bed),
        partial(hd.gram, gapped, missing="mean"),
        partial(hd.gram, store),
        partial(_by_blas, store),
        rounds=5,
    )
    for other in (stored, expected, _by_blas(_as_store(bed, "float32"))):
        np.testing.assert_array_equal(found.matrix, other.matrix)
    agree(with_gaps.matrix, _by_blas(gapped, missing="mean").matrix, 1e-12)
    against = "float32 BLAS on an int8 store"
    yield faster(work, against, ours, blas, 2)
    yield faster("The same from that store", against, from_store, blas, None)
    yield slower('With 1% missing, `missing="mean"`', "no missing calls", filled, ours, 2)


def plink(folder: Path) -> Iterator[Row]:
    if not shutil.which("plink2"):
        print("| plink | skipped: plink2 is not on the path | | | |")
        return
    bed, run = bed_file(folder, N, P), partial(subprocess.run, check=True, capture_output=True)
    king = ["--make-king", "triangle", "bin4", "--threads", "2", "--out", folder / "king"]
    script = "import sys, hdcov_dask as hd; hd.gram(sys.argv[1])"
    (ours, cold, theirs), _ = race(
        partial(hd.gram, bed),
        partial(run, [sys.executable, "-c", script, bed]),
        partial(run, ["plink2", "--bfile", bed.with_suffix(""), *king]),
    )
    against = "`plink2 --make-king`"
    yield faster(f"Gram matrix of a {N:,} × {P:,} `.bed`", against, ours, theirs, 3)
    yield faster(
        "The same in a new process, with imports and compiling", against, cold, theirs, None
    )
