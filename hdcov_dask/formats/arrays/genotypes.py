"""VCF Zarr genotypes as alternate-allele dosages."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdcov_dask.data.labels import sample_table
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import Axis, FeatureNames, as_text
from hdcov_dask.data.source import Box, Derived, Source
from hdcov_dask.errors import DataError
from hdcov_dask.formats.arrays.labelled import dimensions
from hdcov_dask.formats.arrays.zarr_array import ZarrArray

CALLS = "call_genotype"
_MISSING, _PADDING = -1, -2


class Dosage(Derived):
    """From variants × samples × ploidy. A call with any missing allele is missing."""

    def __init__(self, calls: Source) -> None:
        super().__init__(calls)
        self.shape, self.chunks = calls.shape[1::-1], calls.chunks[1::-1]
        self.dtype = np.dtype(np.float32)

    def read(self, box: Box) -> np.ndarray:
        calls = self.base.read((*box[::-1], slice(0, self.base.shape[2])))
        dosage = np.zeros(calls.shape[:2], np.int8)
        missing = calls[..., 0] == _PADDING
        for alleles in np.moveaxis(calls, 2, 0):
            dosage += alleles > 0
            missing |= alleles == _MISSING
        # Complete blocks stay integers, which the Gram sweep multiplies faster.
        return np.where(missing, np.float32(np.nan), dosage).T if missing.any() else dosage.T


class _VariantNames(Derived):
    """A variant's id, or ``contig:position`` where it has none."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        super().__init__(ZarrArray(arrays["variant_position"]))
        self.contigs = as_text(arrays["contig_id"][:])
        self.contig = ZarrArray(arrays["variant_contig"])
        self.ids = ZarrArray(arrays["variant_id"]) if "variant_id" in arrays else None

    def read(self, box: Box) -> np.ndarray:
        places = zip(self.contig.read(box).tolist(), self.base.read(box).tolist(), strict=True)
        names = np.array([f"{self.contigs[contig]}:{at}" for contig, at in places], object)
        if self.ids is None:
            return names
        ids = np.array(as_text(self.ids.read(box)), object)
        return np.where((ids == ".") | (ids == ""), names, ids)


def from_vcf(arrays: dict[str, Any], origin: object) -> Data:
    calls = arrays[CALLS]
    if calls.ndim != 3 or 0 in calls.shape:
        raise DataError(f"call_genotype of {origin} has shape {calls.shape}: no genotypes.")
    p, n, _ = calls.shape
    columns = {
        name: np.asarray(array[:], object if array.dtype.kind == "T" else None)
        for name, array in sorted(arrays.items())
        if dimensions(array) == ["samples"]
    }
    ids = columns.pop("sample_id", n)
    located = {"variant_position", "variant_contig", "contig_id"} <= set(arrays)
    names = FeatureNames((Axis("variant", p, _VariantNames(arrays) if located else None),))
    note = "Genotypes were read as counts of non-reference alleles."
    return Data.over(Dosage(ZarrArray(calls)), sample_table(ids, columns), names, origin, [note])
