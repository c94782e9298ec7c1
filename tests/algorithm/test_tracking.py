import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.crosscheck.judge import forced_decomposition
from tests.reference.many_choices import built

NAMES = [
    "masked budgets", "masked entropy", "ties", "equalities", "grid", "box", "several", "product",
    "points", "assignment", "exact assignment", "wide assignment",
]  # fmt: skip


@pytest.fixture(autouse=True)
def _decomposed():
    with forced_decomposition():
        yield


@pytest.mark.parametrize("name", NAMES)
def test_slots_are_members_whose_mean_is_optimal(name):
    expected = built(name, 48, is_plain=True)[0].solve(cp.CLARABEL)
    problem, decisions = built(name, 48)
    result = problem.solve(rtol=1e-2)
    assert (result.status, result.engine) == ("converged", "tracking")
    for x in decisions:
        slots = result.schedule[x]
        assert all(x.set.contains(slot) for slot in np.unique(slots, axis=0))
        x.value = slots.mean(axis=0)
    assert problem.objective.value == pytest.approx(result.value)
    assert result.value == pytest.approx(expected, rel=1e-2)
    for rule in problem.constraints:
        size = np.maximum(*(np.abs(side.value) for side in rule.args))
        assert (np.abs(rule.residual) <= 1.001e-2 * size).all()


def test_only_split_choices_take_turns():
    problem, (x,) = built("budgets", 120)
    slots = problem.solve(rtol=1e-4).schedule[x]
    assert 1 <= np.count_nonzero(np.ptp(slots, axis=0).any(axis=1)) <= 4


def test_a_result_survives_pickling():
    problem, (x,) = built("assignment", 48)
    result = problem.solve()
    assert np.array_equal(pickle.loads(pickle.dumps(result)).schedule[x], result.schedule[x])


def test_regret_mixture_and_plan_follow_a_decomposition():
    problem, (x,) = built("assignment", 24)
    assert (problem.solve().regret >= -1e-9).all()
    reference = problem.reference()
    point, mixture = x.value, reference.mixture()
    assert np.tensordot(mixture.weights, mixture.members[x], 1) == pytest.approx(point, abs=1e-7)
    plan = problem.plan(2)
    assert all(map(x.set.contains, plan.schedule[x]))
    assert plan.value <= reference.bound + 1e-7


def test_a_step_limit_is_owned_up_to():
    with pytest.warns(tao.ConvergenceWarning):
        result = built("entropy", 48)[0].solve(max_steps=3)
    assert (result.status, result.steps) == ("step_limit", 3)
