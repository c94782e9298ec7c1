"""A home battery on hourly prices, for four weeks. Its charge is a state.

The plan is compared with one under a limit on wear, and with a timer that ignores the prices.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

DAYS, CAPACITY, START = 28, 13.4, 6.6  # The last two are in kWh.
#: What the battery gains for each kWh that it takes, and loses for each that it gives.
STORED, DRAWN = 0.96, 1.04
FEE = 0.05  # Euros on each kWh from the grid.


def build(
    prices: np.ndarray, loads: np.ndarray, cycles_a_day: float | None = None
) -> tuple[tao.Problem, tao.Decision]:
    price, load = tao.Signal(prices, name="price"), tao.Signal(loads, name="load")
    power = tao.Decision(tao.sets.Grid([-5, -2.5, 0, 2.5, 5]), name="power")
    charge = tao.State(start=START, lower=0, upper=CAPACITY, name="charge")
    storage = charge.next == charge + STORED * cp.pos(power) - DRAWN * cp.neg(power)
    bill = tao.average(price * (load + power) + FEE * cp.pos(load + power)).set_label("bill")
    limits = []
    if cycles_a_day is not None:
        drawn = tao.average(DRAWN * cp.neg(power))
        limits.append((drawn <= cycles_a_day * CAPACITY / 24).set_label("wear"))
    return tao.Problem(cp.Minimize(bill), limits, rules=[storage]), power


def timer(hours: int) -> list[float]:
    """Charge at night and discharge in the evening, as far as the battery allows."""
    charge, log = START, []
    for hour in range(hours):
        power = 2.5 if hour % 24 < 5 else -2.5 if 16 <= hour % 24 < 21 else 0.0
        after = charge + power * (STORED if power > 0 else DRAWN)
        fits = 0 <= after <= CAPACITY
        log.append(power * fits)
        charge = after if fits else charge
    return log


if __name__ == "__main__":
    random, hours = np.random.default_rng(0), np.arange(24 * DAYS)
    evening = np.cos((hours - 18) * 2 * np.pi / 24)
    prices = random.normal(0.10 + 0.05 * evening, 0.025)  # Euros a kWh.
    loads = random.gamma(8, (2 + evening) / 8)  # Kilowatts.
    problem, power = build(prices, loads)
    results = {
        "plan": problem.plan(),
        "half a cycle a day": build(prices, loads, 0.5)[0].plan(time_limit=2),
        "timer": problem.evaluate(timer(len(hours))),
    }
    print(results["plan"], end="\n\n")
    idle = prices @ loads + FEE * loads.sum()
    print(f"{'':18}  euros saved  cycles")
    for name, result in results.items():
        cycles = DRAWN * np.maximum(-result.schedule["power"], 0).sum() / CAPACITY
        print(f"{name:18}  {idle - result.value * len(hours):11.2f}  {cycles:6.1f}")
