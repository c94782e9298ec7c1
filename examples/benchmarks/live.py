"""Controllers with states, beside the rule that one would write by hand.

Every schedule's cost, and whether it keeps the rules, comes from a simulator in NumPy.
"""

import time

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import plants, rules, states

#: No live policy has a lower mean of weight times age on freshness-100, in the long run.
FRESHNESS_BOUND = 50.802862


def day_ahead(hours: int) -> np.ndarray:
    """Return the later hours whose prices are known. Each day's come at 13:00 on the day before."""
    hour = np.arange(hours) % 24
    return np.where(hour >= 13, 47, 23) - hour


def timed(call, *arguments, **options):
    began = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - began


def looking_ahead(battery: plants.Battery, known: np.ndarray) -> np.ndarray:
    """Plan 48 hours on the mean of the last seven days, corrected by this hour's deviation."""
    levels, top = np.array(battery.LEVELS), round(battery.CAPACITY / states.LATTICE)
    after = np.c_[: top + 1] + np.rint(battery.change(levels) / states.LATTICE).astype(int)
    after[(after < 0) | (after > top)] = top + 1
    data, charge = np.c_[battery.prices, battery.loads], round(battery.START / states.LATTICE)
    power = []
    for hour in range(battery.hours):
        days = min(7, (hour + 1) // 24)
        week = data[hour + 1 - 24 * days : hour + 1].reshape(days, 24, 2)
        profile = week.mean(axis=0) if days else np.zeros((24, 2))
        window = profile[np.arange(-1, 47) % 24] + data[hour] - profile[-1]
        given = battery.prices[hour : hour + 1 + known[hour]]
        window[len(given) :, 0] += given[-1] - window[len(given) - 1, 0]
        window[: len(given), 0] = given
        bills = window[:, :1] * levels + battery.FEE * np.maximum(window[:, 1:] + levels, 0)
        to_go = np.r_[np.zeros(top + 1), np.inf]
        for bill in bills[:0:-1]:
            to_go[:-1] = (bill + to_go[after]).min(axis=1)
        choice = (bills[0] + to_go[after[charge]]).argmin()
        charge = after[charge, choice]
        power.append(levels[choice])
    return np.array(power)


def of_a_battery(name: str, is_day_ahead: bool) -> dict:
    battery = plants.PLANTS[name]()
    plants.Battery(hours=200).build()[0].backtest()  # This loads the kernels.
    (problem, (power,)), known = battery.build(), day_ahead(battery.hours) * is_day_ahead
    ahead = {"price": known} if is_day_ahead else None
    result, seconds = timed(problem.backtest, ahead=ahead, hard=problem.constraints)
    idle = battery.bills(0).sum()
    best, cells = idle - result.bound * battery.hours, ["-", "-"]
    if not problem.constraints:
        hand, spent = timed(looking_ahead, battery, known)
        cells = [f"{(idle - battery.total(hand)) / best:.1%}", spent]
    share = (idle - battery.total(result.schedule[power])) / best
    return {"cells": [f"{share:.1%}", seconds, *cells]}


def of_heat_pumps(name: str) -> dict:
    plant = plants.PLANTS[name]()
    problem, (on,) = plant.build()
    best = plant.total(problem.plan().schedule[on])
    ahead = dict.fromkeys(["price", "air", "gain"][: 1 + plant.gain.ndim], 96)
    result, seconds = timed(problem.backtest, ahead=ahead, reference=False)
    hand = "-"
    if plant.feeder is None:
        hand = f"{plant.total(*states.thermostat(plant)['slots']) / best - 1:.2%}"
    above = plant.total(result.schedule[on]) / best - 1
    return {"cells": [f"{above:.2%}", 1e3 * seconds / result.steps, hand]}


def of_a_pump(is_day_ahead: bool) -> dict:
    prices = rules.read_prices()
    price, on = tao.Signal(prices), tao.Decision(tao.sets.Binary())
    runs = tao.Runs(on, min_on=4, min_off=3, start_cost=60)
    problem = tao.Problem(cp.Minimize(tao.average(price * on)), [on >= 0.4], rules=runs)
    ahead, best = {price: day_ahead(len(prices))} if is_day_ahead else None, problem.plan().value
    result, seconds = timed(problem.backtest, ahead=ahead, reference=False)
    slots = result.schedule[on]
    assert slots.mean() >= 0.4
    total = prices @ slots + 60 * plants.count_starts(slots[:, None], 4, 3).sum() - 60 * slots[0]
    return {"cells": [f"{total / len(prices) / best - 1:.2%}", 1e3 * seconds / len(prices), "-"]}


def of_freshness(sources: int = 100, slots: int = 20_000) -> dict:
    """Poll a tenth of the sources in each slot. A poll that succeeds makes that source fresh."""
    random = np.random.default_rng(0)
    chances, weights = random.uniform(0.2, 1, sources), random.uniform(1, 10, sources)
    successes, most = random.random((slots, sources)) < chances, sources // 10
    ok, age = tao.Signal(successes, late=True), tao.State(sources, start=1)
    poll = tao.Decision(tao.sets.Cardinality(sources, at_most=most))
    ageing = age.next == 1 + cp.multiply(1 - cp.multiply(ok, poll), cp.minimum(age, 79))
    problem = tao.Problem(cp.Minimize(weights @ age / sources), rules=ageing)
    result, seconds = timed(problem.backtest, reference=False)
    polls = result.schedule[poll]

    def above(policy) -> str:
        ages, costs = np.ones(sources), []
        for slot, row in enumerate(successes):
            costs.append(weights @ ages / sources)
            polled = policy(slot, ages)
            assert polled.sum() <= most
            ages = np.where(polled & row, 1, np.minimum(ages + 1, 80))
        return f"{np.mean(costs[1000:]) / FRESHNESS_BOUND - 1:.2%}"

    def whittle(_: int, ages: np.ndarray) -> np.ndarray:
        index = weights * chances * ages * (ages + 2 / chances - 1)
        return index.argsort().argsort() >= sources - most

    return {"cells": [above(lambda t, _: polls[t] > 0), 1e3 * seconds / slots, above(whittle)]}


def live(measured, table, row) -> None:
    if missing := [str(path) for path in plants.FILES if not path.exists()]:
        print(f"\nThe part `live` needs {', '.join(missing)}.")
        return
    table("Batteries, live", "workload", "known ahead", "share of the best", "s", "by hand", "s")
    for name, known in (("battery-year", False), ("battery-year", True), ("battery-wear", True)):
        words = "day-ahead prices" if known else "nothing"
        row(name, words, *measured(of_a_battery, name, known)["cells"])
    table("Other plants, live", "workload", "known ahead", "above the best", "ms a step", "by hand")
    for name in ("heater-month", "fleet-100"):
        row(name, "96 slots", *measured(of_heat_pumps, name)["cells"])
    row("pump-year", "nothing", *measured(of_a_pump, False)["cells"])
    row("pump-year", "day-ahead prices", *measured(of_a_pump, True)["cells"])
    row("freshness-100", "nothing", *measured(of_freshness)["cells"])
