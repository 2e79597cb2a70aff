"""A cluster that the user asked for by address or by size."""

from __future__ import annotations

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hdcov_dask.engine.budget import parse_memory
from hdcov_dask.errors import DataError, check_integer
from hdcov_dask.limits import MAX_WORKERS
from hdcov_dask.storage.location import Location


@contextmanager
def connect(
    scheduler: str | None = None, workers: int | None = None, worker_memory: str | None = None
) -> Iterator[Any]:
    """A client, or None if neither is given. Local workers are processes of one thread each."""
    if scheduler is not None and workers is not None:
        raise DataError("Give a scheduler's address or a number of workers, not both.")
    if worker_memory is not None and workers is None:
        raise DataError("The workers' memory applies only together with their number.")
    if scheduler is None and workers is None:
        yield None
        return
    from distributed import Client

    if scheduler is not None:
        try:
            client = Client(scheduler, timeout=15)
        except (OSError, ValueError):
            raise DataError(f"No Dask scheduler answers at {Location(scheduler)}.") from None
    else:
        client = Client(
            n_workers=check_integer("workers", workers, 1, MAX_WORKERS),
            threads_per_worker=1,
            memory_limit=parse_memory(worker_memory) if worker_memory else "auto",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    with client:
        if scheduler is None:
            client.run(_ignore_interrupts)
        yield client


def _ignore_interrupts() -> None:
    """A terminal sends Ctrl-C to the workers too, but it is for the client to end them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
