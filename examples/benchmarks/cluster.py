"""Ads as a recording in Parquet files on a Dask cluster, beside a tenth of it in memory."""

import importlib.util
import tempfile
import time
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import cases

BIDDERS, ROWS_A_FILE = 20, 100_000
VALUES, COSTS = ([f"{kind} {bidder}" for bidder in range(BIDDERS)] for kind in ("value", "cost"))


def write_files(folder: str, slots: int) -> dict:
    """Write ads-n a file at a time, and return the budgets for one slot."""
    import pandas as pd

    random, costs = np.random.default_rng(0), np.zeros(BIDDERS)
    worth, shares = random.uniform(0.5, 2, BIDDERS), random.uniform(0.2, 1, BIDDERS)
    for number in range(slots // ROWS_A_FILE):
        value = worth * random.lognormal(0, 0.5, (ROWS_A_FILE, BIDDERS))
        value *= random.lognormal(0, 0.5, (ROWS_A_FILE, 1))
        cost = value * random.uniform(0.5, 1.5, value.shape)
        frame = pd.DataFrame(np.hstack([value, cost]), columns=VALUES + COSTS)
        frame.to_parquet(Path(folder) / f"{number:04}.parquet", use_dictionary=False)
        costs += cost.sum(axis=0)
    return {"budgets": shares * costs / slots / BIDDERS}


def certified_and_planned(frame, budgets: np.ndarray) -> dict:
    """The time covers reading the files, the reference and a plan with default options."""
    began = time.perf_counter()
    value, cost = (
        tao.Signal(frame[VALUES]),
        tao.Signal(frame[COSTS].rename(columns=dict(zip(COSTS, VALUES, strict=True)))),
    )
    x = tao.Decision(tao.sets.OneHot(BIDDERS + 1), name="x")
    spend = tao.average(cp.multiply(cost, x[:-1]))
    problem = tao.Problem(cp.Maximize(tao.average(value @ x[:-1])), [spend <= budgets])
    best, certified = problem.reference(), time.perf_counter()
    plan = problem.plan()
    return {
        "value": best.value,
        "accuracy": best.accuracy,
        "gap": plan.gap / best.value,
        "violation": plan.violation,
        "reference": certified - began,
        "seconds": time.perf_counter() - began,
    }


def in_memory(folder: str, budgets: np.ndarray) -> dict:
    import pandas as pd

    return certified_and_planned(pd.read_parquet(folder), budgets)


def on_a_cluster(folder: str, budgets: np.ndarray) -> dict:
    """The bytes are all that crossed the loopback interface, the scheduler's own included."""
    import dask.dataframe as dd
    import psutil
    from distributed import Client, LocalCluster, SchedulerPlugin

    rounds = []

    class Counter(SchedulerPlugin):
        def update_graph(self, scheduler, **_):
            rounds.append(1)

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with LocalCluster(**options, dashboard_address=None) as cluster, Client(cluster) as client:
        cluster.scheduler.add_plugin(Counter())
        before = psutil.net_io_counters().bytes_sent
        found = certified_and_planned(dd.read_parquet(folder), budgets)
        moved = psutil.net_io_counters().bytes_sent - before
        workers = max(client.run(cases.peak_megabytes).values())
    return found | {"moved": moved / 1e6, "rounds": len(rounds), "workers": workers}


def cluster(measured, table, row) -> None:
    if not all(map(importlib.util.find_spec, ("distributed", "pyarrow"))):
        print("\nThe part `cluster` needs the extra `dask`.")
        return
    table(
        "Ads as a recording: reference() and plan()",
        *("slots", "where", "optimum", "accuracy", "plan's gap", "reference, s", "both, s"),
        *("/ a million's", "driver MB", "worker MB", "rounds", "MB moved"),
    )
    unit = None
    for slots, ways in (
        (10**6, [in_memory]),
        (10**7, [on_a_cluster]),
        (200_000, [in_memory, on_a_cluster]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            budgets = measured(write_files, folder, slots)["budgets"]
            for way in ways:
                found = measured(way, folder, budgets)
                unit = unit or found["seconds"]
                row(
                    *(slots, way.__name__.replace("_", " "), f"{found['value']:.10g}"),
                    *(found[key] for key in ("accuracy", "gap", "reference", "seconds")),
                    *(found["seconds"] / unit, found["peak"]),
                    *(found.get(key, "-") for key in ("workers", "rounds", "moved")),
                )
