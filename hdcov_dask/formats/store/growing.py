"""Writing a batch into a store, which holds the old cohort until it holds the new one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import zarr

from hdcov_dask.data import labels
from hdcov_dask.data.matrix import Data
from hdcov_dask.errors import DataError, listing, shorten
from hdcov_dask.formats import columns as codec
from hdcov_dask.formats.arrays.zarr_array import store_at
from hdcov_dask.formats.store import layout
from hdcov_dask.formats.store.layout import Column
from hdcov_dask.storage.location import Location


def manifest_at(target: Location) -> dict[str, Any]:
    if (target / "zarr.json").exists():
        node = zarr.open(store_at(target), mode="r", use_consolidated=False)
        if isinstance(node, zarr.Group) and layout.KEY in node.attrs:
            return layout.read_manifest(node, target)
    raise DataError(f"There is no store written by convert at {target}. Convert the first batch.")


def label_values(
    added: Data, cohort: Data, manifest: dict[str, Any]
) -> tuple[list[Column], list[str]]:
    """Each label column's entry in the manifest, with its values for the new samples."""
    m, notes = added.shape[0], []
    given = {
        labels.match_name(str(name), cohort.samples.columns) or str(name): values
        for name, values in added.samples.items()
    }
    columns: list[Column] = []
    for entry in manifest["columns"]:
        values = given.pop(entry["name"], pd.Series([None] * m))
        if m and values.isna().all():
            notes.append(f"The new samples have no {shorten(entry['name'])}.")
        stored = cohort.samples[entry["name"]]
        if entry["kind"] == "text" and (spelt := codec.respellings(values, stored)):
            notes.append(
                f"In {shorten(entry['name'])}, {listing(spelt)} joined the store's "
                f"{listing(spelt.values())}."
            )
        columns.append((entry, codec.encode(values, entry["kind"], stored)))
    for name, values in given.items() if m else ():
        columns.append(layout.new_column(name, values, columns))
        notes.append(f"The column {shorten(name)} is new, and is missing for earlier samples.")
    return columns, notes


def write(
    target: Location,
    manifest: dict[str, Any],
    cohort: Data,
    added: Data,
    columns: list[Column],
    check: Callable[[], None],
    advance: layout.Advance,
) -> None:
    """While the manifest has ``committed_samples``, readers ignore the rows beyond."""
    (n, p), m = cohort.shape, added.shape[0]
    entries = [entry for entry, _ in columns]
    fresh = [entry["array"] for entry in entries if entry not in manifest["columns"]]
    for orphan in manifest.get("uncommitted_arrays", []):
        (target / orphan).remove()
    check()
    layout.write_manifest(target, manifest | {"committed_samples": n, "uncommitted_arrays": fresh})

    def resized(name: str, *shape: int) -> zarr.Array:
        check()
        array = zarr.open_array(store_at(target / name, read_only=False), mode="r+")
        array.resize(shape)
        return array.with_config(layout.EVERY_CHUNK)

    def guarded(share: float) -> None:
        advance(share)
        check()

    matrix = resized("X", n + m, p)
    if m:
        layout.write_rows(added, matrix, n, guarded)
    ids = added.samples.index if manifest["has_ids"] else map(str, range(n, n + m))
    resized("sample", n + m)[n:] = np.array(list(ids), object)
    for entry, values in columns:
        if entry["array"] in fresh:
            layout.write_column(
                target, entry["array"], np.concatenate([codec.blank(entry["kind"], n), values])
            )
        else:
            resized(entry["array"], n + m)[n:] = values
    done = {key: value for key, value in manifest.items() if "committed" not in key}
    check()
    done |= {"columns": entries, "appends": manifest["appends"] + 1}
    layout.commit(target, done, added.samples.index, columns)
