"""The parts of the benchmark, and how their cases are measured and shown."""

import importlib.util
import multiprocessing
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

from examples.benchmarks import cases, workloads
from examples.benchmarks.choices import choices
from examples.benchmarks.cluster import cluster
from examples.benchmarks.live import live
from examples.benchmarks.logs import logs
from examples.benchmarks.lotteries import lotteries
from examples.benchmarks.online import online
from examples.benchmarks.plans import plans, wards
from examples.benchmarks.queues import queues
from examples.benchmarks.rules import rules
from examples.benchmarks.small import small
from examples.benchmarks.states import states

HAS_GPU_TABLE = workloads.GPU_TABLE.exists()


def measured(case, *arguments) -> dict:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cases.with_memory, case, *arguments).result()


def table(title: str, *heading: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(heading)} |\n|{' --- |' * len(heading)}")


def row(*cells) -> None:
    shown = [
        f"{c:,.0f}"
        if isinstance(c, int | float) and c >= 1000
        else f"{c:.3g}"
        if isinstance(c, float)
        else str(c)
        for c in cells
    ]
    print(f"| {' | '.join(shown)} |", flush=True)


@cache
def plain_loop(workload: str) -> dict:
    return measured(cases.steps, workload, "plain_loop", 400)


def engines() -> None:
    table(
        "One step of Algorithm 1",
        "workload",
        "way",
        "set-up, s",
        "step, us",
        "plain loop / this",
        "peak MB",
    )
    ways = {
        "paper-quadratic": {"cvxpy": 200, "direct": 15_000, "compiled": 10**7, "hand_loop": 10**7},
        "conic": {"auto": 2500},
    }
    if importlib.util.find_spec("cvxpygen"):
        ways["paper-quadratic"]["cvxpygen_loop"] = 2000
    for workload, counts in ways.items():
        plain = plain_loop(workload)
        for way, count in {"plain_loop": 0, **counts}.items():
            found = measured(cases.steps, workload, way, count) if count else plain
            speed = plain["step"] / found["step"]
            row(
                workload,
                way.replace("_", " "),
                found["set_up"],
                1e6 * found["step"],
                speed,
                found["peak"],
            )


def size() -> None:
    table("Large models and long runs", "workload", "steps", "set-up, s", "step, us", "peak MB")
    for workload, count in (("cover-10000", 1000), ("cover-100000", 1000)):
        found = measured(cases.steps, workload, "compiled", count)
        row(workload, count, found["set_up"], 1e6 * found["step"], found["peak"])
    found = measured(cases.long_run, "paper-linear", 10**8)
    row("paper-linear", 10**8, "-", found["seconds"] / 100, found["peak"])


def solving() -> None:
    table(
        "solve()",
        "workload",
        "steps",
        "s",
        "peak MB",
        "steps, no reference",
        "s",
        "one-shot CVXPY, s",
    )
    for name in workloads.WORKLOADS:
        if HAS_GPU_TABLE or not name.startswith("gpu"):
            found = measured(cases.solve, name)
            row(name, *found["with"], found["peak"], *found["without"], found["one_shot"])
    print(
        "\nHiGHS alone on brain-peak, scaled by hand: "
        f"{measured(cases.highs_alone, 'brain')['seconds']:.3g} s"
    )


def combinatorial() -> None:
    table(
        "Column generation",
        "workload",
        "accuracy",
        "oracle calls",
        "s",
        "solve(): calls",
        "s",
        "status",
    )
    found = measured(cases.columns, "airtime-50")
    row(
        "airtime-50",
        *(found[key] for key in ("accuracy", "calls", "seconds", "solve_calls", "solve", "status")),
    )
    if HAS_GPU_TABLE:
        table(
            "Relative gap on gpu-maxmin",
            "horizon",
            "plan",
            "s",
            "greedy rule",
            "plan / greedy",
            "counts by HiGHS, 15 s",
        )
        for horizon in (24, 96, 256):
            found = measured(cases.plan, horizon)
            row(
                horizon,
                found["plan"],
                found["seconds"],
                found["greedy"],
                found["plan"] / found["greedy"],
                found["counts"],
            )


def control() -> None:
    table(
        "A million calls of step()",
        "mean, us",
        "median",
        "99th percentile",
        "plain loop / mean",
        "peak MB at 250,000",
        "at the end",
    )
    found, plain = measured(cases.control, 10**6), plain_loop("paper-quadratic")
    row(
        *(1e6 * found[key] for key in ("mean", "median", "tail")),
        plain["step"] / found["mean"],
        *found["memory"],
    )


def start() -> None:
    def seconds(code: str, **environment: str) -> float:
        command, root = [sys.executable, "-c", code], Path(__file__).parents[2]
        # An installed package has its bytecode, as CVXPY does here.
        environment["PYTHONDONTWRITEBYTECODE"] = ""
        options = {"cwd": root, "env": os.environ | environment, "check": True}
        return cases.timed(subprocess.run, command, **options)[0]

    table(
        "The quick start, in a new process",
        "import cvxpy, s",
        "warm cache, s",
        "ratio",
        "cold cache, s",
        "ratio",
    )
    quick = "from examples import paper; str(paper.build()[0].solve())"
    with tempfile.TemporaryDirectory() as folder:
        # Take the three in turn, so that a busy spell slows all.
        rounds = [
            (
                seconds("import cvxpy"),
                seconds(quick, NUMBA_CACHE_DIR=folder),
                seconds(quick, NUMBA_CACHE_DIR=f"{folder}/empty-{n}"),
            )
            for n in range(10)
        ]
    bare, warm, cold = map(min, zip(*rounds, strict=True))
    row(bare, warm, warm / bare, cold, cold / bare)


PARTS = {part.__name__: part for part in (engines, size, solving, combinatorial, control, start)}
PARTS |= {
    part.__name__: partial(part, measured, table, row)
    for part in (
        logs,
        choices,
        cluster,
        small,
        online,
        rules,
        states,
        live,
        queues,
        wards,
        plans,
        lotteries,
    )
}
