"""The fast way through a chunk of a large file in which each line is a row of plain numbers."""

import math
from collections.abc import Sequence

import numpy as np

from cvxtao.tables.cells import NumberReader
from cvxtao.tables.table import Rows


class Scanner:
    """Reads the chunks of one file, with some columns as numbers and others as text."""

    def __init__(
        self, delimiter: str, width: int, numeric: Sequence[int], textual: Sequence[int]
    ) -> None:
        self._delimiter, self._count = delimiter, len(numeric)
        self._order = np.argsort(np.argsort(textual)).tolist()
        self._places = np.full(width, -2)
        self._places[list(textual)] = -1
        self._places[list(numeric)] = range(len(numeric))

    def rows(self, text: str, done: int, reader: NumberReader) -> Rows | None:
        """Read the chunk after line ``done``, or return None if it needs a closer look."""
        from cvxtao.tables.scan_kernel import scan

        text = text if "\n" in text else text.replace("\r", "\n")
        raw = (text if text.endswith("\n") else text + "\n").encode(errors="surrogateescape")
        data = np.frombuffer(raw, np.uint8)
        height = int(np.count_nonzero(data == ord("\n")))
        if height * self._places.size > data.size:
            return None
        # Until a cell has shown the decimal mark, only whole numbers are beyond doubt.
        mark = reader.mark or ("." if self._delimiter == "," else None)
        code = -1 if mark is None or mark == self._delimiter else ord(mark)
        numbers, letters = np.empty((height, self._count)), np.empty(data.size + 1, np.uint8)
        hard = np.empty((data.size // 4 + 1, 4), np.intp)  # The shortest is like 1e23.
        read, written, left, is_marked = scan(
            data, ord(self._delimiter), code, self._places, numbers, letters, hard
        )
        if read < 0:
            return None
        for row, place, start, end in hard[:left].tolist():
            numbers[row, place] = value = float(raw[start:end].replace(b",", b"."))
            if math.isinf(value):
                return None
        cells = letters[:written].tobytes().decode(errors="surrogateescape").split("\n")[:-1]
        texts = [cells[start :: len(self._order)] for start in self._order]
        if not self._count and not all(map(str.strip, texts[0])):  # It may be an empty row.
            return None
        reader.mark = mark if is_marked else reader.mark
        return Rows(numbers, texts, range(done + 1, done + 1 + height))
