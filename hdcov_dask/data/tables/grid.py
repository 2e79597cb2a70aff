"""One view of every table format: column names, first rows, and rows in batches."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, Protocol

import numpy as np

from hdcov_dask.data.location import Location
from hdcov_dask.data.tables import numbers
from hdcov_dask.data.tables.lines import read_lines
from hdcov_dask.data.tables.options import TableOptions
from hdcov_dask.data.tables.parquet import ParquetGrid
from hdcov_dask.data.tables.records import Record, find_header, split_lines
from hdcov_dask.data.tables.workbook import read_worksheet
from hdcov_dask.errors import DataError, shorten

_BATCH_CELLS = 2**18


class Grid(Protocol):
    names: list[str]
    head: list[list[str]]
    notes: list[str]
    decimal: str
    # Columns whose stored type says that they are not features.
    typed: set[int]

    def batches(self, aside: list[int]) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        """For some rows at a time: the text of the columns set aside, and the others' numbers."""


@contextmanager
def open_grid(location: Location, options: TableOptions) -> Iterator[Grid]:
    with location.explaining(), location.open() as file:
        start = file.read(4)
        file.seek(0)
        if start == b"\xd0\xcf\x11\xe0":
            raise DataError(
                f"{location} is an old or encrypted Excel file. Save it as xlsx or CSV."
            )
        if start != b"PK\x03\x04" and options.variable is not None:
            raise DataError(f"variable={options.variable!r} does not apply to {location}.")
        if start == b"PAR1":
            yield ParquetGrid(file, location)
        else:
            yield TextGrid(file, start == b"PK\x03\x04", options, location)


class TextGrid:
    def __init__(self, file: IO[bytes], workbook: bool, options: TableOptions, origin: Any) -> None:
        self.origin, self.notes, self.typed = origin, list[str](), set[int]()
        if workbook:
            records = read_worksheet(file, options.variable, origin, self.notes)
        else:
            records = split_lines(read_lines(file, origin, self.notes), origin)
        layout = find_header(records, options.header, origin)
        self.names, self.head, self.records = layout.names, layout.head, layout.records
        self.notes += layout.notes
        cells = (cell for row in self.head for cell in row[1:][:2000])
        self.decimal = options.decimal or numbers.decimal_mark(cells, layout.separator, origin)

    def batches(self, aside: list[int]) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        kept = np.delete(np.arange(len(self.names)), aside)
        lines, labels, texts = list[int](), list[list[str]](), list[str]()
        for record in self.records:
            if not self._fits(record):
                continue
            cells = record.split(max(aside, default=-1) + 1)
            labels.append([cells[at].strip() for at in aside])
            for at in sorted(aside, reverse=True):
                del cells[at]
            rest = [] if record.rest is None else [record.rest.replace(record.separator, "\n")]
            texts.append("\n".join([cell.replace("\n", "\\n") for cell in cells] + rest))
            lines.append(record.number)
            if len(lines) * len(self.names) >= _BATCH_CELLS:
                yield labels, self._parse(texts, lines, kept)
                lines, labels, texts = [], [], []
        if lines:
            yield labels, self._parse(texts, lines, kept)

    def _fits(self, record: Record) -> bool:
        """Drop trailing separators. False for a comment; any other width is an error."""
        width, wanted = record.width(), len(self.names)
        if record.is_footnote() and wanted > 2:
            return False
        if width > wanted and len(record.trimmed()) <= wanted:
            del record.cells[wanted:]
        elif width != wanted:
            if record.is_comment():
                return False
            raise DataError(
                f"Line {record.number:,} of {self.origin} has {width:,} cells, "
                f"but the header has {wanted:,}."
            )
        return not (record.is_comment() and len(record.trimmed()) == 1 < wanted)

    def _parse(self, texts: list[str], lines: list[int], kept: np.ndarray) -> np.ndarray:
        out = np.empty((len(texts), len(kept)))
        if not out.size:
            return out
        values = numbers.parse_column("\n".join(texts), out.size, self.decimal)
        if values is not None:
            return values.reshape(out.shape)
        for row, text in enumerate(texts):
            for at, cell in enumerate(text.split("\n")):
                value = numbers.parse_cell(cell, self.decimal)
                if value is None:
                    raise self._stray(cell.strip(), lines[row], self.names[kept[at]])
                out[row, at] = value
        return out

    def _stray(self, cell: str, line: int, name: str) -> DataError:
        advice = "Mend it, or name the column in labels= (--label) if it is not a feature."
        if numbers.looks_numeric(cell):
            advice = (
                f"Numbers were read with the decimal mark '{self.decimal}' (see --decimal), "
                "and may have no thousands separators or units."
            )
        return DataError(
            f"Line {line:,} of {self.origin} has {shorten(cell)} in the numeric column "
            f"{shorten(name)}. {advice}"
        )
