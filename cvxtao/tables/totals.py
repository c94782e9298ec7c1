"""Finds a row that sums up others, by its name or by its numbers."""

import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array
from cvxtao.tables.instants import Instants, is_calendar_word
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names

_TOTAL = (
    r"(?:(?:grand|sub|sous|running)[- ]?)?(?:tota(?:l|ls|le|li|les|ux|al|lt)|sum|sums|summe|summa"
    r"|somme|somma|suma|soma|(?:ins)?gesamt\w*|zwischensumme|overall|razem|celkem|toplam"
    r"|yhteens\u00e4|\u00f6sszesen"  # Finnish, Hungarian
    r"|\u0438\u0442\u043e\u0433\u043e|\u0432\u0441\u0435\u0433\u043e"  # Russian
    r"|\u03c3\u03cd\u03bd\u03bf\u03bb\u03bf|\u03c3"  # Greek, and the sign for a sum
    r"|[\u5408\u603b\u7e3d\u5c0f][\u8ba1\u8a08]|\ud569\uacc4)"  # Chinese, Japanese, Korean
)
_AVERAGES = ("all", "average", "avg", "mean", "mittelwert", "durchschnitt", "moyenne", "promedio")
# Subtotals start early and a total comes at one end, so only so many names are read at each.
_ENDS = 1000


def is_total(cell: str) -> bool:
    """Say whether a cell is just a word for a total."""
    return bool(re.fullmatch(rf"{_TOTAL}:?", folded(cell)))


def totals_row(
    names: Names, readings: list[Instants], actions: Callable[[], Iterable[Array]]
) -> int | None:
    """Return the first row that is no slot. ``actions`` yields the numbers of all rows."""
    count, times = len(names), readings[0] if readings else None
    if times is not None and times.is_complete and times.is_read.all():
        return None
    if times is not None and 2 * np.count_nonzero(times.is_read | times.is_shaped) < count:
        times = None
    odd = np.arange(count) if times is None else np.flatnonzero(~times.is_read)
    ends = np.r_[: min(count, _ENDS), max(0, count - _ENDS) : count]
    texts = {row: folded(names[row]) for row in np.union1d(ends, odd[:_ENDS]).tolist()}
    named = [row for row, text in texts.items() if re.search(rf"(?<!\w){_TOTAL}(?!\w)", text)]
    named = named if 2 * len(named) <= len(texts) + 1 else []
    if named or texts[count - 1] in _AVERAGES:
        return min(named, default=count - 1)
    suspects: list[int] = odd[np.isin(odd, list(texts))].tolist()
    blanks = [row for row in suspects if any(not column[row] for column in names.columns)]
    if len(blanks) > 1 and 2 * len(blanks) >= len(texts):  # Merged cells leave as many.
        suspects, blanks = sorted(set(suspects) - set(blanks)), []
    if times is None:
        return _among_text(texts, suspects, blanks, actions)
    for row in suspects:
        is_word = row not in blanks and not times.is_shaped[row] and not texts[row][:1].isdigit()
        is_word &= not re.fullmatch(r"[-+.,\de]*\d", texts[row])
        if is_word or (row in blanks and (row in (0, count - 1) or times.kind == "numbers")):
            return row
    if not suspects or times.kind == "numbers":
        return None
    terms = _terms(actions())
    return next((row for row in suspects if terms[row]), None)


def _among_text(
    texts: dict[int, str],
    suspects: list[int],
    blanks: list[int],
    actions: Callable[[], Iterable[Array]],
) -> int | None:
    """Go by the numbers. The more a name is like the others, the more terms its sum must have."""
    words = [row for row in suspects if not re.search(r"\d", texts[row])]
    if not (words := [row for row in words if not is_calendar_word(texts[row])]):
        return None
    terms, ends = _terms(actions(), must_exceed=words != blanks), (0, max(texts))
    for row in words:
        if terms[row] >= (1 if row in blanks or len(words) == 1 else 3 if row in ends else 6):
            return row
    return None


def _terms(blocks: Iterable[Array], *, must_exceed: bool = False) -> NDArray[np.int64]:
    """Count the nonzero cells that each row is the sum of: those above it, or all the others.

    Rows are compared by one weighted sum each. With ``must_exceed``, a sum counts only if it has a
    larger cell than any of its terms, which a slot of zeros and ones never does.
    """
    parts = []
    with np.errstate(all="ignore"):
        for block in blocks:
            weighted = block @ np.sqrt(np.arange(2.0, block.shape[1] + 2))
            parts.append((weighted, np.count_nonzero(block, axis=1), np.abs(block).max(axis=1)))
        sums, cells, peaks = map(np.concatenate, zip(*parts, strict=True))
        is_above = np.isclose(2 * sums, np.cumsum(sums), 1e-6, 0)
        is_all = np.isclose(2 * sums, sums.sum(), 1e-6, 0)
    if must_exceed:
        is_above &= peaks > np.r_[np.inf, np.maximum.accumulate(peaks)[:-1]]
        is_all &= peaks > np.sort(np.r_[0, peaks])[-2]
    terms = np.where(is_all, cells.sum(), np.where(is_above, np.cumsum(cells), cells)) - cells
    return np.asarray(terms * (cells > 0))
