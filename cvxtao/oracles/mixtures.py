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


def pieces(cuts: Array, size: int, least: float = 1e-11) -> tuple[Array, Array]:
    """Cut [0, 1] at these points, and return each piece's middle and length.

    Cuts that are less than ``least`` apart are one. ``size`` is that of a member.
    """
    inside = np.sort(cuts[(cuts > 10 * least) & (cuts < 1 - 10 * least)].round(11))
    inside = inside[np.diff(inside, prepend=0.0) > least / 2]
    require_room(inside.size + 1, size)
    edges = np.r_[0.0, inside, 1.0]
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def corners(point: Array, lower: Array, upper: Array) -> Mixed:
    """Write a point of a box as a mixture of corners, raising the entries one after another."""
    shares = (point - lower) / units_of(lower, upper)
    middles, weights = pieces(shares, point.size)
    return np.where(middles[:, None] < shares, upper, lower), weights


def joined(parts: Sequence[Mixed]) -> Mixed:
    """Join mixtures of several sets. It has one member for each change of member in a part."""
    ends = [np.cumsum(weights)[:-1] for _, weights in parts]
    middles, weights = pieces(np.concatenate(ends), sum(part[0].shape[1] for part in parts))
    chosen = [
        part[0][np.searchsorted(cuts, middles)] for part, cuts in zip(parts, ends, strict=True)
    ]
    return np.hstack(chosen), weights
