"""The worksheets of an .xlsx file as tables."""

import datetime
import warnings
import zipfile
from typing import Any

import numpy as np

from cvxtao.errors import Error, ModelError
from cvxtao.tables.dialect import Recogniser, header_of, trimmed
from cvxtao.tables.memory_table import MemoryTable
from cvxtao.tables.sheets import MOST_CELLS
from cvxtao.tables.table import listed

_MOST_UNPACKED = 300 * 10**6


def is_workbook(path: str) -> bool:
    """Say whether a file is named as an Excel workbook."""
    return path.lower().endswith((".xlsx", ".xlsm"))


def table_of_workbook(path: str, recognise: Recogniser) -> MemoryTable:
    """Return the one visible worksheet that has any of the decision's headings or labels."""
    values, formulas = _loaded(path, data_only=True), _loaded(path, data_only=False)
    sheets = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    filled = {s.title: rows for s in sheets if (rows := _rows(path, s, formulas[s.title]))}
    known = [name for name, rows in filled.items() if any(any(recognise(r)) for r in rows.values())]
    if len(known := known or list(filled)) != 1:
        raise ModelError(
            f"{path} is empty."
            if not known
            else f"In {path}, each of the sheets {listed(known)} "
            "could be the log. Keep one, or pass pandas.read_excel(path, sheet_name=...)."
        )
    rows = filled[known[0]]
    top = list(rows)[header_of(list(rows.values())[:200], recognise)[0]]
    headings, body = rows[top], {place: row for place, row in rows.items() if place > top}
    for merged in values[known[0]].merged_cells.ranges:  # Its first cell holds what they all show.
        text = _text(values[known[0]].cell(merged.min_row, merged.min_col).value)
        for place, column in merged.cells if merged.min_row > top and text else ():
            row = body.setdefault(place, [])
            row += [""] * (column - len(row))
            row[column - 1] = text
    places, width = sorted(body), max(map(len, [headings, *body.values()]))
    cells = np.array(
        [row + [""] * (width - len(row)) for row in (headings, *map(body.__getitem__, places))],
        object,
    )
    cells = cells[:, (cells != "").any(axis=0)]
    table = MemoryTable(path, cells[0].tolist(), list(cells[1:].T), places)
    table.is_file = True
    return table


def _loaded(path: str, *, data_only: bool) -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise Error(
            f"{path} needs openpyxl. Install the extra `xlsx`, or save it as CSV."
        ) from error
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about formatting.
        try:
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) <= _MOST_UNPACKED:
                return openpyxl.load_workbook(file, data_only=data_only)
        except Exception as error:  # A damaged file can fail anywhere in its archive or its XML.
            raise ModelError(f"{path} is damaged, or is no workbook. Save it again.") from error
    raise ModelError(f"{path} unpacks to over {_MOST_UNPACKED:,} bytes. Save it as CSV.")


def _rows(path: str, sheet: Any, formulas: Any) -> dict[int, list[str]]:
    """Return the rows that are not empty, by their numbers."""
    if sheet.max_row * sheet.max_column > MOST_CELLS:
        raise ModelError(f"{path} has a sheet of over {MOST_CELLS:,} cells. Save it as CSV.")
    found = {}
    for place, row in enumerate(sheet.iter_rows(min_row=1, min_col=1), start=1):
        for cell in (cell for cell in row if cell.value is None and cell.data_type == "n"):
            if formulas[cell.coordinate].data_type == "f":
                raise ModelError(
                    f"{path}, cell {cell.coordinate}: its formula has no stored value. Open the "
                    "file in a spreadsheet, and save it."
                )
        if cells := trimmed([_text(cell.value) for cell in row]):
            found[place] = cells
    return found


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):  # Excel keeps times as fractions of a day.
        rounded = (value + datetime.timedelta(milliseconds=500)).replace(microsecond=0)
        return str(rounded).removesuffix(" 00:00:00")
    return "" if value is None else str(value)
