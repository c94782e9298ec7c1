"""The sections of a report on several results."""

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.blocks import Bar, Document, Row, Section, Table
from cvxtao.report.denoising import broken_rows, gap_parts
from cvxtao.report.sections import CAUSES, ROWS, sides
from cvxtao.report.standings import Entry, Standings, standings
from cvxtao.report.wording import number
from cvxtao.results.records import Comparison


def comparison_document(comparison: Comparison) -> Document:
    """Return the ranking, the constraints, and where each gap comes from."""
    ranked = standings(comparison)
    entries = ranked.entries
    sections = (_ranking(ranked), _constraints(entries), _gap_causes(entries))
    return Document(
        title=printable(entries[0].summary.details.title or "Comparison", 200),
        sentences=ranked.sentences,
        tone="plain" if entries[0].is_valid else "bad",
        figures=[pair for pair in ranked.figures if pair[0] != "title"],
        sections=[section for section in sections if section.blocks],
    )


def _tone(entry: Entry) -> str:
    return "bad" if not entry.is_valid else "good" if entry.rank == 1 else "plain"


def _ranking(ranked: Standings) -> Section:
    gaps = [max(e.summary.gap or 0.0, 0.0) if e.is_valid else 0.0 for e in ranked.entries]
    heading, *lines = ranked.table
    at = heading.index("gap") + 1
    rows = [
        Row([*line[:at], Bar(gap / max(gaps)) if gap else "", *line[at:]], _tone(entry))
        for entry, line, gap in zip(ranked.entries, lines, gaps, strict=True)
    ]
    return Section("Ranking", [Table([*heading[:at], "", *heading[at:]], rows), *ranked.remarks])


def _constraints(entries: list[Entry]) -> Section:
    every = [entry.summary.details.rows() for entry in entries]
    first, broken = every[0], [broken_rows(rows) for rows in every]
    if not (count := first.order.size):
        return Section("Constraints", [])
    # Each result's worst row comes before any result's second worst.
    by_need = np.column_stack([rows.order[:ROWS] for rows in every]).ravel().tolist()
    lines = []
    for row in sorted(list(dict.fromkeys(by_need))[:ROWS]):
        each = [sides(rows, row) for rows in every]
        limits = [f"{relation} {number(allowed, 5)}" for _, relation, allowed in each]
        is_shared = len(set(limits)) == 1
        cells = [
            number(used, 5) + ("" if is_shared else f" ({limit})") + " broken" * (row in its)
            for (used, _, _), limit, its in zip(each, limits, broken, strict=True)
        ]
        label = printable(first.label(row), 200)
        lines.append(Row([label, limits[0] if is_shared else "varies", *cells]))
    table = Table(["constraint", "allowed", *(entry.label for entry in entries)], lines)
    note = [f"The worst {ROWS} of {count:,} rows are shown."] * (count > ROWS)
    return Section("Constraints", [table, *note])


def _gap_causes(entries: list[Entry]) -> Section:
    rows = [
        Row([entry.label, *(number(part, 3) for part in (*parts, entry.summary.gap))], _tone(entry))
        for entry in entries
        if (parts := gap_parts(entry.summary)) is not None
    ]
    table = Table(["result", *map(str.lower, CAUSES), "gap"], rows)
    return Section("Where the gap comes from", [table] * bool(rows))
