"""A first look at what the user gave, from which each format can tell whether it is its own."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import Store

from hdcov_dask.errors import DataError
from hdcov_dask.formats.arrays.anndata import is_anndata
from hdcov_dask.formats.arrays.zarr_array import Guard, location_of, store_at
from hdcov_dask.formats.reading import Reading
from hdcov_dask.formats.tables.sheet import Sheet
from hdcov_dask.storage.location import Location, retrying


@dataclass(frozen=True, eq=False)
class Request:
    """``given`` is an object, a Zarr array or group, or the location of a file.

    Files are told by ``start``, their first bytes, since they are often misnamed.
    """

    given: Any
    reading: Reading
    sheet: Sheet | None
    location: Location | None = None
    start: bytes | None = None

    @property
    def origin(self) -> Location:
        return self.location or Location("a Zarr store")

    def starts_with(self, *marks: bytes) -> bool:
        return self.start is not None and self.start.startswith(marks)

    @property
    def is_group(self) -> bool:
        return isinstance(self.given, zarr.Group)

    @cached_property
    def arrays(self) -> dict[str, Any]:
        """Those of a Zarr group."""
        group = self.given
        if not self.origin.url.startswith("http"):
            return dict(group.arrays())
        # HTTP cannot list a folder: the names must come from the consolidated metadata.
        listed = zarr.open_group(group.store, path=group.path, mode="r", use_consolidated=True)
        return {name: group[name] for name in listed.array_keys()}


def locate(data: Any, storage_options: Mapping[str, Any] | None) -> Location | None:
    """Where the data are, if they are stored."""
    if isinstance(data, str | os.PathLike | Location):
        return Location.of(data, storage_options)
    if isinstance(data, zarr.Array | zarr.Group | Store):
        return location_of(getattr(data, "store", data)) or Location("a Zarr store")
    return None


def examine(request: Request) -> Request:
    """Open a Zarr store, or read a file's first bytes."""
    given, location = request.given, request.location
    if isinstance(given, zarr.Array | zarr.Group):
        return _with_node(request, Guard(given.store), given.path)
    if isinstance(given, Store):
        return _with_node(request, Guard(given), "")
    if location is None:
        return request
    if _is_store(location):
        return _with_node(request, store_at(location), "")
    with location.open() as file:
        return replace(request, given=location, start=retrying(lambda: file.read(8)))


def _is_store(location: Location) -> bool:
    markers = (location / name for name in ("zarr.json", ".zgroup", ".zarray"))
    if not location.is_local and any(marker.read() for marker in markers):
        return True
    if not location.exists():
        raise DataError(_absent(location))
    if location.is_local:
        is_folder = Path(location.url).is_dir()
    else:
        is_folder = retrying(lambda: location.fs.info(location.path))["type"] != "file"
    return is_folder or location.name.endswith(".zarr.zip")


def _absent(location: Location) -> str:
    if location.url.startswith("s3"):
        bucket = location.path.partition("/")[0]
        try:
            retrying(lambda: location.fs.call_s3("head_bucket", Bucket=bucket))
        except FileNotFoundError:
            return f"The bucket {bucket!r} does not exist. Check its name and the endpoint."
    return f"There is no file or store at {location}."


def _with_node(request: Request, store: Any, path: str) -> Request:
    # Consolidated metadata go stale after an append, so each array speaks for itself.
    try:
        node = zarr.open(store, path=path, mode="r", use_consolidated=False)
    except FileNotFoundError:
        raise DataError(f"{request.origin} is not a Zarr store: it has no Zarr metadata.") from None
    subgroup, _, name = (request.reading.variable or "").strip("/").rpartition("/")
    if subgroup and isinstance(node, zarr.Group) and not is_anndata(node):
        inner = replace(request, reading=replace(request.reading, variable=name))
        return _with_node(inner, store, f"{path}/{subgroup}".strip("/"))
    return replace(request, given=node)
