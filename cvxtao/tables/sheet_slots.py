"""Turns the reading of a sheet into slots."""

import math
from collections.abc import Iterator

import numpy as np

from cvxtao.tables.headings import Target
from cvxtao.tables.instants import kind_of
from cvxtao.tables.log import LogBlock
from cvxtao.tables.matching import folded
from cvxtao.tables.names import encoded
from cvxtao.tables.ordering import ReadSlots, Setting, ordered
from cvxtao.tables.sheets import (
    Reading,
    Sheet,
    readings_across,
    readings_down,
    the_only,
    warn_of_missing_rows,
)
from cvxtao.tables.table import Table
from cvxtao.tables.wide_columns import slot_columns, time_columns

#: The most slots times entries that a sheet may make.
MOST_ENTRIES = 100_000_000


def has_dates_across(table: Table) -> bool:
    """Say whether the headings are mostly dates, which no column of our own layouts has."""
    return len(table.headings) > 2 and kind_of(table.headings[:200]) == "date"


def sheet_blocks(table: Table, target: Target, setting: Setting) -> Iterator[LogBlock] | None:
    """Return the slots of a sheet, or None if it has no reading."""
    if (sheet := Sheet.of(table, target)) is None:
        return None
    reading = _reading_of(sheet)
    if reading is None and (short := sheet.with_initials()) is not None:
        reading = _reading_of(short)
    if reading is None:
        return None
    if reading.is_across:
        warn_of_missing_rows(reading)
        number = {column: at for at, column in enumerate(reading.body)}
        names = [[table.headings[column] for column in reading.body]]
        return named_blocks(reading, [_heading_of(names[0])], names, number, setting)
    free = [column for column in range(len(table.headings)) if column not in reading.used]
    columns = slot_columns(table, free)
    headings, names = [table.headings[c] for c in columns], [sheet.columns[c] for c in columns]
    return by_row(reading, headings, names, setting)


def _reading_of(sheet: Sheet) -> Reading | None:
    times = time_columns(sheet.table, range(len(sheet.table.headings)))
    # A slot that is named by a time is surer than a heading that may be one.
    reading = the_only(list(readings_down(sheet, times)) if times else [])
    return reading or the_only([*readings_across(sheet), *readings_down(sheet, times)])


def by_row(
    reading: Reading, headings: list[str], names: list[list[str]], setting: Setting
) -> Iterator[LogBlock]:
    """Yield the slots of rows that have these names. Rows with one name may make one slot."""
    count = len(reading.sheet.places)
    keys = [
        tuple(folded(own[row]) for own in names) if reading.is_long else row for row in range(count)
    ]
    slots = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    number = dict(enumerate(map(slots.__getitem__, keys)))
    firsts = np.unique(list(number.values()), return_index=True)[1].tolist()
    own = [[column[row] for row in firsts] for column in names]
    return named_blocks(reading, headings, own, number, setting)


def named_blocks(
    reading: Reading,
    headings: list[str],
    names: list[list[str]],
    number: dict[int, int],
    setting: Setting,
) -> Iterator[LogBlock]:
    """Yield the slots in order. ``number`` gives the slot of each row, or else of each column."""
    sheet, count = reading.sheet, 1 + max(number.values())
    naming, places = sheet.target.naming, [sheet.places[0]] * count
    if count * math.prod(naming.shape) > MOST_ENTRIES:
        raise sheet.table.error(f"a sheet may have {MOST_ENTRIES:,} slots times entries.")
    actions = np.zeros((count, math.prod(naming.shape)))
    for row, column, entries in reading.cells():
        slot = number[column if reading.is_across else row]
        places[slot] = places[slot] if reading.is_across else sheet.places[row]
        for entry in entries:
            if actions[slot, entry]:
                raise sheet.error(f"{naming.entry(entry)} stands twice in one slot.", row, column)
            actions[slot, entry] = 1.0
    slots = ReadSlots(actions, list(map(encoded, names)) or None, places)
    return ordered(
        sheet.table, headings, [slots], Setting(setting.recorded) if reading.is_long else setting
    )


def _heading_of(names: list[str]) -> str:
    return {"date": "date", "clock": "time"}.get(kind_of(names) or "", "day")
