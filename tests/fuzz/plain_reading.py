"""What a log says, by `docs/logs.md` and without the library or the csv module.

It is told the layout, the delimiter and the encoding, which the library has to find.
"""

import contextlib
import math
import re
import unicodedata
from fractions import Fraction

import numpy as np


class Unreadable(Exception):
    """No data is right for this file."""


def rows_of(text, delimiter):
    """Split text. Words may follow a quotation, if it is on one line and no number results."""
    rows, row, at, text = [], [], 0, text + "\n"
    cell = re.compile(rf'(?:"((?:[^"]|"")*+)"|(?!"))([^{delimiter}\r\n]*)(\r\n|.|\n)')
    while at < len(text):
        if not (found := cell.match(text, at)):
            raise Unreadable("an open quote")
        inside, rest, end = found.groups()
        row.append((inside or "").replace('""', '"') + rest)
        if inside is not None and rest.strip():
            if re.search("[\r\n]", inside):
                raise Unreadable("a stray quote has swallowed rows")
            row[-1] = Glued(row[-1])
        if end != delimiter:
            rows, row = [*rows, row] if "".join(row).strip() else rows, []
        at = found.end()
    return rows


class Glued(str):
    """A cell with text after its closing quote."""


def key(text):
    words = unicodedata.normalize("NFKC", text).casefold().strip().lstrip("'").split()
    return re.sub(r" ?([\[\],]) ?", r"\1", " ".join(words))


def number(cell):
    wide = {code + 0xFEE0: code for code in range(0x2B, 0x3A)}
    text = cell.strip().lower().translate(wide).replace("\u2212", "-").replace(",", ".")
    text = {"true": "1", "false": "0"}.get(text, text)
    is_plain = not set(text) - set("+-.e0123456789") and not isinstance(cell, Glued)
    with contextlib.suppress(ValueError):
        if is_plain and math.isfinite(value := float(text)):
            return value
    raise Unreadable(f"{cell!r:.40} is no number")


def position(cell, labels):
    if key(cell) not in (keys := list(map(key, labels))):
        raise Unreadable(f"{cell!r:.40} is no label")
    return keys.index(key(cell))


def slots_of(rows, roles, decisions):
    """Read the rows below the header. `tests.fuzz.sheets` says what ``roles`` are."""
    if not rows or any(len(r) < len(roles) or "".join(r[len(roles) :]).strip() for r in rows):
        raise Unreadable("no rows, or a ragged one")
    is_long = any(role[0] == "axis" for role in roles)
    records = [dict(zip(roles, row, strict=False)) for row in rows]
    slots = _long(records, decisions) if is_long else [_wide(r, decisions) for r in records]
    return np.array([np.concatenate([part.ravel() for part in slot.values()]) for slot in slots])


def _zeros(decisions):
    return {name: np.zeros(list(map(len, axes))) for name, axes in decisions.items()}


def _wide(record, decisions):
    slot = _zeros(decisions)
    for (kind, *rest), cell in record.items():
        if kind == "entry":
            slot[rest[0]][rest[1]] = number(cell)
        elif kind == "choice" and key(cell) not in ("-", *(("", "0") if rest[1] else ())):
            slot[rest[0]][position(cell, decisions[rest[0]][0]), *rest[1]] = 1
    return slot


def _long(records, decisions):
    slots, seen, names = {}, set(), list(decisions)
    is_counted = ("slot",) in records[0] and any(_whole(r["slot",]) is not None for r in records)
    for record in records:
        when = record.get(("slot",), record.get(("time",)))
        if not when.strip() or (is_counted and number(when) % 1):
            raise Unreadable("a row has no slot")
        when = (
            int(number(when)) if is_counted else key(when) if _whole(when) is None else _whole(when)
        )
        name = names[position(record.get(("decision",), names[0]), names)]
        if ("value",) not in record and not all(
            key(record["axis", n]) for n in range(len(decisions[name]))
        ):
            slots.setdefault(when, _zeros(decisions))  # A shift that nobody took.
            continue
        at = tuple(position(record["axis", n], axis) for n, axis in enumerate(decisions[name]))
        if (when, name, at) in seen:
            raise Unreadable("an entry twice")
        seen.add((when, name, at))
        slots.setdefault(when, _zeros(decisions))[name][at] = number(record.get(("value",), "1"))
    if is_counted:
        if max(slots) - min(slots) > 10**5:
            raise Unreadable("too many slots")
        return [slots.get(t) or _zeros(decisions) for t in range(min(slots), max(slots) + 1)]
    is_numbered = all(isinstance(when, int) for when in slots)
    return [slots[when] for when in (sorted(slots) if is_numbered else slots)]


def _whole(cell):
    if re.fullmatch(r"[+-]?[0-9]{1,99}([.,]0*)?", cell.strip()):
        return int(Fraction(cell.strip().replace(",", ".")))
    return None
