"""The panel workloads."""

import csv
import time

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks.workloads import DATA

OBJECTIVES = {
    "least chance": lambda x: cp.Maximize(cp.min(x)),
    "logs": lambda x: cp.Maximize(cp.sum(cp.log(x))),
    "leximin": lambda x: tao.Leximin(x),
}

#: The Sortition Foundation's made-up pool (GPL-3.0), which is not part of this repository.
POOL, QUOTAS = (DATA / f"panel_150_{part}.csv" for part in ("pool", "quotas"))


def seconds(work) -> tuple[float, object]:
    start = time.process_time()
    answer = work()
    return time.process_time() - start, answer


def table_at(path) -> list[dict]:
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def quotas_of(name: str) -> tuple[int, list]:
    """Return the seats, and for each quota who counts, at least how many, and at most."""
    if name == "panel-150":
        pool = table_at(POOL)
        return 22, [
            ([person[q["feature"]] == q["value"] for person in pool], int(q["min"]), int(q["max"]))
            for q in table_at(QUOTAS)
        ]
    if name == "panel-2000":
        first = np.arange(2000) < 1000
        second = first & (np.arange(2000) > 0)
        return 200, [(who, 99, 200) for who in (first, ~first, second, ~second)]
    random, quotas = np.random.default_rng(0), []
    for groups in (2, 5, 8, 4, 3, 3):
        people = random.dirichlet(np.full(groups, 12.0))
        pool = people * random.lognormal(0, 0.45, groups)
        group = random.choice(groups, 400, p=pool / pool.sum())
        ends = np.floor(people * 40 * 0.95), np.ceil(people * 40 * 1.05)
        quotas += [(group == j, ends[0][j], ends[1][j]) for j in range(groups)]
    return 40, quotas


def panel(name: str) -> tuple[cp.Variable, list]:
    seats, quotas = quotas_of(name)
    who, least, most = (np.array(part, dtype=float) for part in zip(*quotas, strict=True))
    seat = cp.Variable(who.shape[1], boolean=True)
    return seat, [cp.sum(seat) == seats, who @ seat >= least, who @ seat <= most]


def lottery(name: str, objective: str) -> dict:
    """The time covers the set, the optimum and its mixture."""

    def work():
        x = tao.Decision(tao.sets.MixedInteger(*panel(name)))
        reference = tao.Problem(OBJECTIVES[objective](x)).reference()
        return reference.value, reference.point[x], len(reference.mixture().weights)

    spent, (value, point, members) = seconds(work)
    return {
        "s": spent,
        "value": float(value),
        "members": members,
        "chances": [float(point.min()), float(point.max())],
    }
