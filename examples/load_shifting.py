"""Load shifting: a pump must run for 40% of a year's hours, and the price changes every hour.

A plan knows all the prices in advance. A backtest learns each one when its hour comes.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

HOURS, SHARE = 8760, 0.4


def build(recording: np.ndarray) -> tuple[tao.Problem, tao.Decision]:
    price = tao.Signal(recording, name="price")
    pump = tao.Decision(tao.sets.Binary(), name="pump")
    return tao.Problem(cp.Minimize(tao.average(price * pump)), [pump >= SHARE]), pump


if __name__ == "__main__":
    daily = 22 + 10 * np.sin(np.arange(HOURS) * 2 * np.pi / 24)
    prices = np.random.default_rng(0).normal(daily, 4)  # Cents for an hour's running.
    problem, pump = build(prices)
    plan, backtest = problem.plan(), problem.backtest()
    print(plan, end="\n\n")
    for name, result in (("plan", plan), ("backtest", backtest)):
        hours = result.schedule[pump].sum()
        print(f"The {name} costs {result.value:.3f} cents an hour, and runs {hours:,.0f} hours.")
    print(f"Running at even intervals would cost {SHARE * prices.mean():.3f}.")
