"""Where a function is zero at the optimum, its own terms there give the tolerance."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.sets import Binary, Box, Grid


@pytest.mark.parametrize(
    ("distance", "power"),
    [(cp.norm, 1), (cp.norm1, 1), (cp.sum_squares, 2), (lambda e: cp.max(cp.abs(e)), 1)],
)
def test_a_wide_set_does_not_excuse_missing_a_small_target(distance, power):
    x, target = tao.Decision(Grid([0, 100], 2)), np.array([np.pi, np.e])
    result = tao.Problem(cp.Minimize(distance(x - target))).solve()
    assert result.status == "converged"
    assert np.abs(result.schedule[x].mean(axis=0) - target).max() <= 6 * 1e-3 ** (1 / power)
    assert "stand-in" in " ".join(str(result).split("\n\n")[0].split())


def test_large_totals_do_not_excuse_missing_the_others():
    table = 10 ** np.random.default_rng(1).uniform(0, 3, (4, 3))
    x = tao.Decision(Box(0, np.tile(table.sum(1, keepdims=True), 3)))
    across, down = cp.sum(x, axis=1) - table.sum(1), cp.sum(x, axis=0) - table.sum(0)
    result = tao.Problem(cp.Minimize(cp.norm(cp.hstack([10 * across, down])))).solve()
    assert result.status == "converged"
    assert result.schedule[x].mean(axis=0).sum(axis=0) == pytest.approx(table.sum(0), rel=0.02)


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: x[0] - x[1] >= 0,
        lambda x: x[0] - np.pi >= 0,
        lambda x: cp.pos(np.pi - x[0]) <= 0,
        lambda x: cp.abs(x[0] - x[1]) <= 0,
    ],
)
def test_a_row_against_zero_is_held_to_its_terms(rule):
    x = tao.Decision(Grid([0, 100], 2))
    result = tao.Problem(cp.Minimize(1e3 + x[0] + x[1]), [rule(x), x[1] >= np.pi]).solve()
    assert result.status == "converged"
    assert result.schedule[x][:, 0].mean() >= np.pi * (1 - 3e-3)


def test_with_no_terms_either_the_spread_stands_in_and_atol_replaces_it():
    x = tao.Decision(tao.sets.Points([-1, np.pi]))
    problem = tao.Problem(cp.Minimize(cp.abs(x)))
    result = problem.solve()
    assert (result.status, result.value <= 1e-3 * np.pi) == ("converged", True)
    assert "stand-in" in str(result)
    assert "stand-in" not in str(problem.solve(rtol=0, atol=1e-3))


def test_solve_reports_the_certified_multipliers():
    x = tao.Decision(Binary(2))
    binding, slack = x[0] + x[1] >= 1 / np.pi, x[1] <= 0.9
    problem = tao.Problem(cp.Minimize(2 * x[0] + 3 * x[1] + cp.square(x[0])), [binding, slack])
    result, reference = problem.solve(), problem.reference()
    assert result.multipliers[binding] == pytest.approx(2 + 2 / np.pi, rel=1e-6)
    assert result.multipliers[slack] == pytest.approx(0, abs=1e-9)
    np.testing.assert_array_equal(result.prices[x], reference.prices[x])
