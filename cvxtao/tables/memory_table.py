"""A pandas object, or a list of labels, as a table."""

import numbers
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cvxtao.base.labels import Naming, axis_of, is_counting, texts_of
from cvxtao.tables.cells import NumberReader
from cvxtao.tables.columns import SLOT, entry_heading
from cvxtao.tables.table import BLOCK, Rows, Table


class MemoryTable(Table):
    """Columns of equal length, in which None stands for an empty cell."""

    def __init__(
        self,
        title: str,
        headings: list[str],
        columns: list[Any],
        places: Sequence[int] | None = None,
    ) -> None:
        self._title, self.headings, self._columns = title, headings, columns
        self._places = range(len(columns[0]) if columns else 0) if places is None else places

    def where(self, place: int | None = None) -> str:
        """Name a row by its position."""
        return self._title + ("" if place is None else f", row {place}")

    def sample(self, column: int) -> list[str]:
        """Return those of a column's first cells that are not empty."""
        return [cell for cell in _texts(self._columns[column][:200]) if cell.strip()]

    def rows(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Rows]:
        """Yield the rows, a block at a time."""
        reader, count = NumberReader(self, "."), len(self._columns[0])
        height = max(64, BLOCK // len(self._columns))
        for start in range(0, count, height):
            places, part = self._places[start : start + height], slice(start, start + height)
            values = np.empty((len(places), len(numeric)))
            for position, column in enumerate(numeric):
                cells = self._columns[column][part]
                if cells.dtype.kind not in "biuf" or not np.isfinite(cells).all():
                    cells = reader.column(_texts(cells), places, column)
                values[:, position] = cells
            yield Rows(values, [_texts(self._columns[column][part]) for column in textual], places)
        reader.finish()


def _texts(cells: Any) -> list[str]:
    if cells.dtype.kind in "biuU":
        return list(map(str, cells.tolist()))
    return [cell if type(cell) is str else _text(cell) for cell in cells.tolist()]


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    return "-".join(map(str, cell)) if isinstance(cell, tuple) else str(cell)


def is_pandas(value: Any) -> bool:
    """Say whether this is a DataFrame or a Series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def table_of_frame(frame: Any, namings: Sequence[Naming]) -> MemoryTable:
    """Return the table of some decisions. The index, if it says anything, leads the columns."""
    title = f"The {type(frame).__name__}" + f" of `{namings[0].name}`" * (len(namings) == 1)
    if frame.ndim == 1:
        frame = frame.to_frame(namings[0].name)
    depth = 0 if _is_default(frame.index) else frame.index.nlevels
    levels = [frame.index.get_level_values(level) for level in range(depth)]
    headings = [_text(level.name) for level in levels] + _headings(frame.columns, namings[0])
    columns = [*levels, *(column for _, column in frame.items())]
    # The names of slots are spelt as those of the signals are. An index may hold labels too.
    cells = [
        _names(column) if heading == SLOT or number < depth else _values(column)
        for number, (heading, column) in enumerate(zip(headings, columns, strict=True))
    ]
    table = MemoryTable(title, headings, cells)
    table.index, table.is_unnamed, table.ends = depth, _is_default(frame.columns), _ends(frame)
    return table


def _is_default(index: Any) -> bool:
    return is_counting(index) and index.name is None


def _names(column: Any) -> Any:
    if column.dtype.kind in "biuf" and column.dtype != np.float32:
        return _values(column)
    index = sys.modules["pandas"].Index(column.tolist() if column.dtype == object else column)
    is_label = index.nlevels > 1 and column.name != SLOT  # Such as an edge.
    return _values(column) if is_label else np.array(texts_of(index), object)


def _values(column: Any) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy()
    cells = np.array(column.astype(str) if column.dtype.kind == "M" else column, dtype=object)
    cells[np.asarray(column.isna())] = None
    return cells


def _headings(columns: Any, naming: Naming) -> list[str]:
    """Write each tuple of a MultiIndex as ``[a,b]``, in the order of the axes if they are named."""
    if columns.nlevels == 1 or len(naming.axes) == 1:
        return axis_of(columns).texts
    names = [axis.name for axis in naming.axes]
    given = [None if name is None else str(name) for name in columns.names]
    order = list(range(len(given)))
    if len(set(names)) == len(given) and set(names) == set(given):
        order = [given.index(name) for name in names]
    return [
        entry_heading("", [_text(labels[level]) for level in order])
        if any(map(_text, labels[1:]))
        else _text(labels[0])
        for labels in columns
    ]


def _ends(frame: Any) -> tuple[int, int] | None:
    """Return ``attrs["slots"]``, unless it is ours and rows have been dropped or added since."""
    ends, made = frame.attrs.get("slots"), frame.attrs.get("made")
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        return None
    if not all(isinstance(end, numbers.Integral) for end in ends) or ends[0] > ends[1]:
        return None
    is_stale = isinstance(made, list) and made[:2] == list(ends) and made[2:] != [len(frame)]
    return None if is_stale else (int(ends[0]), int(ends[1]))
