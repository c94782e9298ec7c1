"""Plans from a start or after a past, against all the schedules that there are."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxtao as tao
from cvxtao.integer.incumbents import Incumbents
from cvxtao.integer.outer import OuterApproximation
from cvxtao.integer.targets import Targets
from cvxtao.oracles.linear import Polyhedron

T = 9
EVERY = np.array(list(itertools.product((0.0, 1.0), repeat=T)))


def short_runs(on, first, least):
    """Count the runs of 1 that are too short, and that end in slot `first` or later."""
    edges = np.flatnonzero(np.diff(np.r_[0, on, 0]))
    return sum(
        b - a < least and first <= b < T for a, b in zip(edges[::2], edges[1::2], strict=True)
    )


def tank(seed):
    prices = np.random.default_rng(seed).integers(-2, 9, T)
    on, level = tao.Decision(tao.sets.Binary(), name="on"), tao.State(start=2, lower=0, upper=5)
    rules = [level.next == level + 2 * on - 1, tao.Runs(on, min_on=2, start_cost=3)]
    bill = tao.average(tao.Signal(prices) * on)
    return tao.Problem(cp.Minimize(bill), [on >= 4 / T], rules=rules), on, prices


def tank_total(on, prices, first=0):
    levels = (2 + np.cumsum(2 * on - 1))[first:]
    if levels.min() < 0 or levels.max() > 5 or on.sum() < 4 or short_runs(on, first, 2):
        return np.inf
    return prices @ on + 3 * (np.diff(np.r_[0, on]) > 0).sum()


@pytest.mark.parametrize("past", [[1], [1, 0, 0], [0, 0, 0], [1, 1, 1, 1], [0, 1, 0, 1]], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_the_past_is_kept_counts_and_is_forgiven(seed, past):
    problem, on, prices = tank(seed)
    after = EVERY[(EVERY[:, : len(past)] == past).all(axis=1)]
    best = min(tank_total(each, prices, len(past)) for each in after)
    plan = problem.plan(past=past)
    assert plan.schedule[on][: len(past)].tolist() == past
    assert tank_total(plan.schedule[on], prices, len(past)) == best
    assert T * np.array([plan.value, plan.optimum, plan.bound]) == pytest.approx(best)


def test_a_past_that_leaves_no_plan_says_so():
    with pytest.raises(tao.InfeasibleError, match="with this past"):
        tank(0)[0].plan(past=[0] * 6)


def test_a_past_without_rules_counts_in_the_averages():
    prices = np.array([5, 1, 4, 2, 3, 9.0])
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(prices) * on)), [on >= 0.5])
    plan = problem.plan(past=[1, 0])
    assert plan.schedule[on].tolist() == [1, 0, 0, 1, 1, 0]
    assert plan.value == pytest.approx(10 / 6)


def test_a_past_without_signals():
    share = tao.Decision(tao.sets.OneHot(3))
    plan = tao.Problem(cp.Minimize(cp.max(share))).plan(6, past=[[1, 0, 0]] * 2)
    assert plan.schedule[share].sum(axis=0).tolist() == [2, 2, 2]


def test_a_function_that_the_past_broke_is_forgiven():
    on = tao.Decision(tao.sets.Binary())

    def rest(slots):
        return [slots[on][:-1] + slots[on][1:] <= 1]

    plan = tao.Problem(cp.Maximize(on), rules=rest).plan(6, past=[1, 1], cyclic=False)
    assert plan.schedule[on][:3].tolist() == [1, 1, 0]
    assert plan.schedule[on].sum() == 4


def test_a_past_frame_meets_the_first_dates():
    days = pd.date_range("2027-01-04", periods=4)
    on = tao.Decision(tao.sets.Binary(), name="on")
    price = tao.Signal(pd.Series([4.0, 3, 1, 2], days))
    problem = tao.Problem(cp.Minimize(tao.average(price * on)), [on >= 0.5])
    past = pd.DataFrame({"on": [0, 1]}, days[[1, 0]])
    assert problem.plan(past=past).schedule[on].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("start", [EVERY[0], EVERY[-1], np.array([0, 1, 1, 0, 0, 1, 1, 0, 0])])
def test_a_start_is_improved_or_repaired(start):
    problem, on, prices = tank(1)
    best = min(tank_total(each, prices) for each in EVERY)
    assert tank_total(problem.plan(start=start).schedule[on], prices) == best


def test_a_start_is_kept_when_there_is_no_time():
    problem, _, prices = tank(1)
    best = min(EVERY, key=lambda each: tank_total(each, prices))
    assert T * problem.plan(start=best, time_limit=1e-6).value == tank_total(best, prices)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"start": [1, 0]}, "use past="), ({"past": [1] * T}, "nothing is left to plan")],
)
def test_a_schedule_of_the_wrong_length_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        tank(0)[0].plan(**given)


@pytest.mark.parametrize("has_rules", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_leximin_plans_raise_every_level(seed, has_rules):
    gains = np.random.default_rng(seed).integers(1, 6, (6, 3))
    serve = tao.Decision(tao.sets.OneHot(3))
    rules = [tao.Runs(serve, max_on=1)] * has_rules
    objective = tao.Leximin(tao.average(cp.multiply(tao.Signal(gains), serve)))
    picks = [p for p in itertools.product(range(3), repeat=6) if not has_rules or all(np.diff(p))]
    best = max(sorted((np.eye(3)[list(p)] * gains).sum(axis=0)) for p in picks)
    plan = tao.Problem(objective, rules=rules).plan(time_limit=60)
    assert sorted((plan.schedule[serve] * gains).sum(axis=0)) == best


def test_leximin_without_signals():
    serve = tao.Decision(tao.sets.OneHot(3))
    rates = np.array([1, 2, 10])
    counts = (c for c in itertools.product(range(8), repeat=3) if sum(c) == 7)
    plan = tao.Problem(tao.Leximin(cp.multiply(rates, serve))).plan(7, time_limit=60)
    assert sorted(rates * plan.schedule[serve].sum(axis=0)) == max(
        sorted(rates * c) for c in counts
    )


def test_signals_as_capacities():
    need = np.array([[1, 2], [2, 1], [0, 1]])
    one_day = tao.sets.Assignment((4, 2), column_capacity=tao.Signal(need), exact="columns")
    duty = tao.Decision(one_day)
    some = tao.Decision(tao.sets.Cardinality(3, at_most=tao.Signal([1, 3, 0])))
    problem = tao.Problem(cp.Minimize(cp.max(cp.sum(duty, axis=1)) - cp.sum(some)))
    plan = problem.plan()
    assert np.array_equal(plan.schedule[duty].sum(axis=1), need)
    assert plan.schedule[some].sum(axis=1).tolist() == [1, 3, 0]
    assert plan.value == pytest.approx(2 / 3 - 4 / 3)
    assert problem.reference().value == pytest.approx(7 / 12 - 4 / 3)
    assert np.array_equal(problem.backtest().schedule[duty].sum(axis=1), need)


def test_a_conflict_is_named_by_row_and_date():
    days, need = pd.date_range("2027-01-04", periods=5), np.ones((5, 2))
    need[2] = 0, 4
    labels = [["Ann", "Bob", "Cy"], ["day", "night"]]
    duty = tao.Decision(tao.sets.Assignment((3, 2), column_capacity=3), labels=labels)
    cover = cp.sum(duty, axis=0) >= tao.Signal(pd.DataFrame(need, days, labels[1]))
    with pytest.raises(tao.InfeasibleError, match=r"is in cover \[night\] on 2027-01-06\."):
        tao.Problem(cp.Minimize(cp.sum(duty)), rules=cover.set_label("cover")).plan()


def test_an_empty_set_names_its_quotas():
    pick = cp.Variable(6, boolean=True)
    quotas = [
        (cp.sum(pick) == 2).set_label("size"),
        (cp.sum(pick[:3]) >= 2).set_label("young"),
        (pick[0] + pick[5] <= 1).set_label("household"),
        (cp.sum(pick[3:]) >= 1).set_label("old"),
    ]
    with pytest.raises(tao.ModelError, match="`size`, `young` and `old`"):
        tao.Problem(cp.Maximize(cp.min(tao.Decision(tao.sets.MixedInteger(pick, quotas))))).solve()


@pytest.mark.filterwarnings("ignore:The reference is taking longer")
def test_ties_at_the_optimal_prices_do_not_defeat_a_plan():
    bids = np.random.default_rng(0).lognormal(size=(8000, 3))
    win = tao.Decision(tao.sets.OneHot(4))
    paid = tao.average(cp.multiply(tao.Signal(bids), win[:3]))
    problem = tao.Problem(cp.Maximize(cp.sum(paid)), [paid <= [0.3, 0.5, 0.6]])
    spent = (problem.plan(time_limit=0.01).schedule[win][:, :3] * bids).mean(axis=0)
    assert (spent <= [0.3, 0.5, 0.6]).all()
    assert spent.sum() > 0.99 * 1.4


def test_without_a_reference_a_plan_has_a_bound_and_no_gap():
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal([3, 1, 4, 2]) * on)), [on >= 0.5])
    plan = problem.plan(reference=False)
    assert (plan.value, plan.optimum, plan.gap) == (0.75, None, None)
    assert plan.bound == pytest.approx(0.75)


def test_the_past_of_a_cycle_follows_its_last_slots():
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(on), rules=tao.Runs(on, min_on=3))
    assert problem.plan(6, past=[1, 0]).schedule[on].tolist() == [1, 0, 0, 0, 1, 1]
    assert problem.plan(6, past=[0, 1, 0]).schedule[on].sum() == 1
    with pytest.raises(tao.ModelError, match="cyclic=False"):
        problem.plan(6, past=[0, 1, 0], cyclic=True)


def test_a_constraint_that_the_past_puts_out_of_reach_says_so():
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal([1, 2, 3, 4]) * on)), [on >= 0.7])
    with pytest.raises(tao.InfeasibleError, match="with this past"):
        problem.plan(past=[0, 0])


def test_targets_lower_a_spread_that_no_single_change_can():
    cost = np.r_[np.full(30, 0.01), 5.0]  # Ten jobs on three machines, and then the greatest load.
    loads = np.c_[np.tile(np.eye(3), 10), -np.ones(3)]
    matrix = sp.csr_array(np.r_[np.c_[np.eye(10).repeat(3, axis=1), np.zeros(10)], loads])
    ends = np.r_[np.ones(10), np.full(3, -np.inf)], np.r_[np.ones(10), np.zeros(3)]
    region = Polyhedron(matrix, *ends, np.zeros(31), np.r_[np.ones(30), 10], np.arange(31) < 30)
    found, first = Incumbents(-np.inf), np.r_[np.tile([1.0, 0, 0], 10), 10]
    found.post(first, cost @ first)

    def aim():
        targets = Targets.of(OuterApproximation(region, cost, found), found, np.inf)
        for _ in range(12):
            targets.move_one(np.inf)

    list(found.run([aim], np.inf))
    assert found.best[-1] == pytest.approx(4)
