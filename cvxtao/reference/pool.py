"""The columns that are known of one set's hull, and the mixture of members that they stand for."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, units_of
from cvxtao.oracles.interchangeable import averaged, dealt
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.nearest import nearest_among
from cvxtao.sets.projection import Projection

#: A mixture reaches a point if it misses no entry by more than this share of the entry's range.
_REACHED = 3e-7


def reaches(mixture: Mixed | None, point: Array, box: tuple[Array, Array]) -> bool:
    """Say whether a mixture's mean is the point, up to a solver's error."""
    if mixture is None:
        return False
    return bool((np.abs(mixture[1] @ mixture[0] - point) <= _REACHED * units_of(*box)).all())


@dataclass(frozen=True, eq=False)
class Columns:
    """Points of a hull, one a row, and their weights in some mixture.

    Attributes
    ----------
    members : array
        The members among them, and those that the others are means of.
    program : Projection or None
        The set's own, if some points are means over its interchangeable entries.
    is_basic : bool
        Whether the points are members, and as few as their mean needs.
    """

    points: Array
    weights: Array
    members: Array
    program: Projection | None = None
    is_basic: bool = False

    @staticmethod
    def of(mixture: Mixed) -> "Columns":
        """Describe a mixture of few members."""
        return Columns(*mixture, mixture[0], is_basic=True)

    def mixture(self) -> Mixed:
        """Return at most dimension + 1 members, and weights that give the same mean."""
        if self.is_basic:
            return self.points, self.weights
        weights = np.maximum(self.weights, 0.0)
        point, members = weights @ self.points / weights.sum(), self.points
        if self.program is not None:
            box, classes = (
                (self.members.min(axis=0), self.members.max(axis=0)),
                self.program.classes,
            )
            if (found := self.program.mixture_near(point)) and reaches(found, point, box):
                return found
            used = self.points[weights > 1e-10]
            members = np.vstack([_rearrangements(column, classes) for column in used])
        return nearest_among(members, point)


def _rearrangements(column: Array, classes: np.ndarray) -> Array:
    totals = np.bincount(classes, column).astype(float)
    totals = np.where(np.bincount(classes) > 1, totals.round(), totals)
    return dealt(totals[None, :], np.ones(1), classes, column)[0]


class Pool:
    """Keeps each column once."""

    def __init__(self, size: int, program: Projection | None) -> None:
        self.points, self._members = np.zeros((0, size)), np.zeros((0, size))
        has_classes = program is not None and program.classes.max() + 1 < size
        self._program, self._has_means = program if has_classes else None, False

    def column_of(self, member: Array, cost: Array) -> Array:
        """Return the mean of all a member's rearrangements that cost the same."""
        return member if self._program is None else averaged(member, self._program.classes, cost)

    def add(self, column: Array, member: Array) -> bool:
        """Add a member's column, and say whether it is new."""
        if (self.points == column).all(axis=1).any():
            return False
        self._has_means |= bool((column != member).any())
        self.points = np.vstack([self.points, column])
        self._members = np.vstack([self._members, member])
        return True

    def extend(self, members: Array) -> None:
        """Add many members."""
        known = {point.tobytes() for point in self.points}
        new = members[[member.tobytes() not in known for member in members]]
        self.points, self._members = np.vstack([self.points, new]), np.vstack([self._members, new])

    def prune(self, weights: Array, room: int) -> None:
        """Drop the least used columns, once there are far more than a basis needs."""
        if weights.size > 2 * room:
            keep = (weights > 1e-7) | (weights >= np.sort(weights)[-room])
            self.points, self._members = self.points[keep], self._members[keep]

    def weighted(self, weights: Array) -> Columns:
        """Return the present columns with these weights."""
        program = self._program if self._has_means else None
        return Columns(self.points, weights, self._members, program)
