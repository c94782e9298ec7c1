"""Matches the headings of a table to the wide layout."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cvxtao.errors import ModelError
from cvxtao.tables.cells import is_number
from cvxtao.tables.columns import SLOT
from cvxtao.tables.decoding import is_undecoded
from cvxtao.tables.headings import Scheme, Target, names_a_time, schemes_of
from cvxtao.tables.instants import kind_of
from cvxtao.tables.matching import AMBIGUOUS, MISSING, NOT_UTF8, Lookup, folded
from cvxtao.tables.table import Table, listed, quoted
from cvxtao.tables.totals import is_total
from cvxtao.tables.wide import Placement


@dataclass(frozen=True)
class Match:
    """How far a table has a scheme: the column of each heading found, and anything wrong."""

    scheme: Scheme
    columns: dict[int, int]
    fault: str

    @property
    def is_whole(self) -> bool:
        """Whether every heading was found, once."""
        return len(self.columns) == len(self.scheme.headings) and not self.fault

    @property
    def in_order(self) -> list[int]:
        """The columns, in the order of the headings."""
        return [self.columns[number] for number in sorted(self.columns)]


def matches_of(table: Table, target: Target, is_alone: bool) -> list[Match]:
    """Try each scheme of a decision."""
    schemes, size = schemes_of(target, is_alone), math.prod(target.naming.shape)
    if table.is_file and not any(names_a_time(text) or not text for text in table.headings):
        # The first slot of a file without a header must not pass for one.
        schemes = [s for s in schemes if not (s.is_bare and set(s.headings) <= {"0", "1"})]
    if is_alone and table.is_unnamed and len(table.headings) - table.index == size:
        schemes.append(Scheme(list(map(str, range(size)))))
    return [_match(table, scheme) for scheme in schemes]


def _match(table: Table, scheme: Scheme) -> Match:
    lookup, columns, fault = Lookup(scheme.headings, table.is_file), dict[int, int](), ""
    for column, text in list(enumerate(table.headings))[table.index :]:
        if (number := lookup.find(text)) == AMBIGUOUS:
            fault = lookup.fault(text)
        elif number in columns:
            rival, wanted = table.headings[columns[number]], scheme.headings[number]
            if scheme.is_bare and names_a_time(text) and (rival == wanted) != (text == wanted):
                columns[number] = column if text == wanted else columns[number]
            else:
                fault = f"two columns are headed {quoted(wanted)}. Keep one."
        elif number != MISSING:
            columns[number] = column
    return Match(scheme, columns, fault)


def placement_of(table: Table, target: Target, matches: Sequence[Match]) -> Placement | None:
    """Choose among the schemes that the table has in full."""
    whole = [match for match in matches if match.is_whole]
    if not whole:
        return None
    best = max(whole, key=lambda match: len(match.columns))
    rivals = [
        match
        for match in whole
        if set(match.in_order) == set(best.in_order)
        and (match.in_order, match.scheme.axis) != (best.in_order, best.scheme.axis)
    ]
    is_as_written = best is matches[0] and best.in_order == sorted(best.in_order)
    if rivals and not is_as_written and len(best.columns) > 1:
        name = target.naming.name
        if best.scheme.axis is not None:
            raise table.error(
                f"the headings could be the rows or the columns of `{name}`. Write a row as "
                f"'{name}[a,:]', or a column as '{name}[:,a]'."
            )
        raise table.error(
            f"the numbers in the headings could be the labels of `{name}` or its positions. For "
            f"labels, order the columns as {listed(matches[0].scheme.headings)}. For positions, "
            "pass an array."
        )
    return Placement(target, best.in_order, best.scheme.axis)


def label_column(table: Table, target: Target) -> Placement | None:
    """Find the one column that holds the labels of a lone OneHot vector, under any heading."""
    axes = target.naming.axes
    if len(axes) != 1 or not target.choice_axes or not axes[0].labels:
        return None
    lookup = Lookup(axes[0].texts, table.is_file)
    if any(lookup.find(text) != MISSING for text in table.headings) and not table.is_unnamed:
        return None
    found = [
        column
        for column in range(table.index, len(table.headings))
        if lookup.fits(cells := table.sample(column))
        and not (names_a_time(table.headings[column]) and all(map(is_number, cells)))
    ]
    if len(found) > 1:
        raise table.error(
            f"{listed([table.headings[column] for column in found])} all hold labels. Head the "
            f"one that is meant {quoted(target.naming.name)}."
        )
    return Placement(target, found, 0) if found else None


def missing_columns(table: Table, target: Target, matches: Sequence[Match]) -> ModelError:
    """Return the error for the scheme that came nearest."""
    best = max(matches, key=lambda match: (len(match.columns), bool(match.fault)))
    if best.fault:
        return table.error(best.fault)
    missing = [text for n, text in enumerate(best.scheme.headings) if n not in best.columns]
    taken = set(best.columns.values())
    others = [text for column, text in enumerate(table.headings) if column not in taken]
    hint = ""
    if not taken and len(target.naming.axes) == 1 and target.choice_axes:
        hint = f" Nor does any of {listed(others)} hold its labels. Is the header missing?"
    elif not taken:
        hint = f" The headings are {listed(others)}. Is the header missing?"
    elif near := difflib.get_close_matches(missing[0], [text[:99] for text in others[:999]], 1):
        hint = f" Is {quoted(near[0])} misspelt?"
    hint += NOT_UTF8 * any(map(is_undecoded, others))
    return table.error(f"`{target.naming.name}` has no column {listed(missing)}.{hint}")


def slot_columns(table: Table, free: Sequence[int]) -> list[int]:
    """Choose the columns that name the slots, among those that hold no entries."""
    found = time_columns(table, free)
    slots = [column for column in found if folded(table.headings[column]) == SLOT][:1]
    if table.index > 1:
        found = sorted({*range(table.index), *found})
    elif slots and len(set(cells := table.sample(slots[0]))) == len(cells):
        found = slots
    elif not found and 0 in free and _is_key(table):
        found = [0]
    # The word that marks a total may stand beside the time.
    return found + [c for c in free if c not in found and any(map(is_total, table.sample(c)))]


def time_columns(table: Table, free: Sequence[int]) -> list[int]:
    """Return the columns that a heading marks as times, or that hold the date and its clock."""
    found = [column for column in free if names_a_time(table.headings[column])]
    kinds = {column: _kind(table, column) for column in free}
    if "date" not in map(kinds.get, found):
        # Beside other times, only a first column is the slot's own date, and not a note.
        found += [c for c in free if kinds[c] == "date" and (not found or c == 0)][:1]
    if len(found) == 1 and kinds[found[0]] == "date" and kinds.get(found[0] + 1) == "clock":
        found.append(found[0] + 1)
    return sorted(found)


def _kind(table: Table, column: int) -> str | None:
    return kind_of(table.sample(column))


def _is_key(table: Table) -> bool:
    cells = table.sample(0)
    # Two different numbers could well be an entry that the model lacks.
    is_key = len(set(cells)) == len(cells) > 2 * all(map(is_number, cells))
    return bool(is_key or table.index or not table.headings[0].strip())
