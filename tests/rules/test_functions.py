"""Rules as functions: their variables, their kinds of constraint and their units."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao

PRICES = np.array([4.0, 1, 3, 1, 5])
EVERY = np.array(list(itertools.product(range(4), repeat=5)))


def shifting(unit=1.0, extra=0.0):
    x = tao.Decision(tao.sets.Grid(unit * np.arange(4)), name="x")
    cost = tao.average(tao.Signal(PRICES) * x) + extra
    return tao.Problem(cp.Minimize(cost), [x >= 1.4 * unit]), x


def least(is_kept, extra=0.0):
    return np.min(EVERY @ PRICES / 5 + extra, where=is_kept & (EVERY.sum(axis=1) >= 7), initial=99)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_a_variable_of_the_objective_is_that_of_the_rule(unit):
    peak = cp.Variable(nonneg=True)
    problem, x = shifting(unit, 0.7 * peak)
    rules = [lambda slots: [slots[x] <= peak]]
    plan, best = problem.plan(rules=rules), least(True, 0.7 * EVERY.max(axis=1)) * unit
    assert (plan.value, plan.bound) == pytest.approx((best, best), rel=1e-6, abs=0)
    assert peak.value == pytest.approx(plan.schedule[x].max(), rel=1e-6, abs=0)
    judged = problem.evaluate(unit * np.array([0, 3, 3, 1, 0]), rules=rules)
    assert judged.value == pytest.approx((13 / 5 + 2.1) * unit, rel=1e-6, abs=0)


def test_a_problem_that_only_the_rules_bound_has_no_optimum():
    floor = cp.Variable()
    problem, x = shifting(1.0, -2 * floor)
    plan = problem.plan(rules=[lambda slots: [slots[x] >= floor]])
    assert plan.value == pytest.approx(least(True, -2 * EVERY.min(axis=1)))
    assert (plan.optimum, plan.gap) == (None, None)


def test_two_functions_share_a_variable():
    (problem, x), level = shifting(), cp.Variable()
    rules = [lambda s: [s[x] <= level + 1], lambda s: [s[x] >= level]]
    assert problem.plan(rules=rules).value == pytest.approx(least(np.ptp(EVERY, axis=1) <= 1))
    assert problem.evaluate([0, 3, 1, 3, 0], rules=rules, reference=False).status == "failed"


KINDS = {
    "boolean": (lambda v: [v == 3 * cp.Variable(5, boolean=True)], (EVERY % 3 == 0).all(axis=1)),
    "integer": (lambda v: [v == 2 * cp.Variable(5, integer=True)], (EVERY % 2 == 0).all(axis=1)),
    "bounds": (lambda v: [v == cp.Variable(5, bounds=[1, 2])], (abs(EVERY - 1.5) < 1).all(axis=1)),
    "nonpos": (lambda v: [v - 2 == cp.Variable(5, nonpos=True)], EVERY.max(axis=1) <= 2),
    "finite set": (lambda v: [cp.FiniteSet(v, [0, 2])], (EVERY % 2 == 0).all(axis=1)),
    "zero": (lambda v: [cp.Zero(v[0] - v[1])], EVERY[:, 0] == EVERY[:, 1]),
    "nonneg": (lambda v: [cp.NonNeg(v[4] - v[3])], EVERY[:, 4] >= EVERY[:, 3]),
    "cone": (lambda v: [cp.SOC(cp.Constant(3.7), v)], (EVERY**2).sum(axis=1) <= 3.7**2),
    "cumsum": (lambda v: [cp.cumsum(v - 1.4) >= -0.5], (EVERY - 1.4).cumsum(1).min(1) >= -0.5),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_constraint_and_variable_is_kept_and_checked(kind):
    (problem, x), (constraints, is_kept) = shifting(), KINDS[kind]
    rules = [lambda slots: constraints(slots[x])]
    assert problem.plan(rules=rules).value == pytest.approx(least(is_kept))
    assert not problem.evaluate(EVERY[is_kept][-1], rules=rules, reference=False).breaches
    assert problem.evaluate(EVERY[~is_kept][-1], rules=rules, reference=False).breaches


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_breach_is_found_in_any_units(unit):
    problem, x = shifting(unit)
    rules = [lambda slots: [cp.abs(cp.diff(slots[x])) <= unit]]
    best = least(np.abs(np.diff(EVERY)).max(axis=1) <= 1)
    assert problem.plan(rules=rules).value / unit == pytest.approx(best)
    (breach,) = problem.evaluate(unit * np.array([1, 1, 3, 2, 2]), rules=rules).breaches
    assert (breach.slot, breach.amount / unit) == (2, pytest.approx(1))


def test_a_running_sum_takes_linear_memory():
    x = tao.Decision(tao.sets.Binary())
    rules = [lambda slots: [cp.cumsum(slots[x] - 0.5) <= 1]]
    tracemalloc.start()
    try:
        result = tao.Problem(cp.Minimize(x)).evaluate([0, 1] * 5000, rules=rules, reference=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "passed"
    assert peak < 8 * 10_000**2 / 20


def test_more_time_is_advised_only_if_time_ran_out():
    problem, x = shifting()
    with pytest.raises(tao.InfeasibleError) as caught:
        problem.plan(rules=[lambda slots: [slots[x] <= 1]])
    assert "time_limit" not in str(caught.value)
