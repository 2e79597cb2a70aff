"""What a test has spent of its α, under its present name or an earlier one."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from hdcov_dask.cohort.ledger import Ledger, Record
from hdcov_dask.cohort.specification import Test
from hdcov_dask.data.labels import fold


class Account:
    """A test answers for its own looks, and for those of any test that it has replaced.

    It has replaced one that is no longer ``listed`` in the file, if they ask the same question or
    come from one entry.
    """

    def __init__(self, ledger: Ledger, test: Test, listed: Collection[str]) -> None:
        self.test = test
        entries = ledger.entries()
        others = [e for e in entries if e["test"] != test.name and self._inherits(e, listed)]
        # A test's own looks come first, and so decide the threshold of a key.
        self.entries = [entry for entry in entries if entry["test"] == test.name] + others

    def _inherits(self, entry: Record, listed: Collection[str]) -> bool:
        test, arguments = self.test, entry["arguments"]
        same_method = arguments.get("method") == test.arguments.get("method")
        same_entry = entry["test"] in (test.stem, f"{test.stem} ({arguments.get('method')})")
        if entry["test"] in listed:
            # A name passes from one method to another when the entry's list changes.
            return same_entry and same_method
        mine = test.arguments | {"test": test.hypothesis.name}
        return same_entry or self._question(arguments) == self._question(mine)

    def _question(self, arguments: dict[str, Any]) -> list[Any]:
        return [
            fold(arguments.get(key))
            for key in ("test", "groups", "response", "compare", "bandwidth")
        ]

    @property
    def spent(self) -> float:
        looks: dict[str, dict[int, float]] = {}
        for entry in self.entries:
            looks.setdefault(entry["test"], {})[entry["look"]] = entry["threshold"]
        sums = [sum(thresholds.values()) for thresholds in looks.values()]
        return max([0.0, *sums, *(entry.get("spent", 0.0) for entry in self.entries)])

    @property
    def next_number(self) -> int:
        return max((entry["look"] for entry in self.entries), default=0) + 1

    def look_at(self, key: str) -> Record | None:
        return next((entry for entry in self.entries if entry["key"] == key), None)
