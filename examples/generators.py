"""Generators that are off or within a range, and must meet an average demand at least cost."""

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao.sets import Box, Points, Product, Union

RANGES = [(40, 100), (20, 50), (60, 80)]  # Megawatts, when running.
FUEL_PRICE, EMISSIONS = np.array([20, 35, 28]), np.array([0.9, 0.4, 0.5])


def build() -> tuple[tao.Problem, tao.Decision]:
    fleet = Product([Union([Points([0]), Box(low, high)]) for low, high in RANGES])
    output = tao.Decision(fleet, name="output")
    wear = 0.1 * cp.sum_squares(output)
    constraints = [cp.sum(output) == 70, EMISSIONS @ output <= 45]
    return tao.Problem(cp.Minimize(FUEL_PRICE @ output + wear), constraints), output


if __name__ == "__main__":
    problem, output = build()
    plan = problem.plan(24)
    print(plan)
    print("\nMegawatts in each hour, one generator a row:")
    for hours in plan.schedule[output].T:
        print(" ", *(f"{megawatts:3.0f}" for megawatts in hours))
