"""Results at a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from hdcov_dask.report import wording
from hdcov_dask.report.wording import Table
from hdcov_dask.result import Outcome, Results

if TYPE_CHECKING:
    from hdcov_dask.cohort.analysis import Run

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


def run_text(run: Run) -> str:
    if not run.new:
        return "\n".join(["Nothing has changed: no tests were run.", *note_lines(run.notes)])
    lines = [f"Ran {len(run.new)} of {len(run.entries)} tests."]
    lines += table_lines(wording.run_table(run.entries))
    notes: dict[str, list[str]] = {}
    for entry in (entry for entry in run.entries if entry["test"] in run.new):
        for note in [*entry.get("notes", ()), *entry.get("result", {}).get("notes", ())]:
            notes.setdefault(note, []).append(entry["test"])
    named = [f"{', '.join(tests)}: {note}" for note, tests in notes.items()]
    return "\n".join(lines + note_lines(run.notes + named))


def inspection_text(found: dict[str, Any]) -> str:
    facts = [
        ("samples", f"{found['n_samples']:,} ({' to '.join(found['samples'])})"),
        ("features", f"{found['n_features']:,} ({' to '.join(found['features'])})"),
        ("type", found["dtype"]),
        ("chunks", "{:,} × {:,}".format(*found["chunks"]) if found["chunks"] else "none"),
    ]
    facts += [("prepared", step) for step in found["preparation"]]
    lines = [wording.cell(found["source"]), *fact_lines(facts), "", "Label columns"]
    columns = [(wording.cell(name), _column_text(v)) for name, v in found["columns"].items()]
    lines += fact_lines(columns) if columns else ["  none"]
    lines += note_lines(found["notes"])
    return "\n".join(lines + [wrapped(warning, "Suspect: ") for warning in found["suspect"]])


def _column_text(column: dict[str, Any]) -> str:
    if "counts" in column:
        return ", ".join(f"{label} ({size:,})" for label, size in column["counts"].items())
    ends = " from {} to {}".format(*map(wording.cell, column["range"])) if "range" in column else ""
    return f"{column['distinct']:,} distinct values{ends}"
