"""Keeps `solve` going for a while where its tolerance is too lax to tell schedules apart.

A tolerance goes with a function's size. Beside a large constant (``uptime >= 0.9999``), or where
something stands in for an optimum of zero, the very first slot may be within it.
"""

import numpy as np

from cvxtao.model.form import Form
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Verdict

_MOST_STEPS = 1024

# A size counts for at most so many times what the actions can change.
_RANGES = 10


class Polish:
    """Finer aims than the tolerance. They decide when to stop, and never the verdict."""

    def __init__(self, form: Form, rtol: float, atol: float, *, is_zero: bool) -> None:
        self._rtol, self._atol, self._is_zero = rtol, atol, is_zero
        self._gap = _RANGES * rtol * form.ranges.objective
        self._rows = form.origin[: form.priced]
        self._violations = np.maximum(_RANGES * rtol * form.ranges.rows[: form.priced], atol)

    def gap_aim(self, tolerance: float) -> float:
        """Return the gap to aim for. Near a zero optimum, a square needs rtol twice over."""
        return max(self._atol, min(tolerance * (self._rtol if self._is_zero else 1.0), self._gap))

    def is_wanted(self, steps: int, found: Measurement, verdict: Verdict) -> bool:
        """Say whether an average that is within tolerance should be improved."""
        gap = verdict.gap_error * verdict.gap_tolerance - found.value_noise
        violations = (found.violations - found.noise)[self._rows]
        is_short = (
            gap > self.gap_aim(verdict.gap_tolerance) or (violations > self._violations).any()
        )
        return steps < _MOST_STEPS and bool(is_short)
