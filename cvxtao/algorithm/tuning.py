"""Chooses V for each frame of `solve`.

Two errors pull V in opposite directions (Theorem 1). The *jitter* of the multipliers costs up to
C / V. Their *drift* over a frame of T slots leaves the rows off by V |change| / T. Both can be
measured, so V moves to keep them in balance.
"""

import numpy as np

from cvxtao.algorithm.frame import Frame
from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.verdict.tolerance import Verdict

# The drift aimed at, over the jitter. More while the gap lags, since calm tightens the bound.
_FOR_THE_GAP, _FOR_THE_ROWS = 5.0, 1.5

# Frames of a warm start that pass before it may be found wanting.
_PATIENCE = 9


def unit_V(form: Form) -> Array:
    """Return each multiplier's V that is 1 once rows and objective are divided by their ranges."""
    return form.ranges.rows**2 / form.ranges.objective


def steady_V(form: Form, gap_tolerance: float) -> float:
    """Return the V, in those units, whose jitter is within a tolerance: the paper's C / ε."""
    return max(form.count, 1) / max(gap_tolerance / form.ranges.objective, 1e-10)


class Tuning:
    """Each multiplier's V.

    ``steady`` is given when the multipliers start at their optimum. V then starts there, and
    falls only if the drift shows that they were not optimal after all.
    """

    def __init__(self, form: Form, steady: float | None) -> None:
        self._form, self._unit = form, unit_V(form)
        self._is_warm = steady is not None
        self._V = steady or float(np.sqrt(max(form.count, 1)))
        self._boost = np.ones(form.count)
        is_atom = np.arange(form.program.width) >= form.program.inputs
        self._is_curved = form.program.rows[: form.count].touches(is_atom)
        self._residuals: list[float] = []

    @property
    def V(self) -> Array:
        """Each multiplier's V."""
        return self._V * self._unit / self._boost

    def dithered(self, multipliers: Array) -> Array:
        """Move each multiplier by a fixed, irregular hundredth of a step.

        At the optimum many actions tie exactly. Left to rounding, those ties would make the
        schedule depend on the units of the data.
        """
        pattern = np.random.default_rng(0).uniform(-1e-2, 1e-2, multipliers.size)
        return np.maximum(multipliers + pattern * self._form.ranges.rows / self.V, self._form.floor)

    def adapt(self, frame: Frame, verdict: Verdict, gap: float) -> None:
        """Learn from a finished frame, whose average is ``gap`` above the best bound."""
        sums = frame.sums
        change = np.abs(sums.multipliers - frame.first)
        residual = frame.V * change / sums.count
        drift = float((np.abs(sums.multiplier_sum) / sums.count + change) @ residual)
        if np.isfinite(verdict.row_error):
            drift = max(drift, verdict.row_error * verdict.gap_tolerance)
        jitter = float(sums.jitter.sum()) / sums.count
        if np.isfinite(gap):
            drift = max(drift, gap - jitter)  # What the jitter cannot explain.
        self._residuals.append(float(np.linalg.norm(residual / self._form.ranges.rows)))
        is_stuck = (
            len(self._residuals) > _PATIENCE and self._residuals[-1] > self._residuals[-3] / 2
        )
        if self._is_warm and not is_stuck and drift > jitter:
            return
        balance = _FOR_THE_GAP if verdict.gap_error > 1.5 * verdict.row_error else _FOR_THE_ROWS
        factor = np.sqrt(balance * jitter / drift) if drift > 0 else 2.0
        self._V *= float(np.clip(factor, 1 / 8, 8))
        # A curved row varies far less near the optimum than over Y. While its share of the jitter
        # is small, its multiplier can move faster for free.
        moved = self._is_curved & (sums.jitter > 0)
        if moved.any():
            room = np.sqrt(sums.jitter.mean() / sums.jitter[moved] / 4).clip(1 / 4, 4)
            self._boost[moved] = (self._boost[moved] * room).clip(1.0, 1e12)
