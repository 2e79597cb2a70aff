"""Arrays without labels that the caller already holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdcov_dask.data.arrays import DaskArray, InMemory, SparseInMemory
from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError
from hdcov_dask.formats.arrays.labelled import from_source
from hdcov_dask.formats.arrays.zarr_array import notes_behind
from hdcov_dask.formats.reading import Reading


def is_dask(given: Any) -> bool:
    return hasattr(given, "__dask_graph__") and hasattr(given, "chunksize")


def from_dask(array: Any, reading: Reading) -> Data:
    if np.isnan(array.shape).any():
        raise DataError("The Dask array has unknown chunk sizes: call compute_chunk_sizes().")
    return from_source(DaskArray(array), "a Dask array", reading).noting(*notes_behind(array))


def from_sparse(array: Any, reading: Reading) -> Data:
    return from_source(SparseInMemory(array), "a sparse array", reading)


def from_numpy(given: Any, reading: Reading) -> Data:
    try:
        values = np.asanyarray(given)
    except ValueError:
        raise DataError("The rows of the data have different lengths.") from None
    if values.ndim == 0:
        raise DataError(f"A {type(given).__name__} cannot be read as data.")
    return from_source(InMemory(values), "a NumPy array", reading)
