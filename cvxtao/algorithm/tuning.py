"""Chooses V for each frame of `solve`.

Two errors pull V in opposite directions (Theorem 1). The *jitter* of the multipliers costs up to
C / V. Their *drift* over a frame of T slots leaves the rows off by V |change| / T. Both can be
measured, so V moves to make them equal.
"""

import numpy as np

from cvxtao.algorithm.frame import Frame
from cvxtao.arrays import Array
from cvxtao.model.form import Form
from cvxtao.verdict.tolerance import Verdict

import os

P = lambda k, d: float(os.environ.get(k, d))


def unit_V(form: Form) -> Array:
    """Return the V of each multiplier that is 1 once rows and objective are divided by their ranges."""
    return form.ranges.rows**2 / form.ranges.objective


def steady_V(form: Form, gap_tolerance: float) -> float:
    """Return the V, in those units, whose jitter is within a tolerance."""
    share = max(gap_tolerance / form.ranges.objective, 1e-10)
    return max(form.count, 1) * P("WARM", 1) / share


class Tuning:
    """The scalar V, in the units of `unit_V`.

    ``steady`` is given when the multipliers start at their optimum. V then starts there, and
    falls only if the drift shows that they were not optimal after all.
    """

    def __init__(self, form: Form, steady: float | None) -> None:
        self._form, self._unit = form, unit_V(form)
        self._is_warm = steady is not None
        self._V = steady or np.sqrt(max(form.count, 1))
        self._errors: list[float] = []

    @property
    def V(self) -> Array:
        """Each multiplier's V."""
        return self._V * self._unit

    def adapt(self, frame: Frame, verdict: Verdict, gap: float) -> None:
        """Learn from a finished frame, whose average is ``gap`` above the best bound."""
        tally = frame.tally
        change = np.abs(tally.multipliers - frame.first)
        weights = np.abs(tally.multiplier_sum) / tally.count + change
        drift = float(weights @ (frame.V * change)) / tally.count
        if np.isfinite(verdict.line_error):
            drift = max(drift, verdict.line_error * verdict.gap_tolerance)
        jitter = tally.jitter / tally.count
        self._errors.append(
            float(np.linalg.norm(frame.V * change / self._form.ranges.rows)) / tally.count
        )
        is_stuck = len(self._errors) > 9 and self._errors[-1] > 0.5 * self._errors[-3]
        if P("DEBUG", 0):
            print(
                frame.stop,
                f"V {self._V:.3g} drift {drift:.3g} jitter {jitter:.3g} gap {gap:.3g} {verdict.gap_error:.3g} {verdict.line_error:.3g}",
            )
        if self._is_warm and not is_stuck and drift > jitter:
            return
        factor = 2.0 if drift == 0 else np.sqrt(2 * P("BAL", 1) * jitter / drift)
        self._V *= float(np.clip(factor, 1 / 8, 8))
