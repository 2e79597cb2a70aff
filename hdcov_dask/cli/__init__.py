"""The `hdcov` command: parsing and printing. Commands import the library only when they run."""

from __future__ import annotations

from hdcov_dask.cli import cohorts, demo, hypotheses, stores  # noqa: F401  (they register themselves)
from hdcov_dask.cli.app import app


def main() -> None:
    app(prog_name="hdcov")
