"""Reading a Zarr array so that a lost or unreadable chunk never passes for its fill value."""

from __future__ import annotations

import asyncio
import io
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from hdcov_dask.data.source import Box, Source, Survey, length, overlaps
from hdcov_dask.errors import DataError
from hdcov_dask.storage.digest import digest
from hdcov_dask.storage.location import Location, is_transient, retry_delays, retrying

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
_CODECS = ("zstd", "blosc", "gzip", "crc32c")


def store_at(location: Location, *, read_only: bool = True) -> Any:
    if not location.is_local:
        options = {"use_listings_cache": False} | location.options
        return Guard(FsspecStore.from_url(location.url, options, read_only=read_only))
    if read_only and location.name.endswith(".zip"):
        return ZipStore(location.url, mode="r")
    return LocalStore(location.url, read_only=read_only)


def location_of(store: Any) -> Location | None:
    """Where a store's files can be listed, if anywhere."""
    if isinstance(store, Guard):
        store = store.inner
    if type(store) is LocalStore:
        return Location.of(store.root)
    if type(store) is FsspecStore:
        fs = getattr(store.fs, "sync_fs", store.fs)
        options = {key: value for key, value in fs.storage_options.items() if key != "asynchronous"}
        return Location.of(fs.unstrip_protocol(store.path), options)
    return None


class Guard(WrapperStore):
    """Retries passing failures. With ``complete``, an absent chunk is an error."""

    def __init__(self, store: Any, complete: bool = False) -> None:
        self.inner: Any = store.inner if isinstance(store, Guard) else store
        self.complete = complete
        super().__init__(self.inner)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await _patiently(lambda: self.inner.get(key, prototype, byte_range))
        if value is None and self.complete and not key.endswith(_METADATA):
            raise _lost(key)
        return value

    async def set(self, key: str, value: Any) -> None:
        await _patiently(lambda: self.inner.set(key, value))


async def _patiently(request: Callable[[], Any]) -> Any:
    for delay in retry_delays():
        try:
            return await request()
        except Exception as error:
            if not is_transient(error):
                raise
        await asyncio.sleep(delay)
    return await request()


def _file_bytes(path: str) -> bytes:
    # Unbuffered and without pathlib, which would cost as much as decoding a small chunk.
    with io.FileIO(path) as file:
        return file.readall()


def _lost(key: str) -> DataError:
    return DataError(
        f"The chunk {key!r} is missing from the store. It was lost, perhaps in a copy: "
        "restore it, or convert the data again."
    )


class ZarrArray(Source):
    """``complete`` says that the writer stored every chunk, even those of nothing but fill."""

    def __init__(self, array: zarr.Array, *, complete: bool = False, rows: int | None = None):
        self.store, self.path, self.metadata = array.store, array.path, array.metadata
        self.complete = complete
        self.location = location_of(array.store)
        # `rows` hides the end of an array that an append has not yet committed.
        self.shape = array.shape if rows is None else (rows, *array.shape[1:])
        self.dtype = array.dtype
        self.file_shape = array.shards or array.chunks
        self.chunks = tuple(
            max(min(pair), 1) for pair in zip(self.file_shape, self.shape, strict=True)
        )
        self.remote = self.location is not None and not self.location.is_local
        self.compressed = bool(array.compressors)
        self.overhead = 2 * math.prod(self.file_shape) * self.dtype.itemsize

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_decode"}

    def _array(self) -> zarr.Array:
        place = zarr.storage.StorePath(Guard(self.store, self.complete), self.path)
        return zarr.Array(zarr.AsyncArray(self.metadata, place))

    def read(self, box: Box) -> np.ndarray:
        with (self.location or Location("the Zarr store")).explaining():
            if self._decode is None:
                return np.asarray(self._array()[box])
            return retrying(lambda: self._read_files(box))

    @cached_property
    def _decode(self) -> Callable[[bytes], np.ndarray] | None:
        """A decoder for local chunk files with plain codecs, else None.

        zarr sends every chunk through one event loop, which costs more than decoding a small
        chunk and serialises the threads. Anything less plain is still left to it.
        """
        array = self._array()
        if self.location is None or self.remote or array.shards or array.filters:
            return None
        if self.dtype.kind not in "biuf":
            return None
        order, dtype, codecs = array.order, self.dtype, list[Any](array.compressors)
        if self.metadata.zarr_format == 3:
            serializer: Any = array.serializer and array.serializer.to_dict()
            names = [codec.to_dict()["name"] for codec in codecs]
            if serializer["name"] != "bytes" or not set(names) <= set(_CODECS):
                return None
            big = serializer.get("configuration", {}).get("endian") == "big"
            order, dtype = "C", dtype.newbyteorder(">" if big else "<")
            codecs = [numcodecs.get_codec({"id": name}) for name in names]

        def decode(content: bytes) -> np.ndarray:
            for codec in reversed(codecs):
                content = codec.decode(content)
            return np.frombuffer(content, dtype).reshape(self.file_shape, order=order)

        return decode

    def _read_files(self, box: Box) -> np.ndarray:
        assert self.location is not None and self._decode is not None
        out = np.empty([length(span) for span in box], self.dtype)
        folder = Path(self.location.url, self.path)
        prefix = f"{folder}/"
        for shares in itertools.product(*map(overlaps, box, self.file_shape)):
            index, inside, outside = zip(*shares, strict=True)
            key = self.metadata.encode_chunk_key(index)
            try:
                values = self._decode(_file_bytes(prefix + key))[inside]
                if values.shape == out.shape:
                    return values
                out[outside] = values
            except FileNotFoundError:
                if self.complete or not folder.is_dir():
                    raise _lost(f"{self.path}/{key}") from None
                out[outside] = self.metadata.fill_value or 0
            except (ValueError, RuntimeError, EOFError) as error:
                raise DataError(f"The chunk {folder / key} is damaged ({error}).") from None
        return out

    def survey(self) -> Survey:
        """Count absent chunks. If there are none, any that vanishes later is an error."""
        if self.location is None:
            return Survey()
        with self.location.explaining("list"):
            if self.location.url.startswith("http"):
                return Survey(("An HTTP store cannot be listed, so lost chunks go unnoticed.",))
            files = (self.location / self.path if self.path else self.location).files()
        grid = [range(-(-size // step)) for size, step in zip(self.shape, self.chunks, strict=True)]
        keys = [self.metadata.encode_chunk_key(index) for index in itertools.product(*grid)]
        absent = [key for key in keys if key not in files]
        if absent and self.complete:
            raise _lost(f"{self.path}/{absent[0]}")
        self.complete = not absent
        stamps = [files.get(key) for key in keys]
        identity = None
        if all(files[key] for key in keys if key in files):
            metadata = self.metadata.to_dict()
            identity = digest(str(self.location), self.path, self.shape, metadata, stamps)
        if not absent:
            return Survey(identity=identity)
        note = (
            f"{len(absent):,} of {len(keys):,} chunks of {self.path or 'the array'} are absent "
            f"(the first is {absent[0]}) and were read as the fill value, "
            f"{self.metadata.fill_value!s}. That is right if the writer skipped chunks of nothing "
            "but fill, and wrong if they were lost in a copy."
        )
        return Survey((note,), identity)
