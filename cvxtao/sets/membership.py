"""Whether each of many points is in a set: yes, no, or not known."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array

#: In this order, so that "all" is a minimum and "any" a maximum.
OUTSIDE, UNKNOWN, INSIDE = range(3)
Membership: TypeAlias = NDArray[np.int8]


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
