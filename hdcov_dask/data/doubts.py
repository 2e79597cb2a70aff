"""What a reader found suspect, or left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

# A feature that may be none, a value that may be a code, and library sizes that differ.
KINDS = FEATURE, CODE, DEPTHS = "feature", "code", "depths"


class LeftOut(str):
    """A note on what was not taken as data. ``inspect`` lists these apart."""


@dataclass(frozen=True)
class Doubt:
    """It is raised by a test, not at the opening, since its features may yet be set aside.

    ``columns`` are those of the source; none stands for all.
    """

    kind: str
    message: str
    columns: tuple[int, ...] = ()

    @property
    def refuses(self) -> bool:
        return self.kind != DEPTHS

    def among(self, selected: range | np.ndarray) -> Doubt | None:
        """With its columns counted within a selection, if any is there."""
        if isinstance(selected, range):
            left = [at - selected.start for at in self.columns if at in selected]
        else:
            left = np.flatnonzero(np.isin(selected, self.columns)).tolist()
        return replace(self, columns=tuple(left)) if left or not self.columns else None
