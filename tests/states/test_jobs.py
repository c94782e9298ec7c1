"""Small versions of real jobs, against dynamic programs, enumeration and plain CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxtao as tao
from tests.checks import plainly_solved
from tests.states.by_hand import AMPLE, ends, least_on_a_lattice, prices, schedules, shifted, within

LEVELS = np.array([-1, 0, 1])


def bill(price, energy):
    return cp.Minimize(tao.average(tao.Signal(price) * energy))


def assert_is_proved(result, expected, recomputed):
    assert result.value == pytest.approx(recomputed, rel=1e-9)
    assert result.value == pytest.approx(expected, rel=1e-4)
    assert result.optimum == pytest.approx(expected, rel=1e-4)
    assert result.bound <= expected + 1e-7 * abs(expected)
    assert not result.breaches


@pytest.mark.parametrize("call", ["plan", "solve"])
def test_a_battery_with_losses_is_planned_exactly(call):
    price, power = prices(336), tao.Decision(tao.sets.Grid(LEVELS))
    charge = tao.State(start=2, lower=0, upper=5, end=(2, None))
    problem = tao.Problem(
        bill(price, cp.pos(power) / 0.9 - 0.9 * cp.neg(power)), rules=charge.next == charge + power
    )
    drawn = np.array([-0.9, 0, 1 / 0.9])
    expected = least_on_a_lattice(np.outer(price, drawn), LEVELS, 5, 2, 2)
    result = getattr(problem, call)(time_limit=AMPLE)
    slots = result.schedule[power]
    assert within(2 + slots.cumsum(), 0, 5)
    assert slots.sum() >= 0
    assert_is_proved(result, expected, np.mean(price * drawn[slots.astype(int) + 1]))
    assert problem.reference(time_limit=AMPLE).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "price", [prices(8) ** 2, np.tile([10.0, 10, 30, 30], 2)], ids=["spot", "flat"]
)
def test_a_limit_on_wear_is_kept_at_the_least_cost(price):
    power, charge = tao.Decision(tao.sets.Grid(LEVELS)), tao.State(start=1, lower=0, upper=2)
    wear = tao.average(cp.abs(power)) <= 0.4
    problem = tao.Problem(bill(price, power), [wear], rules=charge.next == charge + power)

    def keeps(slots):
        return within(1 + slots.cumsum(-1), 0, 2) & (np.abs(slots).mean(-1) <= 0.4)

    plan, every = problem.plan(time_limit=AMPLE), schedules(LEVELS, 8)
    slots = plan.schedule[power]
    assert keeps(slots)
    assert_is_proved(plan, (every[keeps(every)] @ price).min() / 8, price @ slots / 8)


def test_a_battery_with_a_box_of_power_is_the_linear_program():
    price, power = prices(96), tao.Decision(tao.sets.Box(-1, 1))
    charge = tao.State(lower=0, upper=3.5)
    problem = tao.Problem(bill(price, power), rules=charge.next == 0.99 * charge + power)
    x, level = cp.Variable(96), cp.Variable(97, nonneg=True)
    rules = [level[0] == 0, level[1:] == 0.99 * level[:-1] + x, level <= 3.5, cp.abs(x) <= 1]
    expected = plainly_solved(cp.Problem(cp.Minimize(price @ x / 96), rules))
    plan = problem.plan(time_limit=AMPLE)
    slots = plan.schedule[power]
    assert within(ends(lambda _, s, a: 0.99 * s + a, 0, slots), -1e-6, 3.5 + 1e-6)
    assert_is_proved(plan, expected, price @ slots / 96)


def test_a_tank_with_two_pumps_meets_its_demand_at_the_least_cost():
    price, demand = prices(168), np.random.default_rng(1).integers(2, 9, 168)
    on, tank = tao.Decision(tao.sets.Binary(2)), tao.State(start=20, lower=0, upper=40)
    rule = tank.next == tank + on @ np.array([5, 9]) - tao.Signal(demand)
    plan = tao.Problem(bill(price, on @ np.array([3, 7])), rules=rule).plan(time_limit=AMPLE)
    moves = np.array([0, 5, 9, 14]) - demand[:, None]
    expected = least_on_a_lattice(np.outer(price, [0, 3, 7, 10]), moves, 40, 20)
    assert within(20 + np.cumsum(plan.schedule[on] @ [5, 9] - demand), 0, 40)
    assert_is_proved(plan, expected, price @ plan.schedule[on] @ [3, 7] / 168)


class Heater:
    """A room over 12 slots, which must stay between 18 and 23 degrees."""

    price, outside = prices(12), np.linspace(2, 8, 12)

    def __init__(self, least_mean=0.0):
        self.on, self.least_mean = tao.Decision(tao.sets.Binary()), least_mean
        self.room = room = tao.State(start=20, lower=18, upper=23, name="room")
        rule = room.next == 0.95 * room + 0.05 * tao.Signal(self.outside) + 1.5 * self.on
        limits = [room >= least_mean] if least_mean else []
        self.problem = tao.Problem(bill(self.price, self.on), limits, rules=rule)

    def step(self, slot, room, on):
        return 0.95 * room + 0.05 * self.outside[slot] + 1.5 * on

    def keeps(self, slots):
        rooms = ends(self.step, 20, slots)
        return within(rooms, 18, 23) & (shifted(rooms, 20).mean(-1) >= self.least_mean)

    def least(self):
        every = schedules([0, 1], 12)
        return (every[self.keeps(every)] @ self.price).min() / 12


@pytest.mark.parametrize("least_mean", [0, 20.5])
def test_a_heater_keeps_its_band_and_its_mean_at_the_least_cost(least_mean):
    heater = Heater(least_mean)
    plan = heater.problem.plan(time_limit=AMPLE)
    slots = plan.schedule[heater.on]
    assert heater.keeps(slots)
    assert_is_proved(plan, heater.least(), heater.price @ slots / 12)


def test_a_thermostats_log_gets_its_true_gap():
    heater, room, log = Heater(), 20.0, []
    for slot in range(12):
        log.append(float(room < 20.5))
        room = heater.step(slot, room, log[-1])
    result = heater.problem.evaluate(log, time_limit=AMPLE)
    np.testing.assert_allclose(result.schedule[heater.room.next], ends(heater.step, 20, log))
    assert result.gap == pytest.approx(heater.price @ log / 12 - heater.least())
    assert (result.status, result.breaches) == ("failed", ())


def test_a_log_that_lets_the_room_cool_has_a_breach_in_each_cold_slot():
    heater = Heater()
    result = heater.problem.evaluate(np.zeros(12), reference=False)
    short = 18 - ends(heater.step, 20, np.zeros(12))
    assert [breach.slot for breach in result.breaches] == np.flatnonzero(short > 0).tolist()
    assert [breach.amount for breach in result.breaches] == pytest.approx(short[short > 0])
    assert {breach.rule for breach in result.breaches} == {"lower bound of room"}


def test_a_fleet_meets_its_deadlines_under_a_shared_cap():
    price, due = prices(12), np.array([3, 4, 2, 3]) * (np.c_[:12] >= [5, 11, 3, 8])
    on, charge = tao.Decision(tao.sets.Binary(4)), tao.State(4, lower=tao.Signal(due), upper=5)
    rules = [charge.next == charge + on, cp.sum(on) <= 2]
    plan = tao.Problem(bill(price, cp.sum(on)), rules=rules).plan(time_limit=AMPLE)
    x = cp.Variable((12, 4), boolean=True)
    limits = [np.tri(12) @ x >= due, cp.sum(x, axis=1) <= 2]
    plain = cp.Problem(cp.Minimize(price @ cp.sum(x, axis=1) / 12), limits)
    slots = plan.schedule[on]
    assert within(slots.cumsum(axis=0), due, 5).all()
    assert slots.sum(axis=1).max() <= 2
    assert_is_proved(plan, plain.solve(solver=cp.HIGHS), price @ slots.sum(axis=1) / 12)


def test_water_filling_has_its_closed_form():
    gain, power = np.random.default_rng(0).exponential(size=1000), tao.Decision(tao.sets.Box(0, 4))
    rate = tao.average(cp.log1p(tao.Signal(gain) * power))
    plan = tao.Problem(cp.Maximize(rate), [power <= 1]).plan(time_limit=AMPLE)
    level = brentq(lambda level: (level - 1 / gain).clip(0, 4).mean() - 1, 0, 10)
    best = np.log1p(gain * (level - 1 / gain).clip(0, 4)).mean()
    assert best == pytest.approx(0.72125, abs=5e-6)
    assert plan.value == pytest.approx(best, rel=1e-5)
    assert np.log1p(gain * plan.schedule[power]).mean() == pytest.approx(plan.value)
    assert plan.schedule[power].mean() <= 1 + 1e-6


def test_the_long_run_of_a_tank_pumps_what_it_drains():
    on, tank = tao.Decision(tao.sets.Binary()), tao.State(start=2, lower=0, upper=6)
    problem = tao.Problem(cp.Minimize(on), rules=tank.next == tank + 5 * on - 2)
    assert problem.reference(time_limit=AMPLE).bound == pytest.approx(0.4, rel=1e-5)
    result = problem.solve(time_limit=AMPLE)
    levels = 2 + np.cumsum(5 * result.schedule[on] - 2)
    assert result.status == "converged"
    assert within(levels, 0, 6)
    assert levels[-1] == 2


def test_the_long_run_of_a_curved_average_is_not_the_curve_of_the_mean():
    x = tao.Decision(tao.sets.Grid([0, 1, 3]))
    problem = tao.Problem(cp.Minimize(tao.average(cp.square(x))), [x >= 2])
    result = problem.solve(time_limit=AMPLE)
    assert result.bound == pytest.approx((1 + 9) / 2, rel=1e-5)
    assert np.mean(result.schedule[x] ** 2) == pytest.approx(5, rel=2e-3)


def test_the_long_run_counts_the_change_round_the_cycle():
    on = tao.Decision(tao.sets.Binary())
    changes = tao.average(cp.abs(on - tao.previous(on)))
    result = tao.Problem(cp.Maximize(changes)).solve(time_limit=AMPLE)
    slots = result.schedule[on]
    assert result.value == pytest.approx(np.abs(slots - np.roll(slots, 1)).mean())
    assert result.value == pytest.approx(1, rel=1e-3)
