"""Looks up headings and cells among the names that are expected."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.tables.columns import as_cell
from cvxtao.tables.decoding import is_undecoded, readings
from cvxtao.tables.table import Table, listed, quoted

MISSING, AMBIGUOUS = -1, -2
NOT_UTF8 = " The file is not UTF-8, and no Windows code page makes it match. Save it as CSV UTF-8."

_PADDING = re.compile(r" ?([\[\],]) ?")
# What pandas and spreadsheets add to a whole number or a date.
_SUFFIX = re.compile(r"^(-?\d+)\.0+$|^([\d-]+) 00:00:00$")
# Normalising takes quadratic time in a run of accents.
_LONGEST_NORMALISED = 1000


def folded(text: str) -> str:
    """Drop the differences that a person would not count: letter case and stray spaces."""
    normal = unicodedata.normalize("NFKC", text) if len(text) <= _LONGEST_NORMALISED else text
    words = normal.casefold().strip().lstrip("'").split()
    return _SUFFIX.sub(r"\1\2", _PADDING.sub(r"\1", " ".join(words)))


class Lookup:
    """Finds a name as it stands, or else folded if that leaves only one."""

    def __init__(self, names: Sequence[str], is_file: bool, others: Sequence[str] = ()) -> None:
        """``others`` has a second spelling of each name, which yields to any first one."""
        self.names = names
        self._exact = {name: number for number, name in enumerate(names)}
        if is_file:
            self._exact |= {as_cell(name): number for number, name in enumerate(names)}
        self._folded: dict[str, int] = {}
        for number, key in enumerate(map(folded, names)):
            self._folded[key] = AMBIGUOUS if key in self._folded else number
        self._folded = {folded(text): n for n, text in enumerate(others)} | self._folded
        self._folded.pop("", None)

    def find(self, text: str) -> int:
        """Return the name's position, `MISSING` or `AMBIGUOUS`."""
        if text in self._exact:
            return self._exact[text]
        if is_undecoded(text):
            found = set(map(self.find, readings(text))) - {MISSING}
            return AMBIGUOUS if len(found) > 1 else min(found, default=MISSING)
        return self._folded.get(folded(text), MISSING)

    def fits(self, cells: Sequence[str]) -> bool:
        """Say whether at least half of some cells are names, so that a typo hides no column."""
        return 2 * sum(self.find(cell) != MISSING for cell in cells) >= len(cells) > 0

    def positions(
        self, cells: list[str], table: Table, places: Sequence[int], column: int
    ) -> Indices:
        """Find every cell of a column, or say which is the first that has no match."""
        found = {cell: self.find(cell) for cell in dict.fromkeys(cells)}
        for cell, position in found.items():
            if position < 0:
                raise table.error(self.fault(cell), places[cells.index(cell)], column)
        return np.fromiter(map(found.__getitem__, cells), np.intp, len(cells))

    def fault(self, text: str) -> str:
        """Say why some text has no match."""
        if self.find(text) == AMBIGUOUS:
            alike = [name for name in self.names if folded(name) == folded(text)] or self.names
            return f"{quoted(text)} could be any of {listed(alike)}. Write it exactly, in UTF-8."
        if not text.strip():
            dash = ", or '-' for nobody" * ("-" in self.names)
            return f"the cell is empty. Fill in a label{dash}."
        return f"{quoted(text)} is none of {listed(self.names)}." + NOT_UTF8 * is_undecoded(text)
