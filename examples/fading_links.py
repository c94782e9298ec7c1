"""Opportunistic scheduling: serve one of three fading links a slot, fairly, on a power budget.

The controller sees each slot's channel gains when they come, and never their distribution.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao

MEAN_GAINS, POWERS = np.array([3.0, 1.5, 0.5]), np.array([1.0, 4.0])


def build() -> tuple[tao.Problem, tao.Signal, cp.Expression]:
    gains = tao.Signal(shape=3, name="gains")
    choice = tao.Decision(tao.sets.OneHot(7), name="choice")
    send = cp.reshape(choice[:-1], (3, 2), order="C")  # A link and a power. The last is silence.
    capacity = cp.log1p(cp.outer(gains, POWERS)) / np.log(2)
    rates = tao.average(cp.sum(cp.multiply(capacity, send), axis=1))
    problem = tao.Problem(cp.Maximize(cp.sum(cp.log(rates))), [cp.sum(send @ POWERS) <= 1.5])
    return problem, gains, rates


if __name__ == "__main__":
    problem, gains, rates = build()
    controller = problem.controller()
    for measured in np.random.default_rng(0).exponential(MEAN_GAINS, (10_000, 3)):
        controller.step({gains: measured})  # A live system would act on ["choice"] of this.
    print(controller.result())
    print("\nRates:", rates.value.round(3))
