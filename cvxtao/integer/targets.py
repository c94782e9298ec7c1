"""Turns costs into limits, as HiGHS finds a point within limits long before a cheap one.

It serves where a few columns, such as the greatest load, cost far more than the others. No small
neighbourhood can lower one of those, as that takes a change in every unit at once.
"""

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.integer.incumbents import Incumbents
from cvxtao.integer.outer import OuterApproximation

# The most columns that are aimed at, and how many times the usual cost each must have.
_MOST, _DEAR = 16, 8.0
# A target first goes this share of the way to the linear optimum.
_FIRST_STEP = 0.4
# A try first gets so many times the seconds that the linear program took, and at least a second.
# Each miss gives the next this factor more.
_PATIENCE, _AFTER_A_MISS = 1.5, 1.2
# The most seconds for a first solution without small costs, which is only a guess.
_FOR_A_GUESS = 4.0


def dear_columns(solver: OuterApproximation) -> Indices:
    """Return the few columns that cost far more than all others, if there are such."""
    if (cost := solver.linear_cost) is None or not cost.any():
        return np.zeros(0, np.int64)
    sizes = np.abs(cost)
    dear = np.flatnonzero(sizes >= _DEAR * np.median(sizes[sizes > 0]))
    stand_out = dear.size and sizes[dear].min() >= _DEAR / 2 * np.delete(sizes, dear).max()
    return dear[: None if stand_out and dear.size <= _MOST else 0]


def avoid_small_costs(solver: OuterApproximation, deadline: float) -> None:
    """Look for a first solution that keeps every soft rule and wish, as if they were hard."""
    if solver.linear_cost is not None and (dear := dear_columns(solver)).size:
        (lower, upper), is_barred = solver.box(), solver.linear_cost > 0
        is_barred[dear] = False
        upper[is_barred] = np.clip(0.0, lower[is_barred], upper[is_barred])
        solver.find_any(dear, None, min(deadline, clock.now() + _FOR_A_GUESS), (lower, upper))


class Targets:
    """Bars each cost that the linear optimum avoids, and moves the dear columns towards that."""

    @staticmethod
    def of(solver: OuterApproximation, found: Incumbents, deadline: float) -> "Targets | None":
        """Return them, if there are dear columns and the linear optimum is found in time."""
        dear, began = dear_columns(solver), clock.now()
        if not dear.size or (centre := solver.centre(deadline)) is None:
            return None
        return Targets(solver, found, dear, centre, max(_PATIENCE * (clock.now() - began), 1.0))

    def __init__(
        self,
        solver: OuterApproximation,
        found: Incumbents,
        dear: Indices,
        centre: Array,
        seconds: float,
    ) -> None:
        assert solver.linear_cost is not None
        self._solver, self._found, self._dear, self._seconds = solver, found, dear, seconds
        self._cost, self._centre = solver.linear_cost[dear], centre[dear]
        self._is_avoided = (solver.linear_cost > 0) & (np.abs(centre) < 1e-6)
        self._is_avoided[dear], self._steps = False, np.full(dear.size, _FIRST_STEP)

    def move_all(self, deadline: float) -> bool:
        """Try to lower all the dear columns at once, with no avoided cost. Say if that gained."""
        return self._tried(np.ones(self._dear.size, bool), self._is_avoided, deadline)

    def move_one(self, deadline: float) -> bool:
        """Try the most promising one, with no avoided cost that the best solution is free of."""
        if (best := self._found.best) is None:
            return False
        chosen = np.arange(self._dear.size) == (self._distances(best) * self._steps).argmax()
        if not (gains := self._tried(chosen, self._is_avoided & (np.abs(best) < 1e-6), deadline)):
            self._steps[chosen] /= 2
            self._seconds *= _AFTER_A_MISS
        return gains

    def _distances(self, point: Array) -> Array:
        return np.asarray(((point[self._dear] - self._centre) * self._cost).clip(min=0.0))

    def _tried(self, chosen: Mask, is_barred: Mask, deadline: float) -> bool:
        found, dear, (lower, upper) = self._found, self._dear, self._solver.box()
        if (best := found.best) is None or found.is_over or clock.now() > deadline:
            return False
        targets = best[dear] - (chosen * self._steps * self._distances(best) - 1e-9) / self._cost
        targets, is_capped = targets.clip(lower[dear], upper[dear]), self._cost > 0
        upper[is_barred] = np.maximum(lower[is_barred], 0.0)
        upper[dear[is_capped]], lower[dear[~is_capped]] = targets[is_capped], targets[~is_capped]
        before, end = found.value, min(clock.now() + self._seconds, deadline)
        self._solver.find_any(dear, None, end, (lower, upper))
        return found.value < before
