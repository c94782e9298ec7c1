"""Opportunistic scheduling: serve one of three fading links a slot, fairly, on a power budget.

The controller sees each slot's channels and never their odds.
"""

import itertools

import cvxpy as cp
import numpy as np

import cvxtao as tao

GAINS, POWERS = (0.3, 3.0), (1.0, 4.0)
ODDS_OF_A_GOOD_CHANNEL = [0.7, 0.4, 0.1]


def choices(gains: tuple[float, ...]) -> tao.sets.Points:
    """An action is three rates and the power spent: stay silent, or serve one link."""
    actions = [np.zeros(4)]
    for (link, gain), power in itertools.product(enumerate(gains), POWERS):
        actions.append(np.r_[np.log2(1 + gain * power) * np.eye(3)[link], power])
    return tao.sets.Points(actions)


def build() -> tuple[tao.Problem, tao.Decision]:
    channels = tao.sets.Scenarios([choices(gains) for gains in itertools.product(GAINS, repeat=3)])
    x = tao.Decision(channels, name="x")
    return tao.Problem(cp.Maximize(cp.sum(cp.log(x[:3]))), [x[3] <= 1.5]), x


if __name__ == "__main__":
    problem, x = build()
    controller = problem.controller()
    for is_good in np.random.default_rng(0).random((30_000, 3)) < ODDS_OF_A_GOOD_CHANNEL:
        controller.step({x: is_good @ [4, 2, 1]})
    result = controller.result()
    print(result)
    print("\nRates:", result.average[x][:3].round(3))
