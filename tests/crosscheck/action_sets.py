"""Small decision sets with a switch, each beside the list of its members at unit scale."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao import sets

#: Off, or on at one of two powers.
STAGES = np.array([[0, 0], [1, 2], [1, 3]])


@dataclass
class Actions:
    """``members * units`` are the flat actions, and ``on`` has the switch's entries for each.

    ``allowed`` says which members each slot offers, if a signal decides that.
    """

    decisions: list
    switch: cp.Expression
    members: np.ndarray
    on: np.ndarray
    units: np.ndarray | float = 1.0
    allowed: np.ndarray | None = None

    def __post_init__(self):
        self.members = np.array(self.members, float).reshape(len(self.members), -1)
        self.on = np.reshape(self.on, (len(self.members), -1)).astype(bool)
        self.units = np.broadcast_to(self.units, self.members.shape[1])

    @property
    def flat(self):
        """One slot's action at unit scale, as an expression."""
        flat = cp.hstack([cp.vec(decision, order="C") for decision in self.decisions])
        return cp.multiply(1 / self.units, flat)

    def table(self, slots):
        """Return the same for the ``slots`` of a function rule, with one slot a row."""
        parts = [cp.reshape(slots[x], (slots[x].shape[0], x.size), "C") for x in self.decisions]
        return cp.hstack(parts) @ np.diag(1 / self.units)

    def log(self, points):
        """Return flat points at unit scale as a log for `evaluate`."""
        ends = np.cumsum([x.size for x in self.decisions])[:-1]
        parts = np.split(points * self.units, ends, axis=1)
        return {x: own.reshape(-1, *x.shape) for x, own in zip(self.decisions, parts, strict=True)}

    def choices(self, result):
        """Return which member each of a result's slots is, or None if one is no member."""
        parts = [result.schedule[x].reshape(-1, x.size) for x in self.decisions]
        distances = np.abs((np.hstack(parts) / self.units)[:, None] - self.members).max(axis=2)
        return distances.argmin(axis=1) if distances.min(axis=1).max() < 1e-7 else None


def _decision(members):
    return tao.Decision(members, name="x")


def _stages(members, size):
    x = _decision(members)
    return Actions([x], x[0], STAGES, STAGES[:, 0], np.array([1, size]))


def binary(size):
    x = _decision(sets.Binary())
    return Actions([x], x, [0, 1], [0, 1])


def two_switches(size):
    x, members = _decision(sets.Binary(2)), list(itertools.product((0, 1), repeat=2))
    return Actions([x], x, members, members)


def off_or_full(size):
    x = _decision(sets.Grid([0, size]))
    return Actions([x], x / size, [0, 1], [0, 1], size)


def low_or_high(size):
    x = _decision(sets.Grid([2 * size, 5 * size]))
    return Actions([x], (x / size - 2) / 3, [2, 5], [0, 1], size)


def backward_or_forward(size):
    x = _decision(sets.Points([-size, size]))
    return Actions([x], (1 - x / size) / 2, [-1, 1], [1, 0], size)


def points(size):
    return _stages(sets.Points(STAGES * [1, size]), size)


def union(size):
    return _stages(sets.Union([sets.Points(p * [1, size]) for p in np.split(STAGES, [1])]), size)


def image(size):
    return _stages(sets.Image(sets.OneHot(3), (STAGES * [1, size]).T), size)


def mixed_integer(size):
    v = cp.Variable(2, integer=True)
    whole = sets.MixedInteger(v, [v >= 0, v[0] <= 1, v[1] >= 2 * v[0], v[1] <= 3 * v[0]])
    return _stages(whole, 1.0)


def product(size):
    x = _decision(sets.Product([sets.Binary(), sets.Grid([size, 3 * size])]))
    members = np.array(list(itertools.product((0, 1), (1, 3))))
    return Actions([x], x[0], members, members[:, 0], np.array([1, size]))


def two_decisions(size):
    on, x = tao.Decision(sets.Binary(), name="on"), _decision(sets.Grid([-size, 0, 2 * size]))
    members = np.array(list(itertools.product((0, 1), (-1, 0, 2))))
    return Actions([on, x], on, members, members[:, 0], np.array([1, size]))


def one_of_three(size, allowed=None):
    x = _decision(sets.OneHot(3, allowed=None if allowed is None else tao.Signal(allowed)))
    return Actions([x], x[0] + x[1], np.eye(3), [1, 1, 0], allowed=allowed)


def three_switches(size):
    x = _decision(sets.OneHot(3))
    return Actions([x], x, np.eye(3), np.eye(3))


def at_most_one(size):
    x, members = _decision(sets.Cardinality(2, at_most=1)), np.eye(3)[:, :2]
    return Actions([x], x, members, members)


def one_post(size):
    x = _decision(sets.Assignment((2, 1)))
    members = np.eye(3)[:, :2]
    return Actions([x], cp.sum(x, axis=1), members, members)


FAMILIES = [
    binary,
    two_switches,
    off_or_full,
    low_or_high,
    backward_or_forward,
    points,
    union,
    image,
    mixed_integer,
    product,
    two_decisions,
    one_of_three,
    three_switches,
    at_most_one,
    one_post,
]
