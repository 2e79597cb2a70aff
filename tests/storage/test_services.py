"""Servers that promise less than Amazon's, and sources that other libraries open."""

import bz2
import errno
import json
import lzma
import ntpath
import os
import shutil
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

import hdcov_dask as hd
from hdcov_dask.errors import Busy
from hdcov_dask.storage.location import Location
from hdcov_dask.storage.locks import locked
from tests.servers import GUARD, answering, forward, refusal

X = np.random.default_rng(0).integers(0, 99, (8, 5)).astype(float)
FRAME = pd.DataFrame(X, pd.Index(list("abcdefgh"), name="id")).add_prefix("g")


def test_a_path_is_never_a_pattern(bucket):
    root, options = bucket
    hd.convert(FRAME, f"{root}/run1.zarr", storage_options=options)
    before = Location.of(f"{root}/run1.zarr", options).files()
    hd.convert(FRAME[:3], f"{root}/run[1].zarr", storage_options=options)
    hd.convert(FRAME[:4], f"{root}/run[1].zarr", overwrite=True, storage_options=options)
    grown = hd.append(f"{root}/run[1].zarr", FRAME.assign(arm="a"), storage_options=options)
    assert grown.to_numpy().tolist() == X.tolist()
    assert Location.of(f"{root}/run1.zarr", options).files() == before
    assert not [name for name in Location.of(root, options).files() if "partial" in name]


@pytest.mark.parametrize("server", ["ignores", "rejects", "is terse"])
def test_one_of_two_writers_wins_whatever_the_server_makes_of_conditions(bucket, s3_server, server):
    (root, options), met, done = bucket, threading.Barrier(2), threading.Barrier(2)

    def answer(method, path, headers, body):
        if "if-none-match" in headers:
            met.wait(GUARD)
            if server == "rejects":
                return refusal(501, "NotImplemented")
            if server == "ignores":
                del headers["if-none-match"]
        with turn:
            reply = forward(s3_server, method, path, headers, body)
        return refusal(412, "PreconditionFailed") if reply[0] == 412 else reply

    def contend(_):
        with suppress(Busy), locked(Location.of(root, options | {"endpoint_url": url}), "it"):
            done.wait(GUARD)
            return "held"
        done.wait(GUARD)
        return "busy"

    turn = threading.Lock()
    with (
        pytest.MonkeyPatch.context() as patch,
        answering(answer) as url,
        ThreadPoolExecutor() as pool,
    ):
        patch.setattr("hdcov_dask.storage.locks.HEARTBEAT", 0.4)
        patch.setattr("hdcov_dask.storage.locks._PATIENCE", 25)
        assert sorted(pool.map(contend, range(2))) in (["busy", "held"], ["busy", "busy"])


def test_convert_respects_the_lock(place):
    folder, options = place
    store = Location.of(f"{folder}/s.zarr", options)
    hd.convert(FRAME, store)
    with locked(store / "X/lock", "it"), pytest.raises(Busy):
        hd.convert(FRAME[:2], store, overwrite=True)
    assert hd.open_data(store).shape == X.shape


def test_a_bucket_that_cannot_be_listed(bucket, s3_server):
    root, options = bucket
    Location.of(f"{root}/t.csv", options).write(FRAME.to_csv().encode())
    hd.convert(FRAME, f"{root}/s.zarr", storage_options=options)

    def answer(method, path, headers, body):
        reply = forward(s3_server, method, path, headers, body)
        return refusal(403, "AccessDenied") if reply[0] == 404 or "list-type" in path else reply

    with answering(answer) as url:
        for name in ("t.csv", "s.zarr"):
            data = hd.open_data(f"{root}/{name}", storage_options=options | {"endpoint_url": url})
            np.testing.assert_allclose(hd.gram(data).matrix, hd.gram(X).matrix)


def test_signed_urls_on_a_server_without_ranges(tmp_path):
    hd.convert(FRAME, tmp_path / "s.zarr")
    FRAME.to_csv(tmp_path / "t.csv.gz")

    def answer(method, path, headers, body):
        name, _, query = path.partition("?")
        if query != "sig=secret" or method != "GET":
            return 403, {}, b""
        file = tmp_path / name[1:]
        return (200, {}, file.read_bytes()) if file.is_file() else (404, {}, b"")

    with answering(answer) as url:
        for name in ("t.csv.gz", "s.zarr"):
            options = {"endpoint_url": "http://127.0.0.1:9"}
            data = hd.open_data(f"{url}/{name}?sig=secret", storage_options=options)
            assert data.to_numpy().tolist() == X.tolist()
            assert "secret" not in repr(data)


def test_zipped_stores_references_and_mappers(tmp_path, bucket, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("a.zarr", data=X, chunks=(4, 5), zarr_format=2)
    shutil.make_archive("flat", "zip", "a.zarr")
    shutil.make_archive("nested", "zip", ".", "a.zarr")
    Location.of(f"{bucket[0]}/n.zip", bucket[1]).write(Path("nested.zip").read_bytes())
    references = {file.name: [str(file.resolve())] for file in Path("a.zarr").iterdir()}
    Path("r.json").write_text(json.dumps(references))
    sources = [
        *((one, None) for one in ("flat.zip", "nested.zip", "zip::flat.zip", "reference::r.json")),
        ("zip://a.zarr::nested.zip", None),
        (f"{bucket[0]}/n.zip", bucket[1]),
        (f"zip://a.zarr::{bucket[0]}/n.zip", bucket[1]),
        ("reference://", {"fo": "r.json"}),
        (fsspec.get_mapper("a.zarr"), None),
    ]
    opened = [hd.open_data(source, storage_options=options) for source, options in sources]
    monkeypatch.chdir(tmp_path / "a.zarr")
    for data in opened:
        assert (data.to_numpy().tolist(), data.survey().notes) == (X.tolist(), ()), data


def test_tables_in_any_packing_that_pandas_writes(tmp_path):
    text = FRAME.to_csv().encode()
    (tmp_path / "a").write_bytes(bz2.compress(text))
    (tmp_path / "b").write_bytes(lzma.compress(text))
    with zipfile.ZipFile(tmp_path / "c", "w") as archive:
        archive.writestr("t.csv", text)
    for name in "abc":
        assert hd.open_data(tmp_path / name).to_numpy().tolist() == X.tolist()


def test_a_draft_lies_beside_its_file_on_windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "path", ntpath)
        draft = Location(r"C:\data\cohort.zarr").sibling("partial").url
    assert ntpath.split(draft)[0] == r"C:\data"


def test_a_file_system_without_hard_links(tmp_path, monkeypatch):
    def link(*_):
        raise OSError(errno.EPERM, "no links")

    monkeypatch.setattr(os, "link", link)
    file = Location.of(tmp_path / "record")
    file.write(b"first", exclusive=True)
    with pytest.raises(FileExistsError):
        file.write(b"second", exclusive=True)
    assert file.read() == b"first"
