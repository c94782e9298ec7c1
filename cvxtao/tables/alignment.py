"""Matches the slots of a log to those of the signals, by their names or their instants."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.base.labels import texts_of
from cvxtao.errors import ModelError, warn
from cvxtao.tables.chronology import time_order
from cvxtao.tables.columns import SLOT
from cvxtao.tables.instants import UNITS, Instants, readings_of
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names, Texts, encoded, numbered


@dataclass(frozen=True, eq=False)
class RecordedSlots:
    """The slots that a log is to meet: so many, with the signals' pandas index if they have one.

    A log that ``is_partial`` meets only as many of the first as it has.
    """

    count: int
    index: Any
    is_partial: bool = False

    def met_by(self, count: int) -> "RecordedSlots":
        """Return those that a log of so many slots meets."""
        if not (self.is_partial and 0 < count < self.count):
            return self
        return RecordedSlots(count, None if self.index is None else self.index[:count])

    @cached_property
    def names(self) -> Names:
        """Their names, with a column for each level of the index."""
        if self.index is None:
            return Names([SLOT], [numbered(0, self.count)])
        levels = [self.index.get_level_values(level) for level in range(self.index.nlevels)]
        headings = ["" if level.name is None else str(level.name) for level in levels]
        return Names(headings, [encoded(texts_of(level)) for level in levels])

    @cached_property
    def readings(self) -> list[Instants]:
        """What their names can mean."""
        return [each for each in readings_of(self.names) if each.is_read.all()]

    def are_named(self, names: Names) -> bool:
        """Say whether a log has these very names, row by row, in one pass or several."""
        # Files of the first release have "nan" for a missing name.
        filled = [np.where(column == b"", b"nan", column) for column in self.names.columns]
        spellings = (self.names, Names(self.names.headings, filled))
        return any((names.joined == np.resize(own.joined, len(names))).all() for own in spellings)

    def match(self, names: Names, readings: list[Instants]) -> Indices | None:
        """Return the log's row for each slot, if it has the same slots in any order or spelling."""
        if self.index is None or len(names) % self.count:
            return None
        is_a_unit = any(folded(heading) in UNITS for heading in names.headings)
        if not is_a_unit and self._counts_a_pass(names.joined):
            return None
        for ours, theirs, ticks, own in _comparable(readings, self.readings):
            if np.array_equal(ticks, np.resize(own, ticks.size)) and not ours.is_zoned:
                return np.arange(ticks.size)
            if ticks.size == own.size:
                order = time_order(ours)[np.argsort(time_order(theirs))]
                if np.array_equal(ticks[order], own):
                    return order
            if (paired := _paired(ticks, own)) is not None:
                return paired
        if (paired := _paired(names.joined, self.names.joined)) is not None:
            return paired
        # A column may name the slots by itself, as a date does beside the time of its entry.
        for heading, column in zip(names.headings, names.columns, strict=True):
            if len(names.columns) > 1 and np.unique(column).size == self.count:
                alone = Names([heading], [column])
                if (paired := self.match(alone, readings_of(alone))) is not None:
                    return paired
        return None

    def by_position(self, names: Names, readings: list[Instants], order: Indices | None) -> Any:
        """Return the order in which a log of other slots meets these, unless it is shifted."""
        rows, own = np.arange(len(names)) if order is None else order, self.names.joined
        texts = names.joined[rows]
        if self._counts_a_pass(texts):
            return order
        is_other = texts != np.resize(own, texts.size)
        is_misplaced = is_other & np.isin(texts, own)
        for ours, theirs, ticks, wanted in itertools.islice(
            _comparable(readings, self.readings), 1
        ):
            if ours.kind != "numbers":
                if order is not None and len(names) == self.count:
                    order = rows = order[np.argsort(time_order(theirs))]
                texts = names.joined[rows]
                is_other = ticks[rows] != np.resize(wanted, ticks.size)
                is_misplaced = is_other & np.isin(ticks[rows], wanted)
        first, is_shifted = _first_number(texts), is_misplaced.any()
        if not is_other.any() or (first == 1 and (self.index is None or not is_shifted)):
            return order
        slot = int((is_misplaced if is_shifted else is_other).argmax())
        found = (
            f"Slot {slot:,} is {names.quoted(rows[slot])} in the log, but "
            f"{self.names.quoted(slot % self.count)} in the signals."
        )
        if is_shifted or (first is not None and folded(names.heading) == SLOT):
            raise ModelError(
                f"{found} Give both the same slots. To judge a run that starts in the middle of "
                "the recording, pass its Result."
            )
        if self.index is not None:
            warn(UserWarning, f"{found} The slots are matched by their position.")
        return order

    def _counts_a_pass(self, texts: Texts) -> bool:
        return (first := _first_number(texts)) is not None and first % self.count == 0


def first_difference(names: Names, others: Names) -> int | None:
    """Return the first slot that two logs of one length name differently, if there is one."""
    if not (differing := np.flatnonzero(names.joined != others.joined)).size:
        return None
    pairs = _comparable(readings_of(names), readings_of(others))
    found = [np.flatnonzero(ticks != own) for _, _, ticks, own in pairs] or [differing]
    return int(found[0][0]) if all(rows.size for rows in found) else None


def _comparable(
    readings: list[Instants], others: list[Instants]
) -> Iterator[tuple[Instants, Instants, Indices, Indices]]:
    """Pair readings, with the ticks to compare. A time without a zone is local, or else UTC."""
    for ours, theirs in itertools.product(readings, others):
        if ours.kind == theirs.kind and _tells_slots(ours) and _tells_slots(theirs):
            if ours.is_zoned != theirs.is_zoned:
                yield ours, theirs, ours.local, theirs.local
            yield ours, theirs, ours.ticks, theirs.ticks


def _tells_slots(times: Instants) -> bool:
    is_enough = times.is_complete or np.unique(times.ticks).size == times.ticks.size
    return bool(is_enough and times.is_read.all())


def _paired(keys: Any, own: Any) -> Indices | None:
    """Pair the rows and the slots that have one key, in turn, unless some are left over."""
    own = np.resize(own, keys.size)
    rows, slots = np.argsort(keys, kind="stable"), np.argsort(own, kind="stable")
    return rows[np.argsort(slots)] if np.array_equal(keys[rows], own[slots]) else None


def _first_number(names: Texts) -> int | None:
    """Return the first name, if the names count up from it."""
    if not names[0].isdigit() or len(names[0]) > 15:
        return None
    first = int(names[0])
    return first if (names == numbered(first, first + names.size)).all() else None
