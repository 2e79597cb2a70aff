"""`forget`: erase samples from saved state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hdcov_dask.errors import DataError, listing
from hdcov_dask.storage import archive
from hdcov_dask.storage.location import Location
from hdcov_dask.summaries.state import State


def forget(
    state: Any, samples: str | Sequence[str], *, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Erase samples from saved state, such as those of someone who withdraws. No data are read.

    Leave them out of the data too, or the next :func:`gram` will compute them again.

    Examples
    --------
    >>> import tempfile, hdcov_dask as hd
    >>> data = hd.simulate.groups([10, 10], 100)
    >>> with tempfile.TemporaryDirectory() as state:
    ...     _ = hd.gram(data, state)
    ...     hd.forget(state, ["s20"])
    ...     hd.gram(data.select(samples=slice(0, 19)), state).n_computed
    0
    """
    folder = Location.of(state, storage_options)
    ids = [samples] if isinstance(samples, str) else [str(name) for name in samples]
    try:
        saved = State.load(folder)
    except archive.Damaged:
        raise DataError(f"The saved state {folder} is damaged. Delete it to erase them.") from None
    if saved is None:
        raise DataError(f"There is no saved state at {folder}.")
    if unknown := [name for name in ids if name not in saved.ids]:
        raise DataError(f"The saved state has no sample {listing(unknown)}.")
    keep = ~saved.ids.isin(ids)
    kept = saved.distances[np.ix_(keep, keep)]
    State(saved.ids[keep], saved.fingerprints[keep], kept, saved.recipe, ("", np.nan)).save(folder)
