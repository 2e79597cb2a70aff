"""Formats that are known but not read, each with the way to one that is."""

from __future__ import annotations

import re

from hdcov_dask.errors import DataError
from hdcov_dask.formats.arrays.anndata import open_hdf5
from hdcov_dask.formats.request import HDF5, Request

_IN_R = "In R, write the matrix with write.csv(), or a single-cell object with zellkonverter."
_AS_TABLE = "Read it with pandas, and pass the DataFrame or save it as Parquet or CSV."
_TO_BED = "Convert it with plink2 {} --make-bed, which rounds dosages to calls."
_COUNT_FIRST = "Make a table of counts or levels from it first."

# By the first bytes, after any packing is undone.
_MARKS = {
    rb"(RD[ABX][23]\n)?[XB]\n\0\0\0[\x02\x03]|(RDA[23]\n)?A\n[23]\n\d{6}\n": (
        "an R data file (RDS or RData)",
        _IN_R,
    ),
    rb"\x0b\x0e\x0a\x0c": ("an R data file (qs)", _IN_R),
    rb".{16}bgen": ("a BGEN file", _TO_BED.format("--bgen FILE ref-first --sample FILE")),
    rb"\x6c\x1b[\x02\x03\x04\x10\x11\x20\x21]": (
        "a PLINK 2 .pgen file",
        _TO_BED.format("--pfile PREFIX"),
    ),
    rb"\x6c\x1b\0": (
        "a PLINK .bed file in the old order, by sample",
        "Save it anew with plink --make-bed.",
    ),
    rb"COREARRAYx0A": ("a GDS file", "In R, export it with seqGDS2VCF() or snpgdsGDS2BED()."),
    rb"BAM\x01|CRAM[\x01-\x04]": ("a file of aligned reads", _COUNT_FIRST),
    rb"IDAT\x03\0|\[CEL\]|\x40\0\0\0\x04\0\0\0": ("a file of raw array intensities", _COUNT_FIRST),
    rb"MATLAB \d\.\d MAT-file": (
        "a MATLAB file",
        "Read it with scipy.io.loadmat, and pass the array.",
    ),
    rb"ARROW1|FEA1": ("a Feather file", _AS_TABLE),
    rb"\$FL[23]@": ("an SPSS file", _AS_TABLE),
    rb"<stata_dta>": ("a Stata file", _AS_TABLE),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _AS_TABLE),
    rb"\x80[\x02-\x05][\x95c}\](]": (
        "a pickle",
        "Load it yourself, if you trust it, and pass the object.",
    ),
    rb'\s*\{.*"format":\s*"Biological Observation Matrix': (
        "a BIOM file",
        "Convert it with biom convert --to-tsv.",
    ),
}
# By what an HDF5 file holds.
_NODES = {
    "observation/matrix": ("a BIOM file", "Convert it with biom convert --to-tsv."),
    "assays": ("an h5Seurat file", "In R, convert it with SeuratDisk::Convert(dest = 'h5ad')."),
    "mod": ("a MuData file", "Write one modality with mdata[NAME].write_h5ad()."),
    "umi": ("Cell Ranger's file of molecules", "Give filtered_feature_bc_matrix.h5 instead."),
}
_OLD_ANNDATA = (
    "in the layout of anndata before 0.7",
    "Save it anew with anndata.read_h5ad(OLD).write_h5ad(NEW).",
)


def _known_as(request: Request) -> tuple[str, str] | None:
    if request.starts_with(HDF5):
        # With these options, the caller asks for a plain array of the file.
        if request.reading.sample_dim is not None or request.reading.transpose:
            return None
        with open_hdf5(request.origin, shared=True) as root:
            if "X" in root and getattr(root.get("obs"), "dtype", None) is not None:
                return _OLD_ANNDATA if root["obs"].dtype.names else None
            groups = (name for name in _NODES if name in root)
            is_theirs = "_NCProperties" not in root.attrs
            return next((_NODES[name] for name in groups if is_theirs), None)
    marks = (known for mark, known in _MARKS.items() if re.match(mark, request.head, re.DOTALL))
    return next(marks, None)


def is_unread(request: Request) -> bool:
    return request.start is not None and _known_as(request) is not None


def refusal(request: Request) -> DataError:
    what, remedy = _known_as(request) or ("", "")
    return DataError(f"{request.origin} is {what}, which is not read. {remedy}")
