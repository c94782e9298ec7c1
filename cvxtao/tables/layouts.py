"""Tells a table's layout from its headings, and sees that no column is dropped unnoticed."""

import itertools
import re
from collections.abc import Iterator, Sequence

from cvxtao.base.labels import Naming
from cvxtao.errors import ModelError, warn
from cvxtao.tables.cells import is_number
from cvxtao.tables.columns import DECISION, SLOT, VALUE, axis_headings, long_headings
from cvxtao.tables.headings import Target, is_an_identifier, names_a_time
from cvxtao.tables.instants import kind_of
from cvxtao.tables.log import LogBlock
from cvxtao.tables.long import LongReader
from cvxtao.tables.long_columns import long_columns, may_be_values
from cvxtao.tables.matching import MISSING, Lookup, folded
from cvxtao.tables.ordering import Setting, ordered
from cvxtao.tables.sheet_slots import has_dates_across, sheet_blocks
from cvxtao.tables.shifts import shift_blocks
from cvxtao.tables.table import Table, listed
from cvxtao.tables.wide import NOBODY, wide_slots
from cvxtao.tables.wide_columns import (
    label_column,
    matches_of,
    missing_columns,
    placement_of,
    slot_columns,
)

# So many numbers are held back, in case a later cell shows that the table is a sheet.
_MOST_HELD = 1 << 24


def blocks_of_table(
    table: Table, targets: Sequence[Target], setting: Setting, ignored: Sequence[Naming] = ()
) -> Iterator[LogBlock]:
    """Yield the slots of some decisions. A wide table may have columns for what is ``ignored``.

    A table of one decision that is in neither of our layouts may be a sheet.
    """
    if len(targets) > 1 or not targets[0].is_zero_one:
        return _in_our_layouts(table, targets, setting, ignored)
    if (shifts := shift_blocks(table, targets[0], setting)) is not None:
        return shifts
    if has_dates_across(table) and not _has_dated_labels(targets[0]):
        return sheet_blocks(table, targets[0], setting) or _in_our_layouts(
            table, targets, setting, ignored
        )
    held, size = [], 0
    try:
        blocks = _in_our_layouts(table, targets, setting, ignored)
        while size < _MOST_HELD and (block := next(blocks, None)) is not None:
            held.append(block)
            size += block.actions.size
        return itertools.chain(held, blocks)
    except ModelError as error:
        refusal = error
    if (sheet := sheet_blocks(table, targets[0], setting)) is None:
        raise refusal
    return sheet


def _in_our_layouts(
    table: Table, targets: Sequence[Target], setting: Setting, ignored: Sequence[Naming]
) -> Iterator[LogBlock]:
    namings, is_alone = [target.naming for target in targets], len(targets) == 1
    words, ours = set(map(folded, table.headings)), set(map(folded, long_headings(namings)))
    if words in (ours, ours - {VALUE}) and len(words) > 1:
        return _long(table, targets, setting)
    matches = [matches_of(table, target, is_alone) for target in targets]
    found = [placement_of(table, *pair) for pair in zip(targets, matches, strict=True)]
    if (
        is_alone
        and found[0] is not None
        and found[0].axis is not None
        and len(namings[0].axes) == 1
    ):
        column = found[0].columns[0]
        if VALUE in words - {folded(table.headings[column])} or _is_annotated(table, column, ours):
            return _long(table, targets, setting)
    if None in found:
        begun = any(match.columns for own in matches for match in own)
        if words & {VALUE, DECISION} and not (begun and is_alone and _has_entries(table, targets)):
            return _long(table, targets, setting)
        if is_alone and not begun:
            found = [label_column(table, targets[0])]
            if found[0] is None and _holds_labels(table, targets[0]):
                return _long(table, targets, setting)
        elif is_alone and _has_axes(words, targets[0]):
            return _long(table, targets, setting)
    placements = []
    for target, own, placement in zip(targets, matches, found, strict=True):
        if placement is None:
            raise missing_columns(table, target, own)
        placements.append(placement)
    used = [column for placement in placements for column in placement.columns]
    if len(set(used)) < len(used):
        twice = next(column for column in used if used.count(column) > 1)
        raise table.error("it fits two decisions. Give each its own column.", column=twice)
    names = {folded(naming.name) for naming in ignored}
    used += [
        at
        for at, text in enumerate(table.headings)
        if re.split(r"\[|\.next", folded(text))[0] in names
    ]
    free = sorted(set(range(len(table.headings))) - set(used))
    for column in free:
        if any(folded(table.headings[column]).startswith(f"{folded(n.name)}[") for n in namings):
            cause = "the decision has no such entry, or another column holds it."
            raise table.error(cause, column=column)
    slots = slot_columns(table, free)
    headings = [table.headings[column] for column in slots]
    blocks = ordered(table, headings, wide_slots(table, placements, slots), setting)
    return _warning_of_numbers(blocks, table, targets, [c for c in free if c not in slots])


def _has_dated_labels(target: Target) -> bool:
    return any(kind_of(axis.texts[:200]) == "date" for axis in target.naming.axes)


def _is_annotated(table: Table, labels: int, ours: set[str]) -> bool:
    """Say whether a column of labels is part of our long table, without values and with notes."""
    words = list(map(folded, table.headings))
    if words[labels] not in ours - {SLOT, VALUE} or SLOT not in words:
        return False
    others = [column for column, word in enumerate(words) if word not in ours]
    has_nobody = NOBODY in map(folded, table.sample(labels))  # Only a wide table can say so.
    return not has_nobody and not _over_numbers(table, others)


def _has_entries(table: Table, targets: Sequence[Target]) -> bool:
    return any(f"{folded(targets[0].naming.name)}[" in folded(text) for text in table.headings)


def _has_axes(words: set[str], target: Target) -> bool:
    headings = set(map(folded, axis_headings(target.naming)))
    return bool(headings) and headings <= words


def _holds_labels(table: Table, target: Target) -> bool:
    """Say whether this is a long table without values, and not one that lacks its header."""
    lookups = [Lookup(axis.texts, table.is_file) for axis in target.naming.axes if axis.labels]
    if any(lookup.find(text) != MISSING for lookup in lookups for text in table.headings):
        return False
    samples = map(table.sample, range(len(table.headings)))
    return _has_axes(set(map(folded, table.headings)), target) or any(
        lookup.fits(cells) for cells in samples for lookup in lookups
    )


def _long(table: Table, targets: Sequence[Target], setting: Setting) -> Iterator[LogBlock]:
    columns, free = long_columns(table, targets)
    reader = LongReader(table, [target.naming for target in targets], columns)
    headings = [table.headings[column] for column in columns.slots]
    # The rows of a long table come in any order, so that sorting them is no news.
    blocks = ordered(table, headings, reader.slots(setting.recorded), Setting(setting.recorded))
    return _warning_of_numbers(blocks, table, targets, free)


def _over_numbers(table: Table, unused: Sequence[int]) -> list[str]:
    """Return the headings of those columns that hold numbers, and do not count rows or times."""
    return [
        table.headings[column]
        for column in unused
        if column >= table.index
        and (column or table.headings[column].strip())
        and not names_a_time(table.headings[column])
        and (cells := table.sample(column))
        and all(map(is_number, cells))
    ]


def _warning_of_numbers(
    blocks: Iterator[LogBlock], table: Table, targets: Sequence[Target], unused: Sequence[int]
) -> Iterator[LogBlock]:
    """Text and keys are taken for notes, but other numbers may be an entry that the model lacks."""
    yield from blocks
    if all(target.is_zero_one for target in targets):
        unused = [
            c for c in unused if may_be_values(table.sample(c)) and not is_an_identifier(table, c)
        ]
    if headings := _over_numbers(table, unused):
        cause = f"the numbers under {listed(headings)} belong to no decision, and are left out."
        warn(UserWarning, f"{table.where()}: {cause}")
