"""The rows of an xlsx worksheet, as records of text."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterator
from typing import IO

from hdcov_dask import limits
from hdcov_dask.data.labels import match_name
from hdcov_dask.errors import DataError, listing, require, shorten
from hdcov_dask.formats.tables.lines import check_expansion
from hdcov_dask.formats.tables.records import Record


def is_workbook(file: IO[bytes]) -> bool:
    """Of a zip archive."""
    names = zipfile.ZipFile(file).namelist()
    file.seek(0)
    return "xl/workbook.xml" in names


def read_worksheet(
    file: IO[bytes], wanted: str | None, origin: object, notes: list[str]
) -> Iterator[Record]:
    openpyxl = require("openpyxl", "formats", "Reading xlsx files")
    members = zipfile.ZipFile(file).infolist()
    size = sum(member.file_size for member in members)
    check_expansion(size, sum(member.compress_size for member in members), origin)
    if size > limits.MAX_WORKBOOK:
        raise DataError(
            f"{origin} expands past the limit of {limits.MAX_WORKBOOK:,} bytes. Save it as CSV."
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    title = titles[0] if wanted is None else match_name(wanted, titles)
    if title is None:
        raise DataError(f"{origin} has no worksheet {shorten(wanted)}, only {listing(titles)}.")
    if wanted is None and len(titles) > 1:
        notes.append(f"Of the worksheets {listing(titles)} in {origin}, the first was read.")
    sheet = book[title]
    # Some writers state a wrong extent, which would cut the table short.
    sheet.reset_dimensions()
    width = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if value is None else str(value) for value in row]
        width = max(width, len(cells))
        record = Record(number, cells + [""] * (width - len(cells)))
        if not record.is_blank():
            yield record
