"""The V and the steps that the paper asks for."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvxtao.base.returned import returned
from cvxtao.theory import theorems
from cvxtao.theory.assumptions import Assumptions, DualOptimum
from cvxtao.theory.figure import (
    ESTIMATE,
    Figure,
    lacking,
    tabulated,
    weakest,
)


@returned
@dataclass(frozen=True)
class Budget:
    """What it takes `Problem.run`, from zero, to bring gap and violation below some epsilon.

    Attributes
    ----------
    paper_V, paper_steps : Figure
        The paper's rule, which leaves out all constants.
    V, full_steps, staggered_steps : Figure
        With the constants, for the full and for the staggered average.
    """

    paper_V: Figure
    paper_steps: Figure
    V: Figure
    full_steps: Figure
    staggered_steps: Figure

    def __str__(self) -> str:
        return tabulated(vars(self).items())


def budget_for(found: Assumptions, dual: DualOptimum, epsilon: float) -> Budget:
    """Work out the budget from a model's constants."""
    power = {"polyhedral": 1.0, "smooth": 1.5}.get(found.shape.value, 2.0)
    orders = (
        Figure(1 / epsilon, ESTIMATE, "1 / epsilon, an order of growth."),
        Figure(math.ceil(epsilon**-power), ESTIMATE, f"1 / epsilon^{power:g}, an order of growth."),
    )
    if (missing := lacking(found.C, found.M)) is not None:
        return Budget(*orders, missing, missing, missing)
    V, M = max(2 * found.C.value / epsilon, 1.0), found.M.value
    full = lacking(found.D) or Figure(
        math.ceil(V * found.D.value * max(2 * M, 1 + M) / epsilon), weakest(found.D), "Theorem 1."
    )
    staggered = _staggered_steps(found, dual, V, epsilon)
    return Budget(*orders, Figure(V, weakest(found.C), "2 C / epsilon."), full, staggered)


def _staggered_steps(found: Assumptions, dual: DualOptimum, V: float, epsilon: float) -> Figure:
    radius = theorems.convergence_radius(V, found.C, found.L_p, found.L_s, found.S)
    if radius.value is None:
        return radius
    M, peak = found.M.value, float(np.linalg.norm(dual.multipliers))
    length = max(
        2 * theorems.steady_gap(V, 1, 0.0, M, radius.value, peak),
        theorems.steady_violation(V, 1, M, radius.value),
    )
    is_polyhedral = found.L_p.value is not None
    transient = peak * (2 * V / found.L_p.value if is_polyhedral else V**1.5)
    steps = 2 << math.ceil(math.log2(max(length / epsilon, transient, 1)))
    return Figure(steps, weakest(radius), f"Theorem {2 if is_polyhedral else 3}.")
