"""Finds the misplaced quotes that the csv module lets pass, where they would change the data."""

import re

from cvxtao.tables.cells import is_number
from cvxtao.tables.table import quoted

_QUOTATION = r'"([^"]*+(?:""[^"]*+)*+)"'


class Quotes:
    """Looks at cells that go on after their closing quote. A note may, as in ``"Big" day``."""

    def __init__(self, delimiter: str, is_padded: bool) -> None:
        ends, padding = re.escape(delimiter) + r"\r\n", " *+" * is_padded
        self._cell = re.compile(rf"{padding}(?:{_QUOTATION})?+([^{ends}]*+)")
        self._clean = re.compile(
            rf'(?:{padding}(?:{_QUOTATION}|(?!")[^{ends}]*+)(?:[{ends}]|\Z))*+'
        )

    def fault(self, text: str, *, has_numbers: bool) -> str | None:
        """Say what is wrong with some whole rows, if anything is."""
        if '"' not in text or self._clean.fullmatch(text):
            return None
        for cell in self._cell.finditer(text):
            inside, rest = cell.groups()
            if inside is None or not rest.strip():
                continue
            if "\n" in inside or "\r" in inside:
                return (
                    f"a quote is left open, and takes in the lines up to {quoted(rest)}. Close it, "
                    "or remove it."
                )
            if has_numbers and is_number(inside + rest):
                return f"{quoted(cell[0])} has quotes round a part of a number. Remove them."
        return None
