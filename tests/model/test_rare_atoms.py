"""Atoms and cones that take variables, or hide a model, and so are not in the cross-check."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxtao as tao
from tests.checks import over_hull
from tests.model.models import POINTS


def perspective(x):
    u, s = cp.Variable(), cp.Variable(nonneg=True)
    rules = [u == x[0] - 2, s == x[2], x[0] + x[1] >= 2.5]
    return cp.Minimize(cp.perspective(cp.exp(u), s) + x[1]), rules


def support_function(x):
    v = cp.Variable(3)
    return cp.Minimize(cp.suppfunc(v, [cp.norm(v - 0.1) <= 1])(x)), [cp.sum(x) >= 3]


def partial_problem(x):
    v = cp.Variable(3)
    inner = cp.Problem(cp.Minimize(cp.sum_squares(v)), [v >= x])
    return cp.Minimize(partial_optimize(inner, opt_vars=[v], solver="CLARABEL")), [cp.sum(x) >= 3]


def quantum_entropy(x):
    state = cp.symmetric_wrap(cp.bmat([[x[0] + 1, x[1] / 3], [x[1] / 3, x[2] + 1]]))
    other = np.array([[2, 0.5], [0.5, 1]])
    return cp.Minimize(cp.quantum_rel_entr(state, other) + 3), [cp.sum(x) >= 3]


def trace_of_an_inverse(x):
    matrix = cp.bmat([[x[0] + 1, x[1] / 3], [x[1] / 3, x[2] + 1]])
    return cp.Minimize(x[0] + x[2] - x[1] + 2), [cp.tr_inv(matrix) <= 0.9]


def general_power_cone(x):
    return cp.Maximize(x[2]), [cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))]


def bare_cones(x):
    return cp.Minimize(x[2] + 1), [cp.NonNeg(x[2] - x[0]), cp.Zero(x[0] - 1.2)]


@pytest.mark.parametrize(
    "model",
    [
        perspective,
        support_function,
        partial_problem,
        quantum_entropy,
        trace_of_an_inverse,
        general_power_cone,
        bare_cones,
    ],
)
def test_solve_reaches_the_optimum_of_plain_cvxpy(model):
    result = tao.Problem(*model(tao.Decision(tao.sets.Points(POINTS)))).solve(rtol=1e-2)
    optimum = over_hull(POINTS, model)[0]
    assert result.status == "converged"
    assert result.optimum == pytest.approx(optimum, rel=1e-5)
    assert result.value == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize("level", [0, 1e-10, 2])
def test_a_perspective_has_its_value_however_small_s_is(level):
    x, s = tao.Decision(tao.sets.Points([3 * level])), cp.Variable(nonneg=True)
    problem = tao.Problem(cp.Minimize(cp.perspective(cp.abs(x) + 1, s)), [s == level])
    assert problem.run(1, 1, reference=False).value == pytest.approx(4 * level, rel=1e-4, abs=1e-11)


def test_a_matrix_that_is_not_symmetric_is_named_as_the_likely_cause():
    x = tao.Decision(tao.sets.Points(POINTS))
    problem = tao.Problem(
        cp.Maximize(cp.log_det(cp.bmat([[x[0] + 1, x[1]], [x[2], 2]]))), x[1] >= 0.5
    )
    with pytest.raises(tao.SolverError, match="`log_det` is always symmetric"):
        problem.reference()
