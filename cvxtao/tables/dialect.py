"""Finds a file's delimiter and its header."""

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from cvxtao.errors import ModelError
from cvxtao.tables.decoding import chunks_of, lines_of
from cvxtao.tables.instants import kind_of
from cvxtao.tables.quotes import Quotes

DELIMITERS = ",;\t|"
_TITLE_ROWS, _SAMPLE_ROWS, _SAMPLE_CHUNKS = 20, 200, 3

#: Counts the cells of a row that can only be headings, and those that are labels.
Recogniser = Callable[[list[str]], tuple[int, int]]


@dataclass(frozen=True)
class Dialect:
    """How a file is laid out. The header ends on `line`, and `sample` holds the next rows."""

    delimiter: str
    is_padded: bool
    line: int
    headings: list[str]
    sample: list[list[str]]


def reader_of(lines: Iterable[str], delimiter: str, is_padded: bool) -> Any:
    """Return a CSV reader. A padded file has spaces before its quotes."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=is_padded)


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that trailing delimiters make."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def dialect_of(path: str, recognise: Recogniser) -> Dialect:
    """Choose the way of splitting the first lines under which most headings are known."""
    lines = lines_of("".join(itertools.islice(chunks_of(path), _SAMPLE_CHUNKS)))
    delimiters = DELIMITERS
    if lines and (stated := re.match(r'"?sep=([^\w"\r\n.+-])', lines[0], re.IGNORECASE)):
        delimiters, lines[0] = stated[1], "\n"
    paddings = (False, True) if any(' "' in line for line in lines[:_SAMPLE_ROWS]) else (False,)
    found = [
        candidate
        for is_padded, delimiter in itertools.product(paddings, delimiters)
        if (candidate := _candidate(lines, delimiter, is_padded, recognise))
    ]
    if not found:
        raise ModelError(f"{path} has no header: it is empty, or is not CSV.")
    best = max(found, key=lambda candidate: candidate[0])[1]
    quotes = Quotes(best.delimiter, best.is_padded)
    if fault := quotes.fault("".join(lines[: best.line]), has_numbers=False):
        raise ModelError(f"{path}, in or above the header: {fault}")
    return best


def _candidate(
    lines: list[str], delimiter: str, is_padded: bool, recognise: Recogniser
) -> tuple[tuple[int, int, bool], Dialect] | None:
    reader, rows, ends = reader_of(lines, delimiter, is_padded), [], []
    with contextlib.suppress(csv.Error):  # It is told with its line when the rows are read.
        for cells in itertools.islice(filter(None, map(trimmed, reader)), _SAMPLE_ROWS):
            rows.append(cells)
            ends.append(reader.line_num)
    if not rows:
        return None
    top, known = header_of(rows, recognise)
    dialect = Dialect(delimiter, is_padded, ends[top], rows[top], rows[top + 1 :])
    is_trailing = lines[ends[top] - 1].rstrip("\r\n").endswith(delimiter)  # After a lone column.
    return (known, 0 if is_padded else len(rows[top]), is_trailing), dialect


def header_of(rows: list[list[str]], recognise: Recogniser) -> tuple[int, int]:
    """Return which of the first rows is the header, and how many of its cells are known.

    Under a header of dates, every cell counts as known.
    """
    later = sorted(map(len, rows[len(rows) // 2 :]))
    counts = [recognise(cells) for cells in rows[: _TITLE_ROWS + 1]]

    def likeness(row: int) -> tuple[bool, bool, bool, int]:
        """Labels do not count, as the slots may hold them too. A title is a narrow row."""
        is_dated = len(rows[row]) > 2 and kind_of(rows[row][:20]) == "date"
        leads = is_dated and not any(map(sum, counts[: row + 1]))  # Its slots go across.
        return counts[row][0] > 1, len(rows[row]) >= later[len(later) // 2], leads, counts[row][0]

    top = max(range(len(counts)), key=likeness)
    return top, sum(map(len, rows)) if likeness(top)[2] else sum(counts[top])
