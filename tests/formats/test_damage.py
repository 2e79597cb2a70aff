"""Damage is an error or a note, and each format's codes for missing are followed."""

import os

import dask.array as da
import h5py
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

import hdcov_dask as hd

X = np.random.default_rng(0).integers(0, 9, (12, 6))
GROUPS = np.arange(12) % 2


@pytest.mark.parametrize("lost", ["g/c/1", "v/c/1/0"])
@pytest.mark.parametrize(
    "opener",
    [
        str,
        lambda path: xr.open_zarr(path, consolidated=False),
        lambda path: xr.open_zarr(path, consolidated=False, chunks=None),
    ],
)
def test_a_lost_chunk_gets_a_note_however_the_store_was_opened(tmp_path, lost, opener):
    dataset = xr.Dataset({"v": (("sample", "gene"), X)}, {"g": ("sample", GROUPS)})
    dataset.to_zarr(
        tmp_path, encoding={"g": {"chunks": (4,)}, "v": {"chunks": (6, 6)}}, consolidated=False
    )
    assert "absent" not in str(hd.gram(opener(tmp_path)).notes)
    (tmp_path / lost).unlink()
    assert "absent" in str(hd.gram(opener(tmp_path)).notes)


def test_so_does_one_behind_a_dask_array_or_in_memory():
    chunks = {}
    array = zarr.create_array(chunks, data=X, chunks=(6, 6))
    del chunks["c/1/0"]
    assert all("absent" in str(hd.gram(one).notes) for one in (array, da.from_zarr(array) + 1))


@pytest.mark.parametrize("filters", [None, [numcodecs.Delta("u1")]])
def test_a_cut_blosc_chunk(tmp_path, rng, filters):
    values = rng.integers(0, 256, (12, 900)).astype("u1")
    zarr.create_array(
        tmp_path, data=values, zarr_format=2, filters=filters, compressors=numcodecs.Blosc()
    )
    os.truncate(tmp_path / "0.0", 5000)
    with pytest.raises(hd.DataError, match="damaged"):
        hd.open_data(tmp_path).to_numpy()


def h5ad(path, indptr=lambda starts: starts):
    matrix = sparse.csr_matrix(X)
    with h5py.File(path, "w") as root:
        root.attrs["encoding-type"] = "anndata"
        root.create_group("X").attrs.update({"encoding-type": "csr_matrix", "shape": X.shape})
        root["X"].update(data=matrix.data, indices=matrix.indices, indptr=indptr(matrix.indptr))
        root["layers/raw"], root["raw/X"] = X + 1, X + 2
        for name, size in {"obs": 12, "var": 6, "raw/var": 6}.items():
            root.create_group(name).attrs.update({"_index": "_index", "column-order": []})
            root[f"{name}/_index"] = np.array([f"n{i}" for i in range(size)], "S")
    return path


@pytest.mark.parametrize(
    "indptr",
    [lambda s: np.minimum(s, s[11]), lambda s: s[:-1], lambda s: s[[0, 2, 1, *range(3, 13)]]],
)
def test_a_sparse_matrix_whose_pointers_do_not_fit(tmp_path, indptr):
    with pytest.raises(hd.DataError, match="indptr"):
        hd.open_data(h5ad(tmp_path / "a", indptr))


def test_a_layer_called_raw(tmp_path):
    for variable, offset in {"X": 0, "raw": 1, "layers/raw": 1, "raw/X": 2}.items():
        data = hd.open_data(h5ad(tmp_path / "a"), variable)
        assert data.to_numpy().tolist() == (X + offset).tolist()
        assert bool(data.notes) == (variable == "raw")


@pytest.mark.parametrize("stored", [False, True])
def test_vcf_fields(tmp_path, stored):
    calls, depth = np.stack([X.T % 2, X.T // 5], 2).astype("i1"), X.T.astype("i1")
    calls[0, 0, 1], depth[0, 0], depth[1, 0] = -1, -1, -2
    dims = ("variants", "samples", "ploidy")
    given = xr.Dataset({"call_genotype": (dims, calls), "call_DP": (dims[:2], depth)})
    if stored:
        given.to_zarr(tmp_path, zarr_format=2, consolidated=False)
    for name, values, missing in [("call_genotype", X % 2 + X // 5, 1), ("call_DP", X, 2)]:
        expected = values.astype(float)
        expected[0, :missing] = np.nan
        np.testing.assert_equal(
            hd.open_data(tmp_path if stored else given, name).to_numpy(), expected
        )


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"missing_value": 1e20}, X),
        ({"missing_value": [0.5, 65_536, 3]}, np.where(X == 3, np.nan, X)),
        ({"valid_range": [1, 7]}, np.where((X < 1) | (X > 7), np.nan, X)),
        ({"valid_max": 7, "scale_factor": -0.5}, np.where(X > 7, np.nan, X * -0.5)),
        ({"valid_range": [0.0, 70.0], "scale_factor": 10.0}, np.where(X > 7, np.nan, X * 10)),
    ],
)
def test_cf_attributes(tmp_path, attributes, expected):
    zarr.create_array(tmp_path, data=X.astype("i2"), attributes=attributes)
    np.testing.assert_equal(hd.open_data(tmp_path).to_numpy(), expected)


@pytest.mark.parametrize("writer", ["to_zarr", "to_netcdf"])
def test_times_are_decoded_where_they_can_be(tmp_path, writer):
    age = ("sample", np.arange(12), {"units": "days since diagnosis"})
    days = pd.date_range("2021-06-01", periods=6)
    dataset = xr.Dataset({"v": (("sample", "time"), X)}, {"age": age, "time": days})
    getattr(dataset, writer)(tmp_path / "a")
    data = hd.open_data(tmp_path / "a")
    assert data.samples["age"].tolist() == list(range(12))
    assert pd.to_datetime(data.feature_names()).tolist() == days.tolist()


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_dask_array_of_sparse_blocks(kind):
    lazy = da.from_array(X, chunks=(5, 4)).map_blocks(kind, meta=kind((0, 0)))
    assert hd.open_data(lazy).select(samples=slice(2, 9)).to_numpy().tolist() == X[2:9].tolist()


def test_a_row_is_kept_or_named(tmp_path):
    (tmp_path / "t").write_text("id,a,b,c\nx,1,2,3\n!y,4,5,6\nheat shock protein,,,\nz,7,8,9\n")
    data = hd.open_data(tmp_path / "t")
    assert data.samples.index.tolist() == ["x", "!y", "z"]
    assert "line 4, 'heat shock protein'" in str(data.notes)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((10**9, 4), (10**6, 4)), ((9, 10**9), (1, 1)), ((9, 9), (10**6, 10**6))]
)
def test_metadata_past_the_limits(tmp_path, shape, chunks):
    zarr.create_array(tmp_path, shape=shape, chunks=chunks, dtype="f8")
    with pytest.raises(hd.DataError, match="limit"):
        hd.open_data(tmp_path)


def test_a_packed_vcf_field(tmp_path):
    dims, values = ("variants", "samples"), np.where(X == 3, np.nan, X / 100 - 0.02)
    dataset = xr.Dataset({"call_DS": (dims, values.T)}, attrs={"vcf_zarr_version": "0.4"})
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}
    dataset.to_zarr(tmp_path, encoding={"call_DS": packing})
    np.testing.assert_allclose(hd.open_data(tmp_path, "call_DS").to_numpy(), values, atol=1e-12)


def test_a_netcdf_file_can_be_used_twice(tmp_path):
    xr.Dataset({"v": (("sample", "gene"), X)}).to_netcdf(tmp_path / "a", engine="h5netcdf")
    first = hd.open_data(tmp_path / "a")
    assert first.to_numpy().tolist() == hd.open_data(tmp_path / "a").to_numpy().tolist()
