"""Reads the rota sheets that people keep, for a vector or a matrix of zeros and ones.

A sheet gives the label on each axis in one of three ways: as a heading, in a column of its own, or
in the cells of its body. Each way to share those out among the axes is a *reading*.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cvxtao.base.text import abbreviated
from cvxtao.errors import ModelError, warn
from cvxtao.sets.base import oracle_of
from cvxtao.tables.cells import is_number
from cvxtao.tables.columns import SLOT, VALUE, entry_heading
from cvxtao.tables.headings import Target, names_a_time
from cvxtao.tables.instants import kind_of
from cvxtao.tables.matching import AMBIGUOUS, MISSING, Lookup, folded
from cvxtao.tables.table import Table, listed, quoted
from cvxtao.tables.totals import is_total

#: The most cells of a sheet, which is held whole.
MOST_CELLS = 5_000_000

_NOBODY = {"-", "\u2013", "\u2014", "0", "off", "none", "nobody", "rest", "free"}
_ABSENT = {"away", "leave", "holiday", "vacation", "sick"}
_YES, _NO = {"1", "x", "y", "yes", "true", "on", "\u2713", "\u2714"}, {"n", "no", "false"}
_SEPARATORS = (r"[;\n]", r"[,;\n]", r"[,;\n/+&|]| and ", r"[,;/+&|\s]")


class Sheet:
    """A table's cells as text, a column at a time, with the labels that they hold."""

    def __init__(
        self,
        table: Table,
        target: Target,
        columns: list[list[str]],
        places: list[int],
        roles: int | None = None,
    ) -> None:
        """In the cells, the labels of the axis ``roles`` may be cut short."""
        self.table, self.target, self.columns, self.places = table, target, columns, places
        self._axes, self._separators = target.naming.axes, list(_SEPARATORS)
        self._headings = [Lookup(axis.texts, table.is_file) for axis in self._axes]
        self._lookups = list(self._headings)
        if roles is not None:
            names = list(self._axes[roles].texts)
            initials = ["" if folded(each) in _YES else each for each in abbreviated(names)]
            self._lookups[roles] = Lookup(names, table.is_file, initials)
            self._separators = [own.replace("/", "") for own in _SEPARATORS]  # N/A is no two roles.
        self.labels_in, self.may_be_empty = cache(self._labels_in), cache(self._may_be_empty)

    @staticmethod
    def of(table: Table, target: Target) -> "Sheet | None":
        """Read a table whole, unless it is too large or cannot be a sheet of this decision."""
        if not target.is_zero_one or len(target.naming.axes) not in (1, 2):
            return None
        columns, places = [list[str]() for _ in table.headings], list[int]()
        for rows in table.rows([], range(len(columns))):
            places += rows.places
            if len(places) * len(columns) > MOST_CELLS:
                return None
            for column, more in zip(columns, rows.texts, strict=True):
                column += more
        return Sheet(table, target, columns, places) if places else None

    def with_initials(self) -> "Sheet | None":
        """Return the same cells, in which a role may be cut short as a rota's page cuts it."""
        roles = min(range(len(self._axes)), key=lambda axis: (self._axes[axis].length, -axis))
        if len(self._axes) < 2 or self._axes[roles].labels is None:
            return None
        return Sheet(self.table, self.target, self.columns, self.places, roles)

    def _labels_in(self, cell: str, axis: int) -> list[int] | None:
        """Return the labels that a cell lists, or None if it has anything else."""
        lookup = self._lookups[axis]
        if (found := lookup.find(cell)) >= 0:
            return [found]
        if not (word := folded(cell)) or word in _NOBODY | _ABSENT:
            return []
        for separator in self._separators:
            each = [lookup.find(part) for part in re.split(separator, cell) if part.strip()]
            if each and min(each) >= 0:
                return each
        return None

    def holds(self, cells: Sequence[str], axis: int | None) -> bool:
        """Say whether most of some cells that say anything are labels, or without an axis marks."""
        if axis is not None and self._axes[axis].labels is None:
            return False
        filled = [
            cell for cell in cells[:2000] if folded(cell) not in {"", *_NOBODY, *_ABSENT, *_NO}
        ]
        known = sum(
            bool(self.labels_in(c, axis)) if axis is not None else folded(c) in _YES for c in filled
        )
        return 2 * known >= len(filled) > 0

    def headed_by(self, axis: int) -> dict[int, int]:
        """Return the column of each label of an axis that is a heading."""
        name, found = self.target.naming.name, dict[int, int]()
        parts = [each.texts if n == axis else [":"] for n, each in enumerate(self._axes)]
        in_full = Lookup([entry_heading(name, at) for at in itertools.product(*parts)], True)
        if len(parts) == 1 and all(map(is_number, parts[0])):
            return found  # They might be positions.
        for column, text in list(enumerate(self.table.headings))[self.table.index :]:
            bare = self._headings[axis].find(text) if self._axes[axis].labels else MISSING
            if (label := max(bare, in_full.find(text))) in found:
                raise self.table.error(f"two columns are headed {quoted(text)}. Keep one.")
            found |= {label: column} if label >= 0 else {}
        return found

    def entries(self, row: int, column: int, known: dict[int, int], axis: int | None) -> list[int]:
        """Return the entries that a cell sets, given the other axes. Without one it is a mark."""
        cell, shape = self.columns[column][row], self.target.naming.shape
        if axis is None:
            if (word := folded(cell)) not in {"", *_YES, *_NO, *_NOBODY, *_ABSENT}:
                raise self.error(
                    f"{quoted(cell)} is neither a mark such as 'x' nor empty.", row, column
                )
            return [_flat(known, shape)] * (word in _YES)
        if not (labels := self.required(row, column, axis)):
            line = tuple(_flat(known | {axis: at}, shape) for at in range(shape[axis]))
            labels = self._resting(axis) if not self.may_be_empty(line) else []
            if not (labels or cell.strip() or self.may_be_empty(line)):
                raise self.error(
                    "the cell is empty. That is either nobody, which the set does not allow here, "
                    "or a label that was forgotten. Fill in a label, or '-' for nobody.",
                    row,
                    column,
                )
        return [_flat(known | {axis: label}, shape) for label in labels]

    def required(self, row: int, column: int, axis: int) -> list[int]:
        """Return the labels that a cell lists, or refuse the first word that is none."""
        cell, lookup = self.columns[column][row], self._lookups[axis]
        if (labels := self.labels_in(cell, axis)) is not None:
            return labels
        splits = (
            [p.strip() for p in re.split(each, cell) if p.strip()] for each in self._separators[:3]
        )
        odd = ([part for part in parts if lookup.find(part) < 0] for parts in splits)
        words = [] if lookup.find(cell) == AMBIGUOUS else min(odd, key=lambda o: len("".join(o)))
        raise self.error(lookup.fault([*words, cell][0]), row, column)

    def _resting(self, axis: int) -> list[int]:
        """Return the one label that stands for a day off, if there is one."""
        found = [
            at for at, text in enumerate(self._axes[axis].texts) if folded(text) in _NOBODY - {"0"}
        ]
        return found if len(found) == 1 else []

    def _may_be_empty(self, line: tuple[int, ...]) -> bool:
        if (members := self.target.widest) is None:
            return True
        cost = np.zeros(math.prod(self.target.naming.shape))
        cost[list(line)] = 1.0
        return bool(cost @ oracle_of(members)(cost) < 0.5)

    def error(self, cause: str, row: int, column: int | None = None) -> ModelError:
        """Return the error for a row or a cell."""
        return self.table.error(cause, self.places[row], column)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it writes zeros out. An empty cell is then a number that is missing."""
        own = [c for c, text in enumerate(self.table.headings) if not names_a_time(text)]
        return any(
            "0" in map(folded, self.columns[c]) and self.holds(self.columns[c], None) for c in own
        )


def _flat(labels: dict[int, int], shape: tuple[int, ...]) -> int:
    return labels[0] if len(shape) == 1 else labels[0] * shape[1] + labels[1]


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read a sheet.

    Attributes
    ----------
    keys : dict
        For some axes, the column that gives a row's label.
    body : dict
        For each column of the body, the label that its heading gives, by axis. If the slots go
        across, a heading names a slot and gives none.
    axis : int or None
        That whose labels the body holds. None if it holds marks.
    """

    sheet: Sheet
    keys: dict[int, int]
    body: dict[int, dict[int, int]]
    axis: int | None
    is_across: bool = False

    @property
    def is_long(self) -> bool:
        """Whether a slot may take several rows."""
        is_a_list = not (self.is_across or any(self.body.values()))
        return is_a_list and bool(self.keys or not self.sheet.target.choice_axes)

    @property
    def used(self) -> list[int]:
        """The columns that hold entries."""
        return [*self.keys.values(), *self.body]

    def cells(self) -> Iterator[tuple[int, int, list[int]]]:
        """Yield each cell of the body by its row and its column, with the entries that it sets."""
        sheet = self.sheet
        for row in range(len(sheet.places)):
            own = {
                a: sheet.labels_in(sheet.columns[column][row], a) for a, column in self.keys.items()
            }
            cells = [sheet.columns[column][row] for column in self.body]
            for axis in (axis for axis, labels in own.items() if not labels):
                name = sheet.columns[self.keys[axis]][row]
                is_aside = is_total(name) or not sheet.holds(cells, self.axis)
                if not (self.is_across and is_aside):  # Such as a title, or a row of weekdays.
                    sheet.required(row, self.keys[axis], axis)
                    if sheet.holds(cells, self.axis) and not name.strip():
                        raise sheet.error(
                            "the cell is empty. Fill in a label.", row, self.keys[axis]
                        )
            for column, headed in self.body.items():
                picks = itertools.product(*(labels or () for labels in own.values()))
                known = (headed | dict(zip(own, pick, strict=True)) for pick in picks)
                yield (
                    row,
                    column,
                    [e for at in known for e in sheet.entries(row, column, at, self.axis)],
                )

    def told(self) -> str:
        """Describe it by the first entry that it sets."""
        naming, sheet = self.sheet.target.naming, self.sheet
        for row, column, entries in self.cells():
            if entries:
                cell, heading = sheet.columns[column][row], sheet.table.headings[column]
                return f"{quoted(cell)} under {quoted(heading)} sets {naming.entry(entries[0])}"
        return "nothing is set"


def readings_down(sheet: Sheet, times: Sequence[int]) -> Iterator[Reading]:
    """Yield the readings in which a row belongs to one slot, which some columns name."""
    axes, table = sheet.target.naming.axes, sheet.table
    for axis in range(len(axes)):
        if len(columns := sheet.headed_by(axis)) == axes[axis].length:
            other = 1 - axis if len(axes) == 2 else None
            cells = [cell for column in columns.values() for cell in sheet.columns[column][:200]]
            if sheet.holds(cells, other) and not (other is None and sheet.is_numeric):
                yield Reading(sheet, {}, {c: {axis: label} for label, c in columns.items()}, other)
    is_ours = {SLOT, VALUE} & set(map(folded, table.headings))
    if is_ours or not times or any(map(sheet.headed_by, range(len(axes)))):
        return
    free = [column for column in range(len(table.headings)) if column not in times]
    for *keys, body in itertools.product(*(_holding(sheet, free, a) for a in range(len(axes)))):
        if body not in keys:
            # The names are on the longer axis, and it is their cell that may be empty.
            if keys and axes[0].length >= axes[1].length:
                yield Reading(sheet, {1: body}, {keys[0]: {}}, 0)
            else:
                yield Reading(sheet, dict(enumerate(keys)), {body: {}}, len(keys))


def readings_across(sheet: Sheet) -> Iterator[Reading]:
    """Yield the readings in which a column is a slot."""
    axes, headings = sheet.target.naming.axes, sheet.table.headings
    if any(map(sheet.headed_by, range(len(axes)))) and kind_of(headings[1:]) is None:
        return
    leading = [c for c in range(min(4, len(headings) - 1)) if kind_of([headings[c]]) is None]
    options = [[None, *_holding(sheet, leading, axis)] for axis in range(len(axes))]
    for chosen in itertools.product(*options):
        keys = {axis: column for axis, column in enumerate(chosen) if column is not None}
        rest = [axis for axis in range(len(axes)) if axis not in keys]
        if not keys or len(set(keys.values())) < len(keys) or _repeats(sheet, keys):
            continue
        axis, first = rest[0] if rest else None, max(keys.values()) + 1
        later = [c for c in range(first, len(headings)) if not is_total(headings[c])]
        body = [c for c in later if _is_a_slot(sheet, c, axis, kind_of(headings[first:]))]
        cells = [cell for column in body for cell in sheet.columns[column]]
        is_dated = kind_of([headings[column] for column in body]) is not None
        if (len(body) > 1 or is_dated) and sheet.holds(cells, axis):
            yield Reading(sheet, keys, {column: {} for column in body}, axis, is_across=True)


def _holding(sheet: Sheet, columns: Sequence[int], axis: int) -> list[int]:
    """Return those columns that hold an axis. One that is headed by its name is the only one."""
    found = [column for column in columns if sheet.holds(sheet.columns[column], axis)]
    name = folded(sheet.target.naming.axes[axis].name or f"axis {axis}")
    return [column for column in found if folded(sheet.table.headings[column]) == name] or found


def _repeats(sheet: Sheet, keys: dict[int, int]) -> bool:
    """Say whether most rows have the labels of another, so that these columns are no keys."""
    rows = list(zip(*(sheet.columns[column] for column in keys.values()), strict=True))
    return 2 * len(set(rows)) <= len(rows) or any(
        names_a_time(sheet.table.headings[c]) for c in keys.values()
    )


def _is_a_slot(sheet: Sheet, column: int, axis: int | None, usual: str | None) -> bool:
    heading, cells = sheet.table.headings[column], sheet.columns[column]
    if usual is not None and kind_of([heading]) is not None:
        return True
    is_empty = all(folded(cell) in {"", *_NOBODY, *_ABSENT} for cell in cells)
    if usual is not None:  # A column of notes or of working hours stands beside the dates.
        return axis is not None and sheet.holds(cells, axis)
    return (is_empty and bool(heading.strip())) or sheet.holds(cells, axis)


def the_only(readings: Sequence[Reading]) -> Reading | None:
    """Return the reading that takes every cell. Refuse a sheet that has two, or a faulty one."""
    sound: dict[tuple[object, ...], Reading] = {}
    faults = []
    for reading in readings:
        try:
            cells = [
                (c if reading.is_across else r, e) for r, c, own in reading.cells() for e in own
            ]
            sound.setdefault((reading.axis, *sorted(cells)), reading)
        except ModelError as error:
            faults.append(error)
    if len(sound) > 1:
        first, second, *_ = sound.values()
        raise first.sheet.table.error(
            f"the sheet can be read in two ways. In one, {first.told()}. In the other, "
            f"{second.told()}. Keep only the columns that are meant, or say in the headings which "
            f"axis they are, as in '{first.sheet.target.naming.name}[:,a]'."
        )
    if faults and not sound:
        raise faults[0]
    return next(iter(sound.values()), None)


def warn_of_missing_rows(reading: Reading) -> None:
    """Where the slots go across, each label should have a row."""
    sheet = reading.sheet
    for axis, column in reading.keys.items():
        texts = sheet.target.naming.axes[axis].texts
        found = {at for cell in sheet.columns[column] for at in sheet.labels_in(cell, axis) or ()}
        if missing := [text for at, text in enumerate(texts) if at not in found]:
            cause = f"there is no row for {listed(missing)}, which is taken to be all zeros."
            warn(UserWarning, f"{sheet.table.where()}: {cause}")
