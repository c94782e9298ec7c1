"""Solves a program again and again, with its leading inputs held at new values each time."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, join
from cvxtao.convex.affine import picking
from cvxtao.convex.cone_program import solved_by_clarabel
from cvxtao.convex.expression import Expressed
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.program import Program
from cvxtao.convex.scaling import rescale

# The units were the wrong ones if the answer is this many of them, or this part of one.
_REACH = 1e3


class HeldProgram:
    """Scaled and canonicalized once. Its first ``count`` inputs then only move the constants."""

    def __init__(self, program: Program, typical: Box, count: int) -> None:
        endless = np.full(count, np.inf)
        self._scaled = scaled = rescale(program.bounded(-endless, endless), typical)
        if scaled is None:
            return
        inputs = cp.Variable(scaled.program.inputs)
        expressed = Expressed(scaled.program, inputs)
        objective = cp.Minimize(expressed.scalar(scaled.program.objective))
        self._data = data = internals.ConicData(
            cp.Problem(objective, expressed.constraints), cp.CLARABEL
        )
        self._columns, self._units = data.columns(inputs), scaled.inputs.largest()
        self._held = self._columns[:count] if self._units[:count].all() else None

    def solve(self, values: Array, upper: Array | None = None) -> Array | None:
        """Return all inputs, or None without a trusted answer. ``upper`` bounds the last ones."""
        import clarabel

        if (scaled := self._scaled) is None or self._held is None:
            return None
        data, point = self._data, np.zeros(self._data.cost.size)
        point[self._held] = (values - scaled.inputs.offset[: values.size]) / self._units[
            : values.size
        ]
        is_free = np.ones(point.size, bool)
        is_free[self._held] = False
        matrix, limits, cones = (
            data.matrix,
            data.limits - data.matrix @ point,
            data.clarabel_cones(),
        )
        if upper is not None:
            last = slice(self._units.size - upper.size, None)
            bounded = picking(self._columns[self._columns.size - upper.size :], point.size).matrix
            matrix, cones = (
                sp.vstack([matrix, bounded], format="csc"),
                [*cones, clarabel.NonnegativeConeT(upper.size)],
            )
            limits = np.r_[limits, (upper - scaled.inputs.offset[last]) / self._units[last]]
        quadratic, cost = (
            data.quadratic[:, is_free][is_free],
            (data.cost + data.quadratic @ point)[is_free],
        )
        if (
            answer := solved_by_clarabel(quadratic, cost, matrix[:, is_free], limits, cones)
        ) is None:
            return None
        point[is_free] = answer[0]
        reach = np.abs(point[self._columns])
        if (
            reach.max() > _REACH
            or reach[values.size :].max(initial=1.0 if reach.size == values.size else 0.0)
            < 1 / _REACH
        ):
            return None
        return join([values, scaled.point(point[self._columns])[values.size :]])
