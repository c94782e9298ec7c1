"""A controller on signals. Expected values are thresholds, closed forms or rules by hand."""

import copy
import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from tests.control import stored_paced

HERE = Path(__file__).parent


def rates(slots, users=6, seed=0):
    gains = np.random.default_rng(seed).exponential(size=(slots, users))
    return np.log2(1 + 10 ** np.linspace(0, 2, users) * gains)


def proportional_fair(table):
    total = np.full(table.shape[1], 1e-9)
    for row in table:
        user = (row / total).argmax()
        total[user] += row[user]
    return total / len(table)


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def fair_link(signal):
    serve = tao.Decision(tao.sets.OneHot(signal.shape[0]), name="x")
    return tao.Problem(cp.Maximize(cp.sum(cp.log(tao.average(cp.multiply(signal, serve))))))


def auction(bids, limits):
    signal = tao.Signal(bids, name="s")
    win = tao.Decision(tao.sets.OneHot(bids.shape[1] + 1), name="x")
    paid = tao.average(cp.multiply(signal, win[:-1]))
    return tao.Problem(cp.Maximize(cp.sum(paid)), [paid <= limits])


def play(controller, table):
    return np.array([controller.step({"s": row})["x"] for row in table])


BIDS = np.random.default_rng(1).lognormal(-1, 0.6, (4000, 5))
LIMITS = np.array([0.02, 0.05, 0.08, 0.03, 0.1])


def test_live_rates_are_served_as_well_as_by_proportional_fair():
    table = rates(10_000)
    served = play(fair_link(tao.Signal(shape=6, name="s")).controller(), table)
    share = geometric_mean((served * table).mean(axis=0)) / geometric_mean(proportional_fair(table))
    assert share > 0.995


def test_the_width_of_Y_does_not_matter_for_offered_sets():
    table, runs = rates(4000), []
    for width in (1, 100):
        x = tao.Decision(tao.sets.Box(0, width * table.max(axis=0)))
        controller = tao.Problem(cp.Maximize(cp.sum(cp.log(x)))).controller()
        runs.append([controller.step({x: tao.sets.Points(np.diag(row))})[x] for row in table])
    np.testing.assert_array_equal(*runs)
    assert geometric_mean(np.mean(runs[0], axis=0)) > 0.99 * geometric_mean(
        proportional_fair(table)
    )


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_hard_budgets_are_spent_and_never_exceeded_in_any_unit(unit):
    problem = auction(unit * BIDS, unit * LIMITS)
    result = problem.backtest(hard=problem.constraints)
    paid = (result.schedule["x"][:, :-1] * BIDS).mean(axis=0)
    assert (paid <= LIMITS).all()
    assert paid.sum() > 0.995 * LIMITS.sum()
    assert (result.value, result.optimum) == pytest.approx(unit * np.r_[paid.sum(), LIMITS.sum()])


def test_a_backtest_is_stepping_and_does_not_look_ahead():
    problem = auction(BIDS, LIMITS)
    tested = problem.backtest(hard=problem.constraints).schedule["x"]
    controller = problem.controller(horizon=len(BIDS), hard=problem.constraints)
    np.testing.assert_array_equal(play(controller, BIDS), tested)
    other = auction(np.r_[BIDS[:2500], 50 * BIDS[2500:]], LIMITS)
    changed = other.backtest(hard=other.constraints).schedule["x"]
    np.testing.assert_array_equal(changed[:2500], tested[:2500])
    assert (changed != tested).any()


def test_a_backtest_follows_what_is_allowed_in_each_slot():
    random = np.random.default_rng(0)
    allowed = np.c_[random.random((1500, 3)) < 0.5, np.ones(1500, bool)]
    x = tao.Decision(tao.sets.OneHot(4, allowed=tao.Signal(allowed)))
    result = tao.Problem(cp.Maximize(cp.min(x[:3]))).backtest()
    assert not (result.schedule[x] * ~allowed).any()
    assert result.value > 0.95 * allowed[:, :3].any(axis=1).mean() / 3


@pytest.mark.parametrize(("before", "after"), [(0.25, 0.75), (0.75, 0.1)])
def test_it_follows_a_change_of_the_odds(before, after):
    odds = np.r_[np.full(10_000, before), np.full(15_000, after)]
    table = 1.0 + (np.random.default_rng(0).random(odds.size) < odds)
    rate, send = tao.Signal(name="s"), tao.Decision(tao.sets.Binary(), name="x")
    sent = play(tao.Problem(cp.Minimize(send), [tao.average(rate * send) >= 1]).controller(), table)
    good = (table[20_000:] == 2).mean()
    assert sent[20_000:].mean() == pytest.approx(max(0.5, 1 - good), rel=0.015)
    assert (sent * table)[20_000:].mean() == pytest.approx(1, rel=0.015)


def test_it_sits_out_a_daily_cycle():
    slots = np.arange(20_160)
    prices = (
        50 + 30 * np.sin(slots * 2 * np.pi / 96) + np.random.default_rng(0).normal(0, 3, 20_160)
    )
    on = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Minimize(tao.average(tao.Signal(prices) * on)), [on >= 0.25]).backtest()
    assert result.optimum == pytest.approx(np.sort(prices)[:5040].sum() / 20_160)
    assert result.value < 1.02 * result.optimum
    assert result.violation < 1e-3


def test_a_horizon_makes_up_for_the_first_slots_and_then_ends():
    on = tao.Decision(tao.sets.Binary())
    controller = tao.Problem(cp.Minimize(on), [on >= 0.3]).controller(horizon=200)
    slots = np.array([controller.step()[on] for _ in range(3000)])
    assert slots[:200].sum() == pytest.approx(60, abs=1)
    assert slots[200:].mean() == pytest.approx(0.3, abs=0.01)


def test_a_budget_that_cannot_be_kept_warns_once_and_does_the_least_harm():
    x = tao.Decision(tao.sets.Points([2, 1, 5]))
    budget = (x <= 0.5).set_label("fuel")
    controller = tao.Problem(cp.Maximize(x), [budget]).controller(horizon=20, hard=[budget])
    with pytest.warns(tao.AccuracyWarning, match="fuel") as caught:
        slots = [controller.step()[x] for _ in range(20)]
    assert len(caught) == 1
    assert set(slots[10:]) == {1}


def test_an_action_that_no_prices_favour_is_found_when_it_alone_keeps_the_budgets():
    x = tao.Decision(tao.sets.Points([[3, 0], [0, 3], [2, 2]]))
    budget = x <= 2
    controller = tao.Problem(cp.Minimize(cp.sum(x)), [budget]).controller(horizon=1, hard=budget)
    assert controller.step()[x].tolist() == [2, 2]


@pytest.mark.parametrize("as_floor", [False, True])
def test_a_hard_floor_is_met_in_time(as_floor):
    on = tao.Decision(tao.sets.Binary())
    need = on >= 0.4 if as_floor else 1 - on <= 0.6
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(2.0 ** np.arange(30)) * on)), [need])
    assert problem.backtest(hard=[need]).schedule[on].sum() == 12


def test_only_a_budget_can_be_hard():
    x = tao.Decision(tao.sets.Binary(2))
    rules = [cp.norm(x) <= 1, x[0] == 0.5, tao.average(tao.Signal() * x[1]) >= 0.2]
    problem = tao.Problem(cp.Minimize(cp.sum(x)), rules)
    for rule, words in zip(
        [*rules, x <= 1], ["affine", "affine", "first slot", "this problem"], strict=True
    ):
        with pytest.raises(tao.ModelError, match=words):
            problem.controller(horizon=10, hard=[rule])
    with pytest.raises(ValueError, match="needs horizon"):
        problem.controller(hard=[rules[2]])


def test_with_V_the_steps_are_algorithm_1():
    prices = np.random.default_rng(0).random(300)
    on = tao.Decision(tao.sets.Binary(), name="x")
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(prices, name="s") * on)), [on >= 0.4])
    result = problem.backtest(V=20)
    np.testing.assert_array_equal(play(problem.controller(V=20), prices), result.schedule[on])
    assert result.schedule[on].mean() == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("slot", [1, 64, 300, 1021])
def test_a_resumed_or_copied_controller_goes_on_as_an_unbroken_one(slot, tmp_path):
    table, problem = rates(2200), fair_link(tao.Signal(shape=6, name="s"))
    controller = problem.controller(horizon=2000)
    play(controller, table[:slot])
    controller.save(tmp_path / "state.npz")
    others = [
        problem.controller(resume=tmp_path / "state.npz"),
        pickle.loads(pickle.dumps(controller)),
        copy.deepcopy(controller),
    ]
    for each in (controller, *others):
        each.taken({"x": np.eye(6)[2]})
    expected = play(controller, table[slot:])
    for other in others:
        np.testing.assert_array_equal(play(other, table[slot:]), expected)


def test_a_file_of_version_2_still_opens_whole():
    resumed = stored_paced.build()[0].controller(resume=HERE / "version_2.npz")
    expected = json.loads((HERE / "version_2.json").read_text())
    assert resumed.result("full").schedule["win"].argmax(axis=1).tolist() == expected[:300]
    assert stored_paced.play(resumed, stored_paced.BIDS[300:]) == expected[300:]


def test_the_result_is_of_the_slots_that_are_kept(monkeypatch):
    monkeypatch.setattr("cvxtao.control.log.MOST_SLOTS", 500)
    prices = np.random.default_rng(0).random(1700)
    on = tao.Decision(tao.sets.Binary(), name="x")
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(name="s") * on)), [on >= 0.4])
    slots = play(controller := problem.controller(), prices)
    result = controller.result("full")
    assert result.window == range(1200, 1700)
    assert result.optimum == pytest.approx(np.sort(prices[1200:])[:200].sum() / 500)
    assert result.value == pytest.approx((slots * prices)[1200:].mean())
    assert result.regret.min() >= 0


def test_what_was_taken_counts_against_a_budget_and_a_parameter_moves_it():
    on, limit = tao.Decision(tao.sets.Binary(), name="x"), cp.Parameter(value=0.2)
    budget = on <= limit
    problem = tao.Problem(cp.Maximize(tao.average(tao.Signal(name="s") * on)), [budget])
    controller = problem.controller(horizon=50, hard=[budget])
    for _ in range(10):
        controller.step({"s": 1})
        controller.taken({on: 1})
    assert not play(controller, np.full(10, 9.0)).any()
    limit.value = 0.3
    assert play(controller, np.full(30, 1e4)).sum() == 5


def test_an_action_taken_outside_the_set_counts_in_full():
    x = tao.Decision(tao.sets.Binary(), extended=(0, 5))
    controller = tao.Problem(cp.Minimize(cp.square(x))).controller(horizon=10)
    controller.step()
    with pytest.warns(tao.AccuracyWarning, match="not on offer"):
        controller.taken({x: 4})
    assert controller.result().value == 16


def test_signals_and_scenarios_work_together():
    random, price = np.random.default_rng(0), tao.Signal(name="s")
    x = tao.Decision(tao.sets.Scenarios([tao.sets.Points([0]), tao.sets.Points([0, 1])]))
    controller = tao.Problem(cp.Maximize(tao.average(price * x))).controller()
    prices, draws = random.normal(size=200), random.integers(2, size=200)
    for value, draw in zip(prices, draws, strict=True):
        controller.step({price: value, x: draw})
    result = controller.result("full")
    assert (result.value, result.optimum) == pytest.approx([(prices.clip(0) * draws).mean()] * 2)


def test_a_series_is_read_by_its_labels():
    values = tao.Signal(pd.DataFrame({"a": [1.0], "b": [2.0]}))
    x = tao.Decision(tao.sets.OneHot(2))
    controller = tao.Problem(cp.Maximize(tao.average(values @ x))).controller()
    assert controller.step({values: pd.Series({"b": 1, "a": 5})})[x].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"s": [1, np.nan], "top": 1}, tao.ModelError, r"`s\[1\]` is nan in slot 3"),
        ({"s": [1, 1], "top": np.inf}, tao.ModelError, "`top` is inf in slot 3"),
        ({"s": [1, 0], "top": 1}, tao.ModelError, "not finite in slot 3"),
        ({"s": [1, 1], "top": -1}, tao.ModelError, "slot 3, the signal `top`"),
        ({"s": [1, 2, 3], "top": 1}, ValueError, r"`s` has shape \(2,\)"),
        ({"s": [1, 2]}, ValueError, "signal `top`"),
        ({"s": [1, 2], "top": 1, tao.Signal(name="other"): 1}, ValueError, "`other` is not a key"),
    ],
)
def test_a_bad_slot_is_named_and_changes_nothing(given, error, words):
    signal, top = tao.Signal(shape=2, name="s"), tao.Signal(name="top")
    x = tao.Decision(tao.sets.Box(0, top, shape=2), name="x")
    problem = tao.Problem(cp.Maximize(tao.average(cp.sum(x / signal))), [x <= 0.3])
    upset, calm, good = problem.controller(), problem.controller(), {"s": [1, 2], "top": 1}
    for slot in range(40):
        if slot == 3:
            with pytest.raises(error, match=words):
                upset.step(given)
        np.testing.assert_array_equal(upset.step(good)["x"], calm.step(good)["x"])


def test_a_target_out_of_reach_is_named_and_met_once_it_can_be():
    rate, send = tao.Signal(name="s"), tao.Decision(tao.sets.Binary(), name="x")
    need = (tao.average(rate * send) >= 2).set_label("need")
    controller = tao.Problem(cp.Minimize(send), [need]).controller()
    table = np.random.default_rng(0).random(15_000)
    with pytest.warns(tao.ConvergenceWarning, match="need"):
        play(controller, table)
    assert (play(controller, 10 * table) * 10 * table)[10_000:].mean() == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("columns", [["a", "b"], [10, 20]])
def test_a_series_is_read_by_its_labels_of_any_type(columns):
    price, x = (
        tao.Signal(pd.DataFrame([[1.0, 5.0]], columns=columns)),
        tao.Decision(tao.sets.OneHot(2)),
    )
    controller = tao.Problem(cp.Minimize(tao.average(price @ x))).controller()
    assert controller.step({price: pd.Series([5.0, 1.0], index=columns[::-1])})[x].tolist() == [
        1,
        0,
    ]


@pytest.mark.parametrize("curve", [lambda x: x, cp.square])
def test_all_slots_are_valued_at_the_present_parameters(curve):
    x, weight = tao.Decision(tao.sets.Points([1, 2])), cp.Parameter(nonneg=True, value=3.0)
    price = tao.Signal(nonneg=True)
    controller = tao.Problem(cp.Minimize(tao.average(price * curve(weight * x)))).controller()
    for weight.value in (3.0, 3.0, 1.0, 1.0):
        controller.step({price: 5})
    result = controller.result("full")
    assert (result.value, result.optimum) == pytest.approx((5, 5))
