"""How far points that are no members lie from their set, by entry where that has a meaning."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet, are_binary, flat_bounds, listing_of, oracle_of
from cvxtao.sets.listing import UNLISTED
from cvxtao.sets.membership import are_near, are_within, level_tolerances
from cvxtao.sets.unimodular import ZeroOneSet, row_departures


def departures(members: DecisionSet, points: Array) -> tuple[Array, Array]:
    """Return how far each entry is from any value that it can have, one point a row.

    Also return how far each point is off as a whole, which is 0 where its entries tell.
    """
    (lower, upper), listing = flat_bounds(members), listing_of(members)
    beyond = np.maximum(lower - points, points - upper) * ~are_within(points, lower, upper)
    if isinstance(members, ZeroOneSet):
        entries = np.maximum(beyond, np.abs(np.abs(points - 0.5) - 0.5) * ~are_binary(points))
        excess = np.maximum(*row_departures(members, points)).max(axis=1, initial=0)
        return entries, excess * ~entries.any(axis=1)
    distances, nearest = np.full(points.shape, np.inf), np.full((len(points), 1), np.inf)
    for member, close in zip(listing.members, level_tolerances(listing.members), strict=True):
        own = np.abs(points - member) * ~are_near(points, member, close)
        distances, nearest = np.minimum(distances, own), np.minimum(nearest, listing.largest(own))
    entries = np.where(listing.parts == UNLISTED, beyond, distances)
    whole = nearest.max(axis=1, initial=0.0) * ~entries.any(axis=1)
    for row in np.flatnonzero(~entries.any(axis=1) & (whole == 0)):
        known, _ = nearest_mixture(oracle_of(members), points[row], upper - lower)
        whole[row] = max(np.abs(known - points[row]).max(axis=1).min(), np.finfo(float).tiny)
    return entries, whole


def line_departures(members: Assignment, points: Array) -> list[Array]:
    """Return how many ones too many each row has, and each column. Too few are negative."""
    over, under = row_departures(members, points)
    lines = (over - under) * are_binary(points).all(axis=1, keepdims=True)
    return np.split(lines, [members.shape[0]], axis=1)
