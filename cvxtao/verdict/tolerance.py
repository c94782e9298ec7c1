"""Decides whether an average is within tolerance."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array, Mask, reach_of
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.levels import Levels
from cvxtao.verdict.spread import Spread
from cvxtao.verdict.terms import term_sizes

#: A size below this share of a function's terms is zero to solver accuracy.
_ZERO = 1e-9

#: Without a reference or an atol, the optimum counts as zero once it is pinned this closely around
#: zero, as a share of the spread. Anything looser would take a small optimum for zero.
_PINNED = 1e-12


@dataclass(frozen=True)
class Optimum:
    """The optimal point as measured, and a bracket around the optimal value."""

    at: Measurement
    lower: float
    upper: float
    levels: Levels | None = field(default=None, kw_only=True)

    @property
    def is_zero(self) -> bool:
        """Whether the optimum cannot be told from zero."""
        return self.lower - self.at.value_noise <= 0 <= self.upper + self.at.value_noise


@dataclass(frozen=True)
class Verdict:
    """A measurement against its tolerances. An error of 1 is just within tolerance."""

    gap_tolerance: float
    row_tolerances: Array
    gap_error: float
    row_error: float
    #: Whether a tolerance is relative to what stands in for a size of zero.
    has_stand_in: bool = False
    #: For the entries of a leximin objective.
    level_tolerances: Array | None = None
    level_error: float = 0.0

    @property
    def error(self) -> float:
        """The worst of the errors."""
        return max(self.gap_error, self.row_error, self.level_error)


class Tolerance:
    """Gives the objective and each row ``max(atol, rtol * size)``."""

    def __init__(
        self, evaluator: Evaluator, rtol: float, atol: float, optimum: Optimum | None
    ) -> None:
        self._rtol, self._atol, self._optimum = rtol, atol, optimum
        self.spread = Spread(evaluator)
        self._model = model = evaluator.model
        cone_rows = evaluator.row_count - len(model.program.rows)
        # In `g(x) <= 0` the larger side is the violation itself, which is no size to go by.
        bare = [
            (np.diff(side.matrix.indptr) == 0) & (side.offset == 0)
            for side in (model.left, model.right)
        ]
        self._one_sided = np.r_[bare[0] | bare[1], np.zeros(cone_rows, bool)]
        self._cone_rows = cone_rows

    @cached_property
    def solver_noise(self) -> Array:
        """What a solver leaves of a row that has no constant and whose terms are all zero."""
        model, rows = self._model, self._model.program.rows
        noise = np.zeros(len(rows) + self._cone_rows)
        if (bare := np.flatnonzero(rows.offset == 0)).size:
            reach = reach_of(*model.actions.bounds())
            noise[bare] = _ZERO * (abs(rows[bare].columns(0, model.size)) @ reach)
        return noise

    def _terms(self, found: Measurement) -> Array:
        """Return the size of the objective's terms and each row's, at the optimum if known."""
        if self._optimum is None:
            return term_sizes(self._model, found.inputs, is_optimal=False)
        return self._optimal_terms

    @cached_property
    def _optimal_terms(self) -> Array:
        assert self._optimum is not None
        return term_sizes(self._model, self._optimum.at.inputs, is_optimal=True)

    def row_sizes(self, found: Measurement) -> tuple[Array, Mask]:
        """Return each row's size, and where that is zero with all its terms."""
        at = found if self._optimum is None else self._optimum.at
        lacks_size = self._one_sided | (at.sizes <= np.maximum(_ZERO * at.terms, self.solver_noise))
        if not lacks_size.any():
            return found.sizes, lacks_size
        terms = self._terms(found)[1:]
        return np.where(lacks_size, terms, found.sizes), lacks_size & (terms == 0)

    def rows(self, found: Measurement) -> Array:
        """Return each row's tolerance."""
        return self._rows(found)[0]

    def _rows(self, found: Measurement) -> tuple[Array, bool]:
        """Also say whether a violation is judged by the spread, for want of any size."""
        sizes, by_spread = found.sizes, False
        is_off = found.violations > np.maximum(self._rtol * sizes, found.noise)
        if is_off.any():
            sizes, is_zero = self.row_sizes(found)
            if is_zero.any():
                sizes = np.where(is_zero, self.spread.rows, sizes)
                by_spread = bool((is_zero & is_off & (found.violations > self._atol)).any())
        return np.maximum(np.maximum(self._atol, self._rtol * sizes), found.noise), by_spread

    def size_of_zero(self, found: Measurement) -> float:
        """Return what stands in for the size of an optimum that is zero."""
        return min(self.spread.objective, float(self._terms(found)[0]) or np.inf)

    def judge(self, found: Measurement, bound: float, above: float) -> Verdict:
        """Judge a measurement.

        Without a reference the optimum is above ``bound``, and at most ``above`` over the value.
        """
        if self._optimum is not None:
            lower, upper = self._optimum.lower, self._optimum.upper
            is_zero = self._optimum.is_zero
        else:
            lower, upper = min(bound, found.value), max(bound, found.value + above)
            is_zero = (
                not self._atol
                and lower - found.value_noise <= 0 <= upper + found.value_noise
                and upper - lower <= _PINNED * self.size_of_zero(found)
            )
        if is_zero:
            size = self.size_of_zero(found)
        else:
            size = max(lower, -upper, 0.0) if np.isfinite(lower) else 0.0
        allowed = max(self._atol, self._rtol * size, found.value_noise)
        if is_zero and size == 0 and self._optimum is not None:
            allowed = max(allowed, 2 * (upper - lower))
        distance = max(found.value - lower, upper - found.value) if found.value < np.inf else np.inf
        tolerances, by_spread = self._rows(found)
        margins, level_error = None, 0.0
        if self._optimum is not None and (levels := self._optimum.levels) is not None:
            margins = levels.tolerances(self._rtol, self._atol)
            level_error = levels.error(found.entries, margins)
        return Verdict(
            level_tolerances=margins,
            level_error=level_error,
            gap_tolerance=allowed,
            row_tolerances=tolerances,
            gap_error=_one_ratio(float(distance), float(allowed)),
            row_error=float(_ratio(found.violations, tolerances).max(initial=0.0)),
            has_stand_in=by_spread or (is_zero and self._rtol * size > self._atol),
        )


def _one_ratio(error: float, allowed: float) -> float:
    ratio = 0.0 if error <= 0 else error / allowed if allowed else math.inf
    return math.inf if math.isnan(ratio) else ratio


def _ratio(errors: Array, allowed: Array) -> Array:
    with np.errstate(all="ignore"):
        ratios = np.where(errors <= 0, 0.0, errors / allowed)
    return np.where(np.isnan(ratios), np.inf, ratios)
