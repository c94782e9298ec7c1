"""Seeks members of a mixed-integer set that mix to a given point of its relaxation."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices
from cvxtao.oracles.diving import Diver
from cvxtao.oracles.interchangeable import dealt
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.nearest import nearest_mixture

# A row or a bound is tight if a solver's point is this near to it.
_TIGHT = 1e-7
_MOST_DENOMINATOR = 100

# Dives for one member before branch and bound is asked, and the most calls of that.
_DIVES, _EXACT_CALLS = 8, 30


def aimed_mixture(
    region: Polyhedron, columns: Indices, classes: Indices, target: Array, deadline: float
) -> Mixed | None:
    """Return values of these columns, and weights whose mean is near to the target.

    It stops short where the target seems to be outside the hull, so the caller must check.
    """
    target = _simplified(target)
    face, own, totals = _face_of_totals(region, columns, classes, target)
    widths = np.where(np.isfinite(face.upper - face.lower), face.upper - face.lower, 1.0)[own]
    pricing = _Pricing(face, own, totals, widths, deadline)
    found = nearest_mixture(pricing, totals, widths, 1e-10)
    return dealt(*found, classes, target) if found[1].size else None


def _simplified(point: Array) -> Array:
    """Remove a solver's noise from a point of simple fractions, which needs far fewer members."""
    for denominator in range(1, _MOST_DENOMINATOR + 1):
        if np.abs((simple := (point * denominator).round() / denominator) - point).max() <= _TIGHT:
            return np.asarray(simple)
    return point


def _face_of_totals(
    region: Polyhedron, columns: Indices, classes: Indices, target: Array
) -> tuple[Polyhedron, Indices, Array]:
    """Return the face that the members must lie in, with one column for each class's total."""
    firsts = columns[np.unique(classes, return_index=True)[1]]
    others = np.setdiff1d(np.arange(region.lower.size), columns)
    kept, own = np.r_[firsts, others], np.arange(firsts.size)
    matrix, totals = (
        sp.csr_array(region.matrix)[:, kept],
        np.bincount(classes, target).astype(float),
    )
    lower, upper = region.lower[kept], region.upper[kept]
    is_shared = np.bincount(classes) > 1
    lower[own] = np.where(is_shared, np.floor(totals + _TIGHT), lower[own])
    upper[own] = np.where(is_shared, np.ceil(totals - _TIGHT), upper[own])
    lower[own], upper[own] = _closed(lower[own], upper[own], totals, _TIGHT)
    totals = np.clip(totals, lower[own], upper[own])
    is_known = np.diff(matrix[:, own.size :].indptr) == 0
    close = np.where(is_known, _TIGHT * (1 + abs(matrix[:, own]) @ np.abs(totals)), -np.inf)
    rows = _closed(region.row_lower, region.row_upper, matrix[:, own] @ totals, close)
    is_integer = None if region.is_integer is None else region.is_integer[kept]
    return _merged_pairs(Polyhedron(matrix, *rows, lower, upper, is_integer)), own, totals


def _closed(lower: Array, upper: Array, values: Array, close: Array | float) -> tuple[Array, Array]:
    """Make an equality of each range that has its value at one end."""
    least = np.where(upper - values <= close, upper, lower)
    return least, np.where(values - lower <= close, least, upper)


def _merged_pairs(region: Polyhedron) -> Polyhedron:
    """Make one range of a row and its negative, as CVXPY writes a quota. That halves each dive."""
    matrix = sp.csr_array(region.matrix)
    matrix.sort_indices()
    ranges = dict[tuple[bytes, bytes], tuple[int, float, float, float]]()
    for row, ends in enumerate(zip(region.row_lower, region.row_upper, strict=True)):
        span = slice(*matrix.indptr[row : row + 2])
        sign = -1.0 if matrix.data[span][:1].sum() < 0 else 1.0
        key = matrix.indices[span].tobytes(), (sign * matrix.data[span]).tobytes()
        low, high = sorted(sign * end for end in ends)
        first, own_sign, least, most = ranges.get(key, (row, sign, low, high))
        ranges[key] = first, own_sign, max(least, low), min(most, high)
    rows, signs, lower, upper = np.reshape(list(ranges.values()), (-1, 4)).T
    merged = sp.csr_array(sp.diags_array(signs) @ matrix[rows.astype(int)])
    return replace(region, matrix=merged, row_lower=lower, row_upper=upper)


class _Pricing:
    """Returns a member that costs no more than the target, or None once there seems to be none."""

    def __init__(
        self, face: Polyhedron, own: Indices, target: Array, widths: Array, deadline: float
    ) -> None:
        self._face, self._own, self._target, self._deadline = face, own, target, deadline
        self._noise = (widths > 0) / np.where(widths > 0, widths, 1.0) / np.sqrt(own.size)
        self._diver, self._exact_calls = Diver(face), 0
        self._random = np.random.default_rng(0)

    def __call__(self, cost: Array) -> Array | None:
        if clock.now() > self._deadline:
            return None
        full, own = np.zeros(self._face.lower.size), self._own
        for attempt in range(_DIVES):
            full[own] = cost + 0.1 * attempt * self._noise * self._random.normal(size=own.size)
            if (point := self._diver.dive(full)) is not None and self._reaches(point, cost):
                return point[own]
        self._exact_calls += 1
        if self._exact_calls > _EXACT_CALLS:
            return None
        full[own] = cost
        best = LinearOracle(self._face).solve(full)
        return None if isinstance(best, str) or not self._reaches(best, cost) else best[own]

    def _reaches(self, point: Array, cost: Array) -> bool:
        return bool(cost @ (point[self._own] - self._target) <= _TIGHT)
