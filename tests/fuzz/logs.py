"""Fuzzes `Problem.evaluate` on CSV files: ``python -m tests.fuzz.logs FIRST COUNT``.

A respelt log must give its data. A damaged one must give what a plain reading does, its intact
data, or an error of ours. The csv module, the compiled scanner and the scanner run by Python must
all agree.
"""

import contextlib
import csv
import warnings
from random import Random
from unittest import mock

import numpy as np

import cvxtao as tao
from cvxtao.evaluation import sources
from cvxtao.tables import csv_table, decoding, dialect, long
from tests.fuzz import campaign, kernels, plain_reading
from tests.fuzz.damage import damaged
from tests.fuzz.plain_reading import Unreadable, key
from tests.fuzz.sheets import MODELS, bytes_of, problem_for, sheet_of

CHUNK = decoding._CHUNK
OF_TIMES = r".*, line \d+: .*(is repeated|missing|order of the rows)"
CELLS = [
    *("", " ", "nan", "inf", "-", "1e999", "1e-999", "1e308", "-1.7e308", "1e200", "0x10", "1_0"),
    *("1 0", "1,234", "1.234", "1.2.3", "1,5", "1.5", "1e", "e1", ".", "+", "--1", "5%", "\u0663"),
    *("\uff11", "\u22121", "1e0000001", "9" * 400, "0." + "0" * 400 + "1", "9007199254740993"),
    *("2", "-1", "300", "99999", "1e15", "TRUE", "Ann", "Dee", "Total", "slot", "value", "x", "\0"),
    *("1\n", '"', "\ufeff1", "a" * 140_000, "\u0301\u0316" * 60_000, "'Bob", "1e23", "\x1c1"),
]


def damage_cells(sheet, random):
    row = random.choice(sheet.rows)
    row[random.randrange(len(row))] = random.choice(CELLS)


def damage_rows(sheet, random):
    rows, at = sheet.rows, random.randrange(len(sheet.rows))
    row, column = rows[at], random.randrange(len(sheet.roles))
    rows[at : at + 1] = random.choice(
        [
            [],
            [row, row],
            [row[:column] + row[column + 1 :]],
            [[*row[:column], random.choice(CELLS), *row[column:]]],
            [row + rows[at - 1]],
            [row[:column], row[column:]],
            [row[::-1]],
            [sheet.header, row],
            [row, ["Total", *row[1:]]],
        ]
    )


def damage_header(sheet, random):
    header, column = sheet.header, random.randrange(len(sheet.header))
    other = random.choice([*CELLS, *header * 10, header[column][1:], "x[Dee]", "x[9]", "week"])
    sheet.header = random.choice(
        [
            *[[*header[:column], other, *header[column + 1 :]]] * 4,
            header[:column] + header[column + 1 :],
            [*header, other],
            header + [other[:9]] * 5000,
            [],
        ]
    )


def plainly(data, sheet, header):
    """Read by the intact ``header``. A column whose heading is lost is taken to be where it was."""
    errors = "surrogateescape" if sheet.encoding == "utf-8" else "replace"
    text = data.decode(sheet.encoding, errors).removeprefix("\ufeff")
    if sheet.encoding.startswith("utf-8"):  # A name may be in a code page.
        text = text.translate({0xDC00 + code: code for code in b"\xc9\xcb\xe9\xeb"})
    rows, wanted = plain_reading.rows_of(text, sheet.delimiter), list(map(key, header))
    known = [len(set(wanted) & {key(cell[:99]) for cell in row}) for row in rows[:22]]
    if not rows:
        raise Unreadable("it is empty")
    is_title = [row[0].startswith(("sep=", "Rota")) for row in rows[:22]]
    top = max(range(len(known)), key=lambda row: (known[row], not is_title[row]))
    found = [key(cell[:99]) for cell in rows[top]]
    while not found[-1]:
        found.pop()
    roles = [("note", column) for column in range(len(found))]
    for column, (role, heading) in enumerate(zip(sheet.roles, wanted, strict=True)):
        if role[0] != "note" and rows[top].count(heading) == 1:  # An exact match wins.
            column = rows[top].index(heading)
        elif found[column : column + 1] != [heading] and heading in found:
            column = found.index(heading)
        elif heading not in found and (column >= len(found) or found[column] in wanted):
            if role[0] == "note" or (role[0] == "time" and ("axis", 0) not in sheet.roles):
                continue
            raise Unreadable(f"{heading} is missing")
        if role[0] == "note":
            continue
        if role[0] in ("slot", "time"):
            role = ("slot",) if found[column] == "slot" else ("time",)
        roles[column] = role
    if sheet.model == "one hot" and ("axis", 0) in roles:
        has_numbers = ("value",) in roles and found[roles.index(("value",))] != "value"
        is_long = "value" in found or {"slot", "axis 0"} <= set(found)
        if has_numbers or not is_long:  # It is now a wide table.
            wide = {("axis", 0): ("choice", "x", ()), ("value",): ("note",)}
            roles = [wide.get(role, role) for role in roles]
    return plain_reading.slots_of(rows[top + 1 :], roles, MODELS[sheet.model])


def evaluated(model, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = problem_for(model).evaluate(path, reference=False)
        str(result).encode()
    parts = [np.asarray(result.schedule[name]) for name in MODELS[model]]
    slots = np.hstack([part.reshape(len(part), -1) for part in parts])
    # NumPy tells of an objective that overflows, which is no fault in reading.
    assert not caught or (np.abs(slots).max() > 1e150 and result.status == "failed"), caught[0]
    return slots


def scanned(model, path):
    """Leave out the judging, which takes longest."""
    with mock.patch.object(csv_table, "_WORTH_SCANNING", 0):
        blocks = list(sources.blocks_of(path, problem_for(model)._instance().model))
    return np.vstack([block.actions for block in blocks]) if blocks else None


def read(reader, model, path, chunk=CHUNK):
    """Return the slots, or None for an error of ours."""
    with (
        mock.patch.object(decoding, "_CHUNK", chunk),
        mock.patch.object(dialect, "_SAMPLE_CHUNKS", 3 * CHUNK // chunk),
        mock.patch.object(long, "MOST_SLOTS", 10**5),  # Ten million are allowed, and take longer.
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", ".*belong to no decision", UserWarning)
        warnings.filterwarnings("ignore", OF_TIMES, UserWarning)
        try:
            return reader(model, path)
        except tao.Error as error:
            message = str(error)
    assert 0 < len(message.encode()) < 3000, "the message is of no use"
    return None


def log_of(seed):
    """Return the kind of input, its sheet, its intact header and its bytes."""
    random = Random(seed)
    kind = random.choice(["respelt", "respelt", "cells", "rows", "header", "bytes", "bytes"])
    sheet = sheet_of(random)
    header, changes = sheet.header, {"cells": damage_cells, "rows": damage_rows}
    (changes | {"header": damage_header}).get(kind, lambda *_: None)(sheet, random)
    data = bytes_of(sheet, random)
    return kind, sheet, header, damaged(data, random) if kind == "bytes" else data


def trial(seed, folder):
    kind, sheet, header, data = log_of(seed)
    (path := folder / "log.csv").write_bytes(data)
    try:
        found, chunk = read(evaluated, sheet.model, path), Random(seed).choice([1, 40, 200, CHUNK])
        chunk = max(chunk, len(data) // 200)
        for way in (contextlib.nullcontext, kernels.interpreted):
            with way():
                again = read(scanned, sheet.model, path, chunk)
            wanted = found
            if found is None and again is not None and len(data) > csv.field_size_limit():
                wanted = plainly(data, sheet, header)  # The scanner has no limit on a cell.
            assert np.array_equal(wanted, again), f"the scanner differs under {way.__name__}"
        if kind == "respelt":
            assert found is not None, "it is refused"
            assert np.array_equal(found, sheet.data), "it is misread"
        is_intact = kind in ("header", "bytes") and np.array_equal(found, sheet.data)
        if found is not None and not is_intact:
            assert np.array_equal(found, plainly(data, sheet, header)), "a plain reading differs"
    except BaseException as error:
        error.add_note(f"{kind}, {sheet.model}: {data.decode(sheet.encoding, 'replace')!a:.300}")
        raise
    return f"{kind}: {'refused' if found is None else 'read'}"


def warm_up(folder):
    (path := folder / "log.csv").write_text("Ann,Bob,Zoë\n1,0,0\n", encoding="utf-8")
    read(scanned, "box", path)
    read(evaluated, "box", path)


if __name__ == "__main__":
    campaign.main(trial, warm_up)
