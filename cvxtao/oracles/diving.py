"""Finds whole points of low cost quickly, by rounding one linear program after another."""

from dataclasses import replace

import highspy
import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.oracles.linear import EXACT, Polyhedron

# Fractions above this are rounded up together.
_NEARLY_WHOLE = 0.6


class Diver:
    """Keeps one relaxation warm. Its answers depend on earlier calls, and prove no bound."""

    def __init__(self, region: Polyhedron) -> None:
        self._region = region
        self._is_integer = (
            np.zeros(region.lower.size, bool) if region.is_integer is None else region.is_integer
        )
        self._highs = replace(region, is_integer=None).load(**EXACT, presolve="off")
        self._columns = np.arange(region.lower.size, dtype=np.int32)

    def dive(self, cost: Array) -> Array | None:
        """Return a point of the region, or None if the rounding runs into a dead end."""
        region, highs, columns = self._region, self._highs, self._columns
        lower, upper = region.lower.copy(), region.upper.copy()
        highs.changeColsCost(columns.size, columns, cost / (np.abs(cost).max() or 1.0))
        highs.changeColsBounds(columns.size, columns, lower, upper)
        raised: Indices = np.zeros(0, np.int64)
        before = np.zeros(0)
        for _ in range(100 + 2 * region.matrix.shape[0]):
            highs.run()
            changed = raised
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                point = np.array(highs.getSolution().col_value)
                floors = np.floor(point + 1e-9)
                fractions = (point - floors) * self._is_integer
                if fractions.max() <= 1e-9:
                    return region.rounded(point, 1e-8)
                count = max(1, np.count_nonzero(fractions > _NEARLY_WHOLE))
                changed = raised = np.argsort(-fractions, kind="stable")[:count]
                before, lower[raised] = lower[raised], floors[raised] + 1
            elif raised.size > 1:
                lower[raised[1:]] = before[1:]
                raised, before = raised[:1], before[:1]
            elif raised.size:
                lower[raised], upper[raised] = before, lower[raised] - 1
                raised = raised[:0]
            else:
                return None
            changed = np.sort(changed).astype(np.int32)
            highs.changeColsBounds(changed.size, changed, lower[changed], upper[changed])
        return None
