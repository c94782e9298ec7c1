"""Judges a long CSV log, beside the time that pandas takes only to read it."""

import tempfile
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxtao as tao

ENTRIES = 20
FORMATS = {"0/1": "%d", "3 decimals": "%.3f", "17 digits": "%.17g"}


def write(path: Path, kind: str, slots: int) -> None:
    random = np.random.default_rng(0)
    with path.open("w") as file:
        print("slot", *(f"x[{entry}]" for entry in range(ENTRIES)), sep=",", file=file)
        for numbers in np.array_split(np.arange(slots), 100):
            if kind == "0/1":
                block = np.eye(ENTRIES)[random.integers(ENTRIES, size=numbers.size)]
            else:
                block = random.random((numbers.size, ENTRIES))
            np.savetxt(file, np.c_[numbers, block], ["%d", *[FORMATS[kind]] * ENTRIES], ",")


def best_of_two(function, path: Path) -> dict:
    """Time the second call too, when the imports are done and the scanner is loaded.

    CPU time still means something on a busy machine. It counts every thread that pandas uses.
    """
    times = []
    for _ in range(2):
        wall, cpu = time.perf_counter(), time.process_time()
        function(path)
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return dict(zip(("wall", "cpu"), np.min(times, axis=0).tolist(), strict=True))


def judge(path: Path, kind: str) -> dict:
    members = tao.sets.OneHot(ENTRIES) if kind == "0/1" else tao.sets.Box(0, np.ones(ENTRIES))
    x = tao.Decision(members, name="x")
    problem = tao.Problem(cp.Minimize(cp.sum_squares(x) + 1), [x[0] >= 0.04])
    return best_of_two(problem.evaluate, path)


def read(path: Path) -> dict:
    import pandas as pd

    return best_of_two(pd.read_csv, path)


def logs(measured, table, row) -> None:
    table(
        "evaluate() on a million slots by 20 entries",
        *("cells", "file MB", "s", "CPU s", "read_csv, s", "CPU s", "CPU / read_csv"),
        *("CPU / a tenth of the slots", "peak MB"),
    )
    for kind in FORMATS:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            write(path, kind, 10**5)
            tenth = measured(judge, path, kind)
            write(path, kind, 10**6)
            ours, theirs = measured(judge, path, kind), measured(read, path)
            row(
                *(kind, path.stat().st_size / 1e6, ours["wall"], ours["cpu"]),
                *(theirs["wall"], theirs["cpu"], ours["cpu"] / theirs["cpu"]),
                *(ours["cpu"] / tenth["cpu"], ours["peak"]),
            )
