"""A real S3 server on loopback, behind a proxy that is slow or refuses."""

import json
import traceback

import numpy as np
import pytest
import s3fs
import zarr

import hdcov_dask as hd
from hdcov_dask.storage.location import Location
from tests.servers import KEY, SECRET, Proxy, s3_options

X = np.random.default_rng(0).standard_normal((16, 1200))
GROUPS = np.arange(16) % 2


@pytest.fixture
def stored(bucket):
    url, options = bucket
    zarr.create_array(f"{url}/x.zarr", data=X, chunks=(8, 100), storage_options=options)
    return f"{url}/x.zarr"


def through(proxy, url):
    options = s3_options(proxy.endpoint) | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    return hd.open_data(url, storage_options=options)


def test_workers_overlap_and_retry_their_reads(stored, s3_server, client, monkeypatch):
    # The lone reads that check a worker would wait for a crowd.
    monkeypatch.setattr("hdcov_dask.engine.backends.Cluster.witness", lambda *_: None)
    with Proxy(s3_server) as calm:
        expected = hd.gram(through(calm, stored), client=client).matrix
    np.testing.assert_allclose(expected, hd.gram(X).matrix)
    seen = set()

    def throttle(path, count):
        first = "/c/" in path and path not in seen
        seen.add(path)
        return 503 if first else None

    with Proxy(s3_server, status=throttle, crowd=5) as rough:
        np.testing.assert_array_equal(
            hd.gram(through(rough, stored), client=client).matrix, expected
        )
    assert rough.refused == 24
    assert rough.crowded.is_set()


@pytest.mark.parametrize(
    ("status", "message"), [(403, "denied"), (404, "missing"), (503, "Cannot read")]
)
def test_a_failed_read_never_passes_for_an_absent_chunk(
    stored, s3_server, monkeypatch, status, message
):
    monkeypatch.setattr("hdcov_dask.storage.retries.RETRY_DELAYS", (0.01,))
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    refuse = lambda path, count: status if path.endswith("c/1/7") else None
    with Proxy(s3_server, status=refuse) as proxy, pytest.raises(hd.DataError, match=message):
        hd.gram(through(proxy, stored))


def test_missing_buckets_and_stores_are_told_apart(bucket):
    url, options = bucket
    with pytest.raises(hd.DataError, match="bucket 'nowhere' does not exist"):
        hd.open_data("s3://nowhere/x.zarr", storage_options=options)
    with pytest.raises(hd.DataError, match="no file or store"):
        hd.open_data(f"{url}/x.zarr", storage_options=options)


def test_other_fsspec_urls():
    hd.convert(X, "memory://folder/x.zarr")
    np.testing.assert_array_equal(hd.open_data("memory://folder/x.zarr").to_numpy(), X)


@pytest.mark.parametrize("in_url", [False, True])
def test_secrets_appear_nowhere(bucket, tmp_path, in_url):
    root, options = bucket
    login = root.replace("://", f"://{KEY}:{SECRET}@")
    url = login if in_url else root
    given = {"endpoint_url": options["endpoint_url"]} if in_url else options
    data = hd.convert(X, f"{url}/x.zarr", storage_options=given)
    result = hd.homogeneity_test(data, GROUPS, checkpoint=f"{url}/saved")
    gram = hd.gram(data, f"{url}/state")
    hd.write_report(result, f"{url}/report.html", storage_options=given)
    (tmp_path / "a.toml").write_text(
        f'data = {{path = "{login}/x.zarr", endpoint = "{options["endpoint_url"]}"}}\n'
        f'output.folder = "{url}/out"\ntests = [{{test = "identity"}}]'
    )
    shown = [repr(item) for item in (data, result, gram, hd.run_analysis(tmp_path / "a.toml"))]
    shown += [data._repr_html_(), json.dumps(result.to_dict())]
    for failing in (
        lambda: hd.open_data(f"{url}/absent", storage_options=given),
        lambda: hd.convert(X, f"{url}/x.zarr", storage_options=given),
    ):
        with pytest.raises(hd.DataError) as error:
            failing()
        shown += traceback.format_exception(error.value)
    stored = Location.of(root, options)
    shown += [(stored / name).read().decode("latin-1") for name in stored.files()]
    assert len(shown) > 20
    assert not [text for text in shown if SECRET in text or KEY in text]


def test_secrets_in_a_query_or_login_are_scrubbed():
    location = Location.of(
        "https://me:hunter22@127.0.0.1:9/x.zarr?sig=abcdef", {"headers": {"x": "token99"}}
    )
    assert str(location / "c") == "https://127.0.0.1:9/x.zarr/c"
    assert location.scrub("hunter22 abcdef token99") == "*** *** ***"
