"""Heat pumps on one feeder, for a day of quarter hours. Each home's temperature is a state.

Alone, all would run when power is cheap. The feeder's limit makes them take turns.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

HOMES, SLOTS = 20, 96
FEEDER = 0.6  # The share of all the pumps' power that it can carry.


def build(prices: np.ndarray, weather: np.ndarray, homes: int) -> tuple[tao.Problem, np.ndarray]:
    random = np.random.default_rng(0)
    loss = 0.25 / random.uniform(30, 50, homes)  # The share of its warmth that a home loses a slot.
    gain, kw = loss * random.uniform(42, 60, homes), random.uniform(2, 4, homes)
    price, outside = tao.Signal(prices, name="price"), tao.Signal(weather, name="outside")
    on = tao.Decision(tao.sets.Binary(homes), name="on")
    temp = tao.State(homes, start=random.uniform(20.5, 22, homes), lower=20, upper=23, name="temp")
    rules = [
        temp.next == temp + cp.multiply(loss, outside - temp) + cp.multiply(gain, on),
        tao.Runs(on, min_on=4, min_off=2, start_cost=0.05),
        (kw @ on <= FEEDER * kw.sum()).set_label("feeder"),
    ]
    cost = tao.average(price * (kw @ on) / 4).set_label("cost")
    return tao.Problem(cp.Minimize(cost), rules=rules), kw


if __name__ == "__main__":
    day = np.arange(SLOTS) * 2 * np.pi / SLOTS
    prices = np.random.default_rng(1).normal(0.15 - 0.05 * np.sin(day), 0.01)  # Euros a kWh.
    problem, kw = build(prices, 2 - 4 * np.cos(day - np.pi / 4), HOMES)
    plan = problem.plan(time_limit=3)
    print(plan, end="\n\n")
    load, temp = plan.schedule["on"] @ kw, plan.schedule["temp"]
    print(f"The feeder carries at most {load.max():.1f} of its {FEEDER * kw.sum():.1f} kW.")
    print(f"The homes stay between {temp.min():.2f} and {temp.max():.2f} degrees.")
    for home, on in enumerate(plan.schedule["on"].T[:8]):
        print(home, "".join("#" if slot else "." for slot in on))
