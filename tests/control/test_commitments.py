"""Hard budgets under `Runs`: a controller holds back what the rules will force it to spend."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.checks import binary_arrays
from tests.rules.by_hand import least_spending, random_options, switching_cost


def gain(switches, values):
    return cp.Maximize(tao.average(cp.sum(cp.multiply(tao.Signal(values, name="gain"), switches))))


@pytest.mark.parametrize("seed", range(20))
def test_the_least_spending_by_hand_is_that_of_all_schedules(seed):
    random = np.random.default_rng(seed)
    options, prices = random_options(random, False), random.normal(size=8)
    valid = [s for s in binary_arrays(8) if switching_cost(s, False, **options) is not None]
    least = min((prices @ s for s in valid), default=np.inf)
    assert least_spending(prices, **options) == pytest.approx(least)


@pytest.mark.parametrize("sign", [1, -1], ids=["a cap", "a floor"])
@pytest.mark.parametrize("seed", range(30))
def test_a_budget_is_kept_if_any_schedule_keeps_it(seed, sign):
    random = np.random.default_rng(seed)
    options, count = random_options(random, False), int(random.integers(2, 25))
    least = least_spending(np.full(count, sign), **options)
    on = tao.Decision(tao.sets.Binary(), name="on")
    limit = min(least, count) + random.integers(3)
    budget = sign * on <= limit / count
    problem = tao.Problem(gain(on, random.normal(sign / 2, 1, count)), [budget])
    if least == np.inf:
        with pytest.raises(tao.InfeasibleError, match="keeps the Runs of `on`"):
            problem.backtest(rules=tao.Runs(on, **options))
        return
    slots = problem.backtest(hard=[budget], rules=tao.Runs(on, **options)).schedule[on]
    assert switching_cost(slots, False, **options) is not None
    assert sign * slots.sum() <= limit


def test_a_budget_that_the_rules_cannot_keep_is_exceeded_by_the_least():
    on = tao.Decision(tao.sets.Binary(), name="on")
    problem = tao.Problem(gain(on, np.ones(20)), [budget := on <= 0.1])
    with pytest.warns(tao.AccuracyWarning, match="keeps the budget"):
        result = problem.backtest(hard=[budget], rules=tao.Runs(on, min_on=2, max_off=3))
    assert result.schedule[on].sum() == 8  # Two of every five slots.


@pytest.mark.parametrize("seed", range(8))
def test_machines_share_two_budgets_across_a_restart(seed, tmp_path):
    random = np.random.default_rng(seed)
    values, uses = random.normal(1, 1, (60, 3)), random.uniform(1, 2, (2, 3))
    on = tao.Decision(tao.sets.Binary(3), name="on")
    problem = tao.Problem(gain(on, values), [budget := uses @ on <= 0.3 * uses.sum(axis=1)])
    options = {"hard": [budget], "rules": tao.Runs(on, min_on=[2, 5, 7], max_off=[8, 20, 30])}
    slots = problem.backtest(**options).schedule[on]
    assert (uses @ slots.mean(axis=0) <= 0.3 * uses.sum(axis=1) + 1e-12).all()
    controller = problem.controller(horizon=60, **options)
    for slot, value in enumerate(values):
        if slot in (5, 45):
            controller.save(tmp_path / "state.npz")
            controller = problem.controller(resume=tmp_path / "state.npz")
        assert controller.step({"gain": value})[on].tolist() == slots[slot].tolist()


@pytest.mark.parametrize("seed", range(4))
def test_a_switch_can_spend_through_other_entries(seed):
    gear = tao.Decision(tao.sets.OneHot(3), labels=["idle", "slow", "fast"])
    values = np.random.default_rng(seed).normal([0, 1, 2], [0, 1, 1], (40, 3))
    problem = tao.Problem(gain(gear, values), [budget := gear @ [0, 2, 5] <= 1.1])
    slots = problem.backtest(hard=[budget], rules=tao.Runs(1 - gear[0], min_on=6)).schedule[gear]
    assert switching_cost(1 - slots[:, 0], False, min_on=6) == 0
    assert 44 - 12 < (slots @ [0, 2, 5]).sum() <= 44


@pytest.mark.parametrize("seed", range(6))
def test_a_run_is_not_begun_that_the_prices_seen_could_make_too_dear(seed):
    prices = np.random.default_rng(seed).choice([1.0, 4.0], 300)
    on = tao.Decision(tao.sets.Binary())
    budget = tao.average(tao.Signal(prices) * on) <= 0.5
    result = tao.Problem(cp.Maximize(on), [budget]).backtest(
        hard=[budget], rules=tao.Runs(on, min_on=5)
    )
    assert 150 - 20 < prices @ result.schedule[on] <= 150


def test_a_changed_parameter_changes_what_is_held_back():
    on, rate = tao.Decision(tao.sets.Binary()), cp.Parameter(value=0.1)
    problem = tao.Problem(gain(on, np.ones(40)), [budget := rate * on <= 0.1])
    controller = problem.controller(horizon=40, hard=[budget], rules=tao.Runs(on, min_on=5))
    for _ in range(20):
        controller.step({"gain": -1})
        controller.taken({on: 0})
    rate.value = 1.0
    assert sum(controller.step({"gain": 1})[on] for _ in range(20)) <= 4


def test_the_last_start_is_kept_for_when_it_is_needed():
    on = tao.Decision(tao.sets.Binary())
    rule = tao.Runs(on, max_off=2, max_starts=1)
    result = tao.Problem(gain(on, -np.ones(8))).backtest(rules=rule)
    assert result.schedule[on].tolist() == [0, 0, 1, 1, 1, 1, 0, 0]
