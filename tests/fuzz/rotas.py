"""Fuzzes the reader of sheets, shifts and workbooks: ``python -m tests.fuzz.rotas FIRST COUNT``.

A respelt sheet must give its data. With one name misspelt it must be refused. With damaged bytes it
may give anything but a crash, an error of another library, or a value other than a count of shifts.
"""

import datetime
import warnings
from functools import cache
from random import Random

import numpy as np
import openpyxl

import cvxtao as tao
from tests.fuzz import campaign
from tests.fuzz.damage import damaged
from tests.fuzz.sheets import Sheet, bytes_of
from tests.tables.tables import judged, lone

PEOPLE, ROLES = ["Ann", "Bob Lee", "Zoë", "O'Neil, D", "<b>"], ["early", "late", "night"]
FIRST = datetime.datetime(2027, 1, 13)


@cache
def problem():
    return lone(tao.sets.Binary((5, 3)), [PEOPLE, ROLES])


def _listed(names, picks, random):
    chosen = [random.choice([name, name.upper()]) for name in np.array(names)[picks > 0].tolist()]
    return random.choice(["; ", ";", "\n"]).join(chosen) or random.choice(["", "", "off", "-"])


def _days(count, random):
    form = random.choice(["%Y-%m-%d", "%d.%m.%Y", "%a %d %b %Y"])
    return [(FIRST + datetime.timedelta(day)).strftime(form) for day in range(count)]


def people_down(data, random):
    rows = [
        [name, *(_listed(ROLES, slot[at], random) for slot in data)]
        for at, name in enumerate(PEOPLE)
    ]
    return ["Name", *_days(len(data), random)], random.sample(rows, len(rows))


def roles_across(data, random):
    cells = ([_listed(PEOPLE, slot[:, at], random) for at in range(3)] for slot in data)
    pairs = zip(_days(len(data), random), cells, strict=True)
    return ["date", *ROLES], [[day, *own] for day, own in pairs]


def export(data, random):
    days = _days(len(data), random)
    rows = [
        [str(900 + number), days[slot], PEOPLE[who], ROLES[role]]
        for number, (slot, who, role) in enumerate(np.argwhere(data))
    ]
    return ["shift_id", "date", "employee", "shift"], random.sample(rows, len(rows))


def shifts(data, random):
    rows, edges = [], np.diff(data, axis=0, prepend=0, append=0)
    for who, role in np.ndindex(5, 3):
        for run in np.flatnonzero(edges[:, who, role]).reshape(-1, 2).tolist():
            ends = (FIRST + datetime.timedelta(day, hours=9) for day in run)
            rows.append([*map(str, ends), PEOPLE[who], ROLES[role]])
    return ["Start", "End", "Who", "Role"], random.sample(rows, len(rows))


def _written(header, rows, folder, random):
    if random.random() < 0.25:
        book = openpyxl.Workbook()
        for row in [["Rota"]] * random.randrange(2) + [header, *rows]:
            book.active.append([cell or None for cell in row])
        book.save(path := folder / "rota.xlsx")
        return path
    options = random.choice(",;\t"), random.choice(["utf-8", "utf-16", "cp1252"])
    sheet = Sheet("", None, [], header, rows, *options, [["Rota"]] * random.randrange(2))
    (path := folder / "rota.csv").write_bytes(bytes_of(sheet, random))
    return path


def trial(seed, folder):
    random = Random(seed)
    data = 1 * (np.random.default_rng(seed).random((random.choice([3, 9, 30]), 5, 3)) < 0.2)
    data[:, 0, 0], data[:2, 1, 1] = 1, (1, 0)  # Every slot has a shift, and one lasts a single day.
    layout = random.choice([people_down, roles_across, export, shifts])
    (header, rows), kind = layout(data, random), random.choice(["respelt", "name", "bytes"])
    if kind == "name":
        cells = [(row, at) for row in rows for at, cell in enumerate(row) if "ann" in cell.lower()]
        row, at = random.choice(cells)
        row[at] = row[at].lower().replace("ann", "Anm")
    path = _written(header, rows, folder, random)
    if kind == "bytes":
        path.write_bytes(damaged(path.read_bytes(), random))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if kind == "bytes" else "error", UserWarning)
            found = judged(problem(), path).schedule["x"]
    except tao.Error as error:
        found = str(error)
    if isinstance(found, str):
        assert kind != "respelt", f"{layout.__name__} is refused: {found}"
        assert kind == "bytes" or "'anm'" in found.lower(), found
        return f"{kind}: refused"
    assert kind != "name", f"{layout.__name__}: the misspelt name was dropped"
    assert np.array_equal(found, data if kind == "respelt" else abs(found).round()), layout.__name__
    return f"{kind}: read"


if __name__ == "__main__":
    campaign.main(trial, lambda folder: [trial(seed, folder) for seed in range(12)])
