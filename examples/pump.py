"""A pump on hourly prices. It runs for 40% of the hours, and cannot switch at will.

A plan knows all the prices in advance. A backtest learns each one when its hour comes.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

DAYS, SHARE = 14, 0.4


def build(recording: np.ndarray) -> tuple[tao.Problem, tao.Decision]:
    price = tao.Signal(recording, name="price")
    pump = tao.Decision(tao.sets.Binary(), name="pump")
    runs = tao.Runs(pump, min_on=4, min_off=3, start_cost=60)
    return tao.Problem(cp.Minimize(tao.average(price * pump)), [pump >= SHARE], rules=[runs]), pump


if __name__ == "__main__":
    daily = 80 + 35 * np.sin(np.arange(24 * DAYS) * 2 * np.pi / 24)
    prices = np.random.default_rng(0).normal(daily, 12)  # Euros for an hour's running.
    problem, pump = build(prices)
    results = {"plan": problem.plan(), "backtest": problem.backtest()}
    print(results["plan"], end="\n\n")
    print(f"{'':8}  euros an hour  hours on  the last two days")
    for name, result in results.items():
        on = result.schedule[pump]
        strip = "".join("#" if hour else "." for hour in on[-48:])
        print(f"{name:8}  {result.value:13.2f}  {on.mean():8.1%}  {strip}")
