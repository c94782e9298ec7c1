"""Rewrites an expression of one slot as an affine one, with a new variable for each atom."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import signals_in
from cvxtao.base.printing import quoted
from cvxtao.errors import ModelError

_LARGEST, _LEAST = ("abs", "max", "maximum", "norm_inf"), ("min", "minimum")
# The kinds of term that are no atom of CVXPY, and how to read the parameter of those that are.
_OWN = ("rank", "product", "reciprocal")
_SETTINGS = {"huber": internals.huber_width, "power": internals.exponent}


class Term(NamedTuple):
    """A flat variable whose entries are each a function of one row of `pieces`.

    Attributes
    ----------
    kind : str
        ``"rank"`` picks the piece of rank `parameter`, counted from 0 or back from -1. ``"copy"``,
        ``"product"`` and ``"reciprocal"`` do what they say. Any other is the kind of `atom`. If
        that is not entrywise, there is one row for all entries, with its arguments end to end.
    is_convex : bool
        Whether nothing is gained by moving it in the direction of `sign`: up if 1, down if -1, and
        either way if 0. A solver need then only hold it on that side of its true value.
    """

    variable: cp.Variable
    pieces: cp.Expression
    kind: str
    parameter: float
    sign: int
    is_convex: bool
    atom: cp.Expression

    @property
    def rank(self) -> int:
        """The parameter of a ranked term."""
        return int(self.parameter)


class Lifter:
    """`terms` lists each variable after those that it depends on.

    Parameters
    ----------
    meets : callable
        Is told of each variable, with the direction in which it is used.
    stays : callable
        Says which atoms are not to be replaced.
    """

    def __init__(
        self,
        meets: Callable[[cp.Variable, int], None] = lambda *_: None,
        stays: Callable[[cp.Expression], bool] = lambda _: False,
    ) -> None:
        self.terms: list[Term] = []
        self._meets, self._stays = meets, stays
        self._done: dict[tuple[int, int], tuple[cp.Expression, cp.Expression]] = {}

    def affine(self, expression: cp.Expression, direction: int = 1) -> cp.Expression:
        """Return it with variables for its atoms. Less of it is better if 1, and more if -1."""
        if (key := (id(expression), direction)) not in self._done:
            self._done[key] = expression, self._rewritten(expression, direction)
        return self._done[key][1]

    def _rewritten(self, atom: cp.Expression, direction: int) -> cp.Expression:
        if isinstance(atom, cp.Variable):
            self._meets(atom, direction)
        if isinstance(atom, cp.Variable) or not atom.variables():
            return atom
        kind, is_linear = kind_of(atom), is_linear_in_its_arguments(atom)
        if kind == "indicator" or internals.is_opaque(atom) or _has_a_varying_setting(atom):
            raise ModelError(
                f"`{quoted(atom)}` has no value that can be worked out slot by slot. Write it with "
                "plain atoms, whose exponents and widths are numbers."
            )
        is_convex = direction != 0 and internals.curves_upward(atom, direction)
        arguments = [
            self.affine(argument, way * direction * (is_linear or is_convex))
            for argument, way in zip(atom.args, internals.monotonicity(atom), strict=True)
        ]
        if kind == "power" and internals.exponent(atom) in (0, 1):
            return arguments[0] if internals.exponent(atom) else cp.Constant(np.ones(atom.shape))
        if is_linear or self._stays(atom):
            is_same = all(new is old for new, old in zip(arguments, atom.args, strict=True))
            return atom if is_same else internals.with_arguments(atom, arguments)
        found = self._lifted(atom, arguments, direction * is_convex)
        return cp.reshape(found, atom.shape, order="C")

    def _lifted(self, atom: cp.Expression, arguments: list[Any], sign: int) -> cp.Expression:
        """``sign`` is 0 unless the atom is convex in the direction in which it is used."""
        kind, axis, first = kind_of(atom), internals.reduced_axis(atom), arguments[0]

        def new(pieces: cp.Expression, kind: str, parameter: float = 0.0) -> cp.Variable:
            size = pieces.shape[0] if internals.is_elementwise(atom) or kind in _OWN else atom.size
            term = Term(cp.Variable(size), pieces, kind, parameter, sign, sign != 0, atom)
            self.terms.append(term)
            return term.variable

        if kind in (*_LARGEST, *_LEAST):
            lines = _lines(first, axis) if len(arguments) == 1 else _beside(arguments, atom.shape)
            lines = _lines(first, ()) if kind == "abs" else lines
            lines = cp.hstack([lines, -lines]) if kind in ("abs", "norm_inf") else lines
            return new(lines, "rank", -(kind in _LARGEST))
        if kind == "norm1":
            return cp.sum(self._within(cp.abs(_lines(first, axis)), sign), axis=1)
        if kind == "sum_largest" and atom.size == 1:
            # It is the least of `count * q + sum(pos(line - q))`, at the last q that is summed.
            if (count := internals.count_summed(atom)) >= first.size:
                return cp.sum(first)
            last = new(line := _lines(first, None), "rank", -math.ceil(count))[0]
            self.terms[-1] = self.terms[-1]._replace(sign=0)
            return count * last + cp.sum(self._within(cp.pos(line - last), sign))
        if kind == "quad_over_lin" and arguments[1].is_constant():
            squares = self._within(cp.square(_lines(first, axis)), sign)
            return cp.sum(squares, axis=1) / arguments[1]
        if kind == "divide":
            inverse = new(_lines(arguments[1], ()), "reciprocal")
            arguments = [first, cp.reshape(inverse, arguments[1].shape, order="C")]
            if first.is_constant():
                return cp.multiply(*arguments)
        if kind in ("divide", "multiply"):
            return new(_beside(arguments, atom.shape), "product")
        if kind == "matmul" and max(argument.ndim for argument in arguments) <= 2:
            left, right = (1, *first.shape)[-2:], (*arguments[1].shape, 1)[:2]
            at = np.indices((left[0], right[1], left[1])).reshape(3, -1)
            picks = at[0] * left[1] + at[2], at[2] * right[1] + at[1]
            factors = [cp.vec(a, order="C")[own] for a, own in zip(arguments, picks, strict=True)]
            products = new(cp.vstack(factors).T, "product")
            return cp.sum(cp.reshape(products, (atom.size, left[1]), order="C"), axis=1)
        if internals.is_elementwise(atom):
            setting = _SETTINGS[kind](atom) if kind in _SETTINGS else 0.0
            return new(_beside(arguments, atom.shape), kind, setting)
        return new(_lines(cp.hstack([cp.vec(a, order="C") for a in arguments]), None), kind)

    def _within(self, inner: cp.Expression, sign: int) -> cp.Expression:
        """Lift an entrywise atom of affine arguments, which is a part of another."""
        return cp.reshape(self._lifted(inner, list(inner.args), sign), inner.shape, order="C")


def is_linear_in_its_arguments(atom: cp.Expression) -> bool:
    """Say whether an atom is an affine one, and no product of two things that vary."""
    return internals.is_linear_operator(atom) and internals.is_affine_atom(atom)


def is_ranked(atom: cp.Expression) -> bool:
    """Say whether an atom only ranks its arguments' entries, and adds some up."""
    kind = kind_of(atom)
    return kind in (*_LARGEST, *_LEAST, "norm1") or (kind == "sum_largest" and atom.size == 1)


def _has_a_varying_setting(atom: cp.Expression) -> bool:
    return kind_of(atom) in _SETTINGS and any(map(signals_in, internals.parts(atom)[1:]))


def _beside(arguments: list[cp.Expression], shape: tuple[int, ...]) -> cp.Expression:
    """Return a row for each entry of an entrywise atom, with its arguments."""
    return cp.vstack([cp.vec(cp.broadcast_to(a, shape or (1,)), order="C") for a in arguments]).T


def _lines(argument: cp.Expression, axis: Any) -> cp.Expression:
    """Return a row for each entry of a reduction along some axes, with the entries that feed it."""
    numbers = np.arange(argument.size).reshape(argument.shape)
    axes = list(range(numbers.ndim)) if axis is None else np.atleast_1d(axis).astype(int).tolist()
    length = math.prod(numbers.shape[number] for number in axes)
    order = np.moveaxis(numbers, axes, range(-len(axes), 0)).ravel()
    return cp.reshape(cp.vec(argument, order="C")[order], (order.size // length, length), order="C")
