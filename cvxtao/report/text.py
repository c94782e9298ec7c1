"""The report as plain text, on one screen."""

import textwrap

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
