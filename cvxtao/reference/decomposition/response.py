"""Solves many choices at given costs, each smoothed so that its shares follow the costs.

Arrays have a row for each option and a column for each choice. A choice minimises::

    cost @ p  +  w φ(a @ p + b)  +  sum of w_j φ_j(a_j p_j + b_j)  +  τ sum of p_j (log p_j - 1)

over shares p that sum to 1. The first curve is its *joint* one, and the others are its options'
*own*. The last sum is over the options that have no curve of their own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.reference.decomposition.curves import Curve

_MOST_ITERATIONS, _CLOSE = 120, 1e-12
#: A share of e to the minus this is zero.
NEGLIGIBLE = 36.0


@dataclass(frozen=True, eq=False)
class Terms:
    """``weight * φ(slope · p + offset)``. A weight of 0 stands for no term."""

    curve: Curve
    weight: Array
    slope: Array
    offset: Array

    def __getitem__(self, choices: Any) -> "Terms":
        parts = (_of(part, choices) for part in (self.weight, self.slope, self.offset))
        return Terms(self.curve, *parts)


@dataclass(frozen=True, eq=False)
class Response:
    """The best shares.

    Attributes
    ----------
    sensitivity : array
        How fast each share would fall with its own cost, if the shares had not to sum to 1.
    argument : array or None
        That of the joint curve.
    """

    shares: Array
    sensitivity: Array
    argument: Array | None = None


def respond(cost: Array, smoothing: float, joint: Terms | None, own: Terms | None) -> Response:
    """Solve each choice. An infinite cost forbids an option."""
    if joint is None:
        return _without_joint(cost, smoothing, own)
    is_allowed = np.isfinite(cost)
    low = np.where(is_allowed, joint.slope, np.inf).min(axis=0) + joint.offset
    high = np.where(is_allowed, joint.slope, -np.inf).max(axis=0) + joint.offset
    argument = np.clip(best_argument(cost, joint, smoothing), low, high)
    shares, sensitivity, close = np.empty(cost.shape), np.empty(cost.shape), _CLOSE * (high - low)
    rest: Any = slice(None)
    # The argument must be what the shares give when the curve is replaced by its tangent there.
    for _ in range(_MOST_ITERATIONS):
        terms, u = joint[rest], argument[rest]
        tangent = terms.weight * terms.curve.slope(u) * terms.slope
        found = _without_joint(_of(cost, rest) + tangent, smoothing, own and own[rest])
        shares[:, rest], sensitivity[:, rest] = found.shares, found.sensitivity
        excess = u - terms.offset - (terms.slope * found.shares).sum(axis=0)
        spread = (centred(terms.slope, found.sensitivity) ** 2 * found.sensitivity).sum(axis=0)
        step = excess / (1 + terms.weight * terms.curve.curvature(u) * spread)
        low[rest], high[rest] = (
            np.where(excess < 0, u, low[rest]),
            np.where(excess < 0, high[rest], u),
        )
        is_open = (np.abs(excess) > 100 * close[rest]) & (np.abs(step) > 1e-15 * np.abs(u))
        following = _within(u - step, low[rest], high[rest])
        is_open &= following != u
        if isinstance(rest, slice) and 2 * np.count_nonzero(is_open) > is_open.size:
            np.copyto(argument, following, where=is_open)  # Picking them would cost more.
            continue
        rest = np.arange(cost.shape[1])[rest][is_open]
        if not rest.size:
            break
        argument[rest] = following[is_open]
    return Response(shares, sensitivity, argument)


def _of(table: Array, choices: Any) -> Array:
    """Return some choices' columns. Indexing would lay them out in an order that is slow to sum."""
    return table[..., choices] if isinstance(choices, slice) else table.take(choices, axis=-1)


def centred(values: Array, sensitivity: Array) -> Array:
    """Subtract from each choice's values their mean, weighted by ``sensitivity``."""
    return np.asarray(
        values - (values * sensitivity).sum(axis=0) / np.maximum(sensitivity.sum(axis=0), 1e-300)
    )


def _within(point: Array, low: Array, high: Array) -> Array:
    """Keep a Newton step that stays in its bracket, and else bisect."""
    return np.where((low < point) & (point < high), point, (low + high) / 2)


def best_argument(cost: Array, joint: Terms, smoothing: float) -> Array:
    """Return the joint curve's best argument, if there were no other. It is exact unsmoothed.

    The answer mixes two neighbours on the lower hull of the points (slope, cost). This solves on a
    chord of that hull, and replaces an end for as long as some option is below the chord.
    """
    count, is_allowed = cost.shape[1], np.isfinite(cost)
    each, slopes, costs = np.arange(count), joint.slope.ravel(), cost.ravel()
    ends = (
        side if is_allowed.all() else np.where(is_allowed, side, np.inf)
        for side in (joint.slope, -joint.slope)
    )
    low, high = (_lowest(side, side.min(axis=0)) * count + each for side in ends)
    for _ in range(len(cost) + 1):
        bottom, width = slopes[low] + joint.offset, slopes[high] - slopes[low]
        tie = (costs[low] - costs[high]) / (width * joint.weight)
        argument = np.fmin(np.fmax(joint.curve.where_slope_is(tie), bottom), bottom + width)
        priced = joint.weight * joint.curve.slope(argument) * joint.slope
        priced += cost
        least, flat = priced.min(axis=0), priced.ravel()
        if not (below := np.flatnonzero(least < np.minimum(flat[low], flat[high]))).size:
            break
        best = _lowest(priced, least)[below] * count + below
        is_high = slopes[best] + joint.offset[below] >= argument[below]
        high[below[is_high]], low[below[~is_high]] = best[is_high], best[~is_high]
    if not smoothing:
        return np.asarray(argument)
    share = (argument - bottom) / width
    tilt = smoothing * np.log(share / (1 - share)) / (width * joint.weight)
    smoothed = np.fmin(np.fmax(joint.curve.where_slope_is(tie - tilt), bottom), bottom + width)
    return np.asarray(np.where((share > 0) & (share < 1), smoothed, argument))


def _lowest(table: Array, least: Array) -> Indices:
    """Return ``table.argmin(axis=0)`` up to ties, for which NumPy would transpose the table."""
    rows = np.arange(len(table), dtype=np.min_scalar_type(len(table)))[:, None]
    return np.asarray(((table == least) * rows).max(axis=0), np.int64)


def _without_joint(cost: Array, smoothing: float, own: Terms | None) -> Response:
    cost = cost - cost.min(axis=0)
    if own is None:
        cost *= -1 / smoothing
        shares = np.exp(cost, out=np.zeros(cost.shape), where=cost > -NEGLIGIBLE)
        shares /= shares.sum(axis=0)
        return Response(shares, shares / smoothing)
    # The options that get a share have one marginal cost, at which the shares sum to 1.
    low, high = (
        _marginal(cost, smoothing, own, share).min(axis=0) for share in (1 / len(cost), 1.0)
    )
    level, shares, sensitivity = high.copy(), np.empty(cost.shape), np.empty(cost.shape)
    rest: Any = slice(None)
    for _ in range(_MOST_ITERATIONS):
        now = level[rest]
        shares[:, rest], sensitivity[:, rest] = p, d = _at_level(
            now - _of(cost, rest), smoothing, own[rest]
        )
        total = p.sum(axis=0)
        low[rest], high[rest] = (
            np.where(total < 1, now, low[rest]),
            np.where(total < 1, high[rest], now),
        )
        # On the logarithm of the sum, one step is exact for an entropy.
        following = _within(now - np.log(total) * total / d.sum(axis=0), low[rest], high[rest])
        is_open = (np.abs(total - 1) > _CLOSE) & (following != now)
        rest = np.arange(cost.shape[1])[rest][is_open]
        if not rest.size:
            break
        level[rest] = following[is_open]
    return Response(shares / shares.sum(axis=0), sensitivity)


def _marginal(cost: Array, smoothing: float, own: Terms, share: float) -> Array:
    curved = own.weight * own.slope * own.curve.slope(own.slope * share + own.offset)
    marginal: Array = cost + np.where(own.weight > 0, curved, smoothing * np.log(share))
    return marginal


def _at_level(gain: Array, smoothing: float, own: Terms) -> tuple[Array, Array]:
    """Return the shares at which each option's curve or smoothing costs ``gain`` at the margin."""
    argument = own.curve.where_slope_is(gain / (own.weight * own.slope))
    shares = np.where(gain > -np.inf, np.clip((argument - own.offset) / own.slope, 0.0, 2.0), 0.0)
    sensitivity = (shares > 0) / (own.weight * own.slope**2 * own.curve.curvature(argument))
    if (is_plain := own.weight == 0).any():
        plain = np.exp(np.clip(gain / smoothing, -NEGLIGIBLE, 1.0)) * (
            gain > -NEGLIGIBLE * smoothing
        )
        return np.where(is_plain, plain, shares), np.where(is_plain, plain / smoothing, sensitivity)
    return shares, sensitivity
