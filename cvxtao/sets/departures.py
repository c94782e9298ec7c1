"""How far points that are no members lie from their set, by entry where that has a meaning."""

from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.sets.assignment import Assignment
from cvxtao.sets.base import DecisionSet, are_binary, flat_bounds, listing_of, oracle_of
from cvxtao.sets.listing import UNLISTED
from cvxtao.sets.membership import are_near, are_within, level_tolerances
from cvxtao.sets.unimodular import ZeroOneSet, row_departures


class Departures(NamedTuple):
    """How far some points are off, one point a row.

    Attributes
    ----------
    entries : array
        From any value that each entry can have.
    whole : array
        Of each point as a whole. It is 0 where its entries or its lines tell.
    lines : list of array
        How many ones too many each row of an `Assignment` has, and each column. Too few are
        negative. Other sets have no lines.
    """

    entries: Array
    whole: Array
    lines: list[Array]


def departures(members: DecisionSet, points: Array) -> Departures:
    """Measure flat points that are no members."""
    (lower, upper), listing = flat_bounds(members), listing_of(members)
    beyond = np.maximum(lower - points, points - upper) * ~are_within(points, lower, upper)
    if isinstance(members, ZeroOneSet):
        entries = np.maximum(beyond, np.abs(np.abs(points - 0.5) - 0.5) * ~are_binary(points))
        (over, under), is_binary = row_departures(members, points), ~entries.any(axis=1)
        if isinstance(members, Assignment):
            lines = (over - under) * are_binary(points).all(axis=1, keepdims=True)
            return Departures(entries, np.zeros(len(points)), np.hsplit(lines, members.shape[:1]))
        return Departures(entries, np.maximum(over, under).max(axis=1, initial=0) * is_binary, [])
    distances, nearest = np.full(points.shape, np.inf), np.full((len(points), 1), np.inf)
    for member, close in zip(listing.members, level_tolerances(listing.members), strict=True):
        own = np.abs(points - member) * ~are_near(points, member, close)
        distances, nearest = np.minimum(distances, own), np.minimum(nearest, listing.largest(own))
    entries = np.where(listing.parts == UNLISTED, beyond, distances)
    whole = nearest.max(axis=1, initial=0.0) * ~entries.any(axis=1)
    for row in np.flatnonzero(~entries.any(axis=1) & (whole == 0)):
        known, _ = nearest_mixture(oracle_of(members), points[row], upper - lower)
        whole[row] = max(np.abs(known - points[row]).max(axis=1).min(), np.finfo(float).tiny)
    return Departures(entries, whole, [])
