"""Reads a table of shifts, each with a start and an end, as slots of one length."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.tables.alignment import RecordedSlots
from cvxtao.tables.columns import SLOT
from cvxtao.tables.headings import Target
from cvxtao.tables.instants import DAY, HOUR, MINUTE, WEEK, Instants, kind_of, readings_of
from cvxtao.tables.log import LogBlock
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names, Texts, encoded
from cvxtao.tables.ordering import Setting
from cvxtao.tables.sheet_slots import MOST_ENTRIES, by_row
from cvxtao.tables.sheets import Reading, Sheet, readings_down, the_only
from cvxtao.tables.table import BLOCK, Table, quoted

_WORDS = "start|starts|begin|begins|from|in", "end|ends|finish|stop|to|until|till|out"
# A spreadsheet counts days from 1900, and this is 1927.
_LEAST_SERIAL = 10_000
_UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": MINUTE // 60}


def shift_blocks(table: Table, target: Target, setting: Setting) -> Iterator[LogBlock] | None:
    """Return the slots of a table of shifts, or None if it is not one."""
    if not all(marked := _marked_columns(table)):
        return None
    if (columns := _time_columns(table, marked)) is None:
        _refuse_serial_times(table, target, marked)
        return None
    if (sheet := Sheet.of(table, target)) is None:
        return None
    reading = the_only(list(readings_down(sheet, [*columns[0], *columns[1]])))
    if reading is None:
        return None
    starts, ends, notes = _periods(sheet, columns)
    first, last = (_as_the_signals_tell(times, setting.recorded) for times in (starts, ends))
    if why := _why_by_days(reading, first, last, setting.recorded):
        dates = np.datetime_as_string((first // DAY).astype("M8[D]")).tolist()
        note = f"{why}, so a slot is the day on which its shifts start."
        return (replace(b, note=note) for b in by_row(reading, ["date"], [dates], setting))
    edges, first, stop, how = _edges(sheet, starts, ends, setting.recorded)
    width = int(np.prod(target.naming.shape))
    changes = np.zeros((edges.size, width), np.int16)
    for row, _, entries in reading.cells():
        np.add.at(changes, (first[row], entries), 1)
        np.add.at(changes, (stop[row], entries), -1)
    actions, names = changes.cumsum(axis=0, dtype=np.int16)[:-1], _names(edges[:-1], starts)
    note, height = " ".join([how, *notes]), max(1, BLOCK // width)
    parts = (slice(at, at + height) for at in range(0, len(actions), height))
    return (LogBlock(actions[at].astype(float), names[at], "time", note=note) for at in parts)


def _marked_columns(table: Table) -> list[list[int]]:
    """Return the columns whose headings speak of a start, and those that speak of an end."""
    if SLOT in map(folded, table.headings):
        return [[], []]
    headings = [
        set(re.split(r"[\W_]+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", h))))
        for h in table.headings
    ]
    return [
        [c for c, own in enumerate(headings) if own & set(words.split("|"))] for words in _WORDS
    ]


def _refuse_serial_times(table: Table, target: Target, marked: list[list[int]]) -> None:
    """Such times have no known unit, and to ignore them would count every shift alike."""
    try:
        starts, ends = (
            np.array([cell.replace(",", ".") for cell in table.sample(own[0])], float)
            for own in marked
        )
    except ValueError:
        return
    is_serial = 0 < starts.size == ends.size and starts.min() >= _LEAST_SERIAL
    if is_serial and np.ptp(ends - starts) > 1e-6 and (sheet := Sheet.of(table, target)):
        cause = "the shifts differ in length, and their times are numbers. Write 2027-01-31 08:00."
        raise sheet.error(cause, 0, marked[0][0])


def _time_columns(table: Table, marked: list[list[int]]) -> list[list[int]] | None:
    """Return the columns of the start and those of the end: a date, a clock time, or both."""
    kinds = [kind_of(table.sample(column)) for column in range(len(table.headings))]
    shared = [
        c for c, kind in enumerate(kinds) if kind == "date" and not any(c in own for own in marked)
    ]
    found: list[list[int]] = []
    for own in marked:
        dates, clocks = ([c for c in own if kinds[c] == kind][:1] for kind in ("date", "clock"))
        found.append((dates or (clocks and (found[0][:1] if found else shared[:1]))) + clocks)
        if not found[-1] or kinds[found[-1][0]] != "date":
            return None
    return found


def _periods(sheet: Sheet, columns: list[list[int]]) -> tuple[Instants, Instants, list[str]]:
    """Return when each row's shift starts and ends, and what had to be assumed."""
    count, notes = len(sheet.places), []
    texts = [
        " ".join(row)
        for own in columns
        for row in zip(*(sheet.columns[c] for c in own), strict=True)
    ]
    every = readings_of(Names(["time"], [encoded(texts)]))
    if not (read := [times for times in every if times.is_read.all()]):
        at = int(np.argmin(every[0].is_read)) if every else 0
        cause = f"{quoted(texts[at])} is not a time like the others. Write it as 2027-01-31 08:00."
        raise sheet.error(cause, at % count, columns[at // count][-1])
    pairs = [(_part(times, slice(count)), _part(times, slice(count, None))) for times in read]
    if columns[0][0] == columns[1][0]:  # With one date, a night shift ends on the next day.
        pairs = [(start, _later(end, DAY * (end.ticks <= start.ticks))) for start, end in pairs]
    sound = [pair for pair in pairs if (pair[0].ticks <= pair[1].ticks).all()]
    if not sound:
        row = int(np.argmax(pairs[0][0].ticks > pairs[0][1].ticks))
        raise sheet.error("the shift ends before it starts.", row, columns[1][-1])
    starts, ends = sound[0]
    for row in np.flatnonzero(
        (sound[-1][0].ticks != starts.ticks) | (sound[-1][1].ticks != ends.ticks)
    )[:1]:
        both = (
            " to ".join(_names(np.r_[a.ticks[row], b.ticks[row]], a).astype(str)) for a, b in sound
        )
        cause = f"the shift runs either from {', or from '.join(both)}. Write dates as 2027-01-31."
        raise sheet.error(cause, row)
    if not (starts.local % DAY).any() and not (ends.local % DAY).any():
        if is_included := _is_last_day_included(sheet, starts.ticks, ends.ticks):
            ends = _later(ends, DAY)
        notes.append(f"The day on which a shift ends is {'' if is_included else 'not '}part of it.")
    for unit in (MINUTE // 60, MINUTE):  # 23:59 stands for midnight.
        ends = _later(
            ends, unit * ((ends.local + unit) % (HOUR if unit == MINUTE else MINUTE) == 0)
        )
    return starts, ends, notes


def _part(times: Instants, rows: slice) -> Instants:
    ticks = times.ticks[rows]
    return replace(times, ticks=ticks, local=times.local[rows] if times.is_zoned else ticks)


def _later(times: Instants, by: Indices | int) -> Instants:
    ticks = times.ticks + by
    return replace(times, ticks=ticks, local=times.local + by if times.is_zoned else ticks)


def _is_last_day_included(sheet: Sheet, starts: Indices, ends: Indices) -> bool:
    """Tell by the handovers: the next shift starts on the day that one ends, or a day later."""
    same, after = (int(np.isin(ends + shift, starts).sum()) for shift in (0, DAY))
    if (starts == ends).any() or after > 2 * same:
        return True
    if same > 2 * after:
        return False
    days = int((ends[0] - starts[0]) // DAY)
    cause = (
        f"the shift lasts either {days} days, or {days + 1} if its last day counts. Give the "
        "starts and the ends a time of day."
    )
    raise sheet.error(cause, 0)


def _why_by_days(
    reading: Reading, starts: Indices, ends: Indices, recorded: RecordedSlots | None
) -> str | None:
    """Say why the times only describe the roles, as the hours of a night shift do, if they do."""
    if (ends - starts >= DAY).any():
        return None
    hours = list(zip((starts % DAY).tolist(), (ends % DAY).tolist(), strict=True))
    roles = [reading.sheet.columns[column] for column in reading.keys.values()]
    kinds = list(map(folded, roles[0])) if roles else [""] * len(hours)
    if len(set(zip(kinds, hours, strict=True))) == len(set(kinds)):
        return "Each kind of shift has fixed hours"
    dates = _dates_of(recorded)
    is_daily = dates is not None and not (dates.local % DAY).any()
    return "The signals are by the day" if roles and is_daily else None


def _as_the_signals_tell(times: Instants, recorded: RecordedSlots | None) -> Indices:
    """Return local times, which are those of the signals' zone if both have one."""
    if (dates := _dates_of(recorded)) is None or not (dates.is_zoned and times.is_zoned):
        return times.local
    order = np.argsort(dates.ticks)
    slots = order[(np.searchsorted(dates.ticks[order], times.ticks, "right") - 1).clip(min=0)]
    return np.asarray(times.ticks + (dates.local - dates.ticks)[slots])


def _dates_of(recorded: RecordedSlots | None) -> Instants | None:
    return next((t for t in recorded.readings if t.kind == "dates"), None) if recorded else None


def _edges(
    sheet: Sheet, starts: Instants, ends: Instants, recorded: RecordedSlots | None
) -> tuple[Indices, Indices, Indices, str]:
    """Return where the slots begin, each shift's first slot and that after its last, and why."""
    ticks = np.r_[starts.ticks, ends.ticks]
    step, span = max(int(np.gcd.reduce(ticks - ticks.min())), 1), int(np.ptp(ticks))
    own = _dates_of(recorded)
    if own is None or own.ticks.size < 2 or (np.diff(own.ticks) <= 0).any():
        why = "the longest time that divides all the shifts"
        each, rest = (
            divmod(span, recorded.count) if recorded and not recorded.is_partial else (0, 0)
        )
        if each and not rest and step % each == 0:
            step, why = each, "since the signals have so many slots"
        if (span // step) * np.prod(sheet.target.naming.shape) > MOST_ENTRIES:
            raise sheet.table.error(
                f"the shifts make {span // step:,} slots of {_length(step)}, which is too many. "
                "Round their times."
            )
        edges, how = (
            ticks.min() + step * np.arange(span // step + 1),
            f"A slot is {_length(step)}, {why}.",
        )
    else:
        if own.is_zoned != starts.is_zoned:
            own, ticks = replace(own, ticks=own.local), np.r_[starts.local, ends.local]
        edges = np.r_[own.ticks, 2 * own.ticks[-1] - own.ticks[-2]]
        how = f"A slot is one of the signals', of {_length(int(np.median(np.diff(edges))))}."
        if cut := ((ticks < edges[0]) | (ticks > edges[-1])).reshape(2, -1).any(axis=0).sum():
            how += f" What lies outside them was left out, in {cut:,} of the shifts."
        ticks = ticks.clip(edges[0], edges[-1])
        if not np.ptp(ticks):
            raise sheet.table.error(
                "no shift lies within the signals' slots. Give both the same dates."
            )
        for at in np.flatnonzero(~np.isin(ticks, edges))[:1].tolist():
            verb = "ends" if at >= starts.ticks.size else "starts"
            cause = (
                f"the shift {verb} within a slot of the signals. Round it, or use shorter slots."
            )
            raise sheet.error(cause, at % starts.ticks.size)
        edges = edges[edges <= ticks.max()] if recorded and recorded.is_partial else edges
    first, stop = np.searchsorted(np.maximum.accumulate(edges), ticks).reshape(2, -1)
    return edges, first, stop, how


def _length(ticks: int) -> str:
    unit, size = next(((u, n) for u, n in _UNITS.items() if ticks % n == 0), ("microsecond", 1))
    return f"{ticks // size:,} {unit}{'s' * (ticks != size)}"


def _names(ticks: Indices, like: Instants) -> Texts:
    unit = "s" if (ticks % MINUTE).any() else "m" if (ticks % DAY).any() or like.is_zoned else "D"
    texts = np.datetime_as_string(ticks.astype("M8[us]").astype(f"M8[{unit}]")).tolist()
    return encoded([text.replace("T", " ") + " UTC" * like.is_zoned for text in texts])
