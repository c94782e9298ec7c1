"""Mixtures: members, one a row, with weights that sum to 1."""

from collections.abc import Sequence

import numpy as np

from cvxtao.base.arrays import MAX_DENSE, Array, units_of

Mixed = tuple[Array, Array]


def require_room(members: int, size: int) -> None:
    """Refuse a mixture that is too large to hold."""
    if members * size > MAX_DENSE:
        raise ValueError(
            f"The mixture needs at least {members:,} members of {size:,} numbers, and one array "
            f"may hold {MAX_DENSE:,}. Use solve() and its slots() instead."
        )


def _pieces(cuts: Array, size: int) -> tuple[Array, Array]:
    """Cut [0, 1] at these points, and return each piece's middle and length."""
    inside = np.unique(cuts[(cuts > 1e-10) & (cuts < 1 - 1e-10)].round(11))
    require_room(inside.size + 1, size)
    edges = np.r_[0.0, inside, 1.0]
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def corners(point: Array, lower: Array, upper: Array) -> Mixed:
    """Write a point of a box as a mixture of corners, raising the entries one after another."""
    shares = (point - lower) / units_of(lower, upper)
    middles, weights = _pieces(shares, point.size)
    return np.where(middles[:, None] < shares, upper, lower), weights


def joined(parts: Sequence[Mixed]) -> Mixed:
    """Join mixtures of several sets. It has one member for each change of member in a part."""
    ends = [np.cumsum(weights)[:-1] for _, weights in parts]
    middles, weights = _pieces(np.concatenate(ends), sum(part[0].shape[1] for part in parts))
    chosen = [
        part[0][np.searchsorted(cuts, middles)] for part, cuts in zip(parts, ends, strict=True)
    ]
    return np.hstack(chosen), weights
