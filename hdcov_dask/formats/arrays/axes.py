"""Telling the sample axis of a labelled array from its feature axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hdcov_dask.data.labels import match_name
from hdcov_dask.data.names import names_features, names_ids
from hdcov_dask.errors import DataError, listing, shorten, suggestion
from hdcov_dask.formats.reading import Reading

_SAMPLES = {"obs", "observation", "observations", "row", "rows", "replicate", "member", "n"}
_FEATURES = {
    *("var", "vars", "variable", "variables", "col", "cols", "column", "columns", "p"),
    *("lat", "lon", "latitude", "longitude", "level", "position", "locus", "marker"),
    *("wavelength", "frequency", "band", "channel", "pixel", "voxel", "mz"),
}


def sample_axis(dims: Sequence[str], reading: Reading) -> int | None:
    """The axis that is asked for or that the names imply, or None if they leave it open."""
    if reading.sample_dim is None:
        return 1 if reading.transpose else _implied(dims)
    wanted = reading.sample_dim
    if isinstance(wanted, str) and (found := match_name(wanted, dims)) is not None:
        axis = list(dims).index(found)
    elif str(wanted) in map(str, range(len(dims))):
        axis = int(wanted)
    else:
        raise DataError(f"No dimension {shorten(wanted)}. The dimensions are {listing(dims)}.")
    if reading.transpose is not None and reading.transpose == (axis == 0):
        raise DataError(f"transpose={reading.transpose} contradicts sample_dim={wanted!r}.")
    return axis


def _implied(dims: Sequence[str]) -> int | None:
    if list(dims) == unnamed(len(dims)):
        return 0
    others = [
        axis
        for axis, dim in enumerate(dims)
        if not names_features(dim) and dim.lower() not in _FEATURES
    ]
    named = [axis for axis in others if names_ids(dims[axis]) or dims[axis].lower() in _SAMPLES]
    return next((axes[0] for axes in (named, others) if len(axes) == 1), None)


def require_sample_axis(dims: Sequence[str], reading: Reading, origin: object) -> int:
    axis = sample_axis(dims, reading)
    if axis is None:
        raise DataError(
            f"Which dimension of {origin} holds the samples: {listing(dims)}? "
            "Name it with sample_dim= (--sample-dim)."
        )
    return axis


def unnamed(rank: int) -> list[str]:
    return [f"dim_{axis}" for axis in range(rank)]


def axis_notes(dims: Sequence[str], axis: int, reading: Reading) -> list[str]:
    asked = reading.sample_dim is not None or reading.transpose
    if len(dims) == 2 and (asked or axis == 0 == _implied(dims)):
        return []
    features = " × ".join(dim for at, dim in enumerate(dims) if at != axis)
    return [f"Samples were taken along {dims[axis]!r}, and features along {features}."]


def choose_variable(ranks: Mapping[str, int], wanted: str | None, origin: object) -> str:
    """The variable to test, from each variable's number of dimensions."""
    matrices = [name for name, rank in ranks.items() if rank >= 2]
    if wanted is not None:
        if found := match_name(wanted, ranks):
            return found
        raise DataError(
            f"{origin} has no variable {shorten(wanted)}. It has {listing(matrices) or 'none'}."
            + suggestion(wanted, ranks)
        )
    matrices = [name for name in matrices if not name.endswith(("_bnds", "_bounds"))]
    if not matrices:
        raise DataError(
            f"{origin} has no numeric array with two or more dimensions. "
            "If it is in a subgroup, give its path as variable= (--variable)."
        )
    if len(matrices) > 1:
        raise DataError(
            f"{origin} has several matrices: {listing(sorted(matrices))}. "
            "Pick one with variable= (--variable)."
        )
    return matrices[0]
