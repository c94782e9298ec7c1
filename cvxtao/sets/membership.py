"""Whether each of many points is in a set: yes, no, or not known."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Mask

#: Two numbers are the same level if they differ by this share of the set's magnitude.
SAME = 1e-9
# However large the set, no tolerance is more than this share of the distance between its levels.
_SHARE_OF_A_GAP = 1e-6
# Unless that is less than this share of the numbers, which a few operations lose in float64.
_NOISE = 1e-14
# A float32 has 24 significant bits, so it holds every whole number up to this one.
_FLOAT32_STEPS = 2.0**24

#: In this order, so that "all" is a minimum and "any" a maximum.
OUTSIDE, UNKNOWN, INSIDE = range(3)
Membership: TypeAlias = NDArray[np.int8]


def float32_error(values: Array, *, of_whole: bool = True) -> Array:
    """Return how far each value may have moved, if it is what rounding to float32 left."""
    sizes = np.abs(values)
    with np.errstate(over="ignore"):
        is_float32 = (sizes.astype(np.float32) == sizes) & np.isfinite(sizes)
    may_have_moved = (sizes != np.floor(sizes)) | (of_whole & (sizes > _FLOAT32_STEPS))
    return np.where(is_float32 & may_have_moved, sizes / _FLOAT32_STEPS, 0.0)


def level_tolerances(levels: Array, axis: int = 0) -> Array:
    """Return how near a number must be to each of the levels that lie along an axis."""
    ordered, sizes = np.sort(levels, axis=axis), np.abs(levels)
    gaps = np.diff(ordered, axis=axis)
    is_a_gap = gaps > _NOISE * np.abs(np.delete(ordered, 0, axis=axis))
    least = gaps.min(axis=axis, keepdims=True, where=is_a_gap, initial=np.inf)
    close = np.minimum(SAME * sizes.max(axis=axis, keepdims=True), _SHARE_OF_A_GAP * least)
    return np.asarray(np.maximum(close, _NOISE * sizes) + float32_error(levels, of_whole=False))


def are_near(points: Array, levels: Array, tolerances: Array) -> Mask:
    """Say which entries are at their level, also after rounding to float32."""
    return np.asarray(np.abs(points - levels) <= tolerances + float32_error(points))


def are_within(points: Array, lower: Array, upper: Array) -> Mask:
    """Say which entries are between their bounds. A far bound does not blur a near one."""
    is_within: Mask = (lower <= points) & (points <= upper)
    if np.count_nonzero(is_within) == is_within.size:
        return is_within
    size = np.maximum(np.abs(lower), np.abs(upper))
    end, width = (
        np.where(points < lower, lower, upper),
        np.where(upper > lower, upper - lower, size),
    )
    gap = np.minimum(np.where(end == 0, 1.0, np.abs(end)), width)
    close = np.minimum(SAME * size, np.maximum(_SHARE_OF_A_GAP * gap, _NOISE * size))
    return is_within | are_near(points, end, close + float32_error(end, of_whole=False))


def certain(is_inside: Any) -> Membership:
    """Convert answers of which none is unknown."""
    return np.where(is_inside, INSIDE, OUTSIDE).astype(np.int8)


def each_distinct(contains: Callable[[Array], Any], points: Array) -> Membership:
    """Ask once about each different row."""
    rows = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}").ravel()
    _, firsts, owners = np.unique(rows, return_index=True, return_inverse=True)
    answers = (contains(points[first]) for first in firsts)
    codes = [UNKNOWN if answer is None else INSIDE if answer else OUTSIDE for answer in answers]
    return np.array(codes, np.int8)[owners]


def as_answer(code: int) -> bool | None:
    """Return one answer as ``contains`` gives it."""
    return None if code == UNKNOWN else bool(code == INSIDE)
