"""Packed values and fill values, as the CF conventions and xarray store them in Zarr."""

from __future__ import annotations

import base64
import struct
from typing import Any

import numpy as np

from hdcov_dask.data.source import Box, Derived, Source, Survey
from hdcov_dask.storage.digest import digest


def cf_attributes(array: Any) -> dict[str, Any]:
    """A Zarr array's attributes, with ``_FillValue`` as a number wherever it was kept."""
    attributes = dict(array.attrs)
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        special = fill in ("NaN", "Infinity", "-Infinity")
        attributes["_FillValue"] = (
            float(fill) if special else struct.unpack("<d", base64.b64decode(fill))[0]
        )
    # In format 2, xarray keeps it as the array's fill value. But 0 is also zarr's default,
    # and zeros must stay zeros.
    follows_cf = {"_ARRAY_DIMENSIONS", "scale_factor", "add_offset"} & set(attributes)
    if array.metadata.zarr_format == 2 and follows_cf and fill is None and array.fill_value:
        attributes["_FillValue"] = array.fill_value
    return attributes


def decoded(source: Source, attributes: dict[str, Any]) -> Source:
    given = [attributes.get(key) for key in ("_FillValue", "missing_value")]
    sentinels = [v for item in given if item is not None for v in np.ravel(item) if v == v]
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    unsigned = attributes.get("_Unsigned") == "true" and source.dtype.kind == "i"
    if not sentinels and scale == 1 and offset == 0 and not unsigned:
        return source
    return Packed(source, np.array(sentinels).astype(source.dtype), scale, offset, unsigned)


class Packed(Derived):
    def __init__(
        self, base: Source, sentinels: np.ndarray, scale: float, offset: float, unsigned: bool
    ) -> None:
        super().__init__(base)
        self.sentinels, self.scale, self.offset, self.unsigned = sentinels, scale, offset, unsigned
        self.dtype = np.dtype(np.float64)

    def read(self, box: Box) -> np.ndarray:
        raw = self.base.read(box)
        stored = raw.view(raw.dtype.str.replace("i", "u")) if self.unsigned else raw
        values = stored.astype(np.float64)
        values *= self.scale
        values += self.offset
        for sentinel in self.sentinels:
            values[raw == sentinel] = np.nan
        return values

    def survey(self) -> Survey:
        found = self.base.survey()
        how = (self.sentinels, self.scale, self.offset, self.unsigned)
        return Survey(found.notes, found.identity and digest(found.identity, *how))
