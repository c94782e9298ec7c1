"""Without a reference, a schedule must not pass because a violation or luck flatters it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.algorithm import cold_start
from cvxtao.sets import Binary, Points, Scenarios


@pytest.mark.parametrize("slope", [0.997, 0.999, 1 - 1e-4])
def test_nearly_parallel_equalities_give_no_false_convergence(slope):
    x = tao.Decision(Binary(2))
    # Only (0.5, 0.5) meets both, but (1, 1) is within the tolerance of both.
    problem = tao.Problem(cp.Maximize(1 + x[0]), [x[0] == x[1], x[1] == 0.5 + slope * (x[0] - 0.5)])
    with pytest.warns(tao.ConvergenceWarning):
        result = problem.solve(reference=False, max_steps=2**14)
    assert result.bound >= 1.5


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_lucky_draws_give_no_false_convergence(seed, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(cold_start, "_MOST_ENTRIES", 0)
    link = tao.Decision(Scenarios([Points([[0, 0], [rate, 1]]) for rate in (1, 2)], [0.9, 0.1]))
    for problem, optimum in (
        (tao.Problem(cp.Maximize(link[0]), [link[1] <= 0.5]), 0.6),
        (tao.Problem(cp.Maximize(cp.log1p(link[0]) - 0.6 * link[1])), -np.log(0.6) - 0.34),
    ):
        result = problem.solve(reference=False, seed=seed)
        assert result.status == "converged"
        assert result.value == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("rows", [20, 150])
def test_the_report_says_whether_the_verdict_rests_on_an_estimate(rows):
    x, needs = tao.Decision(Binary(rows)), np.linspace(0.2, 0.7, rows) ** np.sqrt(2)
    result = tao.Problem(cp.Minimize(cp.sum(x)), [x == needs]).solve(reference=False, rtol=1e-2)
    assert result.status == "converged"
    assert result.schedule[x].mean(axis=0).sum() == pytest.approx(needs.sum(), rel=1e-2)
    assert ("estimated" in str(result)) == (rows > 100)
