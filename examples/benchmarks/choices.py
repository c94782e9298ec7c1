"""The optimum of many small choices under a few shared rows, beside one-shot solvers.

Each time covers building the model, but not making its data. CPU time counts every thread.
"""

import time
import warnings

import cvxpy as cp

from examples.benchmarks import workloads

#: By Balseiro, Lu and Mirrokni, and by the authors of resalloc.
PUBLISHED = {"adx-entropy": 7683.489359, "jobs-1e6": -1521834.9}
PDLP_SECONDS = 60


def clocked(function) -> dict:
    wall, cpu = time.perf_counter(), time.process_time()
    found = function()
    return found | {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}


def ours(name: str, call: str) -> dict:
    make, model = workloads.MANY_CHOICES[name]
    data = make()

    def work() -> dict:
        found = getattr(workloads.many_choices(model, data)[0], call)()
        if call == "solve":
            return {"status": found.status, "steps": found.steps}
        return {"value": found.value, "accuracy": found.accuracy}

    return clocked(work)


def plain(name: str, options: dict) -> dict:
    make, model = workloads.MANY_CHOICES[name]
    data = make()

    def work() -> dict:
        rows, columns = data[0].shape
        x = cp.Variable((rows, columns + 1), nonneg=True)
        objective, constraints = model(x, *data)
        problem = cp.Problem(objective, [*constraints, cp.sum(x, axis=1) == 1])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(**options)
        except cp.SolverError:
            return {"status": "fails", "value": float("nan")}
        return {"status": problem.status, "value": problem.value}

    return clocked(work)


def choices(measured, table, row) -> None:
    names = ["ads-1e5", "jobs-1e5", "jobs-sqrt-1e5", "ads-1e6", "jobs-1e6"]
    if (workloads.DATA / "adx_values.csv.gz").exists():
        names += ["adx", "adx-entropy"]

    table("reference()", "workload", "value", "published", "accuracy", "s", "CPU s", "peak MB")
    references = {}
    for name in names:
        found = references[name] = measured(ours, name, "reference")
        values = f"{found['value']:.10g}", str(PUBLISHED.get(name, "-"))
        row(name, *values, *(found[key] for key in ("accuracy", "wall", "cpu", "peak")))

    def beside(found: dict, name: str) -> list[float]:
        times = found["wall"], found["cpu"]
        return [*times, times[0] / references[name]["wall"], times[1] / references[name]["cpu"]]

    times = "s", "CPU s", "s / reference's", "CPU / reference's"
    table("Ten times the choices", "workload", "s / at 1e5", "CPU / at 1e5")
    for kind in ("ads", "jobs"):
        row(f"{kind}-1e6", *beside(references[f"{kind}-1e6"], f"{kind}-1e5")[2:])

    compared = [name for name in ("ads-1e5", "adx", "jobs-1e5") if name in names]
    table("solve(), with its own reference", "workload", "status", "steps", *times, "peak MB")
    for name in compared:
        found = measured(ours, name, "solve")
        row(name, found["status"], found["steps"], *beside(found, name), found["peak"])

    peers = [
        ("Clarabel", plain, name, {"solver": cp.CLARABEL}) for name in [*compared, "jobs-sqrt-1e5"]
    ]
    if "adx" in names:
        pdlp = {"solver": "pdlp", "time_limit": PDLP_SECONDS, "output_flag": False}
        peers.append(("HiGHS's PDLP", plain, "adx", {"solver": cp.HIGHS, "highs_options": pdlp}))
    table("Peers", "workload", "peer", "status", "value off by", *times, "peak MB")
    for peer, case, name, *options in peers:
        found = measured(case, name, *options)
        error = f"{abs(found['value'] / references[name]['value'] - 1):.1e}"
        row(name, peer, found["status"], error, *beside(found, name), found["peak"])
