"""Reads a table with one row a slot, whose cells hold numbers or labels."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Indices, spans
from cvxtao.tables.columns import SLOT
from cvxtao.tables.headings import Target
from cvxtao.tables.instants import kind_of
from cvxtao.tables.matching import Lookup, folded
from cvxtao.tables.names import counts_from, encoded
from cvxtao.tables.ordering import ReadSlots
from cvxtao.tables.table import BLOCK, Rows, Table, quoted

NOBODY = "-"


@dataclass(frozen=True)
class Placement:
    """A decision's columns: one for each entry, or for each line of entries along `axis`."""

    target: Target
    columns: list[int]
    axis: int | None


def wide_slots(
    table: Table, placements: Sequence[Placement], slots: list[int]
) -> Iterator[ReadSlots]:
    """Yield the slots in the order of the rows. The columns ``slots`` name them."""
    places = spans(math.prod(placement.target.naming.shape) for placement in placements)
    numeric, entries, width = list[int](), list[int](), places[-1].stop
    choices: list[tuple[int, Lookup, Indices]] = []
    for placement, span in zip(placements, places, strict=True):
        if placement.axis is None:
            numeric += placement.columns
            entries += range(span.start, span.stop)
            continue
        naming = placement.target.naming
        labels = naming.axes[placement.axis].texts
        lookup = Lookup(labels + [NOBODY] * (NOBODY not in labels), table.is_file)
        grid = np.arange(span.start, span.stop).reshape(naming.shape)
        lines = np.moveaxis(grid, placement.axis, -1).reshape(-1, len(labels))
        choices += [(c, lookup, line) for c, line in zip(placement.columns, lines, strict=True)]
    textual = [column for column, _, _ in choices] + slots
    done, height = 0, max(1, BLOCK // width)
    before: str | None = None
    for rows in table.rows(numeric, textual):
        picks = [
            lookup.positions(cells, table, rows.places, column)
            for (column, lookup, _), cells in zip(choices, rows.texts, strict=False)
        ]
        is_named = len(slots) > 1
        if len(slots) == 1:
            if is_named := rows.texts[-1][0] == before or not counts_from(rows.texts[-1], done):
                _refuse_repeats(table, rows, slots[0], before)
            before = rows.texts[-1][-1]
        for start in range(0, len(rows.places), height):
            part = slice(start, start + height)
            actions = rows.numbers[part]
            if choices:
                actions = np.zeros((len(actions), width))
                actions[:, entries] = rows.numbers[part]
            for (_, _, line), pick in zip(choices, picks, strict=True):
                chosen = np.flatnonzero(pick[part] < line.size)
                actions[chosen, line[pick[part][chosen]]] = 1
            names = [encoded(own[part]) for own in rows.texts[len(choices) :] if is_named]
            yield ReadSlots(actions, names or None, rows.places[part])
            done += len(actions)


def _refuse_repeats(table: Table, rows: Rows, slot: int, before: str | None) -> None:
    """Refuse rows that are plainly not one slot each."""
    names = rows.texts[-1]
    is_counted = table.is_file or slot >= table.index  # An index may repeat, as a signal's can.
    if folded(table.headings[slot]) == SLOT and is_counted and kind_of(names[:9]) != "date":
        repeats = list(map(operator.eq, names, [before, *names]))
        if True in repeats:
            row = repeats.index(True)
            cause = f"slot {quoted(names[row])} has two rows, but a wide table has one a slot."
            raise table.error(cause, rows.places[row], slot)
