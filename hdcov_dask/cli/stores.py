"""The commands that write or describe data."""

import json as jsonlib
from typing import Annotated, Any

from typer import Argument

from hdcov_dask.cli.app import command
from hdcov_dask.cli.options import Json, Preparing, Quiet, Reading, Source, flag, progress, text

Input = Annotated[str, Argument(metavar="SOURCE", help="A table, or anything else that is read.")]
Store = Annotated[str, Argument(metavar="STORE", help="The Zarr store: a path or URL.")]


@command("convert counts.csv.gz cohort.zarr --samples sheet.csv")
def convert(
    source: Input,
    store: Store,
    reading: Reading,
    overwrite: Annotated[bool, flag("--overwrite", "Replace an existing store.")] = False,
    dtype: Annotated[str | None, text("The stored type, such as int8.", metavar="TYPE")] = None,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Write a table to a chunked Zarr store."""
    from hdcov_dask.formats.conversion import convert

    settings: dict[str, Any] = {"overwrite": overwrite, "dtype": dtype, "progress": progress(quiet)}
    _describe(convert(source, store, **settings, **reading.keywords()), json)


@command("append cohort.zarr week_12.csv --samples sheet_12.csv")
def append(
    store: Store, source: Input, reading: Reading, json: Json = False, quiet: Quiet = False
) -> None:
    """Add a batch of samples to a store."""
    from hdcov_dask.cohort.appending import append

    _describe(append(store, source, progress=progress(quiet), **reading.keywords()), json)


@command("inspect cohort.zarr")
def inspect(source: Source, preparing: Preparing, reading: Reading, json: Json = False) -> None:
    """Show the shape, type, chunks and labels, and anything suspect."""
    _describe(preparing.open(source, reading), json)


def _describe(data: Any, as_json: bool) -> None:
    from hdcov_dask.formats.inspection import inspect_data, inspection_text
    from hdcov_dask.result import plain

    found = plain(inspect_data(data))
    print(jsonlib.dumps(found) if as_json else inspection_text(found))
