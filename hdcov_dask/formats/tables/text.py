"""Delimited text, or a worksheet, as a grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from hdcov_dask.errors import DataError, count, shorten
from hdcov_dask.formats import numbers
from hdcov_dask.formats.reading import Reading
from hdcov_dask.formats.tables.grid import FileGrid
from hdcov_dask.formats.tables.lines import read_lines
from hdcov_dask.formats.tables.records import Record, find_header, split_lines
from hdcov_dask.formats.tables.workbook import read_worksheet

_BATCH_CELLS = 2**18


class TextGrid(FileGrid):
    def __init__(self, file: IO[bytes], workbook: bool, reading: Reading, origin: Any) -> None:
        self.origin, self.notes, self.typed = origin, list[str](), set[int]()
        if workbook:
            records = read_worksheet(file, reading.variable, origin, self.notes)
        else:
            records = split_lines(read_lines(file, origin, self.notes), origin)
        layout = find_header(records, reading.header, origin)
        self.names, self.head, self.records = layout.names, layout.head, layout.records
        self.notes += layout.notes
        self.headless = reading.header is False
        cells = (cell for row in self.head for cell in row[1:][:2000])
        self.decimal = reading.decimal or numbers.decimal_mark(cells, layout.separator, origin)

    def batches(self, aside: list[int]) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        kept = np.delete(np.arange(len(self.names)), aside)
        lines, labels, texts = list[int](), list[list[str]](), list[str]()
        skipped, first = 0, ""
        for record in self.records:
            if not self._fits(record):
                # It may have been a row with a long name and no values.
                if not record.cells[0].startswith("!series_matrix"):
                    skipped += 1
                    first = first or f"line {record.number:,}, {shorten(record.cells[0])}"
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
        if first:
            self.notes.append(
                f"Skipped {count(skipped, 'line')} of {self.origin} as comments or footnotes. "
                f"The first is {first}."
            )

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
