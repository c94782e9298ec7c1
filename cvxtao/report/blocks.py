"""What a document is made of. The page and Markdown each know how to show these."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from cvxtao.report.timeline import Timeline


@dataclass(frozen=True)
class Bar:
    """A bar of some length, and a mark to hold it against. Both are shares of the full width."""

    length: float
    mark: float | None = None


@dataclass(frozen=True)
class Mark:
    """A cell of a rota's grid. Its style is a role's number, or "away"."""

    text: str
    style: int | str


#: Text, a bar, a mark, or several labels.
Cell: TypeAlias = str | Bar | Mark | tuple[str, ...]


def text_of(cell: Cell) -> str:
    """Return a cell as plain text."""
    return ", ".join(cell) if isinstance(cell, tuple) else str(cell)


@dataclass(frozen=True)
class Row:
    """One row. Its tone is "good", "bad" or "plain"."""

    cells: Sequence[Cell]
    tone: str = "plain"


@dataclass(frozen=True)
class Table:
    """A table, of the kind "numbers", "words" or "grid"."""

    heading: Sequence[str]
    rows: Sequence[Row]
    kind: str = "numbers"


@dataclass(frozen=True)
class Listing:
    """Named figures."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Panels:
    """Plots of a result, by their names."""

    names: Sequence[str]


#: Text is a paragraph.
Block: TypeAlias = str | Table | Listing | Timeline | Panels


@dataclass(frozen=True)
class Section:
    """Some blocks under a heading. On a page, a folded one opens at a click."""

    heading: str
    blocks: Sequence[Block]
    is_folded: bool = False


@dataclass(frozen=True)
class Document:
    """A title, a verdict in sentences with its tone, the leading figures, and the sections."""

    title: str
    sentences: Sequence[str]
    tone: str
    figures: Sequence[tuple[str, str]]
    sections: Sequence[Section]
    subtitle: str = ""
