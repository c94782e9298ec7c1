"""Rules that link slots: pumps on a year of real prices, beside a formulation and a rule by hand.

Every schedule's cost, and whether it keeps the rules, is worked out here from its slots.
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxtao as tao
from examples import rota
from examples.benchmarks import choices, workloads

#: Germany's day-ahead prices of 2024 (Bundesnetzagentur, SMARD.de, CC BY 4.0), as exported there.
PRICES = workloads.DATA / "prices_2024.csv"
SHARE, LEAST_SHARE, MIN_ON, MIN_OFF, START_COST = 0.4, 0.395, 4, 3, 60
#: The power of each of ten pumps.
SIZES = np.linspace(0.55, 1.45, 10)


def read_prices(hours: int | None = None) -> np.ndarray:
    lines = PRICES.read_text(encoding="utf-8-sig").splitlines()[1:]
    return np.array([float(line.split(";")[-1].replace(",", ".")) for line in lines[:hours]])


def judged(on: np.ndarray, prices: np.ndarray, sizes: np.ndarray) -> dict:
    on, starts = on.reshape(len(prices), -1).round(), 0
    for pump in on.T:
        runs = [(state, len(list(run))) for state, run in itertools.groupby(pump)]
        starts += sum(state for state, _ in runs)
        # A pump has long been off at first, and the horizon may cut its last run.
        inner = runs[int(not pump[0]) : -1]
        assert all(length >= (MIN_ON if state else MIN_OFF) for state, length in inner)
    power = on @ sizes
    cost = (prices @ power + START_COST * starts) / len(prices)
    return {"value": cost, "share": power.mean() / sizes.sum(), "starts": int(starts)}


def repeated(work) -> dict:
    """The first call in a process may have to start Numba, so time two more as well."""
    first, *later = (choices.clocked(work) for _ in range(3))
    return first | {"again": min(found["cpu"] for found in later)}


def ours(call: str, hours: int | None, sizes: np.ndarray, options: dict) -> dict:
    prices = read_prices(hours)

    def work() -> dict:
        on = tao.Decision(tao.sets.Binary(len(sizes)))
        cost = tao.average(tao.Signal(prices) * (sizes @ on))
        problem = tao.Problem(cp.Minimize(cost), [sizes @ on >= SHARE * sizes.sum()])
        runs = tao.Runs(on, min_on=MIN_ON, min_off=MIN_OFF, start_cost=START_COST)
        try:
            result = getattr(problem, call)(rules=[runs], **options)
        except tao.SolverError:
            return {}
        return {"on": result.schedule[on], "bound": result.bound}

    found = repeated(work)
    return found | (judged(found.pop("on"), prices, sizes) if "on" in found else {})


def pumps(members, hours: int | None, sizes: np.ndarray) -> tuple[tao.Problem, tao.Decision]:
    on = tao.Decision(members)
    cost = tao.average(tao.Signal(read_prices(hours)) * (sizes @ on))
    runs = tao.Runs(on, min_on=MIN_ON, min_off=MIN_OFF, start_cost=START_COST)
    return tao.Problem(cp.Minimize(cost), [sizes @ on >= SHARE * sizes.sum()], rules=runs), on


RULED = {
    "pump-week": lambda: pumps(tao.sets.Binary(1), 168, np.ones(1)),
    "pump-year": lambda: pumps(tao.sets.Binary(1), None, np.ones(1)),
    "rota-26": rota.build,
    "ten pumps, 30 days, `Binary`": lambda: pumps(tao.sets.Binary(10), 720, SIZES),
    "ten pumps, 30 days, `Grid`": lambda: pumps(tao.sets.Grid([0, 1], shape=10), 720, SIZES),
}


def in_the_problem(name: str) -> dict:
    """Plan, and have a new copy of the problem judge the bare slots."""

    def work() -> dict:
        problem, decision = RULED[name]()
        plan = problem.plan()
        return {"slots": np.array(plan.schedule[decision]), "value": plan.value, "gap": plan.gap}

    found = repeated(work)
    return found | {"status": RULED[name]()[0].evaluate(found.pop("slots")).status}


def by_hand(hours: int | None, sizes: np.ndarray, options: dict) -> dict:
    """Starts and stops, summed over windows: the tight formulation."""
    prices = read_prices(hours)
    count = len(prices)

    def window(length: int) -> sp.csr_array:
        return sum(sp.eye_array(count, k=-back, format="csr") for back in range(length))

    def work() -> dict:
        on = cp.Variable((count, len(sizes)), boolean=True)
        start, stop = (cp.Variable(on.shape, bounds=[0, 1]) for _ in range(2))
        constraints = [
            start - stop == on - sp.eye_array(count, k=-1) @ on,
            window(MIN_ON) @ start <= on,
            window(MIN_OFF) @ stop <= 1 - on,
            cp.sum(on @ sizes) >= SHARE * sizes.sum() * count,
        ]
        problem = cp.Problem(
            cp.Minimize(prices @ on @ sizes + START_COST * cp.sum(start)), constraints
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # At its time limit, CVXPY calls the answer inaccurate.
            problem.solve(cp.HIGHS, **options)
        return {"on": on.value, "bound": problem.solver_stats.extra_stats.mip_dual_bound / count}

    found = repeated(work)
    return found | judged(found.pop("on"), prices, sizes)


def best_threshold() -> dict:
    """Run whenever the price is at most a threshold and the rules allow. Try every threshold."""
    prices = read_prices()
    thresholds = np.unique(prices)
    on, age = np.zeros(thresholds.size, bool), np.full(thresholds.size, MIN_OFF)
    cost, slots = np.zeros(thresholds.size), np.zeros((len(prices), thresholds.size), bool)
    for hour, price in enumerate(prices):
        changes = ((price <= thresholds) != on) & (age >= np.where(on, MIN_ON, MIN_OFF))
        on, age = on ^ changes, np.where(changes, 1, age + 1)
        cost += on * (price + START_COST * changes)
        slots[hour] = on
    best = np.where(slots.mean(axis=0) >= LEAST_SHARE, cost, np.inf).argmin()
    return judged(1.0 * slots[:, best], prices, np.ones(1)) | {"threshold": thresholds[best]}


def rules(measured, table, row) -> None:
    if not PRICES.exists():
        print(f"\nThe part `rules` needs {PRICES}.")
        return
    one, plans = np.ones(1), {}
    heading = "workload", "way", "cost", "gap to its bound", "first call, CPU s", "again, CPU s"
    table("Plans under rules", *heading)
    for name, hours, sizes, limit in (
        ("pump-year", None, one, {}),
        ("ten pumps, a week", 168, SIZES, {"time_limit": 5.0}),
        ("ten pumps, 30 days", 720, SIZES, {"time_limit": 5.0}),
    ):
        plans[name] = measured(ours, "plan", hours, sizes, limit)
        for way, found in (
            ("plan", plans[name]),
            ("by hand", measured(by_hand, hours, sizes, limit)),
        ):
            cells = "no plan", "-"
            if "value" in found:
                gap = max(1 - found["bound"] / found["value"], 0)
                cells = f"{found['value']:.6f}", f"{gap:.1e}"
            row(name, way, *cells, found["cpu"], found["again"])

    table("Rules in the problem", "workload", "value", "gap", "evaluate", *heading[-2:])
    for name in RULED:
        found = measured(in_the_problem, name)
        row(name, f"{found['value']:.6f}", *(found[k] for k in ("gap", "status", "cpu", "again")))

    table("pump-year without foresight", "way", "cost", "hours on", "starts")
    fixed = measured(best_threshold)
    for way, found in {
        "plan": plans["pump-year"],
        "backtest": measured(ours, "backtest", None, one, {}),
        f"threshold of {fixed['threshold']:g}": fixed,
    }.items():
        if "value" in found:
            row(way, f"{found['value']:.3f}", f"{found['share']:.2%}", found["starts"])
