"""A short schedule as a table of who does what."""

import math

import numpy as np

from cvxtao.base.arrays import Array, spans
from cvxtao.base.labels import Axes, Naming, entry_labels
from cvxtao.base.text import printable
from cvxtao.report.blocks import Cell, Row, Table
from cvxtao.report.wording import number, slot_label
from cvxtao.results.records import Summary

#: Past any of these, a table is harder to read than a timeline.
_SLOTS, _COLUMNS, _IN_A_CELL, _NUMBERS = 120, 12, 12, 2_000_000

_Column = tuple[str, list[Cell]]


def roster_of(summary: Summary) -> Table | None:
    """Return a row for each slot with every nonzero entry in it, if that is small enough."""
    details, window = summary.details, summary.window
    sizes = [decision.average.size for decision in summary.decisions]
    if len(window) > _SLOTS or len(window) * sum(sizes) > _NUMBERS:
        return None
    slots, columns = np.vstack(list(summary.slots.blocks())), []
    for naming, span in zip(details.namings, spans(sizes), strict=True):
        own = _columns(naming, slots[:, span], is_alone=len(sizes) == 1)
        if own is None:
            return None
        columns += own
    if len(columns) > _COLUMNS:
        return None
    invalid = set() if details.validity is None else set(details.validity.invalid.tolist())
    rows = [
        Row(
            [slot_label(summary, slot) + " invalid" * (slot in invalid)]
            + [cells[position] for _, cells in columns],
            "bad" if slot in invalid else "plain",
        )
        for position, slot in enumerate(window)
    ]
    return Table(["slot", *(printable(heading, 60) for heading, _ in columns)], rows, "words")


def _columns(naming: Naming, slots: Array, *, is_alone: bool) -> list[_Column] | None:
    axes, size = naming.axes, math.prod(naming.shape)
    is_named = any(axis.labels is not None for axis in axes)
    is_choice = is_named and np.isin(slots, (0, 1)).mean() > 0.9
    if len(axes) < 2 and size <= _COLUMNS and not is_choice:
        return [(naming.entry(e), [number(v, 6) for v in slots[:, e]]) for e in range(size)]
    groups = [(naming.name, slots)]
    # The shortest axis goes across, and the last of equals: roles, where people are the rows.
    across = len(axes) - 1 - int(np.argmin(naming.shape[::-1]))
    if len(axes) > 1 and axes[across].length <= _COLUMNS:
        table, axis, groups = slots.reshape(-1, *naming.shape), axes[across], []
        for index, text in enumerate(axis.texts):
            at = ", ".join(text if k == across else ":" for k in range(len(axes)))
            heading = text if is_alone and axis.labels is not None else f"{naming.name}[{at}]"
            groups.append((heading, table.take(index, across + 1).reshape(len(slots), -1)))
        axes = axes[:across] + axes[across + 1 :]
    if any(np.count_nonzero(part, axis=1).max() > _IN_A_CELL for _, part in groups):
        return None
    return [(heading, [_chosen(axes, slot) for slot in part]) for heading, part in groups]


def _chosen(axes: Axes, values: Array) -> Cell:
    """Name the nonzero entries, each with its value unless that is 1."""
    mark = "#" * all(axis.labels is None for axis in axes)
    return tuple(
        printable(mark + " / ".join(entry_labels(axes, entry)), 60)
        + ("" if values[entry] == 1 else f": {number(values[entry], 6)}")
        for entry in np.flatnonzero(values).tolist()
    )
