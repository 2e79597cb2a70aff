"""Arrays with named axes: xarray objects, NetCDF files and xarray's Zarr groups."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hdcov_dask.data.arrays import DaskArray, InMemory, LazyVariable
from hdcov_dask.data.labels import sample_table
from hdcov_dask.data.matrix import Data
from hdcov_dask.data.names import Axis, FeatureNames, as_text, names_ids
from hdcov_dask.data.source import Matrix, Source, check_matrix
from hdcov_dask.errors import DataError, require
from hdcov_dask.formats.arrays import axes
from hdcov_dask.formats.arrays.packed import cf_attributes, decoded
from hdcov_dask.formats.arrays.zarr_array import ZarrArray
from hdcov_dask.formats.reading import Reading
from hdcov_dask.storage.location import Location

_AS_IT_IS = Reading()


def from_source(source: Source, origin: object, reading: Reading = _AS_IT_IS) -> Data:
    """An array whose axes have no names."""
    check_matrix(source.shape, source.dtype, str(origin))
    dims = axes.unnamed(len(source.shape))
    axis = axes.require_sample_axis(dims, reading, origin)
    return _assemble(source, dims, axis, {}, {}, origin, axes.axis_notes(dims, axis, reading))


def _assemble(
    source: Source,
    dims: list[str],
    axis: int,
    columns: dict[str, np.ndarray],
    coordinates: dict[str, Source],
    origin: object,
    notes: list[str],
) -> Data:
    n = source.shape[axis]
    for name, values in columns.items():
        if len(values) != n:
            raise DataError(
                f"In {origin}, {name!r} has {len(values):,} values for {n:,} samples. "
                "An append may have stopped half-way."
            )
    text = {name: _text_or_numbers(values) for name, values in columns.items()}
    id_name = dims[axis] if dims[axis] in text else next(filter(names_ids, text), None)
    ids: Any = n if id_name is None else text[id_name]
    # Numbers and times along the axis may be a response as well as ids.
    if id_name is not None and columns[id_name].dtype.kind not in "fiuM":
        del text[id_name]
    features = [
        Axis(dim, size, coordinates.get(dim))
        for at, (dim, size) in enumerate(zip(dims, source.shape, strict=True))
        if at != axis
    ]
    for feature in features:
        if feature.labels is not None and feature.labels.shape != (feature.size,):
            raise DataError(f"In {origin}, the labels of {feature.name!r} do not match its length.")
    matrix = source if (axis, len(dims)) == (0, 2) else Matrix(source, axis)
    samples = sample_table(ids, text, id_name or "sample")
    return Data.over(matrix, samples, FeatureNames(tuple(features)), origin, notes)


def _text_or_numbers(values: Any) -> Any:
    if values.dtype.kind not in "SUTO":
        return values
    values = np.asarray(values, object)
    text = np.array(as_text(values), object)
    text[pd.isna(values)] = None
    return text


def from_xarray(
    given: xr.Dataset | xr.DataArray,
    reading: Reading,
    location: Location | None = None,
) -> Data:
    origin = location or f"an xarray {type(given).__name__}"
    if isinstance(given, xr.Dataset):
        ranks = {str(k): v.ndim for k, v in given.data_vars.items() if v.dtype.kind in "biuf"}
        array, others = (
            given[axes.choose_variable(ranks, reading.variable, origin)],
            given.variables,
        )
    else:
        if reading.variable not in (None, given.name):
            raise DataError(f"variable={reading.variable!r} is not the name of this DataArray.")
        array, others = given, given.coords.variables
    check_matrix(array.shape, array.dtype, str(origin))
    dims = [str(dim) for dim in array.dims]
    if location is not None:
        axis = axes.require_sample_axis(dims, reading, origin)
    else:
        axis = axes.sample_axis(dims, reading) or 0
    columns = {str(k): v.values for k, v in others.items() if v.dims == (array.dims[axis],)}
    coordinates: dict[str, Source] = {
        str(dim): InMemory(others[dim].values) for dim in array.dims if dim in others
    }
    source: Source
    if array.chunks is not None:
        source = DaskArray(array.data)
    elif location is not None or "source" in array.encoding or "chunks" in array.encoding:
        source = LazyVariable(array.variable, array.name, location)
    else:
        source = InMemory(array.values)
    # Attributes are left only if the caller opened the file without decoding it.
    source = decoded(source, dict(array.attrs))
    notes = axes.axis_notes(dims, axis, reading)
    return _assemble(source, dims, axis, columns, coordinates, origin, notes)


def open_netcdf(location: Location, classic: bool, reading: Reading) -> Data:
    if not classic:
        require("h5netcdf", "formats", "Reading NetCDF files")
    dataset = xr.open_dataset(
        location.url if location.is_local else location.open(),
        engine="scipy" if classic else "h5netcdf",
        cache=False,
        decode_timedelta=False,
        backend_kwargs={} if classic else {"phony_dims": "sort"},
    )
    # xarray opens a path again on the next read, but not a remote file.
    with dataset if location.is_local else nullcontext():
        return from_xarray(dataset, reading, location)


def dimensions(array: Any) -> list[str]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    plain = axes.unnamed(array.ndim)
    return [name or other for name, other in zip(names or plain, plain, strict=True)]


def read_column(array: Any) -> np.ndarray:
    """A one-dimensional Zarr array, with its fill values and times decoded."""
    values = np.asarray(array[:])
    if values.dtype.kind not in "iuf":
        return values
    attributes = cf_attributes(array)
    attributes.pop("coordinates", None)
    packed = xr.Dataset({"column": ("sample", values, attributes)})
    return xr.decode_cf(packed, decode_timedelta=False)["column"].values


def from_group(arrays: dict[str, Any], reading: Reading, origin: object) -> Data:
    auxiliary = " ".join(str(array.attrs.get("coordinates", "")) for array in arrays.values())
    ranks = {
        name: array.ndim
        for name, array in arrays.items()
        if array.dtype.kind in "biuf" and name not in auxiliary.split()
    }
    name = axes.choose_variable(ranks, reading.variable, origin)
    return replace(from_zarr(arrays[name], arrays, reading, origin), origin=f"{origin} ({name})")


def from_zarr(array: Any, neighbours: dict[str, Any], reading: Reading, origin: object) -> Data:
    """A Zarr array, labelled by the one-dimensional arrays beside it."""
    check_matrix(array.shape, array.dtype, str(origin))
    dims = dimensions(array)
    axis = axes.require_sample_axis(dims, reading, origin)
    notes = axes.axis_notes(dims, axis, reading)
    vectors = {name: other for name, other in sorted(neighbours.items()) if other.ndim == 1}
    if dims == axes.unnamed(array.ndim) and not array.attrs.get("_ARRAY_DIMENSIONS"):
        along = [name for name, other in vectors.items() if other.shape[0] == array.shape[axis]]
    else:
        along = [name for name, other in vectors.items() if dimensions(other) == [dims[axis]]]
    columns = {name: read_column(vectors[name]) for name in along}
    coordinates: dict[str, Source] = {
        dim: ZarrArray(vectors[dim]) for dim in dims if dim in vectors
    }
    attributes = cf_attributes(array)
    fill = array.fill_value
    if fill and fill == fill and not {"_FillValue", "missing_value"} & set(attributes):
        notes.append(f"Values equal to the array's fill value, {fill}, were read as numbers.")
    source = decoded(ZarrArray(array), attributes)
    return _assemble(source, dims, axis, columns, coordinates, origin, notes)
