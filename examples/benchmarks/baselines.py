"""What the engines are measured against: Algorithm 1 written out by hand for one workload."""

import contextlib
import importlib
import io
import os
import sys
import tempfile

import cvxpy as cp
import numpy as np

from examples.benchmarks.workloads import conic_model

V = 1000.0


def _subproblem(workload: str):
    """Return the parametrized problem, y, g(y), w, z, and the top level of the grid."""
    if workload == "conic":
        y, top = cp.Variable(10, name="y"), 1.0
        cost, constraints = conic_model(y)
    else:
        y, top = cp.Variable(2, name="y"), 3.0
        cost, constraints = cp.sum_squares(y), [2 * y[0] + y[1] >= 1.5, y[0] + 2 * y[1] >= 1.5]
    g = cp.hstack([constraint.expr for constraint in constraints])
    w, z = cp.Parameter(2, nonneg=True, name="w"), cp.Parameter(y.size, name="z")
    w.value, z.value = np.zeros(2), np.zeros(y.size)
    return cp.Problem(cp.Minimize(cost + w @ g - z @ y), [y >= 0, y <= top]), y, g, w, z, top


def _loop(parts, **options):
    problem, y, g, w, z, top = parts

    def run(steps: int) -> None:
        for _ in range(steps):
            x = np.where(z.value < 0, top, 0.0)
            problem.solve(**options)
            w.value = np.maximum(w.value + g.value / V, 0)
            z.value = z.value + (x - y.value) / V

    return run


def plain_loop(workload: str):
    """One parametrized problem, re-solved by CVXPY at every step with the faster of two solvers."""
    return _loop(
        _subproblem(workload), solver="ECOS" if "ECOS" in cp.installed_solvers() else "CLARABEL"
    )


def cvxpygen_loop(workload: str):
    """The same loop on the C solver that CVXPYgen generates. It needs a C compiler."""
    from cvxpygen import cpg

    parts = _subproblem(workload)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        sys.path.insert(0, os.getcwd())
        with contextlib.redirect_stdout(io.StringIO()):
            cpg.generate_code(parts[0], code_dir="generated")
        parts[0].register_solve("CPG", importlib.import_module("generated.cpg_solver").cpg_solve)
    return _loop(parts, method="CPG", updated_params=["w", "z"])


def hand_loop(workload: str):
    """The closed form of paper-quadratic in Numba, storing every decision."""
    import numba

    @numba.njit
    def run(steps):
        decisions = np.empty((steps, 2))
        w1 = w2 = z1 = z2 = 0.0
        for slot in range(steps):
            x1, x2 = (3.0 if z1 < 0 else 0.0), (3.0 if z2 < 0 else 0.0)
            y1 = min(max((2 * w1 + w2 + z1) / 2, 0.0), 3.0)
            y2 = min(max((w1 + 2 * w2 + z2) / 2, 0.0), 3.0)
            w1 = max(w1 + (1.5 - 2 * y1 - y2) / V, 0.0)
            w2 = max(w2 + (1.5 - y1 - 2 * y2) / V, 0.0)
            z1, z2 = z1 + (x1 - y1) / V, z2 + (x2 - y2) / V
            decisions[slot, 0], decisions[slot, 1] = x1, x2
        return decisions

    return run


def greedy_rule(shares: np.ndarray, gpus: list[int], horizon: int) -> np.ndarray:
    """Hand out GPUs in order of optimal share over share received, after Gavel's scheduler."""
    received = np.zeros_like(shares)
    for _ in range(horizon):
        priority = np.where(shares > 1e-9, shares / np.maximum(received, 1e-12), 0.0)
        free, busy = list(gpus), set()
        for entry in np.argsort(-priority, axis=None, kind="stable"):
            job, model = divmod(int(entry), len(gpus))
            if priority[job, model] > 0 and free[model] and job not in busy:
                received[job, model] += 1
                free[model] -= 1
                busy.add(job)
    return received / horizon
