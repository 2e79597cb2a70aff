import json

import pytest

from hdcov_dask.errors import Busy
from hdcov_dask.storage import locks
from hdcov_dask.storage.location import Location


def test_a_live_lease_refuses_and_a_silent_one_is_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT", 0.1)
    monkeypatch.setattr(locks, "LEASE", float("inf"))
    folder = Location.of(*bucket)
    with locks.locked(folder, "it") as check:
        with pytest.raises(Busy), locks.locked(folder, "it"):
            pass
        (folder / "7").write(json.dumps({"held": True, "machine": "elsewhere", "pid": 1}).encode())
        with pytest.raises(Busy, match="ran out"):
            check()
    monkeypatch.setattr(locks, "LEASE", 0)
    with locks.locked(folder, "it"):
        assert {name.partition(".")[0] for name in folder.files()} == {"8"}
