"""Uncompressed arrays in one file: ``.npy``, and the spool that tables are parsed into."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np

from hdcov_dask.data.location import Location, retrying
from hdcov_dask.data.source import Box, Source, Survey, check_matrix, digest, length, spans
from hdcov_dask.errors import DataError

# Rows shorter than this are read whole, many at a time: a seek costs more than the waste.
_SHORT_ROW = 2**13
_BATCH = 2**18


class FlatFile(Source):
    """A row-major matrix. Plain reads, not a memory map, keep the process's memory flat."""

    def __init__(
        self, location: Location, shape: tuple[int, int], dtype: np.dtype, offset: int = 0
    ) -> None:
        self.location, self.offset = location, offset
        self.shape, self.dtype, self.chunks = shape, dtype, (1, 1)
        self.remote = not location.is_local
        self.overhead = min(_BATCH, math.prod(shape) * dtype.itemsize)

    def read(self, box: Box) -> np.ndarray:
        out = np.empty([length(span) for span in box], self.dtype)
        self.read_into(out, *box)
        return out

    def read_into(self, out: np.ndarray, rows: slice, columns: slice) -> None:
        with self.location.explaining():
            retrying(lambda: self._read(out, rows, columns))

    def _read(self, out: np.ndarray, rows: slice, columns: slice) -> None:
        row_bytes = self.shape[1] * self.dtype.itemsize
        start = self.offset + rows.start * row_bytes
        if length(columns) == self.shape[1] and out.flags.c_contiguous:
            self._fill([start], [out])
        elif row_bytes <= _SHORT_ROW:
            for part in spans(len(out), _BATCH // row_bytes):
                whole = np.empty((length(part), self.shape[1]), self.dtype)
                self._fill([start + part.start * row_bytes], [whole])
                out[part] = whole[:, columns]
        else:
            start += columns.start * self.dtype.itemsize
            self._fill([start + row * row_bytes for row in range(len(out))], list(out))

    def _fill(self, offsets: list[int], targets: list[np.ndarray]) -> None:
        views = [target.reshape(-1).view(np.uint8) for target in targets]
        if self.remote:
            ends = [offset + len(view) for offset, view in zip(offsets, views, strict=True)]
            paths = [self.location.path] * len(offsets)
            pieces = self.location.fs.cat_ranges(paths, offsets, ends)
            for view, piece in zip(views, pieces, strict=True):
                if isinstance(piece, Exception):
                    raise piece
                view[:] = np.frombuffer(piece, np.uint8)
            return
        with io.BufferedReader(io.FileIO(self.location.url), buffer_size=512) as file:
            for offset, view in zip(offsets, views, strict=True):
                file.seek(offset)
                if file.readinto(view.data) != len(view):
                    raise DataError(f"{self.location} is cut short.")

    def survey(self) -> Survey:
        return Survey(identity=digest(self.location.stamp(), self.shape))


class _Npy(Source):
    """An ``.npy`` array of any rank and either order, over a matrix of its outermost axis."""

    def __init__(self, flat: FlatFile, shape: tuple[int, ...], fortran: bool) -> None:
        self.flat, self.fortran = flat, fortran
        self.shape, self.dtype, self.chunks = shape, flat.dtype, (1,) * len(shape)
        self.overhead, self.remote = flat.overhead, flat.remote

    def read(self, box: Box) -> np.ndarray:
        order = -1 if self.fortran else 1
        (outer, second, *rest), inner = box[::order], self.shape[::order][2:]
        size = math.prod(inner)
        values = self.flat.read((outer, slice(second.start * size, second.stop * size)))
        values = values.reshape(length(outer), length(second), *inner)[:, :, *rest]
        return values.T if self.fortran else values

    def survey(self) -> Survey:
        return self.flat.survey()


def open_npy(location: Location) -> Source:
    formats: Any = np.lib.format
    with location.open() as file:
        first = formats.read_magic(file) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
        size = file.seek(0, io.SEEK_END)
    check_matrix(shape, dtype, str(location))
    if size < offset + math.prod(shape) * dtype.itemsize:
        raise DataError(f"{location} is cut short: it cannot hold an array of shape {shape}.")
    outer = shape[-1 if fortran else 0]
    flat = FlatFile(location, (outer, math.prod(shape) // outer), dtype, offset)
    return _Npy(flat, shape, fortran)
