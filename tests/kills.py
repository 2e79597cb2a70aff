"""Simulate a kill: from the k-th write on, nothing more reaches the storage."""

import itertools
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from zarr.storage import FsspecStore, LocalStore

from hdcov_dask.storage import locks
from hdcov_dask.storage.location import Location

WRITES = [(Location, "write"), (Location, "remove"), (Location, "remove_files")]
WRITES += [(store, name) for store in (LocalStore, FsspecStore) for name in ("set", "delete")]


class Killed(BaseException):
    pass


@contextmanager
def killed_at(k):
    """Yields a list that holds something afterwards if the kill came."""
    counter, came = itertools.count(), []

    def check():
        if came or next(counter) >= k:
            came.append(True)
            raise Killed

    def guard(write, is_async):
        async def later(*arguments, **keywords):
            check()
            return await write(*arguments, **keywords)

        def now(*arguments, **keywords):
            check()
            return write(*arguments, **keywords)

        return later if is_async else now

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in WRITES:
            patch.setattr(owner, name, guard(getattr(owner, name), owner is not Location))
        # The lease that is left behind names a process that does not exist.
        patch.setattr(locks, "os", SimpleNamespace(getpid=lambda: 2**22 + 1))
        patch.setattr(locks, "LEASE", float("inf"))
        patch.setattr(locks._Lease, "_keep_alive", lambda self: None)
        try:
            yield came
        except Killed:
            assert came


def every_write(attempt, step=1):
    """Call ``attempt(k)``, which says whether it was killed, until one runs to its end."""
    return next(k for k in itertools.count(0, step) if not attempt(k))
