"""Reads a table with one row for each nonzero entry, in any order."""

import itertools
import math
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, spans
from cvxtao.base.labels import Naming
from cvxtao.errors import ModelError, warn
from cvxtao.tables.alignment import RecordedSlots
from cvxtao.tables.cells import as_whole, is_whole, may_be_grouped
from cvxtao.tables.columns import SLOT
from cvxtao.tables.instants import readings_of
from cvxtao.tables.matching import Lookup, folded
from cvxtao.tables.names import Names, Texts, encoded, heading_of, numbered
from cvxtao.tables.ordering import ReadSlots
from cvxtao.tables.table import BLOCK, Rows, Table, quoted

MOST_ROWS, MOST_SLOTS, MOST_CELLS = 5 * 10**7, 10**7, 10**9

# The slot, the entry, the value and the place of some rows.
_Cells = tuple[Indices, Indices, Array, Sequence[int]]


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
        self._heading = heading_of([table.headings[column] for column in columns.slots])
        sample = table.sample(columns.slots[0])
        is_slot = [folded(table.headings[column]) for column in columns.slots] == [SLOT]
        self._counts = is_slot and (not sample or any(map(is_whole, sample)))
        self._numbers: dict[str, int] = {}
        # For each slot that has a name: its cells, a column at a time, and its first place.
        self._names: list[list[str]] = [[] for _ in columns.slots]
        self._places = array("q")

    def slots(self, recorded: RecordedSlots | None) -> Iterator[ReadSlots]:
        """Yield numbered slots from the first to the last, and others as they first came."""
        runs, (first, last) = self._runs(self._read())
        texts = list[Texts]()
        if not self._counts and runs:
            texts = list(map(encoded, self._names))
            ranks, order, places = self._renumber(runs, texts, recorded)
            last = order.size - 1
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
                own = [slot] if self._counts else np.flatnonzero(ranks == slot).tolist()
                raise self._twice(own, cell % self._width)
            actions = flat.reshape(-1, self._width)
            if self._counts:  # No slot has a place of its own, and none is ever warned of.
                yield ReadSlots(actions, [numbered(start, stop)] if first else None, ())
            else:
                names = [own[order[start:stop]] for own in texts]
                yield ReadSlots(actions, names, places[start:stop])

    def _renumber(
        self, runs: list[_Run], texts: list[Texts], recorded: RecordedSlots | None
    ) -> tuple[Indices, Indices, Sequence[int]]:
        """Return the slot of each name, and the name and the place of each slot.

        Whole numbers rise. All the spellings of a time are one slot, until an entry comes again.
        """
        order = ranks = np.arange(len(self._places))
        headings = [self._table.headings[column] for column in self._columns.slots]
        given, recorded = Names(headings, texts), recorded and recorded.met_by(len(order))
        times = [own for own in readings_of(given) if own.is_read.all()]
        is_dated = bool(times) and times[0].kind == "dates"
        if len(texts) == 1 and all(map(is_whole, self._names[0])):
            ranks = np.argsort(order := self._rising(self._names[0]))
        elif times and times[0].is_complete and not (recorded and recorded.are_named(given)):
            _, firsts, kinds = np.unique(times[0].ticks, return_index=True, return_inverse=True)
            order = np.sort(firsts)
            ranks = np.searchsorted(order, firsts[kinds])
        _move(runs, ranks)
        places = array("q", np.asarray(self._places)[order].tobytes())
        if is_dated and (repeated := self._repeated(runs)).size:
            names = order.tolist()
            runs.clear()
            runs += self._runs(self._read_apart(ranks, repeated, names, places))[0]
            rows = np.argsort(places)  # Each further slot goes where it came.
            _move(runs, np.argsort(rows))
            order, places = np.array(names)[rows], array("q", sorted(places))
        return ranks, order, places

    def _repeated(self, runs: list[_Run]) -> Any:
        """Return the entries that stand twice in a slot, as positions in the whole schedule."""
        cells = np.concatenate(
            [(run.slots() * self._width + run.entries).astype(np.uint32) for run in runs]
        )
        cells.sort()
        return cells[1:][cells[1:] == cells[:-1]]

    def _read_apart(
        self, ranks: Indices, repeated: Any, names: list[int], places: "array[int]"
    ) -> Iterator[_Cells]:
        """Read again. An entry that comes again at one time goes to a further slot at that time."""
        seen, further = Counter[int](), dict[tuple[int, int], int]()
        shared = np.unique(repeated // self._width)
        for named, entries, values, own in self._read():
            slots = ranks[named]
            cells = slots * self._width + entries
            for row in np.flatnonzero(np.isin(slots, shared)).tolist():
                if turn := seen[cells[row]]:
                    slots[row] = further.setdefault((slots[row], turn), len(names))
                    if slots[row] == len(names):
                        names.append(named[row])
                        places.append(own[row])
                seen[cells[row]] += 1
            yield slots, entries, values, own
        for cell, count in seen.items():
            if (slot := further.get((cell // self._width, count))) is not None:
                when = quoted(" ".join(column[names[slot]] for column in self._names))
                cause = (
                    f"an entry is repeated at {when}, and starts another slot. Entries that stand "
                    "once go to the first. Remove a row that is a copy, or give each slot its time."
                )
                warn(UserWarning, f"{self._table.where(places[slot])}: {cause}")
                break

    def _runs(self, chunks: Iterable[_Cells]) -> tuple[list[_Run], tuple[int, int]]:
        runs, count, first, last = list[_Run](), 0, 2**62, -(2**62)
        for slots, entries, values, places in chunks:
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

    def _rising(self, names: list[str]) -> Indices:
        """Return the order of whole numbers."""
        numbers = list(map(as_whole, names))  # A float would round a time in nanoseconds.
        order = sorted(range(len(numbers)), key=numbers.__getitem__)
        for first, second in itertools.pairwise(order):
            if numbers[first] == numbers[second]:
                raise self._table.error(
                    f"{quoted(names[first])} and {quoted(names[second])} may be one "
                    "slot or two. Write them without decimals or thousands separators.",
                    column=self._columns.slots[0],
                )
        return np.array(order)

    def _read(self) -> Iterator[_Cells]:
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
        known, places = {}, dict(zip(reversed(cells), reversed(rows.places), strict=True))
        for parts in dict.fromkeys(cells):
            if not all(part.strip() for part in parts):
                cause = f"the {self._heading} is empty. Name the slot, or remove a row of totals."
                raise self._table.error(cause, places[parts])
            known[parts] = self._numbers.setdefault("\n".join(map(_key, parts)), len(self._places))
            if known[parts] == len(self._places):
                self._places.append(places[parts])
                for names, part in zip(self._names, parts, strict=True):
                    names.append(part)
        return np.fromiter(map(known.__getitem__, cells), np.int64, len(cells))

    def _twice(self, names: list[int], entry: int) -> ModelError:
        """Read the table again for the two rows, which is cheaper than keeping every place."""
        found = [
            places[row]
            for slots, entries, _, places in self._read()
            for row in np.flatnonzero(np.isin(slots, names) & (entries == entry))[:2]
        ]
        owner = next(number for number, span in enumerate(self._spans) if entry < span.stop)
        name = self._namings[owner].entry(entry - self._spans[owner].start)
        when = names[0] if self._counts else quoted(" ".join(own[names[0]] for own in self._names))
        return self._table.error(
            f"{name} stands twice in slot {when}, here and at {self._table.where(found[0])}.",
            found[1],
        )


def _move(runs: list[_Run], numbers: Indices) -> None:
    """Give each slot a new number, a run at a time, so that the rows are not held twice."""
    if (np.diff(numbers) != 1).any():
        for at, run in enumerate(runs):
            runs[at] = _Run.of(numbers[run.slots()], run.entries.astype(int), run.values)


def _key(name: str) -> str:
    """Return what all the spellings of a slot's name have in common, as 7, 07 and 7.0 do."""
    if not is_whole(name):
        return folded(name)
    return name.strip() if may_be_grouped(name) else str(as_whole(name))
