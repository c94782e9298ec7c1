"""One measurement each. Every case runs in a process of its own, so its peak memory is its own."""

import resource
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxtao as tao
from examples.benchmarks import baselines, workloads


def timed(function, *arguments, **options):
    start = time.perf_counter()
    answer = function(*arguments, **options)
    return time.perf_counter() - start, answer


def peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def with_memory(case, *arguments) -> dict:
    found = case(*arguments)
    return {"peak": peak_megabytes()} | found


def load_kernels() -> dict:
    for name in ("paper-linear", "pentagon"):
        build(name)[0].solve()
    return {}


def build(name: str):
    if name.startswith("cover-"):
        return workloads.cover(int(name.removeprefix("cover-")))
    return workloads.WORKLOADS[name]()


def steps(workload: str, way: str, count: int) -> dict:
    """Set-up is the first call, of one step. A step's time is from the best of three calls."""
    if way in ("compiled", "direct", "cvxpy", "auto"):
        problem, _ = build(workload)

        def make():
            return lambda n: problem.run(baselines.V, n, engine=way, reference=False)
    else:

        def make():
            return getattr(baselines, way)(workload)

    making, run = timed(make)
    set_up = making + timed(run, 1)[0]
    return {"set_up": set_up, "step": min(timed(run, count)[0] for _ in range(3)) / count}


def long_run(workload: str, count: int) -> dict:
    seconds, result = timed(build(workload)[0].run, baselines.V, count)
    return {"seconds": seconds, "gap": result.gap}


def solve(workload: str) -> dict:
    """`solve` with and without a reference, after two small solves, and then plain CVXPY."""
    problem, x = build(workload)
    load_kernels()
    found = {}
    for key, options in (("with", {}), ("without", {"reference": False, "time_limit": 5})):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tao.ConvergenceWarning)
            seconds, result = timed(problem.solve, **options)
        found[key] = result.steps if result.status == "converged" else result.status, seconds
    return found | {"peak": peak_megabytes(), "one_shot": one_shot(problem, x)}


def one_shot(problem: tao.Problem, x: tao.Decision) -> float | str:
    """Plain CVXPY on the hull's constraints, in the workload's own units. HiGHS if it is an LP."""
    if (hull := x.set.hull(x)) is None:
        return "no hull"
    plain = cp.Problem(problem.objective, problem.constraints + hull)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = timed(plain.solve, solver=cp.HIGHS if plain.is_lp() else cp.CLARABEL)[0]
    except cp.SolverError:
        return "fails"
    return seconds if plain.status == cp.OPTIMAL else f'says "{plain.status}"'


def highs_alone(network: str) -> dict:
    """HiGHS called directly on the routing LP, with the loads divided by the largest."""
    from scipy.optimize import linprog

    loads = workloads.link_loads(network)
    links, choices = loads.shape
    one_each = sp.kron(sp.eye_array(choices // 3), np.ones((1, 3)))
    seconds, answer = timed(
        linprog,
        np.eye(1, choices + 1, choices)[0],
        sp.hstack([loads / loads.max(), -np.ones((links, 1))]), np.zeros(links),
        sp.hstack([one_each, np.zeros((choices // 3, 1))]), np.ones(choices // 3),
    )  # fmt: skip
    return {"seconds": seconds, "value": answer.fun * loads.max()}


def plan(horizon: int) -> dict:
    """Relative gaps on gpu-maxmin: the plan, the greedy rule, and HiGHS's counts after 15 s."""
    problem, x = build("gpu-maxmin")
    speeds, reference = workloads.gpu_speeds(), problem.reference()
    counts = cp.Variable(x.shape, integer=True)
    least = cp.min(cp.sum(cp.multiply(speeds, counts), axis=1)) / horizon
    limits = [counts >= 0, counts.sum(axis=1) <= horizon, counts.sum(axis=0) <= 4 * horizon]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Maximize(least), limits).solve(solver=cp.HIGHS, time_limit=15)
    greedy = baselines.greedy_rule(reference.point[x], [4, 4, 4], horizon)
    seconds, result = timed(problem.plan, horizon)
    values = {
        "plan": (speeds * result.schedule[x].mean(axis=0)).sum(axis=1).min(),
        "greedy": (speeds * greedy).sum(axis=1).min(),
        "counts": least.value,
    }
    return {"seconds": seconds} | {way: 1 - v / reference.value for way, v in values.items()}


def columns(workload: str) -> dict:
    """Column generation, and then `solve`, with the oracle's calls counted."""
    _, x = build(workload)
    calls = []
    counted = tao.sets.Oracle(
        lambda cost: calls.append(1) or x.set.argmin(cost), x.shape, bounds=x.set.bounds()
    )
    problem = tao.Problem(cp.Maximize(cp.min(tao.Decision(counted))))
    seconds, reference = timed(problem.reference)
    found = {"seconds": seconds, "calls": len(calls), "accuracy": reference.accuracy}
    seconds, result = timed(problem.solve)
    return found | {
        "solve": seconds,
        "solve_calls": len(calls) - found["calls"],
        "status": result.status,
    }


def control(count: int) -> dict:
    """Time each call of `step`, and read the peak memory at a quarter of the run and at its end."""
    controller = build("paper-quadratic")[0].controller(V=baselines.V)
    times, memory = np.ones(count), []
    for slot in range(count):
        start = time.perf_counter()
        controller.step()
        times[slot] = time.perf_counter() - start
        if slot + 1 in (count // 4, count):
            memory.append(peak_megabytes())
    median, tail = np.quantile(times, [0.5, 0.99])
    return {"mean": times[1:].mean(), "median": median, "tail": tail, "memory": memory}
