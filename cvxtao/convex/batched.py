"""Evaluates an expression of signals on many slots at once."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.special

from cvxtao.base import internals
from cvxtao.base.arrays import Array, dense
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Signal
from cvxtao.convex.coefficients import PICKING
from cvxtao.errors import ModelError

#: Some slots of each signal, by its id.
SlotData: TypeAlias = Mapping[int, Any]
#: Returns an expression's value in those slots, along a new first axis.
Batched: TypeAlias = Callable[[SlotData], Array]

_ARITHMETIC: dict[str, Any] = {
    "add": lambda *terms: reduce(np.add, terms),
    "divide": np.divide,
    "multiply": np.multiply,
    "negative": np.negative,
}
# CVXPY keeps the last argument of these atoms outside `args`, and reads it from its `.value`.
_WITH_A_SETTING: dict[str, Any] = {
    "huber": lambda values, width: 2 * scipy.special.huber(width, values),
    "power": np.power,
}
_REDUCTIONS: dict[str, Any] = {"max": np.max, "min": np.min, "sum": np.sum}


def batched(expression: cp.Expression) -> Batched:
    """Prepare an expression that has neither variables nor parameters."""
    if isinstance(expression, Signal):
        return lambda data: np.asarray(data[expression.id], dtype=float)
    shape = expression.shape
    if not signals_in(expression):
        value = np.asarray(dense(expression.value), dtype=float).reshape(1, *shape)
        return lambda _: value
    settings = [p for p in internals.parts(expression)[len(expression.args) :] if signals_in(p)]
    if settings and kind_of(expression) not in _WITH_A_SETTING:
        raise ModelError(
            f"`{quoted(expression)}` cannot take `{quoted(settings[0])}`, which changes in each "
            "slot. Work it out from the data first, and make a signal of the outcome."
        )
    operands = [*expression.args, *settings[:1]]
    arguments, apply = list(map(batched, operands)), _rule(expression, operands)
    return lambda data: np.reshape(apply([argument(data) for argument in arguments]), (-1, *shape))


def _rule(atom: cp.Expression, operands: list[cp.Expression]) -> Callable[[list[Array]], Any]:
    kind, shapes = kind_of(atom), [operand.shape for operand in operands]
    if kind in _ARITHMETIC or internals.is_elementwise(atom):
        padded = [(-1, *[1] * (atom.ndim - len(shape)), *shape) for shape in shapes]
        table = _WITH_A_SETTING if len(operands) > len(atom.args) else _ARITHMETIC
        function = table.get(kind) or (lambda *values: internals.numeric(atom, list(values)))
        return lambda values: function(*map(np.reshape, values, padded))
    if kind in PICKING:
        starts = np.cumsum([0, *(argument.size for argument in atom.args)])
        numbers = [
            np.arange(a, b).reshape(s) for a, b, s in zip(starts, starts[1:], shapes, strict=False)
        ]
        picks = np.ravel(internals.numeric(atom, numbers)).astype(int)
        return lambda values: np.hstack([v.reshape(len(v), -1) for v in _alike(values)])[:, picks]
    if kind in _REDUCTIONS:
        axis = internals.reduced_axis(atom)
        axes = range(len(shapes[0])) if axis is None else np.atleast_1d(axis) % len(shapes[0])
        return lambda values: _REDUCTIONS[kind](values[0], axis=tuple(int(a) + 1 for a in axes))
    if kind == "matmul" and all(1 <= len(shape) <= 2 for shape in shapes):
        left, right = (-1, *(1, *shapes[0])[-2:]), (-1, *(*shapes[1], 1)[:2])
        return lambda values: np.einsum(
            "...ij,...jk", values[0].reshape(left), values[1].reshape(right)
        )
    return lambda values: [
        internals.numeric(atom, list(slot)) for slot in zip(*_alike(values), strict=True)
    ]


def _alike(values: list[Array]) -> list[Array]:
    """Repeat constants for every slot."""
    count = max(map(len, values))
    return [np.broadcast_to(value, (count, *value.shape[1:])) for value in values]
