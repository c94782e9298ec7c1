"""A linear problem after its parameters change, against its closed form."""

import cvxpy as cp
import pytest

import cvxtao as tao
from cvxtao.reference import instance


def cheapest_cover():
    """The cheap entry serves up to 1 of the need, and the dear one the rest."""
    x, need, price = (
        tao.Decision(tao.sets.Binary(2)),
        cp.Parameter(value=0.5),
        cp.Parameter(value=3),
    )
    cost = cp.maximum(x[0] + price * x[1], 0.25)
    return tao.Problem(cp.Minimize(cost), [cp.sum(x) >= need]), need, price


def test_moved_limits_are_solved_from_the_last_basis(monkeypatch):
    problem, need, _ = cheapest_cover()
    problem.reference()
    monkeypatch.setattr(instance, "find_reference", None)
    for need.value, value, price in ((0.7, 0.7, 1), (1.5, 2.5, 3), (1.6, 2.8, 3), (0.1, 0.25, 0)):
        best = problem.reference()
        assert (best.value, best.bound) == pytest.approx((value, value), rel=1e-6)
        assert best.multipliers[problem.constraints[0]] == pytest.approx(price, abs=1e-9)


def test_other_changes_and_conflicts_are_solved_anew():
    problem, need, price = cheapest_cover()
    problem.reference()
    need.value, price.value = 1.5, 0.5
    assert problem.reference().value == pytest.approx(1.0)
    need.value = 2.5
    with pytest.raises(tao.InfeasibleError):
        problem.reference()
