"""Reads a table with one row for each nonzero entry, in any order."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, spans
from cvxtao.base.labels import Naming
from cvxtao.errors import ModelError
from cvxtao.evaluation.cells import as_whole, is_whole, may_be_grouped
from cvxtao.evaluation.log import LogBlock
from cvxtao.evaluation.matching import Lookup, folded
from cvxtao.evaluation.names import encoded, numbered, readable
from cvxtao.evaluation.table import Rows, Table, quoted
from cvxtao.report.columns import SLOT
from cvxtao.results.slots import BLOCK

MOST_ROWS, MOST_SLOTS, MOST_CELLS = 5 * 10**7, 10**7, 10**9


@dataclass(frozen=True)
class LongColumns:
    """Which column holds what. The `slots` together name the slot, and `axes` go by decision."""

    slots: list[int]
    decision: int | None
    axes: list[list[int]]
    value: int | None


@dataclass(frozen=True, eq=False)
class _Run:
    """A chunk of rows in the order of their slots, in as few bytes as will do."""

    first: int
    offsets: Any
    entries: Any
    values: Array

    @classmethod
    def of(cls, slots: Indices, entries: Indices, values: Array) -> "_Run":
        order, first = np.argsort(slots, kind="stable"), int(slots.min())
        offsets, entries = (
            part[order].astype(np.min_scalar_type(part.max() + 1))
            for part in (slots - first, entries)
        )
        return cls(first, offsets, entries, values[order])

    def slots(self, part: slice = slice(None)) -> Indices:
        return np.asarray(self.offsets[part], np.int64) + self.first

    def between(self, start: int, stop: int) -> slice:
        ends = np.clip([start - self.first, stop - self.first], 0, int(self.offsets[-1]) + 1)
        return slice(*np.searchsorted(self.offsets, ends.astype(self.offsets.dtype)))


class LongReader:
    """Holds the rows, as any may belong to the first slot, and fills one block at a time."""

    def __init__(self, table: Table, namings: Sequence[Naming], columns: LongColumns) -> None:
        self._table, self._namings, self._columns = table, namings, columns
        self._spans = spans(math.prod(naming.shape) for naming in namings)
        self._width = self._spans[-1].stop
        self._heading = readable(" ".join(table.headings[c] for c in columns.slots)).strip()
        sample = table.sample(columns.slots[0])
        self._counts = folded(self._heading) == SLOT and (not sample or any(map(is_whole, sample)))
        self._numbers: dict[str, int] = {}
        self._names: list[str] = []

    def blocks(self) -> Iterator[LogBlock]:
        """Yield every slot from the first to the last."""
        runs, (first, last) = self._runs()
        ranks = self._ranks()
        if ranks is not None:
            for number, run in enumerate(runs):
                runs[number] = _Run.of(ranks[run.slots()], run.entries.astype(int), run.values)
        order = range(len(self._names)) if ranks is None else np.argsort(ranks).tolist()
        height = max(1, BLOCK // self._width)
        lows = np.array([run.first for run in runs])
        highs = np.array([run.first + int(run.offsets[-1]) for run in runs])
        for start in range(first, last + 1, height):
            stop = min(start + height, last + 1)
            flat, taken = np.zeros((stop - start) * self._width), [np.zeros(0, np.int64)]
            for number in np.flatnonzero((lows < stop) & (highs >= start)).tolist():
                part = (run := runs[number]).between(start, stop)
                taken.append((run.slots(part) - start) * self._width + run.entries[part])
                flat[taken[-1]] = run.values[part]
            for cell in np.flatnonzero(np.bincount(np.concatenate(taken)) > 1)[:1].tolist():
                slot = start + cell // self._width
                raise self._twice(slot if self._counts else order[slot], cell % self._width)
            if self._counts:
                names = numbered(start, stop) if first else None
            else:
                names = encoded([self._names[number] for number in order[start:stop]], start)
            yield LogBlock(flat.reshape(-1, self._width), names, self._heading or SLOT)

    def _runs(self) -> tuple[list[_Run], tuple[int, int]]:
        runs, count, first, last = list[_Run](), 0, 2**62, -(2**62)
        for slots, entries, values, places in self._read():
            count += len(slots)
            if count > MOST_ROWS:
                cause = f"the limit is {MOST_ROWS:,} rows. Use the wide layout."
                raise self._table.error(cause, places[-1])
            first, last = min(first, int(slots.min())), max(last, int(slots.max()))
            origin = runs[0].first if runs else slots[0]
            self._require_room(first, last, places[int(np.abs(slots - origin).argmax())])
            runs.append(_Run.of(slots, entries, values))
        ends = self._table.ends
        if self._counts and ends and ends[0] <= first and last <= ends[1]:
            first, last = ends
            self._require_room(first, last, None)
        return runs, (first, last)

    def _require_room(self, first: int, last: int, place: int | None) -> None:
        if last - first >= min(MOST_SLOTS, MOST_CELLS // self._width):
            hint = f" If these are times, head the column 'time' and not {SLOT!r}." * self._counts
            raise self._table.error(
                f"the slots run from {first:,} to {last:,}. The limit for a long table is "
                f"{MOST_SLOTS:,} slots, and {MOST_CELLS:,} slots times entries.{hint}",
                place,
            )

    def _ranks(self) -> Indices | None:
        """Put slots that are named by numbers or dates in order. Others stay as they first came."""
        if not self._names or not all(map(is_whole, self._names)):
            return _ranks_of_dates(self._names)
        numbers = list(map(as_whole, self._names))  # A float would round a time in nanoseconds.
        order = sorted(range(len(numbers)), key=numbers.__getitem__)
        for first, second in itertools.pairwise(order):
            if numbers[first] == numbers[second]:
                raise self._table.error(
                    f"{quoted(self._names[first])} and {quoted(self._names[second])} may be one "
                    "slot or two. Write them without decimals or thousands separators.",
                    column=self._columns.slots[0],
                )
        return np.argsort(order)

    def _read(self) -> Iterator[tuple[Indices, Indices, Array, Sequence[int]]]:
        table, columns = self._table, self._columns
        numeric = columns.slots * self._counts + ([] if columns.value is None else [columns.value])
        axes = sorted({column for own in columns.axes for column in own})
        textual = axes + columns.slots * (not self._counts)
        textual += [] if columns.decision is None else [columns.decision]
        decisions = Lookup([naming.name for naming in self._namings], table.is_file)
        labels = [[Lookup(axis.texts, table.is_file) for axis in n.axes] for n in self._namings]
        for rows in table.rows(numeric, textual):
            texts = dict(zip(textual, rows.texts, strict=True))
            owners = entries = np.zeros(len(rows.places), np.intp)
            if (column := columns.decision) is not None:
                owners = decisions.positions(texts[column], table, rows.places, column)
            for owner in np.unique(owners).tolist():
                at = np.flatnonzero(owners == owner)
                own, places = texts, rows.places
                if at.size < owners.size:
                    picked = at.tolist()
                    own = {column: [texts[column][row] for row in picked] for column in axes}
                    places = [rows.places[row] for row in picked]
                flat = np.zeros(at.size, np.intp)
                for column, lookup in zip(columns.axes[owner], labels[owner], strict=True):
                    found = lookup.positions(own[column], table, places, column)
                    flat = flat * len(lookup.names) + found
                entries = entries.copy()
                entries[at] = self._spans[owner].start + flat
            values = np.ones(entries.size) if columns.value is None else rows.numbers[:, -1]
            yield self._slots(rows, texts), entries, values, rows.places

    def _slots(self, rows: Rows, texts: dict[int, list[str]]) -> Indices:
        columns = self._columns.slots
        if self._counts:
            slots = rows.numbers[:, 0]
            for row in np.flatnonzero((slots != slots.round()) | (np.abs(slots) > 1e15))[:1]:
                cause = f"{slots[row]:g} is not a whole number within the limit of 1e15."
                raise self._table.error(cause, rows.places[row], columns[0])
            return slots.astype(np.int64)
        cells = list(zip(*(texts[column] for column in columns), strict=True))
        known = {}
        for parts in dict.fromkeys(cells):
            if not all(part.strip() for part in parts):
                cause = f"the {self._heading or SLOT} is empty. Name the slot in every row."
                raise self._table.error(cause, rows.places[cells.index(parts)])
            known[parts] = self._numbers.setdefault("\n".join(map(_key, parts)), len(self._names))
            if known[parts] == len(self._names):
                self._names.append(" ".join(parts))
        return np.fromiter(map(known.__getitem__, cells), np.int64, len(cells))

    def _twice(self, slot: int, entry: int) -> ModelError:
        """Read the table again for the two rows, which is cheaper than keeping every place."""
        found = [
            places[row]
            for slots, entries, _, places in self._read()
            for row in np.flatnonzero((slots == slot) & (entries == entry))[:2]
        ]
        owner = next(number for number, span in enumerate(self._spans) if entry < span.stop)
        name = self._namings[owner].entry(entry - self._spans[owner].start)
        when = slot if self._counts else quoted(self._names[slot])
        return self._table.error(
            f"{name} stands twice in slot {when}, here and at {self._table.where(found[0])}.",
            found[1],
        )


def _ranks_of_dates(names: list[str]) -> Indices | None:
    """Rank names that are all ISO 8601 dates or times, the one form that cannot be misread."""
    try:
        moments = [datetime.fromisoformat(name.strip()) for name in names]
        order = sorted(range(len(names)), key=moments.__getitem__)
    except (ValueError, TypeError):  # The latter if only some have a time zone.
        return None
    return np.argsort(order) if names else None


def _key(name: str) -> str:
    """Return what all the spellings of a slot's name have in common, as 7, 07 and 7.0 do."""
    if not is_whole(name):
        return folded(name)
    return name.strip() if may_be_grouped(name) else str(as_whole(name))
