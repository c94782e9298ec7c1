"""Turns the names of slots into instants, or into numbers.

Names that differ only in their digits have one *shape*. A pattern is matched once for each shape,
and NumPy then takes the fields out of all its names at once.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Indices
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names, Texts

#: Instants are in microseconds from 1970.
MINUTE, HOUR, DAY, WEEK = (n * 60 * 10**6 for n in (1, 60, 24 * 60, 7 * 24 * 60))
#: The headings of units of time, the longest first, and after how many each starts again.
UNITS = {"year": 0, "quarter": 4, "month": 12, "week": 52, "day": 31, "period": 48, "hour": 24}
UNITS |= {"minute": 60, "date": 0, "time": 0, "datetime": 0, "timestamp": 0}

# English, German, French, Spanish, Italian, Portuguese and Dutch, without their accents.
# Three letters or more will do.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = (
    r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|s[ao])"
)
# In hours. Names that stand for several zones, such as CST and IST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2}
_ZONES |= {"eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_CLOCK = (
    r"(?P<hour>00?)(?:[:.h](?P<minute>00)(?:[:.](?P<second>00)(?:[.,](?P<fraction>0{1,6})0*)?)?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{'|'.join(_ZONES)})?"
    r"(?: ?(?P<sign>[+-])(?P<hours>00)(?::?(?P<minutes>00))?)?"
)
_YEAR, _NAME, _DAY = (
    "(?P<year>0000)",
    r"(?P<name>[^\W\d]{3,})\.?",
    r"(?P<day>00?)(?:st|nd|rd|th|\.)?",
)
_DATES = (
    rf"{_YEAR}(?:[-/.]|\u5e74) ?(?P<month>00?)(?:[-/.]|\u6708) ?(?P<day>00?)[.\u65e5]?",
    r"(?P<left>00?)(?P<mark>[-/.]) ?(?P<right>00?)[-/.] ?(?P<year>0000|00)",
    rf"{_DAY}[- /]?{_NAME}(?:(?:[- /]|, )?(?P<year>0000|00))?",
    rf"{_NAME} {_DAY}(?:,? {_YEAR})?",
    rf"{_YEAR}[- /]{_NAME}[- /]{_DAY}",
    rf"{_YEAR}[- ]?w(?P<week>00?)(?:-?(?P<weekday>0))?",
)
_PATTERNS = (
    r"(?P<sign>[+-])?(?P<number>0{1,19})(?:[.,](?P<decimals>0{0,2}))?",
    *(rf"(?:{_WEEKDAY}\.?,? )?{date}(?:(?:,? +|t|_){_CLOCK})?(?: {_WEEKDAY})?" for date in _DATES),
    rf"{_YEAR}(?P<month>00)(?P<day>00)t(?P<hour>00)(?P<minute>00)(?P<second>00)?(?P<zone>z)?",
    rf"{_YEAR}-(?P<month>00)-(?P<day>00)/0000-00-00",  # A week, as pandas writes it.
    rf"{_YEAR}[-/m](?P<month>00?)",
    rf"(?P<month>00?)[-/.]{_YEAR}",
    rf"{_NAME}(?:[- /](?P<year>0000|00))?",
    rf"{_YEAR}[- ]{_NAME}",
    rf"{_YEAR}[- ]?q(?P<quarter>0)",
    rf"{_WEEKDAY} {_NAME} +{_DAY} {_CLOCK} {_YEAR}",
    rf"q(?P<quarter>0)(?:[- /]{_YEAR})?",
    rf"(?:w|week|kw) ?(?P<week>00?)(?:[- /]{_YEAR})?",
    rf"(?=00?(?::| ?[ap])){_CLOCK}(?: ?[-\u2013] ?00?:00)?",
)
# So many names are worked on at once, which keeps them in the processor's cache.
_CHUNK = 1 << 15
_ABSENT = -1
# The year of a date that has none. It has a 29 February.
_ANY_YEAR = 2000

Fields = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Instants:
    """One reading of some names.

    Attributes
    ----------
    ticks, local : array of int
        Each instant in UTC and on its own clock, or each number. Without a zone, they are one.
    is_read, is_shaped : array of bool
        Which names have a meaning, and which look as if they had, as 30 February does.
    kind : str
        "dates", "dates without a year", "times of day" or "numbers".
    cycle : int
        After so many ticks the names start again, as the hours of a day do. 0 if they never do.
    is_complete : bool
        Whether every column of the names went into the ticks.
    """

    ticks: Indices
    local: Indices
    is_read: NDArray[np.bool_]
    is_shaped: NDArray[np.bool_]
    kind: str
    cycle: int
    is_complete: bool

    @property
    def is_zoned(self) -> bool:
        """Whether the names say their zone."""
        return self.ticks is not self.local


def kind_of(cells: Sequence[str]) -> str | None:
    """Say if at least half of some cells are a "date", a "clock" time or a "number"."""
    found = [_layout(re.sub("[0-9]", "0", cell.strip()[:60])) or {} for cell in cells]
    for kind, fields in (("date", {"year", "day"}), ("clock", {"hour"}), ("number", {"number"})):
        if 2 * sum(bool(fields & layout.keys()) for layout in found) >= len(found) > 0:
            return kind
    return None


def is_calendar_word(name: str) -> bool:
    """Say whether a name is that of a weekday or a month."""
    return bool(re.fullmatch(_WEEKDAY, folded(name)) or _month(folded(name)))


def readings_of(names: Names) -> list[Instants]:
    """Return what the names can mean: nothing, one thing, or two if day and month can swap."""
    fields: Fields = {}
    numbers, used = list[tuple[str, Fields]](), 0
    for heading, texts in zip(map(folded, names.headings), names.columns, strict=True):
        own = _fields(texts)
        if 2 * np.count_nonzero(own.get("is_number", _ABSENT) == 1) >= texts.size:
            numbers.append((heading, own))
        elif own and not _overlap(own, fields):
            fields, used = _merged(fields, own), used + 1
    if len(numbers) == len(names.columns) and not _is_on_the_calendar(numbers):
        return _counted(numbers)
    for heading, column in sorted(numbers, key=lambda pair: pair[0] not in ("date", "year")):
        own = _as_date(heading, column) or _as_unit(heading, column, fields)
        if own and not _overlap(own, fields):
            fields, used = _merged(fields, own | {"is_shaped": column["is_number"]}), used + 1
    is_dated = bool(fields.keys() & {"month", "left"}) or fields.keys() > {"year", "week"}
    if not fields or (len(names.columns) > 1 and not is_dated and "year" not in fields):
        return []  # Such as a weekday and an hour.
    if used < len(names.columns) and not is_dated:
        return []
    found = [_assembled(each, used == len(names.columns)) for each in _day_and_month(fields)]
    most = max(np.count_nonzero(each.is_read) for each in found)
    found = [each for each in found if np.count_nonzero(each.is_read) == most]
    return found[:1] if np.array_equal(found[0].ticks, found[-1].ticks) else found


def _is_on_the_calendar(numbers: list[tuple[str, Fields]]) -> bool:
    """Say whether columns of numbers give a date or a year, or a part of a year that has a name."""
    given = {heading for heading, _ in numbers}
    given |= {field for column in numbers for field in _as_date(*column)}
    if not any(_as_date(*column) for column in numbers):
        return given == {"month", "day"}
    return given == {"year"} or bool(given & {"month", "week", "quarter"})


def _counted(numbers: list[tuple[str, Fields]]) -> list[Instants]:
    """Count through one column of numbers, or through several units, as days and their hours."""
    columns = dict(numbers)
    units = [unit for unit in UNITS if unit in columns] if len(numbers) > 1 else list(columns)
    if len(units) < len(numbers):
        return []
    ticks, is_read = columns[units[0]]["number"], columns[units[0]]["is_number"] == 1
    cycle = UNITS.get(units[0], 0) * int(ticks.max() <= UNITS.get(units[0], 0) + 1)
    for unit in units[1:]:
        number, is_read = columns[unit]["number"], is_read & (columns[unit]["is_number"] == 1)
        given = number[columns[unit]["is_number"] == 1]
        span = int(given.max()) - int(given.min()) + 1
        if span * max(int(np.abs(ticks).max()), 1) > 2**61:
            return []
        ticks, cycle = ticks * span + (number - given.min()), cycle * span
    return [Instants(ticks, ticks, is_read, is_read, "numbers", cycle, True)]


def _overlap(own: Fields, fields: Fields) -> bool:
    """Say whether a column only repeats another, as a week does beside a date."""
    dates = {"year", "month", "day", "week", "quarter", "left"}
    is_dated = fields.keys() >= {"year", "left"} or fields.keys() >= {"year", "month", "day"}
    return bool((own.keys() - {"is_shaped"}) & (fields.keys() | (dates if is_dated else set())))


def _merged(fields: Fields, own: Fields) -> Fields:
    return fields | own | {"is_shaped": np.minimum(own["is_shaped"], fields.get("is_shaped", 1))}


def _as_date(heading: str, column: Fields) -> Fields:
    """Read numbers such as 2027 under `year`, 202701 under `month` or `week`, and 20270131."""
    number = column["number"]
    given = number[column["is_number"] == 1]
    size = {"year": 1, "month": 100, "week": 100}.get(heading, 10**4)
    if given.min() < 1900 * size or given.max() >= 2200 * size:
        return {}
    year, rest = np.divmod(number, size)
    if size < 10**4:
        return {heading: rest, "year": year}
    is_date = heading in UNITS and ((given % size > 100) & (given % size < 1232)).all()
    return {"year": year, "month": rest // 100, "day": rest % 100} if is_date else {}


def _as_unit(heading: str, column: Fields, fields: Fields) -> Fields:
    """Read numbers beside other columns. Those beside a date divide its day."""
    number = column["number"]
    if heading in ("month", "day", "week", "quarter", "minute"):
        return {heading: number}
    if heading != "hour" and (not {"day", "left"} & fields.keys() or heading == "year"):
        return {}
    given = number[column["is_number"] == 1]
    low, high = int(given.min()), int(given.max())
    if low < 0 or high > DAY // MINUTE:
        return {}
    low *= high >= 24  # Hours may be counted from 1.
    hour, rest = np.divmod((number - low) * (DAY // max(24, high - low + 1)), HOUR)
    return {"hour": hour, "fraction": rest}


def _day_and_month(fields: Fields) -> Iterator[Fields]:
    """Yield the fields with the day first and with the month first, unless one of them will do."""
    if "left" not in fields:
        yield fields
        return
    is_open, ways = fields["left"] != _ABSENT, [("left", "right"), ("right", "left")]
    fitting = [way for way in ways if fields[way[1]].max() <= 12]
    for day, month in (fitting or ways)[: 1 if "is_dotted" in fields else 2]:
        yield fields | {
            "day": np.where(is_open, fields[day], fields.get("day", _ABSENT)),
            "month": np.where(is_open, fields[month], fields.get("month", _ABSENT)),
        }


def _assembled(fields: Fields, is_complete: bool) -> Instants:
    is_shaped = fields["is_shaped"] == 1
    local, is_read = np.empty(is_shaped.size, np.int64), is_shaped.copy()
    for start in range(0, local.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        local[part], is_valid = _on_the_clock({key: own[part] for key, own in fields.items()})
        is_read[part] &= is_valid
    ticks, kind, cycle = local, "dates", 0
    if "year" not in fields:
        is_dated = bool({"month", "day", "week", "quarter"} & fields.keys())
        kind, cycle = ("dates without a year", 366 * DAY) if is_dated else ("times of day", DAY)
    for unit in [unit for unit in ("day", "week", "month", "quarter") if unit in fields][:1]:
        finest = np.maximum(fields[unit], fields.get("weekday", _ABSENT))
        is_read &= finest != _ABSENT  # A month among days sums them up.
    for field in {"year", "offset"} & fields.keys():
        is_read &= fields[field] != _ABSENT
    if "offset" in fields:
        ticks = local - (fields["offset"].astype(np.int64) * MINUTE - DAY)
    return Instants(ticks, local, is_read, is_shaped, kind, cycle, is_complete)


def _on_the_clock(fields: Fields) -> tuple[Any, Any]:
    """Return the local instants, and which of them exist."""

    def field(name: str, default: Any) -> Any:
        given = fields.get(name, _ABSENT)
        return np.where(given == _ABSENT, np.int64(default), given)

    year = np.clip(field("year", _ANY_YEAR), 0, 9999)
    month, day = field("month", 3 * field("quarter", 1) - 2), field("day", 1)
    months = (year - 1970) * 12 + np.clip(month, 1, 12) - 1
    first = months.min()
    starts = np.arange(first, months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    days = starts[months - first] + day - 1
    is_valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < starts[months - first + 1])
    if "week" in fields:  # Week 1 holds 4 January, and 1 January 1970 was a Thursday.
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + 3
        week, weekday = fields["week"], field("weekday", day)
        by_week = fourth - (fourth + 3) % 7 + 7 * (week - 1) + weekday - 1
        days = np.where(week == _ABSENT, days, by_week)
        is_valid = is_valid & (week <= 53) & ((week == _ABSENT) | (weekday <= 7))
    hour, minute, second = field("hour", 0), field("minute", 0), field("second", 0)
    is_valid = is_valid & (hour <= 24) & (minute < 60) & (second <= 60)
    seconds = ((days * 24 + hour) * 60 + minute) * 60 + second
    return seconds * 10**6 + field("fraction", 0), is_valid


def _fields(texts: Texts) -> Fields:
    """Return each field that any name has, or nothing if most names are plain text."""
    spread = [name.decode(errors="replace") for name in texts[:: 1 + texts.size // 200].tolist()]
    if 2 * sum(bool(_layout(re.sub("[0-9]", "0", name))) for name in spread) < len(spread):
        return {}
    fields: Fields = {}
    for start in range(0, texts.size, _CHUNK):
        for shape, rows, digits in _shapes(texts[start : start + _CHUNK]):
            for field, values in _values(_layout(shape) or {}, digits).items():
                if field not in fields:
                    kind = np.int64 if field in ("number", "fraction") else np.int16
                    fields[field] = np.full(texts.size, _ABSENT, kind)
                fields[field][start : start + _CHUNK][rows] = values
    return fields


def _shapes(texts: Texts) -> Iterator[tuple[str, Any, NDArray[np.uint8]]]:
    """Yield each shape, the rows that have it, and their digits, with one name a column."""
    letters = np.ascontiguousarray(texts).view(np.uint8).reshape(texts.size, -1)
    digits = letters - np.uint8(ord("0"))
    shapes = letters - digits * (digits < 10)
    groups: list[tuple[int, Any]] = [(0, slice(None))]
    if not np.array_equal(shapes[1:], shapes[:-1]):
        changes = np.flatnonzero(
            np.r_[True, (flat := shapes.view(texts.dtype))[1:, 0] != flat[:-1, 0]]
        )
        kinds = np.unique(flat[changes, 0], return_inverse=True)[1]
        kinds = np.repeat(kinds, np.diff(changes, append=texts.size))
        parts = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        groups = [(rows[0], rows) for rows in parts]
    for first, rows in groups:
        yield shapes[first].tobytes().rstrip(b"\0").decode(errors="replace"), rows, digits[rows].T


@lru_cache(maxsize=4096)
def _layout(shape: str) -> Fields | None:
    """Return the bytes that hold each field of a shape, or the word that gives it."""
    shape = shape.lower()
    for pattern in _PATTERNS:
        if not (match := re.fullmatch(pattern, shape)):
            continue
        layout: Fields = {field: text for field, text in match.groupdict().items() if text}
        if "name" in layout and not _month(layout["name"]):
            continue
        for field, text in layout.items():
            if text.startswith("0"):
                start = len(shape[: match.start(field)].encode())
                layout[field] = slice(start, start + len(text))
        return layout
    return None


def _month(word: str) -> int:
    word = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFD", word))
    found = [n for n, words in enumerate(_MONTHS, 1) if f" {word}" in f" {words}"]
    return found[0] if len(found) == 1 and len(word) > 2 else 0


def _values(layout: Fields, digits: NDArray[np.uint8]) -> Fields:
    """Return the fields of the names of one shape."""
    values: Fields = {"is_shaped": 1} if layout else {}
    for field, span in layout.items():
        if isinstance(span, slice):
            value = digits[span.start].astype(np.int64 if span.stop - span.start > 4 else np.int16)
            for place in range(span.start + 1, span.stop):
                value = 10 * value + digits[place]
            values[field] = value
    sign = -1 if layout.get("sign") == "-" else 1
    if "number" in layout:
        is_whole = (values.pop("decimals", 0) == 0) & (values["number"] >= 0)  # It may overflow.
        return {"number": sign * values["number"], "is_number": is_whole, "is_shaped": 0}
    if "name" in layout:
        values["month"] = _month(layout["name"])
    if layout.get("mark") == ".":  # Those who write 1.2.2027 put the day first.
        values["is_dotted"] = 1
    if "year" in layout and layout["year"].stop - layout["year"].start == 2:
        values["year"] = (values["year"] + 31) % 100 + 1969  # As strptime has it.
    if "half" in layout:
        values["hour"] = values["hour"] % 12 + 12 * (layout["half"] == "p")
    if span := layout.get("fraction"):
        values["fraction"] = values["fraction"] * np.int64(10 ** (6 - span.stop + span.start))
    if "zone" in layout or "sign" in layout:
        ahead = sign * (60 * values.pop("hours", 0) + values.pop("minutes", 0))
        # In minutes, and a day is added so that no offset is taken for an absent one.
        values["offset"] = 60 * _ZONES.get(layout.get("zone", ""), 0) + ahead + DAY // MINUTE
    return values
