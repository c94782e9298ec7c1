"""Load shifting: a pump must run for some share of the hours, and the price changes every hour.

Each hour's price comes with the set on offer. Halfway, the share that is needed rises.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

PRICES = range(5, 41)  # Cents for an hour's running.

#: An action is (running, cost).
OFFERS = {price: tao.sets.Points([[0, 0], [1, price]]) for price in PRICES}


def build() -> tuple[tao.Problem, tao.Decision, cp.Parameter]:
    pump = tao.Decision(tao.sets.Box(0, [1, max(PRICES)]), name="pump")
    need = cp.Parameter(name="need", value=0.3)
    return tao.Problem(cp.Minimize(pump[1]), [pump[0] >= need]), pump, need


if __name__ == "__main__":
    problem, pump, need = build()
    controller, random = problem.controller(rtol=2e-3), np.random.default_rng(0)
    for share in (0.3, 0.6):
        need.value = share
        daily = 22 + 10 * np.sin(np.arange(8760) * 2 * np.pi / 24)
        prices = random.normal(daily, 4).round().clip(min(PRICES), max(PRICES)).astype(int)
        for price in prices:
            controller.step({pump: OFFERS[price]})
        print(controller.result())
        print(
            f"\nRunning at even intervals would cost {share * prices.mean():.3g} cents an hour.\n"
        )
