"""The report as plain text, on one screen."""

import textwrap

from cvxtao.base.text import printable
from cvxtao.report.blocks import Document, Table, text_of
from cvxtao.report.denoising import denoised
from cvxtao.report.figures import constraint_table, figures
from cvxtao.report.standings import standings
from cvxtao.report.wording import verdict
from cvxtao.results.records import Comparison, Summary

_WIDTH, _ROWS = 100, 8


def as_text(summary: Summary) -> str:
    """Return the verdict, the main figures and the worst constraints."""
    summary = denoised(summary)
    parts = [textwrap.fill(verdict(summary), _WIDTH), ""]
    for name, text in figures(summary):
        parts.append(textwrap.fill(f"  {name:<10} {text}", _WIDTH, subsequent_indent=" " * 13))
    table, note = constraint_table(summary, _ROWS)
    if len(table) > 1:
        parts += ["", *aligned(table)]
    return "\n".join([*parts, f"  {note}"] if note else parts)


def comparison_as_text(comparison: Comparison) -> str:
    """Return the verdict, the ranking, and what is wrong with any result."""
    ranked = standings(comparison)
    parts = [textwrap.fill(" ".join(ranked.sentences), _WIDTH), ""]
    parts += [f"  {name:<10} {text}" for name, text in ranked.figures]
    parts += ["", *aligned(ranked.table), *[""] * bool(ranked.remarks)]
    for remark in ranked.remarks:
        parts.append(textwrap.fill(f"  {remark}", _WIDTH, subsequent_indent=" " * 4))
    return "\n".join(parts)


def document_as_text(document: Document) -> str:
    """Return a document's verdict, its figures, and the first rows of its tables."""
    parts = [textwrap.fill(" ".join(document.sentences), _WIDTH), ""]
    parts += [f"  {name:<10} {text}" for name, text in document.figures]
    for table in (b for s in document.sections for b in s.blocks if isinstance(b, Table)):
        shown = [at for at, text in enumerate(table.heading) if text]
        rows = [table.heading, *(row.cells for row in table.rows[:_ROWS])]
        cells = [[printable(text_of(row[at]), 50) for at in shown] for row in rows]
        rest = len(table.rows) - _ROWS
        parts += ["", *aligned(cells), *[f"  and {rest:,} more"] * (rest > 0)]
    return "\n".join(parts).replace("\n\n\n", "\n\n")


def aligned(table: list[list[str]]) -> list[str]:
    """Lay out a table whose first column is text, cut to fit, and whose others are numbers."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    room = min(widths[0], max(20, _WIDTH - 2 - sum(widths[1:]) - 2 * len(widths[1:])))
    rows = []
    for label, *cells in table:
        shown = label if len(label) <= room else label[: room - 3] + "..."
        right = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        rows.append("  ".join(["", shown.ljust(room), *right]))
    return rows
