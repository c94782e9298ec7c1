"""A CSV file as a table. The csv module reads what the scanner cannot, and finds the faults."""

import csv
import os
from collections.abc import Iterator, Sequence

import numpy as np

from cvxtao.tables.cells import NumberReader
from cvxtao.tables.columns import SLOT
from cvxtao.tables.decoding import chunks_of, lines_of
from cvxtao.tables.dialect import DELIMITERS, Recogniser, dialect_of, reader_of, trimmed
from cvxtao.tables.quotes import Quotes
from cvxtao.tables.scanning import Scanner
from cvxtao.tables.table import Rows, Table

# A smaller file is read sooner than Numba is loaded.
_WORTH_SCANNING = 4 * 10**6


class CsvTable(Table):
    """The rows below a file's header."""

    is_file = True

    def __init__(self, path: str, recognise: Recogniser) -> None:
        self._path, self._dialect = path, dialect_of(path, recognise)
        self.headings = self._dialect.headings
        self.index = int(self.headings[0] == SLOT and SLOT in self.headings[1:])

    def where(self, place: int | None = None) -> str:
        """Name a line."""
        return f"{self._path}, line {self._dialect.line if place is None else place}"

    def sample(self, column: int) -> list[str]:
        """Return those of a column's first cells that are not empty."""
        rows = self._dialect.sample
        return [row[column] for row in rows if column < len(row) and row[column].strip()]

    def rows(self, numeric: Sequence[int], textual: Sequence[int]) -> Iterator[Rows]:
        """Yield the rows that are not empty, a chunk at a time."""
        numbers = NumberReader(self, "." if self._dialect.delimiter == "," else None)
        chunks, done = self._body(), self._dialect.line
        scanner = Scanner(self._dialect.delimiter, len(self.headings), numeric, textual)
        is_plain = not self._dialect.is_padded and self._dialect.delimiter in DELIMITERS
        is_scanned = is_plain and os.path.getsize(self._path) >= _WORTH_SCANNING
        for text in chunks:
            if is_scanned and (rows := scanner.rows(text, done, numbers)):
                done += len(rows.places)
                yield rows
                continue
            records, places, done = self._records(lines_of(text), chunks, done)
            if records:
                columns = list(zip(*records, strict=True))
                values = np.empty((len(records), len(numeric)))
                for position, column in enumerate(numeric):
                    values[:, position] = numbers.column(columns[column], places, column)
                yield Rows(values, [list(columns[column]) for column in textual], places)
        numbers.finish()

    def _body(self) -> Iterator[str]:
        skipped = self._dialect.line
        for text in chunks_of(self._path):
            if skipped:
                lines = lines_of(text)
                text, skipped = "".join(lines[skipped:]), max(0, skipped - len(lines))
            if text:
                yield text

    def _records(
        self, lines: list[str], chunks: Iterator[str], done: int
    ) -> tuple[list[list[str]], list[int], int]:
        """Split a chunk into rows, and take more chunks while a quoted cell is open."""
        records, places, width, place = [], [], len(self.headings), done + 1

        def continued() -> Iterator[str]:
            yield from lines
            for text in chunks:
                lines.extend(more := lines_of(text))
                yield from more
            raise self.error("a quote is opened and never closed.", place)

        reader = reader_of(continued(), self._dialect.delimiter, self._dialect.is_padded)
        quotes = Quotes(self._dialect.delimiter, self._dialect.is_padded)
        while reader.line_num < len(lines):
            place = done + reader.line_num + 1
            try:
                cells = next(reader)
            except csv.Error as error:
                raise self.error(f"{error}. Is a quote left open?", place) from None
            text = "".join(lines[place - done - 1 : reader.line_num])
            if fault := quotes.fault(text, has_numbers=True):
                raise self.error(fault, place)
            if not (filled := len(trimmed(cells))):
                continue
            if filled > width or len(cells) < width:
                raise self.error(
                    f"the row has {len(cells)} cells, but the header has {width}. Look for a cell "
                    f"that is missing, or that holds {self._dialect.delimiter!r} without quotes.",
                    place,
                )
            records.append(cells[:width])
            places.append(place)
        return records, places, done + len(lines)
