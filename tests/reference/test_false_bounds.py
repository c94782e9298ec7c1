"""No bound is above the value of a feasible point."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxtao as tao
from cvxtao.algorithm.step import Step
from cvxtao.reference import certificate


def least_over_a_simplex(cost, centre, power):
    """Return the least of ``|z - centre|**power + cost @ z`` on the simplex, by its dual."""

    def point(price):
        slope = (price - cost) / power
        return np.maximum(centre + np.sign(slope) * np.abs(slope) ** (1 / (power - 1)), 0)

    price = brentq(lambda price: point(price).sum() - 1, -1e3, 1e3, xtol=1e-15)
    z = point(price)
    return (np.abs(z - centre) ** power).sum() + cost @ z + price * (1 - z.sum())


@pytest.mark.parametrize("power", [4, 8, 12])
def test_the_bracket_of_a_high_power_holds_the_optimum(power):
    random = np.random.default_rng(power)
    cost, centre = random.normal(0, 0.002, (120, 4)), random.uniform(0.2, 1, (120, 4))
    right = sum(least_over_a_simplex(*row, power) for row in zip(cost, centre, strict=True))
    x = tao.Decision(tao.sets.OneHot((120, 4)))
    problem = tao.Problem(
        cp.Minimize(cp.sum(cp.power(cp.abs(x - centre), power) + cp.multiply(cost, x)))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao.AccuracyWarning)
        found = problem.reference()
    assert found.bound <= right + 1e-9
    assert found.value == pytest.approx(right, rel=1e-4)


def two_thirds():
    x = tao.Decision(tao.sets.Binary())
    return tao.Problem(cp.Minimize(cp.square(x)), [x >= 2 / 3])


def test_a_bound_that_a_feasible_point_refutes_is_discarded(monkeypatch):
    true, lies = certificate.convex_side, iter([0.1])

    def lying(*arguments):
        found = true(*arguments)
        return replace(found, value=found.value + next(lies, 0.0))

    monkeypatch.setattr(certificate, "convex_side", lying)
    found = two_thirds().reference()
    assert (found.bound, found.value) == pytest.approx([4 / 9] * 2, rel=1e-6)
    assert found.accuracy <= 1e-6


def test_without_a_reference_a_schedule_refutes_a_false_bound(monkeypatch):
    true, lies = Step.dual_value, iter([5.0])
    monkeypatch.setattr(Step, "dual_value", lambda *given: true(*given) + next(lies, 0.0))
    x = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Minimize(cp.square(x - 0.3) + 1)).solve(reference=False)
    assert result.status == "converged"
    assert result.bound <= 1


def test_noise_in_a_vast_box_is_not_taken_for_a_ray():
    x, starts = tao.Decision(tao.sets.Points([[0, 0], [0, 1]])), cp.Variable(2, nonneg=True)
    cost = np.array([-1.3, 2.6]) @ x + cp.sum_squares(x) + 0.3 * cp.sum(starts)
    rows = [starts <= 1, 2 * starts <= 1 - x, starts <= x, x[0] <= 0]
    assert tao.Problem(cp.Minimize(cost), rows).reference().value == pytest.approx(0, abs=1e-7)
