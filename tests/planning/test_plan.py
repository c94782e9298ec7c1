import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxtao as tao
from cvxtao.integer import outer
from cvxtao.search import search
from cvxtao.search.ordering import evenly_ordered
from examples import generators, paper
from examples.benchmarks.baselines import greedy_rule
from examples.benchmarks.workloads import gpu, gpu_speeds
from tests.checks import needs_gpu_table
from tests.sets.cases import CASES, oracle

OBJECTIVES = [
    (cp.norm1, lambda r: np.abs(r).sum(axis=1)),
    (cp.sum_squares, lambda r: (r**2).sum(axis=1)),
    (cp.log_sum_exp, lambda r: np.log(np.exp(r).sum(axis=1))),
]


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_a_short_plan_is_the_best_of_all_schedules_of_its_length(case, seed):
    random = np.random.default_rng(seed)
    members, listed = case(random)
    flat = np.unique(np.array(listed, dtype=float).reshape(len(listed), -1), axis=0)
    horizon = 3 if len(flat) < 40 else 2
    means = np.array(
        [
            flat[list(pick)].mean(axis=0)
            for pick in itertools.combinations_with_replacement(range(len(flat)), horizon)
        ]
    )
    A, row = random.normal(size=(3, flat.shape[1])), random.normal(size=flat.shape[1])
    target, limit = A @ flat.mean(axis=0) + 0.3, np.quantile(means @ row, 0.3) + 1e-4
    atom, by_hand = OBJECTIVES[random.integers(3)]
    x = tao.Decision(members)
    v = cp.vec(x, order="C")
    result = tao.Problem(cp.Minimize(atom(A @ v - target)), [row @ v <= limit]).plan(
        horizon, time_limit=60
    )
    slots = result.schedule[x].reshape(horizon, -1)
    assert np.abs(slots[:, None] - flat).max(axis=2).min(axis=1).max() < 1e-8
    assert slots.mean(axis=0) @ row <= limit + 1e-9
    assert result.value == pytest.approx(by_hand(slots.mean(axis=0)[None] @ A.T - target)[0])
    if case is not oracle:  # Nothing can list the members of a bare oracle.
        assert result.value == pytest.approx(
            by_hand(means @ A.T - target)[means @ row <= limit].min(), abs=1e-5
        )


@needs_gpu_table
def test_counts_chosen_with_the_objective_in_view_beat_the_greedy_rule():
    problem, x = gpu()
    reference, speeds = problem.reference(), gpu_speeds()
    greedy = (speeds * greedy_rule(reference.point[x], [4, 4, 4], 24)).sum(axis=1).min()
    slots = problem.plan(24).schedule[x]
    assert all(map(x.set.contains, slots))
    assert reference.value - (speeds * slots.mean(axis=0)).sum(axis=1).min() <= 0.8 * (
        reference.value - greedy
    )


def test_a_plan_uses_inner_levels_that_no_oracle_returns():
    problem, x = paper.build(quadratic=True)
    result = problem.plan(2)
    assert (result.status, result.steps, result.window) == ("completed", 2, range(2))
    assert result.schedule[x].sum(axis=0).tolist() == [1, 1]
    assert "proved the best" in str(result)


def test_a_plan_meets_an_equality_with_continuous_ranges():
    problem, x = generators.build()
    slots = problem.plan(5).schedule[x]
    assert all(map(x.set.contains, slots))
    assert slots.mean(axis=0).sum() == pytest.approx(70, abs=1e-6)


@pytest.mark.parametrize("horizon", [7, 1000])
def test_a_plan_with_an_ordinary_variable_and_a_cone(horizon):
    x, t = tao.Decision(tao.sets.OneHot(3)), cp.Variable()
    result = tao.Problem(cp.Maximize(t), [t <= x[0], cp.SOC(cp.Constant(0.75), x)]).plan(horizon)
    n = np.arange(horizon + 1)
    rest = horizon - n
    fits = n**2 + (rest // 2) ** 2 + (rest - rest // 2) ** 2 <= (0.75 * horizon) ** 2
    assert result.schedule[x][:, 0].sum() == n[fits].max()


def test_a_plan_says_plainly_when_no_schedule_keeps_the_constraints():
    x = tao.Decision(tao.sets.Binary())
    with pytest.warns(tao.ConvergenceWarning, match="No schedule of 4 slots keeps the constraints"):
        result = tao.Problem(cp.Minimize(x), [x == 0.45]).plan(4)
    assert (result.schedule[x].sum(), result.violation) == (2, pytest.approx(0.05))


def test_a_plan_for_a_bare_oracle_does_not_claim_that_none_exists():
    x = tao.Decision(tao.sets.Oracle(lambda cost: 2.0 * (cost < 0), ()))
    with pytest.warns(tao.ConvergenceWarning, match="was found that keeps"):
        tao.Problem(cp.Minimize(x), [x == 1]).plan(1)


def test_a_plan_with_no_time_still_has_its_length():
    problem, x = paper.build()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tao.ConvergenceWarning)
        assert problem.plan(9, time_limit=1e-9).schedule[x].shape == (9, 2)


def test_a_huge_plan_is_refused():
    with pytest.raises(ValueError, match="solve"):
        paper.build()[0].plan(10**7)


@given(counts=st.lists(st.integers(1, 30), min_size=1, max_size=8))
def test_every_action_stays_within_one_turn_of_its_share(counts):
    slots = np.repeat(np.eye(len(counts)), counts, axis=0)
    so_far = evenly_ordered(slots, np.eye(len(counts))).cumsum(axis=0)
    assert np.abs(so_far - np.outer(np.arange(1, len(slots) + 1), slots.mean(axis=0))).max() < 1
    assert so_far[-1].tolist() == counts


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e8])
def test_slots_that_are_written_out_stay_members_in_any_unit(unit):
    count = cp.Variable(integer=True)
    x = tao.Decision(tao.sets.MixedInteger(unit * count, [count >= 0, count <= 9]))
    plan = tao.Problem(cp.Minimize(cp.abs(x / unit - 4.4))).plan(2)
    assert plan.schedule[x].sum() / unit == pytest.approx(9)


MANY = {
    "one hot": lambda n: tao.sets.OneHot((n, 4)),
    "grid": lambda n: tao.sets.Grid([0, 1, 3], (n, 3)),
    "product": lambda n: tao.sets.Product([tao.sets.Binary(3)] * n),
}


@pytest.mark.parametrize(("kind", "horizon"), [("one hot", 1), ("grid", 3), ("product", 1)])
def test_a_plan_of_many_choices_holds_members_and_loses_next_to_nothing(kind, horizon, monkeypatch):
    # The search ends on being this near to its bound, so the machine's speed has no say.
    monkeypatch.setattr(search, "PROVED", 1e-3)
    monkeypatch.setattr(outer, "EXACT", outer.EXACT | {"mip_rel_gap": 1e-4})
    random, n = np.random.default_rng(0), 4000
    value, work = random.lognormal(size=(n, 3)), random.uniform(0.5, 1.5, (n, 3))
    x, limits = tao.Decision(MANY[kind](n)), n * np.array([0.1, 0.2, 0.3])
    gain, load = (cp.sum(cp.multiply(rates, x[:, :3]), axis=0) for rates in (value, work))
    plan = tao.Problem(cp.Maximize(cp.sum(gain)), [load <= limits]).plan(horizon, time_limit=120)
    assert set(np.unique(plan.schedule[x])) <= {0, 1, 3}
    mean = plan.schedule[x].mean(axis=0)[:, :3]
    assert ((work * mean).sum(axis=0) <= limits * (1 + 1e-7)).all()
    assert (value * mean).sum() == pytest.approx(plan.optimum, rel=2e-3)
