"""Results at a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from hdcov_dask.report import wording
from hdcov_dask.report.wording import Table
from hdcov_dask.result import Outcome, Results

_WIDTH = 96


def table_lines(table: Table) -> list[str]:
    grid = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    pads = [str.rjust if numeric else str.ljust for numeric in table.numeric]
    lines = (
        "  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)) for row in grid
    )
    return ["", table.title, *(f"  {line}".rstrip() for line in lines)]


def wrapped(text: str, lead: str = "") -> str:
    return textwrap.fill(
        wording.cell(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def note_lines(notes: Iterable[str]) -> list[str]:
    lines = [wrapped(note, "Note: ") for note in notes]
    return ["", *lines] if lines else []


def fact_lines(facts: list[tuple[str, str]]) -> list[str]:
    width = max(len(key) for key, _ in facts) + 2
    return [f"  {key:{width}}{wording.cell(value)}" for key, value in facts]


def result_text(result: Outcome) -> str:
    lines = [wording.TITLES[result.hypothesis], *fact_lines(wording.facts(result))]
    lines += ["", wrapped(wording.finding(result))]
    lines += [line for table in wording.tables(result, 10) for line in table_lines(table)]
    return "\n".join(lines + note_lines(result.notes))


def results_text(results: Results) -> str:
    lines = [wording.TITLES[results[0].hypothesis], *fact_lines(wording.data_facts(results[0]))]
    lines += table_lines(wording.comparison(results))
    return "\n".join(lines + note_lines(wording.shared_notes(results)))
