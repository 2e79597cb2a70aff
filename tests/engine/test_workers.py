"""Workers that are absent, or that see another machine than the client does."""

import os
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import hdcov_dask as hd
from hdcov_dask.data.arrays import InMemory
from hdcov_dask.data.reader import Reader
from hdcov_dask.errors import ClusterError
from hdcov_dask.sweeps.features.staging import StagingSweep
from tests import servers

X = np.random.default_rng(0).standard_normal((12, 30))


def test_workers_in_another_directory(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("a.zarr", data=X, chunks=(2, 5), shards=(4, 5))
    stored, lazy = zarr.open("a.zarr", mode="r"), da.from_zarr(zarr.open("a.zarr", mode="r"))
    zarr.create_array("elsewhere/a.zarr", data=X + 1, chunks=(2, 5), shards=(4, 5))
    client.run(os.chdir, tmp_path / "elsewhere")
    np.testing.assert_allclose(hd.gram(stored, client=client).matrix, hd.gram(X).matrix)
    with pytest.raises(ClusterError, match=r"worker .* reads other values"):
        hd.gram(lazy, client=client)


def test_workers_without_credentials(client, bucket):
    url, options = f"{bucket[0]}/a.zarr", {"endpoint_url": bucket[1]["endpoint_url"]}
    data = hd.convert(X, url, storage_options=options)
    client.run(lambda: [os.environ.pop(f"AWS_{k}") for k in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")])
    with pytest.raises(ClusterError, match=r"worker .* no credentials"):
        hd.gram(data, client=client)


def test_workers_with_another_version_or_none(client):
    client.run(lambda: setattr(__import__("hdcov_dask"), "__version__", "0.0"))
    with pytest.raises(ClusterError, match=r"has hdcov-dask 0\.0"):
        hd.gram(X, client=client)
    client.run(lambda: sys.modules.update(hdcov_dask=None))
    with pytest.raises(ClusterError, match="cannot import hdcov-dask"):
        hd.gram(X, client=client)


def test_an_adaptive_cluster_without_workers():
    with servers.cluster(0, processes=False, protocol="tcp://") as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms")
        np.testing.assert_allclose(hd.gram(X, client=client).matrix, hd.gram(X).matrix)


def test_what_was_not_staged_here_is_read_in_place(tmp_path):
    reader = Reader(InMemory(X), range(2, 12), np.arange(0, 30, 2))
    elsewhere, here = (
        StagingSweep(reader, 5, 15, folder) for folder in (tmp_path / "no", tmp_path)
    )
    here.compute(0, 0), elsewhere.compute(0, 1)
    for sweep in (here, elsewhere):
        assert sweep.staged(reader).read(slice(0, 10), slice(0, 15)).tolist() == X[2:, ::2].tolist()
