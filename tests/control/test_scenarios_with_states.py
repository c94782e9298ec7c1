"""A controller whose sets come by chance, and whose actions move a state or a queue."""

import copy
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.sets import Box, Oracle, Points, Scenarios

PRICES, ODDS, ROOM = np.array([1.0, 2, 4]), np.array([0.3, 0.4, 0.3]), 3


def market(odds=ODDS):
    """Buy or sell one unit at the price that comes up. An action is the amount and the payment."""
    offers = [Points([[amount, amount * price] for amount in (-1, 0, 1)]) for price in PRICES]
    x, stock = tao.Decision(Scenarios(offers, odds), name="x"), tao.State(lower=0, upper=ROOM)
    return tao.Problem(cp.Minimize(x[1]), rules=stock.next == stock + x[0]), x, stock


def one_more_slot(values, price):
    """Return the least cost from each stock on, given that from each stock a slot later."""
    later = np.pad(values, 1, constant_values=np.inf)
    return np.min([later[:-2] - price, later[1:-1], later[2:] + price], axis=0)


def best_without_foresight():
    values = np.zeros(ROOM + 1)
    for _ in range(500):
        values = ODDS @ [one_more_slot(before := values, price) for price in PRICES]
    return values[0] - before[0]


def drawn(count, odds=ODDS):
    return np.random.default_rng(0).choice(len(odds), count, p=odds)


@pytest.mark.parametrize("odds", [ODDS, None])
def test_a_store_trades_about_as_well_as_value_iteration_and_is_judged_in_hindsight(odds):
    (problem, x, stock), draws = market(odds), drawn(600)
    controller = problem.controller()
    amounts, paid = np.transpose([controller.step({x: draw})[x] for draw in draws])
    np.testing.assert_array_equal(paid, amounts * PRICES[draws])
    assert 0 <= amounts.cumsum().min() <= amounts.cumsum().max() <= ROOM
    assert paid.mean() == pytest.approx(best_without_foresight(), rel=0.1)

    result, values = controller.result("full"), np.zeros(ROOM + 1)
    for price in PRICES[draws[::-1]]:
        values = one_more_slot(values, price)
    assert result.optimum == pytest.approx(values[0] / draws.size)
    np.testing.assert_array_equal(result.scenarios[x], draws)
    np.testing.assert_array_equal(copy.deepcopy(result).scenarios["x"], draws)
    np.testing.assert_array_equal(result.schedule[stock.next], amounts.cumsum())


def test_the_long_run_bound_holds_for_the_best_policy_and_knows_the_odds():
    with pytest.warns(tao.AccuracyWarning, match="not known"):
        bound = market()[0].reference().bound
    # With room without end, it buys at 1 and sells at 4 whenever it can.
    assert bound == pytest.approx(0.3 * (1 - 4))
    assert bound < best_without_foresight()


def test_a_queue_on_a_fading_link_keeps_its_delay_and_resumes(tmp_path):
    channels = [Points([[0, 0], [rate, 1]]) for rate in (1, 2)]
    x, draws = tao.Decision(Scenarios(channels), name="x"), drawn(4000, [0.75, 0.25])
    queue = tao.Queue(0.8, x[0])
    problem = tao.Problem(cp.Minimize(x[1]), [queue <= 8], rules=queue)
    controller = problem.controller()
    rates, power = np.transpose([controller.step({"x": draw})[x] for draw in draws])
    np.testing.assert_array_equal(rates, power * (1 + draws))
    backlogs = list(itertools.accumulate(rates, lambda q, rate: max(q - rate, 0) + 0.8, initial=0))
    assert np.mean(backlogs) <= 8
    result = controller.result("full")
    # Every good slot is used, and saves one bad slot.
    assert result.optimum == pytest.approx(0.8 - draws.mean())
    assert result.optimum < result.value < 1.05 * result.optimum  # A short delay costs power.
    np.testing.assert_array_equal(result.scenarios[x], draws)

    controller.save(path := tmp_path / "link.npz")
    others = problem.controller(resume=path), pickle.loads(pickle.dumps(controller))
    for draw in draws[:40]:
        action = controller.step({x: draw})[x]
        assert all((other.step({x: draw})[x] == action).all() for other in others)


def test_sets_that_cannot_be_listed_keep_to_what_came_up():
    wind = tao.Decision(Scenarios([Box(0, 0.5), Box(1, 3)]), name="wind")
    grid, level = tao.Decision(Box(0, 2)), tao.State(start=1, lower=0, upper=4)
    problem = tao.Problem(cp.Minimize(grid), rules=level.next == level + wind + grid - 1)
    controller, draws = problem.controller(), drawn(12, [0.5, 0.5])
    taken = np.array([controller.step({wind: draw})[wind] for draw in draws])
    assert (taken >= draws - 1e-9).all()
    assert (taken <= 0.5 + 2.5 * draws + 1e-9).all()
    assert not controller.result("full").breaches


@pytest.mark.parametrize(
    ("offers", "cause"),
    [(None, "which scenario came up"), ({"x": 3}, "0 to 2"), ({"x": Points([[0, 0]])}, "no other")],
)
def test_a_step_needs_the_number_of_a_scenario(offers, cause):
    controller = market()[0].controller()
    with pytest.raises(ValueError, match=cause):
        controller.step(offers)
    assert controller.steps == 0


@pytest.mark.parametrize("known", [0, 8])
def test_a_plan_of_later_slots_saves_energy_for_a_good_channel(known):
    gains, draws = np.array([0.2, 1, 8]), drawn(150, np.full(3, 1 / 3))
    x = tao.Decision(Scenarios([Points(np.outer(range(4), [1, gain])) for gain in gains]))
    level = tao.State(start=5, lower=0, upper=10, end=(0, None))
    rules = [level.next == cp.minimum(level - x[0] + 1, 10), x[0] <= level]
    controller = tao.Problem(cp.Maximize(x[1]), rules=rules).controller()
    for slot, draw in enumerate(draws):
        controller.step({x: draw}, ahead={x: draws[slot + 1 :][:known]})
    # To spend each slot's unit at once would earn the mean gain, which is 3.07.
    result = controller.result("full")
    assert result.value > 0.9 * result.optimum > 6


def test_a_store_that_may_grow_for_ever_has_no_long_run_bound():
    inflow, stock = tao.Decision(Scenarios([Points([0]), Points([1])], [0.5, 0.5])), tao.State()
    problem = tao.Problem(cp.Minimize(inflow), rules=stock.next == stock + inflow)
    with pytest.warns(tao.AccuracyWarning, match="not known"):
        assert problem.reference().bound == -np.inf


def test_run_draws_the_channels_of_a_queue_by_its_seed():
    x = tao.Decision(Scenarios([Points([[0, 0], [rate, 1]]) for rate in (1, 3)], [0.5, 0.5]))
    queue = tao.Queue(0.75, x[0])
    result = tao.Problem(cp.Minimize(x[1]), rules=queue).run(10.1, 200, average="full", seed=3)
    draws = tao.Problem(cp.Minimize(x[1])).run(1, 200, average="full", seed=3).scenarios[x]
    backlog, sent = 0.0, []
    for rate in 1 + 2 * draws:
        sent.append(rate * (backlog * rate > 10.1))
        backlog = max(backlog - sent[-1], 0) + 0.75
    np.testing.assert_array_equal(result.schedule[x][:, 0], sent)
    np.testing.assert_array_equal(result.scenarios[x], draws)


def test_a_bare_oracle_among_the_scenarios_is_refused():
    x, level = tao.Decision(Scenarios([Oracle(Points([0, 1]).argmin, ())])), tao.State(lower=0)
    with pytest.raises(tao.ModelError, match="only an oracle"):
        tao.Problem(cp.Minimize(x), rules=level.next == level + x - 1).controller()


def test_an_action_that_was_not_on_offer_is_a_breach_beside_a_queue():
    x = tao.Decision(Scenarios([Points([0, 3]), Points([0, 1])]), name="x")
    controller = tao.Problem(cp.Minimize(x), rules=tao.Queue(0.5, x)).controller()
    controller.step({x: 0})
    with pytest.warns(tao.AccuracyWarning, match="not on offer"):
        controller.taken({x: 1})
    assert controller.result().breaches == ((0, "the set of x", None, 1),)
