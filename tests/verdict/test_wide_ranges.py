"""Models that vary far more over Y than near their optimum, where a loose threshold would lie."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.sets import Binary, Box, Grid, MixedInteger


@pytest.fixture(autouse=True)
def stopping_short_is_honest():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao.ConvergenceWarning)
        yield


@pytest.mark.parametrize("limit", [lambda x: cp.exp(x) <= 10, lambda x: cp.exp(x) - 10 <= 0])
def test_a_vast_spread_does_not_loosen_a_constraint(limit):
    x = tao.Decision(Grid(range(31)))
    result = tao.Problem(cp.Maximize(x), [limit(x)]).solve(rtol=1e-4)
    assert result.status == "converged"
    assert np.exp(result.schedule[x].mean()) <= 10.1
    result = tao.Problem(cp.Minimize(0), [limit(x), x >= 2]).solve(rtol=1e-4)
    assert result.status != "converged" or np.exp(result.schedule[x].mean()) <= 10.1
    assert tao.Problem(cp.Maximize(x), [limit(x)]).plan(4).value == 2.25


def test_a_conflict_that_is_tiny_beside_the_range_is_not_solved():
    x = tao.Decision(Grid([0, 1e9]))
    with pytest.raises((tao.InfeasibleError, tao.SolverError)):
        tao.Problem(cp.Maximize(x), [x <= 1, x >= 2]).reference()


@pytest.mark.parametrize("top", [1e3, 1e4])
def test_without_a_reference_a_small_optimum_is_not_taken_for_zero(top):
    x = tao.Decision(Grid([0, top]))
    result = tao.Problem(cp.Minimize(cp.square(x - 3) + 1)).solve(reference=False)
    assert result.status != "converged" or result.value <= 1.001


@pytest.mark.parametrize(("top", "atol"), [(1e7, 0), (1e10, 0), (1e14, 1e-3)])
def test_without_a_reference_one_costly_action_does_not_make_the_optimum_zero(top, atol):
    x = tao.Decision(tao.sets.Points([[0, 0], [1, 2], [10, top]]))
    result = tao.Problem(cp.Minimize(x[1]), [x[0] >= 0.37]).solve(reference=False, atol=atol)
    assert result.status != "converged" or result.value == pytest.approx(0.74, abs=1e-3)


@pytest.mark.parametrize("least", [5e-3, 2e-4])
def test_a_huge_penalty_does_not_hide_a_small_optimum(least):
    x, late = tao.Decision(Binary(2)), tao.Decision(Binary())
    cost = cp.sum_squares(x - [0.3, 0.6]) + least + 1e8 * late
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao.AccuracyWarning)
        result = tao.Problem(cp.Minimize(cost), [cp.sum(x) + late >= 0.5]).solve()
    assert result.status != "converged" or result.value <= 1.001 * least


def test_without_a_reference_a_tiny_violation_that_is_worth_much_is_noticed():
    x = tao.Decision(Binary(2))
    result = tao.Problem(cp.Minimize(1 + x[0]), [x[1] + 1e-3 * x[0] >= 1.0005]).solve(
        reference=False
    )
    assert result.status != "converged" or result.value == pytest.approx(1.5, rel=1e-3)
    with pytest.raises(tao.InfeasibleError):
        tao.Problem(cp.Minimize(1 + x[0]), [x[1] >= 1.0005]).solve(reference=False)


def test_a_plan_is_called_the_best_only_if_it_is():
    x, late = tao.Decision(Binary(2)), tao.Decision(Binary())
    cost = cp.sum_squares(np.array([[1, 0.9], [0.9, 1]]) @ (x - [0.35, 0.6])) + 1e5 * late
    level = tao.Decision(Grid([0, 1, 2, 1e9]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao.AccuracyWarning)
        first = tao.Problem(cp.Minimize(cost)).plan(4)
        second = tao.Problem(cp.Maximize(level), [level <= 1.5]).plan(2)
    for result, best in ((first, 0.004825), (second, 1.5)):
        assert "proved" not in str(result) or result.value == pytest.approx(best)


@pytest.mark.filterwarnings("ignore::cvxtao.AccuracyWarning")
def test_a_huge_big_M_gives_a_member_or_an_error():
    on, v = cp.Variable(boolean=True), cp.Variable(2)
    with contextlib.suppress(tao.OracleError, tao.ModelError):
        members = MixedInteger(v, [v[0] >= 0, v[0] <= 1, v[0] <= 1e9 * on, v[1] == on])
        assert members.argmin([-1, 2]).tolist() == [0, 0]


def test_a_diagnosis_proves_nothing_that_scale_or_rounding_hides():
    x = tao.Decision(Box(0, 1, 2), extended=(-1, 2))
    twice = [x[0] >= 0.5, x[1] >= 0.5, 2 * x[1] >= 1]
    unique = tao.Problem(cp.Minimize(1e7 * x[0] + x[1]), twice).diagnose().unique
    assert not (unique.value and unique.is_proven)
    on = tao.Decision(Binary())
    assert tao.Problem(cp.Minimize(1e12 * cp.exp(1e-11 * on)), [on >= 0.5]).diagnose().M.value >= 10
