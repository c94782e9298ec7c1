"""A set written as linear constraints on a sum of its members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Indices


class Use(Enum):
    """What the constraints must say of the total."""

    #: It is ``count`` times a point of the hull.
    HULL = auto()
    #: It is a member if ``count`` is 1, and zero if that is 0.
    MEMBER = auto()
    #: It is the sum of ``count`` members, which the formulation can list.
    SLOTS = auto()


@dataclass(frozen=True)
class Request:
    """A use, and the count: a number, or a variable between 0 and `most`."""

    use: Use
    count: Any = 1.0
    most: float = 1.0

    def shares(self, shape: Any) -> tuple[cp.Variable, list[cp.Constraint]]:
        """Return counts that sum to the count along their last axis, and their constraints."""
        if self.use is Use.HULL:
            shares, rules = cp.Variable(shape, bounds=[0, self.most]), []
        else:
            shares = cp.Variable(shape, integer=True)
            rules = [shares >= 0]
        return shares, [*rules, cp.sum(shares, axis=shares.ndim - 1) == self.count]

    def of(self, count: Any) -> "Request":
        """Return the same request for a share of the count."""
        return replace(self, count=count)

    def total_within(self, lower: Array, upper: Array) -> cp.Variable:
        """Return a variable for the total of a set with these bounds, which give it its scale."""
        least = self.most * lower, self.most * upper
        if isinstance(self.count, cp.Expression):
            least = np.minimum(least[0], 0.0), np.maximum(least[1], 0.0)
        return cp.Variable(lower.size, bounds=list(least))


def _unlisted(count: int) -> Array:
    raise TypeError("Only a formulation for slots lists its members.")


@dataclass(frozen=True)
class Formulation:
    """Constraints and, once their variables have values, the way to that many flat members."""

    rules: list[cp.Constraint]
    split: Callable[[int], Array] = _unlisted


def whole_values(counts: cp.Expression) -> Indices:
    """Return the value of an integer variable."""
    return np.asarray(np.rint(counts.value), dtype=np.int64)


def interleaved(counts: Indices) -> Indices:
    """Return a sequence that holds each index as often as its count, at even intervals."""
    owners = np.repeat(np.arange(counts.size), counts)
    turns = np.arange(owners.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return owners[np.argsort((turns + 0.5) / counts[owners], kind="stable")]


def listed(points: Array, total: cp.Expression, request: Request) -> Formulation:
    """Return the formulation of a list of flat members."""
    shares, rules = request.shares(len(points))
    rules.append(total == request.count * points[0] + (points - points[0]).T @ shares)
    return Formulation(rules, lambda count: points[interleaved(whole_values(shares))])
