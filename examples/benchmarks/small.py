"""Models on which a one-shot solver is quick, so that cvxtao's overhead shows. All is CPU time."""

import time

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import cases, workloads


def medians(ways: dict, repeats: int, before=lambda: None) -> dict:
    """Take the ways in turn, so that a busy spell slows all. The first round only warms up."""
    times = {name: [] for name in ways}
    for _ in range(repeats + 1):
        for name, way in ways.items():
            before()
            start = time.process_time()
            way()
            times[name].append(time.process_time() - start)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def converged(problem: tao.Problem) -> None:
    if (status := problem.solve().status) != "converged":
        raise RuntimeError(f"solve() ended with {status}.")


def gpu_maxmin() -> dict:
    """One job has a floor on its speed, which changes before each call."""
    speeds, floor = workloads.gpu_speeds(), cp.Parameter(value=0.6)

    def model(x):
        speed = cp.sum(cp.multiply(speeds, x), axis=1)
        return cp.Maximize(cp.min(speed)), [speed[0] >= floor]

    def change() -> None:
        floor.value += 1e-4

    ours = tao.Problem(*model(tao.Decision(tao.sets.Assignment(speeds.shape, column_capacity=4))))
    objective, rules = model(x := cp.Variable(speeds.shape, nonneg=True))
    plain = cp.Problem(objective, [*rules, x.sum(axis=1) <= 1, x.sum(axis=0) <= 4])
    # A call straight after one of its own kind finds warm caches, as in a loop of re-solves.
    ways = {"peer": plain.solve, "reference": ours.reference, "solve": lambda: converged(ours)}
    return {name: medians({name: way}, 40, change)[name] for name, way in ways.items()}


def battery_model(engine):
    """An engine and a lossy battery meet a demand over a cycle of periods."""
    periods = engine.size
    demand = 8 + 12 * np.sin(np.linspace(0, 6 * np.pi, periods))
    drawn, stored = cp.Variable(periods), cp.Variable(periods + 1)
    power = [engine + drawn >= demand, drawn >= -6, drawn <= 6]
    energy = [stored >= 0, stored <= 100, stored[0] == stored[-1]]
    losses = [cp.diff(stored) + drawn + 0.1 * cp.abs(drawn) <= 0]
    return cp.Minimize(cp.sum(engine) + 0.1 * cp.sum_squares(engine)), power + energy + losses


def battery() -> dict:
    def ours() -> tao.Problem:
        return tao.Problem(*battery_model(tao.Decision(tao.sets.Grid(np.arange(0, 21, 5), 360))))

    def plain() -> None:
        cp.Problem(*battery_model(cp.Variable(360, bounds=[0, 20]))).solve(solver=cp.CLARABEL)

    ways = {"peer": plain, "reference": lambda: ours().reference()}
    return medians(ways | {"solve": lambda: converged(ours())}, 3)


def brain_peak() -> dict:
    def ours() -> tao.Problem:
        return workloads.network("brain")[0]

    ways = {"peer": lambda: cases.highs_alone("brain"), "reference": lambda: ours().reference()}
    return medians(ways | {"solve": lambda: converged(ours())}, 3)


def small(measured, table, row) -> None:
    table(
        "Small models, in milliseconds of CPU time",
        *("workload", "peer", "ms", "reference()", "/ peer", "solve()", "/ peer"),
    )
    rows = [("battery", "CVXPY with Clarabel", battery), ("brain-peak", "HiGHS alone", brain_peak)]
    if workloads.GPU_TABLE.exists():
        rows.insert(0, ("gpu-maxmin", "CVXPY's re-solve", gpu_maxmin))
    for name, peer, case in rows:
        found = measured(case)
        theirs, first, second = (1e3 * found[key] for key in ("peer", "reference", "solve"))
        row(name, peer, theirs, first, first / theirs, second, second / theirs)
