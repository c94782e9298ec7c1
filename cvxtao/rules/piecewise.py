"""Rewrites a piecewise-linear expression of one slot as an affine one, with further variables."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.kinds import kind_of
from cvxtao.base.printing import atom_name, quoted
from cvxtao.errors import ModelError

_LARGEST, _LEAST = ("abs", "max", "maximum", "norm_inf"), ("min", "minimum")


class Ranked(NamedTuple):
    """A variable whose entries are each of one rank among the entries of a row of `pieces`.

    Attributes
    ----------
    sign : int
        To a solver it is only beyond its pieces: above them if 1, and below if -1. 0 frees it.
    """

    variable: cp.Variable
    pieces: cp.Expression
    rank: int
    sign: int


class Linearizer:
    """The DCP rules make it exact. `ranked` lists each variable after those that it depends on."""

    def __init__(self) -> None:
        self.ranked: list[Ranked] = []
        self._done: dict[int, tuple[cp.Expression, cp.Expression]] = {}

    def affine(self, expression: cp.Expression) -> cp.Expression:
        """Return the expression with a variable in the place of each atom."""
        if id(expression) not in self._done:
            self._done[id(expression)] = expression, self._rewritten(expression)
        return self._done[id(expression)][1]

    def _rewritten(self, atom: cp.Expression) -> cp.Expression:
        if atom.is_affine():
            return atom
        kind = kind_of(atom)
        arguments = [] if kind == "indicator" else list(map(self.affine, atom.args))
        axis = internals.reduced_axis(atom)
        if internals.is_linear_operator(atom):
            return internals.with_arguments(atom, arguments)
        if kind in ("maximum", "minimum"):
            flat = [cp.vec(cp.broadcast_to(a, atom.shape or (1,)), order="C") for a in arguments]
            found = self._new(cp.vstack(flat).T, kind)
        elif kind == "abs":
            found = self._new(_both_signs(_lines(arguments[0], ())), kind)
        elif kind in ("max", "min"):
            found = self._new(_lines(arguments[0], axis), kind)
        elif kind == "norm_inf":
            found = self._new(_both_signs(_lines(arguments[0], axis)), kind)
        elif kind == "norm1":
            found = cp.sum(self.affine(cp.abs(_lines(arguments[0], axis))), axis=1)
        elif kind == "sum_largest" and atom.size == 1:
            found = self._sum_largest(_lines(arguments[0], None), internals.count_summed(atom))
        else:
            raise ModelError(
                f"`{quoted(atom)}` cannot stand in a rule on one slot, which takes abs, pos, neg, "
                f"max, min, norm1, norm_inf and sum_largest of all entries, but not this "
                f"{atom_name(atom)}. Write the rule as a function of the slots, which takes any "
                "convex atom."
            )
        return cp.reshape(found, atom.shape, order="C")

    def _sum_largest(self, line: cp.Expression, count: float) -> cp.Expression:
        """It is the least of ``count * q + sum(pos(line - q))``, at the last q that is summed."""
        if count >= line.size:
            return cp.sum(line)
        last = self._new(line, "", -math.ceil(count))[0]
        return count * last + cp.sum(self.affine(cp.pos(line - last)))

    def _new(self, pieces: cp.Expression, kind: str, rank: int | None = None) -> cp.Variable:
        variable = cp.Variable(pieces.shape[0])
        sign = (kind in _LARGEST) - (kind in _LEAST)
        self.ranked.append(Ranked(variable, pieces, -(sign > 0) if rank is None else rank, sign))
        return variable


def _lines(argument: cp.Expression, axis: Any) -> cp.Expression:
    """Return a row for each entry of a reduction along some axes, with the entries that feed it."""
    numbers = np.arange(argument.size).reshape(argument.shape)
    axes = list(range(numbers.ndim)) if axis is None else np.atleast_1d(axis).astype(int).tolist()
    length = math.prod(numbers.shape[number] for number in axes)
    order = np.moveaxis(numbers, axes, range(-len(axes), 0)).ravel()
    return cp.reshape(cp.vec(argument, order="C")[order], (order.size // length, length), order="C")


def _both_signs(pieces: cp.Expression) -> cp.Expression:
    return cp.hstack([pieces, -pieces])
