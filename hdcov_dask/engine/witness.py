"""Checking that each worker reads what the client does, before its first task of a sweep."""

from __future__ import annotations

import uuid
from collections import deque
from dataclasses import dataclass

import numpy as np

from hdcov_dask.data.reader import Reader
from hdcov_dask.errors import ClusterError, DataError

_CORNER = 4, 64
# The client may be a login node, which must not decode a larger chunk.
_LARGEST_READ = 2**28
# The sweeps for which this process has passed.
_passed: deque[str] = deque(maxlen=100)


def _corners(reader: Reader) -> np.ndarray:
    plain = Reader(reader.source, reader.rows, reader.columns)
    sizes = list(zip(map(min, _CORNER, reader.shape), reader.shape, strict=True))
    first = plain.read(*(slice(0, some) for some, _ in sizes))
    return np.array(
        [first, plain.read(*(slice(total - some, total) for some, total in sizes))], float
    )


@dataclass(frozen=True, eq=False)
class Witness:
    """It travels with the tasks, so it also meets a worker that joins late."""

    token: str
    values: np.ndarray

    @classmethod
    def of(cls, reader: Reader) -> Witness | None:
        """None where the values themselves travel to the workers."""
        source = reader.source
        if (
            0 in reader.shape
            or source.held_bytes
            or source.on_cluster
            or source.overhead > _LARGEST_READ
        ):
            return None
        return cls(uuid.uuid4().hex, _corners(reader))

    def examine(self, reader: Reader) -> None:
        from distributed import get_worker

        if self.token in _passed:
            return
        worker = f"The worker {get_worker().address}"
        try:
            values = _corners(reader)
        except (DataError, ImportError, OSError) as error:
            raise ClusterError(
                f"{worker} cannot read the data, though this process can. Each worker needs the "
                f"same path or URL, credentials and packages. There: {error}"
            ) from None
        if not np.allclose(values, self.values, 1e-6, 0, equal_nan=True):
            raise ClusterError(
                f"{worker} reads other values than this process does. It may have another "
                "working directory, disk or endpoint."
            )
        _passed.append(self.token)
