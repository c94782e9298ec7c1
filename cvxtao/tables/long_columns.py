"""Matches the headings of a table to the long layout."""

import contextlib
from collections.abc import Sequence

from cvxtao.tables.cells import is_number
from cvxtao.tables.columns import DECISION, SLOT, VALUE, axis_headings
from cvxtao.tables.headings import Target, is_an_identifier, names_a_time
from cvxtao.tables.long import LongColumns
from cvxtao.tables.matching import MISSING, Lookup
from cvxtao.tables.table import Table, listed, quoted
from cvxtao.tables.wide_columns import time_columns


def column_of(table: Table, heading: str) -> int | None:
    """Return the one column with this heading, if there is one."""
    lookup = Lookup([heading], table.is_file)
    found = [column for column, text in enumerate(table.headings) if lookup.find(text) != MISSING]
    found = [column for column in found if table.headings[column] == heading] or found
    if len(found) > 1:
        raise table.error(f"{len(found)} columns are headed {quoted(heading)}. Keep one.")
    return found[0] if found else None


def long_columns(table: Table, targets: Sequence[Target]) -> tuple[LongColumns, list[int]]:
    """Say which column holds what, and which are left over."""
    slot, decision, value = (column_of(table, heading) for heading in (SLOT, DECISION, VALUE))
    if decision is None and len(targets) > 1:
        raise table.error(f"a long table of several decisions needs a column {DECISION!r}.")
    named = [
        [_named(table, heading, axis) for axis, heading in enumerate(axis_headings(t.naming))]
        for t in targets
    ]
    taken = {slot, decision, value, *(column for own in named for column in own)}
    free = [column for column in range(len(table.headings)) if column not in taken]
    axes = [_completed(table, t, own, free) for t, own in zip(targets, named, strict=True)]
    free = [column for column in free if not any(column in own for own in axes)]
    times = time_columns(table, free)
    slots = [slot] if slot is not None else times or _other_slots(table, free)
    free = [column for column in free if column not in slots and column not in times]
    if value is None:
        for target in targets:
            if not target.is_zero_one:
                cause = f"`{target.naming.name}` is not from a set of zeros and ones"
                raise table.error(f"the column {VALUE!r} is missing, and {cause}.")
        for column in free:
            cells = table.sample(column)
            numbers = [cell for cell in cells if is_number(cell)]
            is_other = is_an_identifier(table, column) or not may_be_values(numbers)
            if table.headings[column].strip() and numbers and not is_other:
                cause = (
                    "it holds numbers, which are either the values or something else. Head it "
                    f"{VALUE!r} if they are the values, or remove it."
                )
                raise table.error(cause, column=column)
    return LongColumns(slots, decision, axes, value), free


def may_be_values(numbers: list[str]) -> bool:
    """Say whether cells may be those of a 0/1 decision. Hours or pay are mostly above 1."""
    large = 0
    for cell in numbers:
        with contextlib.suppress(ValueError):
            large += float(cell.replace(",", ".")) > 1
    return 2 * large <= len(numbers)


def _named(table: Table, heading: str, axis: int) -> int | None:
    found = column_of(table, heading)
    return column_of(table, f"axis {axis}") if found is None else found


def _completed(table: Table, target: Target, named: list[int | None], free: list[int]) -> list[int]:
    """Find the axes that no heading names by their labels."""
    naming, columns = target.naming, list[int]()
    for axis, heading, column in zip(naming.axes, axis_headings(naming), named, strict=True):
        lookup = Lookup(axis.texts, table.is_file)
        found = [] if column is None else [column]
        if not found and axis.labels:
            found = [c for c in free if table.headings[c].strip() and lookup.fits(table.sample(c))]
            if all(map(is_number, axis.texts)):  # Numbers of weeks may look just like these.
                found = [c for c in found if not names_a_time(table.headings[c])]
        if not found:
            raise table.error(
                f"a long table needs a column {quoted(heading)} for `{naming.name}`, with cells "
                f"such as {listed(axis.texts)}. The headings are {listed(table.headings)}."
            )
        if len(found) > 1 or found[0] in columns:
            raise table.error(
                f"the labels do not tell which axis of `{naming.name}` is in which column. Head "
                f"them {listed(axis_headings(naming))}."
            )
        columns += found
    return columns


def _other_slots(table: Table, free: list[int]) -> list[int]:
    """Take the only column that is left. One without a heading may just count the rows."""
    headed = [column for column in free if table.headings[column].strip()]
    found = headed or [c for c in free if not all(map(is_number, table.sample(c)))]
    if len(found) != 1:
        raise table.error(
            f"a long table needs a column headed {SLOT!r}, 'date' or 'week'. The headings are "
            f"{listed(table.headings)}."
        )
    return found
