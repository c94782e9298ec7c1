"""Plans beside plain CVXPY with HiGHS at the same time limit, and beside `backtest`."""

import time
import warnings

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import shapes

COLUMNS = "plan", "s", "by hand", "s", "backtest", "plan is ahead by"


def planned(twice: shapes.Twice, seconds: float) -> dict:
    began = time.perf_counter()
    try:
        result = twice.problem.plan(time_limit=seconds)
    except tao.SolverError:
        return {"total": np.inf, "bound": -np.inf, "seconds": time.perf_counter() - began}
    spent, total = time.perf_counter() - began, twice.total(result.schedule)
    assert np.isclose(total, result.value * twice.slots, 1e-6, 1e-6)
    return {"total": total, "bound": result.bound * twice.slots, "seconds": spent}


def compared(twice: shapes.Twice, seconds: float) -> list:
    found, began = planned(twice, seconds), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        hand, is_proved = twice.by_hand(seconds)
    spent, live = time.perf_counter() - began, np.inf
    if twice.hard is not None:
        live = twice.total(twice.problem.backtest(hard=twice.hard).schedule)
    best, is_ours_proved = min(hand, live), np.isclose(found["total"], found["bound"], 2e-6, 1e-6)
    ahead = "-" if best == np.inf else f"{(best - found['total']) / abs(best):+.3%}"
    totals = [
        "none" if total == np.inf else f"{total:,.7g}" + "*" * bool(proof)
        for total, proof in ((found["total"], is_ours_proved), (hand, is_proved), (live, False))
    ]
    return [
        totals[0],
        found["seconds"],
        totals[1],
        spent,
        "-" if twice.hard is None else totals[2],
        ahead,
    ]


def of_a_shape(name: str) -> list:
    planned(shapes.SHAPES[name](0), 0.5)  # This loads the kernels.
    return [compared(shapes.SHAPES[name](seed), 5) for seed in range(6)]


def of_a_ward(nurses: int, is_soft: bool, seconds: float) -> list:
    planned(shapes.ward(20, is_soft=is_soft), 0.5)
    return compared(shapes.ward(nurses, is_soft=is_soft), seconds)


def after_an_illness(day: int = 12, days: int = 3) -> list:
    """The nurse with the most shifts in those days falls ill. Each change of a shift costs 2."""
    problem = (twice := shapes.ward(30, is_soft=True)).problem
    (x,), old = twice.variables, problem.plan(time_limit=10)
    before, is_well = old.schedule[x], np.ones((twice.slots, 30))
    is_well[day : day + days, before[day : day + days].sum(axis=(0, 2)).argmax()] = 0
    changes = cp.sum(tao.average(cp.multiply(tao.Signal(before), 1 - x)))
    revised = tao.Problem(
        cp.Minimize(problem.objective.expr + 2 * changes),
        problem.constraints,
        rules=[*problem.rules, cp.sum(x, axis=1) <= tao.Signal(is_well)],
    )
    began = time.perf_counter()
    after = revised.plan(past=before[:day], start=old, time_limit=4).schedule[x]
    spent = time.perf_counter() - began
    assert np.array_equal(after[:day], before[:day])
    assert (after.sum(axis=2) <= is_well).all()
    return [twice.total({x: before}), twice.total({x: after}), int((after < before).sum()), spent]


def cells_of(case, *arguments) -> dict:
    return {"cells": case(*arguments)}


def wards(measured, table, row) -> None:
    table("Wards (* is proved)", "workload", "limit, s", *COLUMNS)
    for nurses, is_soft, limits in ((60, False, [40]), (30, True, [5, 30]), (150, True, [5, 30])):
        for seconds in limits:
            found = measured(cells_of, of_a_ward, nurses, is_soft, seconds)
            row(f"{'soft-' * is_soft}ward-{nurses}", seconds, *found["cells"])
    table("After an illness on day 12", "penalty before", "after", "shifts moved", "s")
    row(*measured(cells_of, after_an_illness)["cells"])


def plans(measured, table, row) -> None:
    table("Thirty models, with 5 s each (* is proved)", "model", *COLUMNS)
    for name in shapes.SHAPES:
        for seed, cells in enumerate(measured(cells_of, of_a_shape, name)["cells"]):
            row(f"{name} {seed}", *cells)
