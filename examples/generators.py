"""Generators that meet an average demand over a day, with start costs and minimum runs."""

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao.sets import Box, Points, Product, Union

NAMES = ["coal", "gas", "biomass"]
LEAST, MOST = np.array([40, 20, 60]), np.array([100, 50, 80])  # Megawatts, when running.
FUEL_PRICE, EMISSIONS = np.array([20, 35, 28]), np.array([0.9, 0.4, 0.5])


def build() -> tuple[tao.Problem, tao.Decision]:
    # A generator gives nothing, or its base load and some extra. The base load tells if it is on.
    units = [
        Union([Points([[0, 0]]), Box([least, 0], [least, most - least])])
        for least, most in zip(LEAST, MOST, strict=True)
    ]
    power = tao.Decision(Product(units), name="power", labels=[NAMES, ["base", "extra"]])
    output = cp.sum(power, axis=1)
    cost = FUEL_PRICE @ output + 0.1 * cp.sum_squares(output)  # The second term is wear.
    return tao.Problem(cp.Minimize(cost), [cp.sum(output) == 70, EMISSIONS @ output <= 45]), power


if __name__ == "__main__":
    unruled, power = build()
    is_on = power[:, 0] / LEAST
    runs = tao.Runs(is_on, min_on=[8, 2, 6], min_off=[6, 2, 4], start_cost=[900, 100, 400])
    problem = tao.Problem(unruled.objective, unruled.constraints, rules=[runs])
    plan = problem.plan(24, time_limit=60)  # It ends sooner, on a proof.
    print(plan)
    print("\nMegawatts in each hour of a day that repeats:")
    for name, hours in zip(NAMES, plan.schedule[power].sum(axis=2).T, strict=True):
        print(f"  {name:8}", *(f"{megawatts:3.0f}" for megawatts in hours))
