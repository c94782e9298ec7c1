"""The schedule as CSV."""

import csv
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, spans
from cvxtao.base.files import FilePath, replacing
from cvxtao.results.records import Summary
from cvxtao.tables.columns import as_cell, axis_headings, long_headings, wide_headings
from cvxtao.tables.slot_column import slot_column


def write_schedule(summary: Summary, path: FilePath, layout: str) -> None:
    """Write the headings, and then the rows."""
    namings = summary.details.namings
    first, names = slot_column(summary)
    wide = [heading for naming in namings for heading in wide_headings(naming)]
    rows = _wide_rows(summary) if layout == "wide" else _long_rows(summary, names is not None)
    if names is not None:
        rows = ([names[slot - summary.window.start], *rest] for slot, *rest in rows)
    with replacing(path) as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerow(
            map(as_cell, [first, *(wide if layout == "wide" else long_headings(namings)[1:])])
        )
        csv.writer(file).writerows(rows)


def _cells(numbers: Array) -> Any:
    """Show whole numbers without a point."""
    is_whole = (numbers == numbers.round()) & (np.abs(numbers) < 1e15)
    cells = numbers.astype(object)
    cells[is_whole] = numbers[is_whole].astype(np.int64)
    return cells.tolist()


def _wide_rows(summary: Summary) -> Iterator[list[Any]]:
    slot = summary.window.start
    for block in summary.slots.blocks():
        yield from ([number, *row] for number, row in enumerate(_cells(block), slot))
        slot += len(block)


def _long_rows(summary: Summary, are_named: bool) -> Iterator[list[Any]]:
    """Yield each nonzero entry. A first, last or named slot without any gets a zero, to keep it."""
    namings, slot = summary.details.namings, summary.window.start
    headings = long_headings(namings)[1 + (len(namings) > 1) : -1]
    places = spans(decision.average.size for decision in summary.decisions)
    ends, labels = [span.stop for span in places], dict[int, list[str]]()

    def labels_of(entry: int) -> list[str]:
        position = int(np.searchsorted(ends, entry, "right"))
        naming = namings[position]
        at = np.unravel_index(entry - places[position].start, naming.shape)
        own = {
            heading: as_cell(index if axis.labels is None else axis.labels[index])
            for heading, axis, index in zip(axis_headings(naming), naming.axes, at, strict=True)
        }
        return [as_cell(naming.name)] * (len(namings) > 1) + [
            own.get(name, "") for name in headings
        ]

    for block in summary.slots.blocks():
        is_shown = block != 0
        if are_named:
            is_shown[:, 0] |= ~is_shown.any(axis=1)
        for end in (summary.window[0] - slot, summary.window[-1] - slot):
            if 0 <= end < len(block) and not is_shown[end].any():
                is_shown[end, 0] = True
        rows, entries = (part.tolist() for part in np.nonzero(is_shown))
        for row, entry, value in zip(rows, entries, _cells(block[is_shown]), strict=True):
            if entry not in labels:
                labels[entry] = labels_of(entry)
            yield [slot + row, *labels[entry], value]
        slot += len(block)
