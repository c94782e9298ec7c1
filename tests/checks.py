"""Independent routes to the right answer, which use nothing of the library but its results."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest

from examples.benchmarks.workloads import GPU_TABLE

ENGINES = ["cvxpy", "direct", "compiled"]

needs_gpu_table = pytest.mark.skipif(
    not GPU_TABLE.exists(), reason="CVXTAO_BENCHMARK_DATA names no folder with gpu_throughputs.csv"
)


def solvers(*names):
    """The named solvers as test parameters, skipping any that is not installed."""
    missing = pytest.mark.skip(reason="the solver is not installed")
    return [n if n in cp.installed_solvers() else pytest.param(n, marks=missing) for n in names]


def binary_arrays(shape, keep=lambda point: True):
    """Every 0/1 array of a shape that passes a test."""
    points = (
        np.reshape(p, shape) for p in itertools.product([0.0, 1.0], repeat=int(np.prod(shape)))
    )
    return np.array([point for point in points if keep(point)])


def over_hull(points, model):
    """Solve ``model(x) -> (objective, constraints)`` in plain CVXPY, over the listed points."""
    points = np.asarray(points, dtype=float)
    weights, x = cp.Variable(len(points), nonneg=True), cp.Variable(points.shape[1:])
    objective, constraints = model(x)
    hull = [
        cp.vec(x, order="C") == points.reshape(len(points), -1).T @ weights,
        cp.sum(weights) == 1,
    ]
    problem = cp.Problem(objective, [*constraints, *hull])
    return plainly_solved(problem), constraints


def plainly_solved(problem):
    """Solve with CVXPY alone. Its advice on such problems is not the library's concern."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL)
    return problem.solution.opt_val


def assert_schedule_is_within(result, problem, x, optimum, rtol=1e-3):
    """Recompute the value and the constraints from the slots alone."""
    slots = result.schedule[x]
    assert len(slots) == len(result.window)
    assert all(x.set.contains(slot) for slot in np.unique(slots, axis=0))
    x.value = slots.mean(axis=0)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-9, abs=1e-12)
    assert problem.objective.value == pytest.approx(optimum, rel=rtol * 1.002)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.constraints.Inequality | cp.constraints.Equality):
            size = np.maximum(*(np.abs(side.value) for side in constraint.args))
            assert (np.abs(constraint.residual) <= rtol * size + 1e-7).all()


def algorithm_1(V, steps, *, quadratic, rows, w=None, z=None):
    """The paper's box in NumPy, for ``rows @ (x, 1) >= 0`` on the grid {0, 1, 2, 3}²."""
    A, b = rows[:, :2], rows[:, 2]
    w, z, xs = np.zeros(len(A)) if w is None else w, np.zeros(2) if z is None else z, []
    for _ in range(steps):
        x = np.where(z < 0, 3.0, 0.0)
        pull = A.T @ w + z
        y = np.clip(pull / 2, 0, 3) if quadratic else np.where([1.5, 1.0] - pull < 0, 3.0, 0.0)
        w = np.maximum(w - (A @ y + b) / V, 0)
        z = z + (x - y) / V
        xs.append(x)
    return np.array(xs), w, z


PAPER_ROWS = np.array([[2, 1, -1.5], [1, 2, -1.5], [1, 1, -1.0]])
