"""Where slots break a rule or leave their set, and by how much."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.labels import Axes, Naming, entry_labels, shape_of
from cvxtao.base.text import printable
from cvxtao.sets.base import DecisionSet, membership_of
from cvxtao.sets.departures import departures
from cvxtao.sets.membership import OUTSIDE

#: What is said of a row or a column of an `Assignment`.
TOO_MANY, TOO_FEW = "has too many", "has too few"


class Breach(NamedTuple):
    """One entry that breaks a rule, or leaves its set, in one slot.

    Attributes
    ----------
    slot
        The index's name for it, or else its position from 0.
    rule : str
    entry
        Its label or position: a tuple for a matrix, and None for a scalar.
    amount : float
        Positive, and in the rule's units.
    """

    slot: Any
    rule: str
    entry: Any
    amount: float


@dataclass(frozen=True, eq=False)
class Breaches:
    """All the breaches of one rule, in arrays.

    Attributes
    ----------
    entries : array of int
        Flat positions along `axes`.
    why : str
        What a report says of a slot. In it, ``{}`` stands for the entry and the amount.
    """

    rule: str
    slots: Indices
    entries: Indices
    amounts: Array
    axes: Axes
    why: str

    def told(self, number: int) -> str:
        """Describe one of them."""
        before, mark, after = self.why.rpartition("{}")
        if not mark:
            return self.why
        labels = ", ".join(entry_labels(self.axes, int(self.entries[number])))
        return f"{before}{f' [{labels}]' * bool(labels)} by {self.amounts[number]:.4g}{after}"

    def named(self, number: int) -> str:
        """Give the rule and the entry of one of them."""
        labels = ", ".join(entry_labels(self.axes, int(self.entries[number])))
        return printable(self.rule, 70) + f" [{printable(labels, 60)}]" * bool(labels)

    def each(self) -> Iterator[Breach]:
        """Yield them one by one, with slots by their positions."""
        labels = {entry: self._label(entry) for entry in np.unique(self.entries).tolist()}
        columns = self.slots.tolist(), self.entries.tolist(), self.amounts.tolist()
        for slot, entry, amount in zip(*columns, strict=True):
            yield Breach(slot, self.rule, labels[entry], amount)

    def _label(self, entry: int) -> Any:
        indices = np.unravel_index(entry, shape_of(self.axes))
        pairs = zip(self.axes, map(int, indices), strict=True)
        labels = tuple(at if axis.labels is None else axis.labels[at] for axis, at in pairs)
        return labels if len(labels) > 1 else next(iter(labels), None)


def breaches_in(amounts: Array, rule: str, axes: Axes, why: str, first: int = 0) -> list[Breaches]:
    """Return the positive amounts of a table with a row for each slot, if there are any."""
    slots, entries = np.nonzero(amounts > 0)
    found = Breaches(rule, slots + first, entries, amounts[slots, entries], axes, why)
    return [found] * bool(slots.size)


def breaches_from(first: int, every: Sequence[Breaches]) -> list[Breaches]:
    """Leave out those of the slots before ``first``."""
    return [
        replace(own, slots=own.slots[kept], entries=own.entries[kept], amounts=own.amounts[kept])
        for own in every
        if (kept := own.slots >= first).any()
    ]


def set_breaches(
    naming: Naming, offers: Sequence[DecisionSet], slots: Indices, points: Array
) -> list[Breaches]:
    """Return where a decision's flat points leave the set that each of their slots offered."""
    entries, whole = np.zeros(points.shape), np.zeros((len(points), 1))
    lines = [np.zeros((len(points), axis.length)) for axis in naming.axes]
    groups: dict[int, list[int]] = {}
    for row, members in enumerate(offers):
        groups.setdefault(id(members), []).append(row)
    for rows in map(np.array, groups.values()):
        members = offers[rows[0]]
        if (rows := rows[membership_of(members, points[rows]) == OUTSIDE]).size:
            entries[rows], whole[rows, 0], own = departures(members, points[rows])
            for line, amounts in zip(lines, own, strict=False):
                line[rows] = amounts
    rule, why = f"the set of {naming.name}", f"{naming.name} leaves its set{{}}"
    found = breaches_in(entries, rule, naming.axes, why) + breaches_in(whole, rule, (), why)
    for axis, line in zip(naming.axes, lines, strict=True):
        for sign, words in ((1, TOO_MANY), (-1, TOO_FEW)):
            found += breaches_in(sign * line, rule, (axis,), f"{naming.name}{{}} {words}")
    return [replace(each, slots=slots[each.slots]) for each in found]
