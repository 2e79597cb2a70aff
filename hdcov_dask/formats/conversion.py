"""`convert`: write any input as a store, which appears whole or not at all."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hdcov_dask.data.labels import check_unique
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.reader import BadValue
from hdcov_dask.errors import DataError
from hdcov_dask.formats.opening import open_data
from hdcov_dask.formats.store.layout import write_store
from hdcov_dask.progress import Progress
from hdcov_dask.storage.location import Location, retrying

_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def convert(
    source: Any,
    store: Any,
    samples: Any = None,
    *,
    overwrite: bool = False,
    dtype: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Data:
    """Write a table, or anything else that :func:`open_data` reads, to a Zarr store.

    Memory does not grow with the number of values. A table passes through a temporary file of
    8 bytes a value.

    Parameters
    ----------
    source, samples, **reading
        The input, its sample sheet, and further arguments of :func:`open_data`.
    store
        A path or URL. A failed conversion leaves nothing there.
    overwrite
        Replace an existing Zarr store, once the new one is complete.
    dtype
        The stored type, which must hold every value exactly. By default the source's, and float64
        for a table.
    storage_options
        Passed to fsspec, for the source, the sheet and the store.
    progress
        Whether to show progress; by default, at a terminal or in a notebook.

    Returns
    -------
    Data
        The new store. Its ``notes`` say which columns were taken as what.

    Examples
    --------
    >>> import tempfile, hdcov_dask as hd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hd.convert(hd.simulate.groups([5, 7], 100), f"{folder}/cohort.zarr").shape
    (12, 100)
    """
    target = Location.of(store, storage_options)
    with target.explaining("write"):
        occupied = _check_target(target, overwrite)
    data = open_data(source, storage_options=storage_options, samples=samples, **reading)
    check_unique(data.samples.index, data.origin)
    notes = data.notes + data.source.survey().notes
    # On an object store a new name is safe to write in place, since the root comes last.
    draft = target.sibling("partial") if target.is_local or occupied else target
    with target.explaining("write"):
        try:
            with Progress(progress) as bar:
                write_store(data, draft, dtype, bar.start("Writing the store"))
        except BaseException as error:
            draft.remove()
            raise data.explain(error) if isinstance(error, BadValue) else error from None
        if draft is not target:
            _publish(draft, target, overwrite)
    return replace(open_data(target), notes=notes)


def _check_target(target: Location, overwrite: bool) -> bool:
    """Whether a store is there already. Anything else that is there is never replaced."""
    if not target.exists():
        return False
    if target.is_local and Path(target.url).is_dir() and not any(Path(target.url).iterdir()):
        return False
    # A conversion killed on an object store leaves its arrays without a root.
    if not any((target / name).exists() for name in (*_MARKERS, "X/zarr.json")):
        raise DataError(f"{target} exists and is not a Zarr store, so it will not be replaced.")
    if not overwrite:
        raise DataError(
            f"{target} already exists. To replace it, use overwrite=True (--overwrite)."
        )
    return True


def _publish(draft: Location, target: Location, overwrite: bool) -> None:
    if not target.is_local:
        _replace_objects(draft, target)
        return
    try:
        # Another writer may have come first.
        occupied = _check_target(target, overwrite)
    except DataError:
        draft.remove()
        raise
    old = target.sibling("replaced")
    if occupied:
        Path(target.url).rename(old.url)
    try:
        Path(draft.url).rename(target.url)
    except BaseException:
        if occupied:
            Path(old.url).rename(target.url)
        raise
    old.remove()


def _replace_objects(draft: Location, target: Location) -> None:
    """Object stores cannot rename: the draft stays whole until its copy is."""
    try:
        for marker in _MARKERS:
            (target / marker).remove()
        target.remove()
        for name in sorted(draft.files(), key=lambda name: name == "zarr.json"):
            paths = (draft / name).path, (target / name).path
            retrying(lambda paths=paths: target.fs.cp_file(*paths))  # type: ignore[misc]
    except Exception as error:
        raise DataError(
            f"Replacing {target} failed ({target.scrub(str(error))}). "
            f"The new store is whole at {draft}."
        ) from None
    draft.remove()
