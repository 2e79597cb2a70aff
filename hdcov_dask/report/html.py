"""Compact HTML views for notebooks. Everything that may hold a user's text is escaped."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from hdcov_dask.report import wording
from hdcov_dask.report.wording import Table
from hdcov_dask.result import Outcome, Results


def _cell(tag: str, text: str, right: bool = False) -> str:
    return f'<{tag} style="text-align:{"right" if right else "left"}">{escape(text)}</{tag}>'


def _facts(facts: Iterable[tuple[str, str]]) -> str:
    rows = "".join(f"<tr>{_cell('th', key)}{_cell('td', value)}</tr>" for key, value in facts)
    return f"<table>{rows}</table>"


def _table(table: Table) -> str:
    def row(tag: str, cells: list[str]) -> str:
        content = "".join(_cell(tag, *pair) for pair in zip(cells, table.numeric, strict=True))
        return f"<tr>{content}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return f"<table>{row('th', table.header)}{body}</table>"


def _view(title: str, parts: Iterable[str], notes: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    body = "".join(parts) + (f"<ul>{items}</ul>" if items else "")
    # The classes keep a notebook from typesetting a label's dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>{body}</div>'
    )


def summary_view(
    title: str,
    facts: list[tuple[str, str]],
    rows: Sequence[dict[str, str]] = (),
    notes: Iterable[str] = (),
) -> str:
    parts = [_facts(facts)]
    if rows:
        cells = [list(row.values()) for row in rows]
        parts.append(_table(Table("", list(rows[0]), cells, [False] * len(rows[0]))))
    return _view(title, parts, notes)


def result_view(result: Outcome) -> str:
    folded = (
        f"<details><summary>{escape(table.title)}</summary>{_table(table)}</details>"
        for table in wording.tables(result, 20)
    )
    parts = [f"<p>{escape(wording.finding(result))}</p>", _facts(wording.facts(result)), *folded]
    return _view(wording.TITLES[result.hypothesis], parts, result.notes)


def results_view(results: Results) -> str:
    parts = [_facts(wording.data_facts(results[0])), _table(wording.comparison(results))]
    return _view(wording.TITLES[results[0].hypothesis], parts, wording.shared_notes(results))
