"""One writer at a time, by a lock that a killed writer cannot leave held."""

from __future__ import annotations

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import locket
import psutil

from hdcov_dask.errors import Busy
from hdcov_dask.storage.location import Location

# A holder renews its lease this often, and one that stays silent this long has lost it.
HEARTBEAT, LEASE = 2.0, 30.0


@contextmanager
def locked(folder: Location, what: str) -> Iterator[Callable[[], None]]:
    """Hold the lock in ``folder``, or raise `Busy`. Call what it yields before each write."""
    busy = Busy(f"Another process is writing to {what}. Try again when it has finished.")
    if folder.is_local:
        Path(folder.url).mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(str(Path(folder.url, "lock").resolve()), timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise busy from None
        try:
            yield lambda: None
        finally:
            lock.release()
        return
    lease = _Lease(folder, busy)
    lease.acquire()
    try:
        yield lease.check
    finally:
        lease.release()


def _machine() -> str:
    """Where process ids mean the same."""
    namespace = Path("/proc/self/ns/pid")
    space = namespace.stat().st_ino if namespace.exists() else 0
    return f"{socket.gethostname()}:{psutil.boot_time():.0f}:{space}"


class _Lease:
    """For object stores: numbered files, each created only if absent. The highest holds the lock.

    A newcomer watches that file rather than trust anyone's clock: if it changes, the holder lives.
    """

    def __init__(self, folder: Location, busy: Busy) -> None:
        self.folder, self.busy = folder, busy
        self.stopped = threading.Event()
        self.keeper = threading.Thread(target=self._keep_alive, daemon=True)

    def _numbers(self) -> list[int]:
        return sorted(int(name) for name in self.folder.files() if name.isdigit())

    def _write(self, *, held: bool = True, exclusive: bool = False) -> None:
        began = time.monotonic()
        mark = {"held": held, "machine": _machine(), "pid": os.getpid(), "beat": uuid.uuid4().hex}
        (self.folder / str(self.number)).write(json.dumps(mark).encode(), exclusive=exclusive)
        self.renewed = began

    def acquire(self) -> None:
        earlier = self._numbers()
        if earlier:
            self._outlast(self.folder / str(earlier[-1]))
        self.number = max(earlier, default=0) + 1
        try:
            self._write(exclusive=True)
        except FileExistsError:
            raise self.busy from None
        if self._numbers()[-1] != self.number:
            raise self.busy
        self.keeper.start()
        for number in earlier:
            with suppress(OSError):
                (self.folder / str(number)).remove()

    def _outlast(self, file: Location) -> None:
        """Return once the last holder is known to be gone."""
        first, deadline = file.read(), time.monotonic() + LEASE
        mark = json.loads(first or "{}")
        if not mark.get("held"):
            return
        if mark["machine"] == _machine() and not psutil.pid_exists(mark["pid"]):
            return
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT / 2)
            if (latest := file.read()) != first:
                if json.loads(latest or "{}").get("held"):
                    raise self.busy
                return

    def _keep_alive(self) -> None:
        while not self.stopped.wait(HEARTBEAT) and self._is_fresh():
            with suppress(Exception):  # `check` reports a lease that could not be renewed
                self._write()

    def _is_fresh(self) -> bool:
        return time.monotonic() - self.renewed < LEASE / 2

    def check(self) -> None:
        if not self._is_fresh() or self._numbers()[-1] != self.number:
            raise Busy(f"The lock at {self.folder} ran out during a stall. Run the command again.")

    def release(self) -> None:
        self.stopped.set()
        self.keeper.join()
        with suppress(Exception):  # the lease then simply runs out
            self._write(held=False)
