"""A table with headings, as the layouts see it, be it a file or in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cvxtao.base.arrays import Array
from cvxtao.errors import ModelError

#: The most numbers that a reader yields at once.
BLOCK = 1 << 18


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows: finite `numbers`, one list of `texts` a column, and the line or row of each."""

    numbers: Array
    texts: list[list[str]]
    places: Sequence[int]


class Table(ABC):
    """Headings, and rows that can be gone through more than once.

    Attributes
    ----------
    is_file : bool
        Then a label may have an apostrophe before it, and the headings may really be a slot.
    is_unnamed : bool
        Whether the headings are only the numbers that pandas made up.
    index : int
        So many leading columns are an index, and hold no entries.
    ends : (int, int) or None
        The first and last slot of a long table, where they are known apart from its rows.
    """

    headings: list[str]
    is_file = is_unnamed = False
    index = 0
    ends: tuple[int, int] | None = None

    @abstractmethod
    def rows(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Rows]:
        """Yield all rows, with some columns as numbers and others as text."""

    @abstractmethod
    def sample(self, column: int) -> list[str]:
        """Return those of a column's first cells that are not empty."""

    @abstractmethod
    def where(self, place: int | None = None) -> str:
        """Name one row, or the header."""

    def error(self, cause: str, place: int | None = None, column: int | None = None) -> ModelError:
        """Return the error for a cell, a row or the header."""
        under = "" if column is None else f", column {quoted(self.headings[column])}"
        return ModelError(f"{self.where(place)}{under}: {cause}")


def quoted(text: str) -> str:
    """Show a cell in a message, on one short line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(texts: Sequence[str]) -> str:
    """Show the first few of some cells."""
    return ", ".join(map(quoted, texts[:6])) + f" and {len(texts) - 6:,} more" * (len(texts) > 6)
