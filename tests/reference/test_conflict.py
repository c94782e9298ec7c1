import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.sets import Assignment, Binary, Grid, OneHot, Oracle


def rounded_matrix(n=4, members=None):
    exact = np.random.default_rng(1).random((n, n))
    for _ in range(200):
        exact /= exact.sum(0)
        exact /= exact.sum(1, keepdims=True)
    x = tao.Decision(members or Assignment((n, n), exact=True), name="x")
    return tao.Problem(cp.Minimize(x[0, 0]), [x == exact.astype(np.float32)]), exact[0, 0]


def by_an_oracle():
    return rounded_matrix(members=Oracle(Assignment((4, 4), exact=True).argmin, (4, 4)))


def shares_that_round_up():
    x = tao.Decision(OneHot(3))
    return tao.Problem(cp.Maximize(cp.sum(cp.log(x))), [x >= 0.3333334]), 3 * np.log(1 / 3)


def through_an_ordinary_variable():
    x, level = tao.Decision(OneHot(3)), cp.Variable()
    return tao.Problem(cp.Minimize(level), [x >= level, level >= 0.3333334]), 1 / 3


def in_large_units():
    x = tao.Decision(Grid([0, 1e9]))
    return tao.Problem(cp.Minimize(x), [x - 2.5e8 <= 0, x >= 2.5e8 + 100]), 2.5e8


@pytest.mark.parametrize(
    "build",
    [
        rounded_matrix,
        by_an_oracle,
        shares_that_round_up,
        through_an_ordinary_variable,
        in_large_units,
    ],
)
def test_a_conflict_of_rounding_is_loosened_and_said_to_be(build):
    problem, optimum = build()
    with pytest.warns(tao.AccuracyWarning, match="rounding"):
        assert problem.reference().value == pytest.approx(optimum, rel=2e-6)
    with pytest.warns(tao.AccuracyWarning, match="rounding"):
        result = problem.solve(rtol=1e-2)
    assert result.status == "converged"
    assert "loosened" in str(result)


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: problem.plan(3),
        lambda problem: problem.run(100, 3000, average="full"),
        lambda problem: problem.solve(reference=False),
    ],
    ids=["plan", "run", "solve alone"],
)
@pytest.mark.filterwarnings("ignore::cvxtao.AccuracyWarning")
def test_every_call_goes_on_past_rounding(call):
    problem, optimum = shares_that_round_up()
    result = call(problem)
    assert result.status in ("completed", "converged")
    assert result.value == pytest.approx(optimum, rel=2e-3)
    assert result.violation > 0  # It is still measured against what the user wrote.


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize(("excess", "rtol"), [(1e-4, 1e-2), (4e-6, 1e-6)])
def test_a_conflict_over_either_limit_is_infeasible(excess, rtol, reference):
    x = tao.Decision(Binary())
    with pytest.raises(tao.InfeasibleError, match="misses"):
        tao.Problem(cp.Minimize(x), [x >= 1 + excess]).solve(rtol=rtol, reference=reference)


def test_a_row_without_a_size_is_never_loosened():
    x = tao.Decision(Grid([0, 1e6]))
    with pytest.raises(tao.InfeasibleError):
        tao.Problem(cp.Minimize(x), [x <= 0, x >= 1]).solve()


def test_the_error_says_how_large_the_conflict_is_and_stays_short():
    x = tao.Decision(OneHot(400), name="x")
    with pytest.raises(tao.InfeasibleError) as caught:
        tao.Problem(cp.Minimize(0), [x >= 1 / 300]).reference()
    assert type(caught.value) is tao.InfeasibleError
    assert "400 entries of constraint 1" in str(caught.value)
    assert "by 0.000833, which is 25% of its size" in str(caught.value)
    with pytest.raises(tao.InfeasibleError, match="397 more") as caught:
        tao.Problem(cp.Minimize(0), [entry >= 1 / 300 for entry in x]).reference()
    assert len(str(caught.value)) < 500
