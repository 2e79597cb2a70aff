"""Arrays and a JSON header in one checksummed ``.npz`` file, without pickle."""

from __future__ import annotations

import io
import json
from typing import Any

import numpy as np

from hdcov_dask.storage.digest import digest


class Damaged(Exception):
    pass


def _checksum(header: bytes, arrays: dict[str, np.ndarray]) -> str:
    return digest(header, *(part for name in sorted(arrays) for part in (name, arrays[name])))


def pack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bytes:
    text, arrays = json.dumps(header).encode(), {k: np.asarray(v) for k, v in arrays.items()}
    extra = {"header": text, "checksum": _checksum(text, arrays).encode()}
    members: Any = arrays | {name: np.frombuffer(raw, np.uint8) for name, raw in extra.items()}
    buffer = io.BytesIO()
    np.savez(buffer, **members)
    return buffer.getvalue()


def unpack(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        text, checksum = arrays.pop("header").tobytes(), arrays.pop("checksum").tobytes()
    except Exception as error:
        raise Damaged from error
    if checksum != _checksum(text, arrays).encode():
        raise Damaged
    return json.loads(text), arrays
