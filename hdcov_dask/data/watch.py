"""Labels are read when data are opened, and values later. This notices a replacement between."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hdcov_dask.errors import DataError
from hdcov_dask.storage.location import Location


@dataclass(frozen=True, eq=False)
class Watch:
    """``mark`` is quick to read, and was ``seen`` at the opening.

    If it has changed, ``reopen`` gives the data anew, or None if they are not the same samples.
    """

    location: Location
    mark: Callable[[Location], object]
    seen: object
    reopen: Callable[[], Any] | None = None

    def renewed(self) -> Any:
        """None if nothing has changed."""
        with self.location.explaining():
            if self.mark(self.location) == self.seen:
                return None
        fresh = self.reopen and self.reopen()
        if fresh is None:
            raise DataError(
                f"{self.location} has been replaced since it was opened, so its labels may no "
                "longer fit its values. Open it again."
            )
        return fresh

    def check_steady(self, n_samples: int) -> None:
        """After a sweep. Samples that were added meanwhile do no harm."""
        fresh = self.renewed()
        if fresh is not None and fresh.source.shape[0] == n_samples:
            raise DataError(f"{self.location} changed while it was being read. Run this again.")
