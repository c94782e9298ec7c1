"""Controllers with states: what they know, what they keep, and their restarts."""

import copy
import itertools
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao

RANDOM = np.random.default_rng(0)
DAILY = 10 + 5 * np.sin(np.arange(400) * np.pi / 6) + RANDOM.normal(0, 0.7, 400)
NOISE = RANDOM.uniform(5, 15, 400)
DEMAND = RANDOM.integers(0, 3, 400)


def battery(prices, *constraints, members=None, **limits):
    price = tao.Signal(prices, name="price")
    power = tao.Decision(members or tao.sets.Grid([-1, 0, 1]), name="power")
    charge = tao.State(name="charge", **{"start": 0, "lower": 0, "upper": 3, **limits})
    rows = [each(power) for each in constraints]
    bill = tao.average(price * power)
    return tao.Problem(cp.Minimize(bill), rows, rules=charge.next == charge + power)


def tank(prices, demands):
    price, demand = tao.Signal(prices, name="price"), tao.Signal(demands, name="use", late=True)
    pump, level = tao.Decision(tao.sets.Grid([0, 3]), name="pump"), tao.State(start=4, name="level")
    rules = [level.next == level + pump - demand, level.next >= 0, level.next <= 9]
    return tao.Problem(cp.Minimize(tao.average(price * pump)), rules=rules)


def best_bill(prices, capacity=3):
    """The least total of that battery, by backward induction."""
    later = np.zeros(capacity + 1)
    for price in prices[::-1]:
        padded = np.r_[np.inf, later, np.inf]
        later = np.min([padded[:-2] - price, later, padded[2:] + price], axis=0)
    return later[0]


def bill_of(result, prices):
    power = result.schedule["power"]
    assert 0 <= power.cumsum().min() + 1e-6 <= power.cumsum().max() + 1e-6 <= 3 + 2e-6
    return prices @ power


@pytest.mark.parametrize("members", [None, tao.sets.Box(-1, 1)])
def test_with_all_data_known_it_is_the_best_plan(members):
    result = battery(NOISE[:40], members=members).backtest(ahead={"price": 40})
    assert bill_of(result, NOISE[:40]) == pytest.approx(best_bill(NOISE[:40]))
    assert result.gap == pytest.approx(0, abs=1e-6)
    assert "in hindsight, and takes the data to be independent" in " ".join(str(result).split())


@pytest.mark.parametrize("period", [None, 12])
def test_it_finds_a_cycle_or_takes_it_as_given(period):
    result = battery(DAILY).backtest(period=period)
    assert bill_of(result, DAILY) < 0.85 * best_bill(DAILY)


def test_on_noise_it_is_level_with_the_best_policy_for_the_distribution():
    prices = np.random.default_rng(1).uniform(5, 15, 1500)
    values, grid = np.zeros(4), np.linspace(5, 15, 201)[:, None]
    for _ in range(300):
        padded = np.r_[np.inf, values, np.inf]
        values = np.min([padded[:-2] - grid, values + 0 * grid, padded[2:] + grid], 0).mean(0)
    charge, total, padded = 0, 0.0, np.r_[np.inf, values, np.inf]
    for price in prices:
        move = np.argmin(padded[charge : charge + 3] + price * np.arange(-1, 2)) - 1
        charge, total = charge + move, total + price * move
    assert bill_of(battery(prices).backtest(reference=False), prices) < 0.97 * total


@pytest.mark.parametrize(
    "ahead", [0, 5, np.arange(120) % 7, lambda rows: np.full(4, rows[-3:].mean())]
)
@pytest.mark.parametrize("prices", [DAILY[:120], NOISE[:120]])
def test_later_data_changes_no_earlier_decision(prices, ahead):
    other = np.r_[prices[:80], 30 - prices[80:]]
    first, second = (
        battery(each).backtest(ahead={"price": ahead}, reference=False).schedule["power"]
        for each in (prices, other)
    )
    blind = 80 if callable(ahead) else np.argmax(np.arange(120) + ahead >= 80)
    assert np.array_equal(first[:blind], second[:blind])
    assert not np.array_equal(first, second)


@pytest.mark.filterwarnings("ignore::cvxtao.AccuracyWarning")
@pytest.mark.parametrize("slot", [0, 7, 50])
def test_a_late_signal_does_not_change_its_own_slot(slot):
    other = np.r_[DEMAND[:slot], 2 - DEMAND[slot:70]]
    first, second = (
        tank(DAILY[:70], each).backtest(reference=False).schedule["pump"]
        for each in (DEMAND[:70], other)
    )
    assert np.array_equal(first[: slot + 1], second[: slot + 1])


@pytest.mark.parametrize("prices", [DAILY, NOISE])
def test_it_leaves_room_for_a_late_signal(prices):
    result = tank(prices, DEMAND).backtest(reference=False)
    levels = 4 + np.cumsum(result.schedule["pump"] - DEMAND)
    assert 0 <= levels.min() <= levels.max() <= 9
    assert np.allclose(result.schedule["level"][1:], levels[:-1])
    assert result.value < 0.9 * prices.mean() * DEMAND.mean()


def drive(controller, slots, prices=DAILY):
    actions = []
    for t in slots:
        ahead = {"price": prices[t + 1 : t + 1 + t % 5], "use": [1.0] * (t % 3)} if t % 2 else None
        actions.append(float(controller.step({"price": prices[t]}, ahead=ahead)["pump"]))
        controller.observe({"use": DEMAND[t]})
    return actions


@pytest.mark.filterwarnings("ignore::cvxtao.AccuracyWarning")
@pytest.mark.parametrize("prices", [DAILY, NOISE])
@pytest.mark.parametrize("stop", [0, 1, 30, 71])
def test_a_restart_is_exact(tmp_path, stop, prices):
    whole = tank(prices, DEMAND).controller(horizon=100)
    drive(whole, range(stop), prices)
    whole.save(tmp_path / "a.npz")
    others = [tank(prices, DEMAND).controller(resume=tmp_path / "a.npz"), copy.deepcopy(whole)]
    others.append(pickle.loads(pickle.dumps(whole)))
    expected = drive(whole, range(stop, 100), prices)
    for other in others:
        assert drive(other, range(stop, 100), prices) == expected
        assert other.result(reference=False).value == whole.result(reference=False).value


def test_a_restart_may_come_before_observe(tmp_path):
    whole = tank(DAILY, DEMAND).controller()
    drive(whole, range(20))
    whole.step({"price": 3.0})
    whole.save(tmp_path / "a.npz")
    other = tank(DAILY, DEMAND).controller(resume=tmp_path / "a.npz")
    with pytest.raises(ValueError, match="Slot 20 still lacks"):
        other.step({"price": 3.0})
    for each in (whole, other):
        each.observe({"use": 1})
    assert drive(other, range(21, 40)) == drive(whole, range(21, 40))


def test_a_file_of_another_model_is_refused(tmp_path):
    battery(DAILY).controller().save(tmp_path / "a.npz")
    with pytest.raises(tao.ModelError, match="different model"):
        battery(DAILY, upper=4).controller(resume=tmp_path / "a.npz")


def test_a_live_run_is_its_backtest():
    problem = battery(DAILY[:90], lambda power: tao.average(cp.neg(power)) <= 0.15)
    controller = problem.controller(horizon=90, hard=problem.constraints)
    live = [
        controller.step({"price": p}, ahead={"price": DAILY[t + 1 : 90][:6]})["power"]
        for t, p in enumerate(DAILY[:90])
    ]
    result = problem.backtest(ahead={"price": 6}, hard=problem.constraints)
    assert np.array_equal(live, result.schedule["power"])
    assert 10 <= live.count(-1) <= 0.15 * 90
    assert controller.result("full").optimum == pytest.approx(result.optimum)


BAD_STEPS = {
    "is nan in slot 9": ({"price": np.nan}, None),
    r"has shape \(\) in a slot": ({"price": [1, 2]}, None),
    "is late": ({"price": 1, "use": 1}, None),
    "measured state `level`": ({"price": 1, "level": np.nan}, None),
    r"`level` has shape \(\)": ({"price": 1, "level": [1, 2]}, None),
    "is nan in slot 11": ({"price": 1}, {"price": [1, np.nan]}),
    "one row for each later slot": ({"price": 1}, {"price": np.ones((3, 2))}),
    "ahead takes the problem's signals": ({"price": 1}, {"pump": [1]}),
    "takes no other": ({"price": 1, "pump": tao.sets.Grid([0])}, None),
}


def test_bad_data_changes_nothing():
    clean, tried = (tank(DAILY, DEMAND).controller() for _ in range(2))
    for each in (clean, tried):
        drive(each, range(9))
    for words, (offers, ahead) in BAD_STEPS.items():
        with pytest.raises(ValueError, match=words):
            tried.step(offers, ahead=ahead)
    with pytest.raises(ValueError, match="no slot to observe"):
        tried.observe({"use": 1})
    for each in (clean, tried):
        each.step({"price": 9.0})
    for words, given in {
        "is inf": {"use": np.inf},
        "Give this": {},
        "not late": {"price": 1},
    }.items():
        with pytest.raises(ValueError, match=words):
            tried.observe(given)
    for call in (tried.result, lambda: tried.step({"price": 9.0})):
        with pytest.raises(ValueError, match="Give `use` to observe"):
            call()
    for each in (clean, tried):
        each.observe({"use": 1})
    assert drive(tried, range(10, 40)) == drive(clean, range(10, 40))


def test_it_recovers_from_a_measured_state_that_is_out_of_bounds():
    controller = battery(DAILY).controller()
    controller.step({"price": 5.0})
    with pytest.warns(tao.AccuracyWarning, match="upper bound of charge"):
        moves = [controller.step({"price": -9.0, "charge": 6})["power"]]
    moves += [controller.step({"price": -9.0})["power"] for _ in range(2)]
    assert moves == [-1, -1, -1]
    result = controller.result("full")
    assert [(b.slot, b.amount) for b in result.breaches] == [(1, 2), (2, 1)]
    assert result.schedule["charge"][1:].tolist() == [6, 5, 4]
    assert "A measurement changed a state in 1 slot" in " ".join(str(result).split())


def test_an_action_that_was_taken_moves_the_state():
    controller = battery(DAILY).controller()
    controller.step({"price": 5.0})
    controller.taken({"power": 1})
    controller.step({"price": 5.0})
    assert controller.result("full").schedule["charge"].tolist() == [0, 1]


@pytest.mark.parametrize("slots", [60, 540])
def test_it_meets_an_end_that_takes_longer_than_a_window(slots):
    need = slots - 5
    result = battery(np.resize(DAILY, slots), upper=None, end=(need, None)).backtest(
        reference=False
    )
    assert result.schedule["power"].sum() >= need
    assert not result.breaches


def test_it_meets_a_deadline_that_the_known_data_shows():
    due = np.zeros(150)
    due[100] = 70
    result = battery(DAILY[:150], upper=None, lower=tao.Signal(due, name="due")).backtest(
        ahead={"due": 80}, reference=False
    )
    assert result.schedule["power"][:101].sum() >= 70


def test_it_starts_no_run_that_would_overheat():
    on, heat = tao.Decision(tao.sets.Binary()), tao.State(start=2, lower=-9, upper=4)
    rules = [heat.next == heat + 2 * on - 1, tao.Runs(on, min_on=4, before=-1)]
    controller = tao.Problem(cp.Maximize(on), rules=rules).controller()
    actions = np.array([controller.step()[on] for _ in range(300)])
    assert (2 + np.cumsum(2 * actions - 1)).max() <= 4
    assert min([len(list(run)) for o, run in itertools.groupby(actions) if o][:-1]) >= 4
    assert not controller.result("full", reference=False).breaches
    assert actions.mean() >= 0.48


def test_a_fleet_keeps_its_shared_limit():
    sizes, price = np.linspace(1, 2, 12), tao.Signal(DAILY[:36], name="price")
    on, level = tao.Decision(tao.sets.Binary(12)), tao.State(12, start=2, lower=0, upper=6)
    rules = [level.next == 0.99 * level + 2 * on - 0.6, sizes @ on <= 8]
    problem = tao.Problem(cp.Minimize(tao.average(price * (sizes @ on))), rules=rules)
    result = problem.backtest(ahead={price: 36}, reference=False)
    levels = np.full(12, 2.0)
    for action in result.schedule[on]:
        levels = 0.99 * levels + 2 * action - 0.6
        assert sizes @ action <= 8
        assert 0 <= levels.min() <= levels.max() <= 6


def test_sources_are_polled_as_by_whittles_index():
    random = np.random.default_rng(0)
    chances, weights = random.uniform(0.3, 1, 14), random.uniform(1, 10, 14)
    successes = 1.0 * (random.random((1500, 14)) < chances)
    ok, poll = tao.Signal(successes, late=True), tao.Decision(tao.sets.Cardinality(14, at_most=3))
    age = tao.State(14, start=1)
    rule = age.next == 1 + cp.multiply(1 - cp.multiply(ok, poll), cp.minimum(age, 29))
    result = tao.Problem(cp.Minimize(weights @ age), rules=rule).backtest(reference=False)
    ages, total = np.ones(14), 0.0
    for row in successes:
        total, index = total + weights @ ages, weights * chances * ages * (ages + 2 / chances - 1)
        ages = np.where(np.isin(range(14), index.argsort()[-3:]) & (row > 0), 1, ages + 1)
    assert result.schedule[poll].sum(axis=1).max() == 3
    assert result.value < 1.04 * total / 1500


def test_prices_ahead_help_a_switch():
    price, on = tao.Signal(DAILY + NOISE, name="price"), tao.Decision(tao.sets.Binary())
    runs = tao.Runs(on, min_on=3, min_off=2, start_cost=4)
    problem = tao.Problem(cp.Minimize(tao.average((price - 20) * on)), rules=runs)
    seeing = problem.backtest(ahead={price: 24})
    assert seeing.gap == pytest.approx(0, abs=1e-9)
    assert problem.backtest().value > seeing.value


def test_a_hard_budget_holds_however_a_late_signal_turns_out():
    cost = tao.Signal(1.0 + DEMAND, late=True)
    buy = tao.Decision(tao.sets.Binary())
    budget = tao.average(cost * buy) <= 0.501
    result = tao.Problem(cp.Maximize(buy), [budget]).backtest(hard=[budget])
    assert 195 <= result.schedule[buy] @ (1.0 + DEMAND) <= 0.501 * 400


def test_frames_are_matched_by_label():
    names = ["a", "b"]
    price = tao.Signal(pd.DataFrame(np.ones((3, 2)), columns=names), name="price")
    power = tao.Decision(tao.sets.Grid([-1, 0, 1], 2), labels=names)
    charge = tao.State(2, lower=0, upper=1)
    problem = tao.Problem(
        cp.Minimize(tao.average(price @ power)), rules=charge.next == charge + power
    )
    later = pd.DataFrame({"b": [9.0, 9.0], "a": [0.0, 0.0]})
    offers = {price: [2, 2], charge: pd.Series({"b": 0, "a": 1})}
    assert problem.controller().step(offers, ahead={price: later})[power].tolist() == [-1, 1]


def test_what_it_cannot_take_is_refused_by_name():
    late = tao.Signal([1.0, 2.0], late=True, name="late")
    x = tao.Decision(tao.sets.Box(0, late), name="x")
    with pytest.raises(tao.ModelError, match="holds the late signal `late`"):
        tao.Problem(cp.Maximize(x)).controller()
    with pytest.raises(tao.ModelError, match="`use` is late, so no slot"):
        tank(DAILY, DEMAND).backtest(ahead={"use": 3})
    with pytest.raises(ValueError, match="one for each of the 400 slots"):
        battery(DAILY).backtest(ahead={"price": [1, 2]})


def test_memory_does_not_grow():
    controller = battery(DAILY).controller()
    sizes = []
    tracemalloc.start()
    for t in range(240):
        controller.step({"price": DAILY[t]})
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert min(sizes[-20:]) < max(sizes[120:140]) + 50_000


def test_a_budget_is_not_spent_at_once_if_the_prices_are_known():
    price, on = tao.Signal(DAILY[:120] - 3, name="price"), tao.Decision(tao.sets.Binary())
    budget = tao.average(price * on) <= 1
    problem = tao.Problem(cp.Maximize(on), [budget], rules=tao.Runs(on, min_on=2))
    best = problem.plan().value
    for ahead, share in ((120, 0.95), (24, 0.85)):
        result = problem.backtest(ahead={price: ahead}, hard=[budget], reference=False)
        assert result.value >= share * best


def test_prices_ahead_do_not_hide_the_spread_of_a_late_signal():
    demands = np.random.default_rng(0).poisson(3, 200)
    price, demand = tao.Signal(1 + NOISE[:200] / 1000), tao.Signal(demands, late=True)
    order, stock = tao.Decision(tao.sets.Grid([0, 2, 4, 6])), tao.State(start=5)
    left = stock + order - demand
    cost = tao.average(price * order + 0.3 * cp.pos(left) + 6 * cp.neg(left))
    problem = tao.Problem(cp.Minimize(cost), rules=stock.next == cp.minimum(cp.pos(left), 20))
    blind, seeing = (problem.backtest(ahead={price: n}, reference=False).value for n in (0, 3))
    assert seeing < 1.03 * blind
