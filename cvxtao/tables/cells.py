"""Reads cells as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.tables.table import Table, quoted

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTHS = {"true": 1.0, "false": 0.0}
# The typeset minus, and the full-width forms that East Asian keyboards type.
_AS_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in b"+-.,0123456789"}


def _plain(cell: str) -> str:
    return cell.strip().lower().translate(_AS_ASCII)


def is_number(cell: str) -> bool:
    """Say whether a cell can be read as a number."""
    return _plain(cell) in _TRUTHS or bool(_NUMBER.fullmatch(_plain(cell)))


def is_whole(cell: str) -> bool:
    """Say whether a cell is a whole number."""
    return bool(re.fullmatch(r"[+-]?[0-9]{1,99}(?:[.,]0*)?", cell.strip()))


def as_whole(cell: str) -> int:
    """Read a cell that `is_whole`, with all its digits."""
    return int(cell.strip().replace(",", ".").partition(".")[0])


def may_be_grouped(cell: str) -> bool:
    """Say whether a cell's mark may set off thousands, as in 1,000."""
    return bool(_GROUPED.fullmatch(cell.strip()))


class NumberReader:
    """Reads one table's numbers. `mark` is its decimal mark, once a cell has shown which it is.

    A cell such as 1.234 shows nothing, as its mark may set off thousands. It is read as a decimal,
    and `finish` refuses it unless another cell bore that out, or the mark is the ``usual`` one.
    """

    def __init__(self, table: Table, usual: str | None) -> None:
        self._table, self._usual = table, usual
        self.mark: str | None = None
        self._doubts: dict[str, tuple[str, int, int]] = {}

    def column(self, cells: Sequence[str], places: Sequence[int], column: int) -> Array:
        """Read some cells of one column."""
        known: dict[str, float] = {}
        for cell, place in zip(cells, places, strict=True):
            if cell not in known:
                known[cell] = self._number(cell, place, column)
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _number(self, cell: str, place: int, column: int) -> float:
        if (text := _plain(cell)) in _TRUTHS:
            return _TRUTHS[text]
        if not text:
            raise self._table.error("the cell is empty. Write 0 if that is meant.", place, column)
        if not _NUMBER.fullmatch(text) or math.isinf(value := float(text.replace(",", "."))):
            cause = "is not a finite number. Write it without units or thousands separators."
            raise self._table.error(f"{quoted(cell)} {cause}", place, column)
        if mark := "," if "," in text else "." if "." in text else None:
            if _GROUPED.fullmatch(text):
                self._doubts.setdefault(mark, (cell, place, column))
            elif self.mark in (None, mark):
                self.mark = mark
            else:
                cause = f"has the decimal mark {mark!r}, but other cells have {self.mark!r}."
                raise self._table.error(f"{quoted(cell)} {cause} Use one.", place, column)
        return value

    def finish(self) -> None:
        """Refuse the numbers that are still in doubt."""
        for mark, (cell, place, column) in self._doubts.items():
            if mark != (self.mark or self._usual):
                raise self._table.error(
                    f"{quoted(cell)} is ambiguous, as {mark!r} may be a decimal mark or set off "
                    "thousands. Write it without the separator, or with a fourth decimal.",
                    place,
                    column,
                )
