"""Puts slots in time order, and finds the times that are missing or repeated."""

import contextlib
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Indices
from cvxtao.tables.instants import DAY, HOUR, MINUTE, UNITS, WEEK, Instants
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names

# One zone for each of the common rules by which clocks change.
_ZONES = (
    "Europe/London",
    "Europe/Paris",
    "Europe/Athens",
    "America/New_York",
    "America/Santiago",
    "Australia/Sydney",
    "Pacific/Auckland",
)
# Months, and days with a clock change, differ from the usual step by less than this share of it.
_JITTER = 0.15


@dataclass(frozen=True, eq=False)
class Chronology:
    """The rows in time order, or None if they stay as they are, and a row to warn of.

    `evenness` is the share of the steps between times that have the usual length. If the fault is
    that slots are missing, `gap` has the rows before and after them.
    """

    order: Indices | None = None
    fault: tuple[int, str] | None = None
    evenness: float = 0.0
    gap: tuple[int, int] | None = None


def chronology_of(names: Names, readings: list[Instants]) -> Chronology:
    """Order and check some slots, by the reading of their names that the data bears out."""
    if not readings:
        return Chronology()
    if not (first := readings[0]).is_read.all():
        odd = np.flatnonzero(~first.is_read)
        is_few = 4 * odd.size <= len(names) or not names[odd[0]] or first.is_shaped[odd].any()
        if first.kind == "numbers" or not is_few or 2 * odd.size >= len(names) > 2:
            return Chronology()
        cause = (
            f"{names.quoted(odd[0])} is not a time like the others, so the slots stay in the order "
            "of the rows. Write every time in one form, such as 2027-01-31 08:00."
        )
        return Chronology(None, (int(odd[0]), cause))
    if first.kind == "numbers" and not any(folded(text) in UNITS for text in names.headings):
        return _of_a_count(names, first)
    found = [_of_times(names, reading) for reading in readings]
    sound = [each for each in found if each.fault is None and each.evenness >= 0.5]
    best = max(sound or found, key=lambda each: each.evenness)
    if len(found) == 1 or (len(sound) == 1 and best.evenness >= 0.75):
        return best
    orders = [np.arange(len(names)) if each.order is None else each.order for each in found]
    if not (differing := np.flatnonzero(orders[0] != orders[1])).size:
        return best
    row = int(differing[0])
    cause = (
        f"the dates, such as {names.quoted(row)}, may have the day or the month first, and their "
        "order depends on it. The slots stay in the order of the rows. Write dates as 2027-01-31."
    )
    return Chronology(None, (row, cause))


def time_order(times: Instants) -> Indices:
    """Sort the rows. Equal times keep their order, which is reversed if the newest is first."""
    ticks = times.ticks
    rows = np.arange(ticks.size)[:: -1 if _is_newest_first(times) else 1]
    rows = rows[np.argsort(ticks[rows], kind="stable")]
    for part in _hours_twice(times, ticks[rows]):
        rows[part] = np.r_[rows[part][::2], rows[part][1::2]]
    return rows


def _is_newest_first(times: Instants) -> bool:
    """Say whether the times fall, but for the minutes by which they rise at a clock change."""
    steps = np.diff(times.ticks)
    rises, falls = np.flatnonzero(steps > 0), np.count_nonzero(steps < 0)
    is_local = times.kind == "dates" and not times.is_zoned
    return bool(falls > rises.size) and all(
        is_local and steps[row] < HOUR and _clock_change(int(times.ticks[row])) < 0 for row in rises
    )


def _of_a_count(names: Names, numbers: Instants) -> Chronology:
    """Numbers that are no times keep their rows. Only those of slots say what is missing."""
    if folded(names.heading) != "slot":
        return Chronology()
    for row in np.flatnonzero(np.diff(numbers.ticks) < 0)[:1].tolist():
        cause = (
            f"slot {names.quoted(row + 1)} follows slot {names.quoted(row)}, and the slots are "
            "taken in the order of the rows. Sort the rows if the numbers give the order."
        )
        return Chronology(None, (row + 1, cause))
    return _checked(names, numbers, None)


def _of_times(names: Names, times: Instants) -> Chronology:
    if (times.ticks[1:] >= times.ticks[:-1]).all():
        return _checked(names, times, None)
    if times.cycle:  # After 23:00 comes 00:00.
        steps = np.diff(times.ticks)
        if (steps[steps < 0] < -times.cycle / 2).all():
            return Chronology()
        if (steps > 0).any() and (steps[steps > 0] > times.cycle / 2).all():
            return Chronology(np.arange(len(names))[::-1])
        if (steps > 0).any() and np.unique(times.ticks).size < len(names):
            return Chronology()
    order = time_order(times)
    return _checked(names, times, None if (np.diff(order) > 0).all() else order)


def _checked(names: Names, times: Instants, order: Indices | None) -> Chronology:
    """Look for the first time that breaks the pattern of the others."""
    rows: Any = range(len(names))
    ticks, local = times.ticks, times.local
    if order is not None:
        rows, ticks = order, ticks[order]
        local = local[order] if times.is_zoned else ticks
    if hours := _hours_twice(times, ticks if (ticks[1:] >= ticks[:-1]).all() else np.sort(ticks)):
        again = np.concatenate([np.arange((h.start + h.stop) // 2, h.stop) for h in hours])
        rows, ticks, local = (np.delete(each, again) for each in (rows, ticks, local))
    fault = None
    if not (steps := np.diff(ticks)).all():
        rows, starts = np.asarray(rows), np.flatnonzero(np.r_[True, steps > 0])
        fault = _repeat(names, times, rows, starts, local[starts])
        if fault is None and _is_newest_first(times):
            row = int(rows[np.argmin(steps)])
            fault = (
                row,
                (
                    f"the newest slot is first, so those that share {names.quoted(row)} are taken "
                    "from the bottom up too. To be sure of their order, put the oldest first."
                ),
            )
        rows, local, steps = rows[starts], local[starts], steps[steps > 0]
    if not steps.size:
        return Chronology(order, fault)
    step = int(np.partition(steps, middle := (steps.size - 1) // 2)[middle])
    evenness = float(np.mean((steps >= step * (1 - _JITTER)) & (steps <= step * (1 + _JITTER))))
    if fault is None and evenness >= 0.5 and (gaps := _gaps(times, local, steps, step)).size:
        before, row = rows[gaps[0]], int(rows[gaps[0] + 1])
        more = f", and in {gaps.size - 1:,} more places" * (gaps.size > 1)
        cause = (
            f"slots are missing between {names.quoted(before)} and {names.quoted(row)}{more}. They "
            "are left out of the average. If nothing was done in them, add rows of zeros."
        )
        return Chronology(order, (row, cause), evenness, (int(before), row))
    return Chronology(order, fault, evenness)


def _repeat(
    names: Names, times: Instants, rows: Indices, starts: Indices, local: Indices
) -> tuple[int, str] | None:
    """Find a time with an unusual number of slots. The first and the last may have fewer."""
    counts = np.diff(starts, append=rows.size)
    usual = int(np.bincount(counts).argmax())
    is_odd = counts != usual
    is_odd[[0, -1]] = counts[[0, -1]] > usual
    odd = np.flatnonzero(is_odd)
    if times.kind == "dates":
        odd = odd[~_recurs(local % WEEK, odd, counts[odd])]
    for at in odd[:1].tolist():
        row, count = int(rows[starts[at] + min(usual, counts[at] - 1)]), int(counts[at])
        what = "is repeated" if count > usual else "has a slot missing"
        return row, (
            f"{names.quoted(row)} {what}: its slots number {count:,}, and those of other times "
            f"{usual:,}. Each is counted. Remove any row that is a copy, or correct its time."
        )
    return None


def _gaps(times: Instants, local: Indices, steps: Indices, step: int) -> Indices:
    """Return the times before each gap that nights, weekends and habit do not explain."""
    gaps = np.flatnonzero(steps >= 1.5 * step)
    if not gaps.size or (times.kind == "dates without a year" and step < WEEK):
        return gaps[:0]  # Nothing tells which days are weekends.
    if times.kind != "dates":
        is_regular = gaps.size > 1 and not np.diff(gaps, 2).any() and not np.ptp(steps[gaps])
        return gaps[:0] if is_regular else gaps
    if step <= DAY * (1 + _JITTER):
        clock = local % DAY
        is_night = (clock[gaps] == clock.max()) & (clock[gaps + 1] == clock.min())
        is_night = (is_night & (local[-1] - local[0] >= DAY)) | (step >= DAY * (1 - _JITTER))
    else:
        is_night = np.full(gaps.size, step < WEEK)
    days = (local // DAY).astype("M8[D]")
    first, stop = days[gaps] + 1, np.maximum(days[gaps + 1], days[gaps] + 1)
    is_off = first == stop
    for workdays in ("1111100", "1111001"):  # The weekend may be Friday and Saturday.
        if (workdays[4] == "1" or days.size > 5) and np.is_busday(days, workdays).all():
            is_off |= np.busday_count(first, stop, workdays) == 0
    lengths = local[gaps + 1] - local[gaps]
    is_regular = (is_night & is_off) | _recurs(local[:-1] % WEEK, gaps, lengths)
    if step < DAY:
        is_regular |= _recurs(local[:-1] % DAY, gaps, lengths)
    if not times.is_zoned:
        for at in np.flatnonzero(~is_regular & (lengths == step + HOUR)).tolist():
            is_regular[at] = _clock_change(int(local[gaps[at]]) + step) > 0
    return np.asarray(gaps[~is_regular])


def _recurs(phases: Indices, odd: Indices, sizes: Indices) -> NDArray[np.bool_]:
    """Say which oddities come at least twice, and over two times in three, at their phase."""
    _, kinds, counts = np.unique(
        np.c_[phases[odd], sizes], axis=0, return_inverse=True, return_counts=True
    )
    seen, known = counts[kinds.ravel()], np.sort(phases)
    chances = np.searchsorted(known, phases[odd], "right") - np.searchsorted(known, phases[odd])
    return np.asarray((seen > 1) & (3 * seen > 2 * chances))


def _hours_twice(times: Instants, ticks: Indices) -> list[slice]:
    """Find, among sorted local times, each hour that came twice as the clocks went back."""
    twice = ticks[1:][ticks[1:] == ticks[:-1]]
    if times.kind != "dates" or times.is_zoned or twice.size > 10**5:
        return []
    found = []
    for hour in np.unique(twice // HOUR * HOUR).tolist():
        if _clock_change(hour) < 0:
            start, stop, later = np.searchsorted(ticks, [hour, hour + HOUR, hour + 2 * HOUR])
            own, after = ticks[start:stop], ticks[stop:later]
            is_once_after = np.diff(after).all() and (after.size or stop == ticks.size)
            if np.array_equal(own[::2], own[1::2]) and np.diff(own[::2]).all() and is_once_after:
                found.append(slice(start, stop))
    return found


def _clock_change(local: int) -> int:
    """Return 1 for a local time that clocks somewhere skipped, -1 if it came twice, or else 0."""
    if 4 * HOUR <= local % DAY < 23 * HOUR:
        return 0
    with contextlib.suppress(OverflowError, ZoneInfoNotFoundError):
        moment = datetime(1970, 1, 1) + timedelta(minutes=local // MINUTE)
        for zone in map(ZoneInfo, _ZONES):
            before: Any = zone.utcoffset(moment)
            if before != (after := zone.utcoffset(moment.replace(fold=1))):
                return 1 if before < after else -1
    return 0
