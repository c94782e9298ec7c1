"""Decides whether an average is within tolerance."""

from dataclasses import dataclass

import numpy as np

from cvxtao.arrays import Array
from cvxtao.verdict.gauge import Gauge, Measurement
from cvxtao.verdict.spread import Spread

#: A size below this share of the spread is zero to solver accuracy.
_ZERO = 1e-8

#: Without a reference, the optimum counts as zero once it is pinned this closely around zero.
_PINNED = 1e-5


@dataclass(frozen=True)
class Optimum:
    """The optimal point as measured, and a bracket around the optimal value."""

    at: Measurement
    lower: float
    upper: float

    @property
    def is_zero(self) -> bool:
        """Whether the optimum cannot be told from zero."""
        doubt = self.upper - self.lower + self.at.value_noise
        return self.lower - doubt <= 0 <= self.upper + doubt


@dataclass(frozen=True)
class Verdict:
    """A measurement against its tolerances. An error of 1 is just within tolerance."""

    gap_tolerance: float
    line_tolerances: Array
    gap_error: float
    line_error: float

    @property
    def error(self) -> float:
        """The worse of the two errors."""
        return max(self.gap_error, self.line_error)


class Tolerance:
    """Gives the objective and each line ``max(atol, rtol * size)``."""

    def __init__(self, gauge: Gauge, rtol: float, atol: float, optimum: Optimum | None) -> None:
        self._rtol, self._atol, self._optimum = rtol, atol, optimum
        self.spread = Spread(gauge)
        model = gauge.model
        cone_lines = sum(lines.stop - lines.start for lines in gauge.cone_lines)
        # In `g(x) <= 0` the larger side is the violation itself, which is no size to go by.
        bare = [(side.largest() == 0) & (side.offset == 0) for side in (model.left, model.right)]
        self._one_sided = np.r_[bare[0] | bare[1], np.zeros(cone_lines, bool)]

    def lines(self, found: Measurement) -> Array:
        """Return each line's tolerance."""
        sizes = found.sizes
        if (found.violations > np.maximum(self._rtol * sizes, found.noise)).any():
            spread = self.spread.lines
            optimal = np.zeros_like(sizes) if self._optimum is None else self._optimum.at.sizes
            vanishes = (sizes if self._optimum is None else optimal) <= _ZERO * spread
            stand_in = np.where(optimal <= _ZERO * spread, spread, np.minimum(spread, optimal))
            sizes = np.where(self._one_sided | vanishes, stand_in, sizes)
        tolerances: Array = np.maximum(np.maximum(self._atol, self._rtol * sizes), found.noise)
        return tolerances

    def judge(self, found: Measurement, bound: float, worth: float) -> Verdict:
        """Judge a measurement.

        Without a reference the optimum is above ``bound``, and is taken to be at most the value
        plus ``worth``, what the violations are worth at the present multipliers.
        """
        if self._optimum is not None:
            lower, upper = self._optimum.lower, self._optimum.upper
            is_zero = self._optimum.is_zero
        else:
            lower, upper = min(bound, found.value), max(bound, found.value + worth)
            is_zero = lower - found.value_noise <= 0 <= upper + found.value_noise and (
                upper - lower <= _PINNED * self.spread.objective
            )
        if is_zero:
            size = self.spread.objective
        else:
            size = max(lower, -upper, 0.0) if np.isfinite(lower) else 0.0
        allowed = max(self._atol, self._rtol * size, found.value_noise)
        if is_zero and size == 0 and self._optimum is not None:
            allowed = max(allowed, 2 * (upper - lower))
        distance = max(found.value - lower, upper - found.value) if found.value < np.inf else np.inf
        tolerances = self.lines(found)
        return Verdict(
            gap_tolerance=allowed,
            line_tolerances=tolerances,
            gap_error=float(_ratio(np.array(distance), np.array(allowed))),
            line_error=float(_ratio(found.violations, tolerances).max(initial=0.0)),
        )


def _ratio(errors: Array, allowed: Array) -> Array:
    with np.errstate(all="ignore"):
        ratios = np.where(errors <= 0, 0.0, errors / allowed)
    return np.where(np.isnan(ratios), np.inf, ratios)
