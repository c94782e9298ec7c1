"""Works out the coefficients of affine expressions, without CVXPY's canonicalization.

Most operators only pick, scale or add entries, which takes one pass over their data. The few
others are left to CVXPY, one at a time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Sparse, dense
from cvxtao.base.kinds import kind_of
from cvxtao.convex.affine import Affine

#: Each entry of these is one entry of an argument.
PICKING = (
    "PlainAverage",
    "broadcast_to",
    "concatenate",
    "hstack",
    "index",
    "promote",
    "reshape",
    "transpose",
    "vstack",
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Compressed rows, in which a column may repeat. None stands for what costs no memory.

    Attributes
    ----------
    starts : array of int or None
        None if each row has one entry.
    values, offset : array or None
        None if all are 1, and if all are 0.
    """

    starts: Any
    columns: Any
    values: Array | None = None
    offset: Array | None = None

    @staticmethod
    def constant(value: Any) -> "Rows":
        """Return rows without any terms."""
        flat = np.ravel(dense(value)).astype(float)
        return Rows(np.zeros(flat.size + 1, np.int32), np.zeros(0, np.int32), None, flat)

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        """Join rows end to end."""
        if len(parts) <= 1:
            return parts[0] if parts else Rows.constant([])
        starts, values, offset = None, None, None
        if any(part.starts is not None for part in parts):
            starts = _starts(np.concatenate([part.counts for part in parts]))
        if any(part.values is not None for part in parts):
            values = np.concatenate([part.coefficients for part in parts])
        if any(part.offset is not None for part in parts):
            offset = np.concatenate([part.constants for part in parts])
        return Rows(starts, np.concatenate([part.columns for part in parts]), values, offset)

    def __len__(self) -> int:
        return int(self.columns.size if self.starts is None else self.starts.size - 1)

    @property
    def counts(self) -> Any:
        """The number of entries in each row."""
        return np.ones(len(self), np.int32) if self.starts is None else np.diff(self.starts)

    @property
    def coefficients(self) -> Array:
        """The entries."""
        return np.ones(self.columns.size) if self.values is None else self.values

    @property
    def constants(self) -> Array:
        """The offset."""
        return np.zeros(len(self)) if self.offset is None else self.offset

    def take(self, rows: Any) -> "Rows":
        """Return these rows, in the order of a flattened array of their numbers."""
        starts, entries = None, np.ravel(rows)
        offset = None if self.offset is None else self.offset[entries]
        if self.starts is not None:
            counts, firsts = self.counts[entries], self.starts[entries]
            starts = _starts(counts)
            entries = np.repeat(firsts - starts[:-1], counts) + _numbers(int(starts[-1]))
        values = None if self.values is None else self.values[entries]
        return Rows(starts, self.columns[entries], values, offset)

    def times(self, factors: Array) -> "Rows":
        """Multiply each row by its factor."""
        each = factors if self.starts is None else np.repeat(factors, self.counts)
        values = each if self.values is None else self.values * each
        return Rows(
            self.starts,
            self.columns,
            values,
            None if self.offset is None else self.offset * factors,
        )

    def summed(self, length: int) -> "Rows":
        """Add up each run of so many rows."""
        starts = _numbers(len(self) + 1, length) if self.starts is None else self.starts[::length]
        offset = None if self.offset is None else self.offset.reshape(-1, length).sum(axis=1)
        return Rows(starts, self.columns, self.values, offset)

    def matrix(self, width: int) -> Sparse:
        """Return the terms, with sorted columns and neither repeats nor zeros."""
        starts = (
            _numbers(len(self) + 1) if self.starts is None else np.ascontiguousarray(self.starts)
        )
        matrix = sp.csr_array((self.coefficients, self.columns, starts), (len(self), width))
        if not (matrix.has_canonical_format and matrix.data.all()):
            matrix = matrix.copy()
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        return matrix


def _numbers(stop: int, step: int = 1) -> Any:
    return np.arange(0, stop, step, dtype=np.int32 if stop < 2**31 else np.int64)


def _starts(counts: Any) -> Any:
    starts = np.zeros(counts.size + 1, np.int32 if counts.sum() < 2**31 else np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


class Coefficients:
    """Writes affine expressions in some plain variables. All is flattened by rows."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        starts = np.cumsum([0, *(variable.size for variable in variables)]).tolist()
        self._starts = {v.id: start for v, start in zip(variables, starts, strict=False)}
        self.width: int = starts[-1]
        self._known: dict[int, tuple[cp.Expression, Rows]] = {}

    def affine(self, rows: Rows) -> Affine:
        """Return rows as a map."""
        return Affine(rows.matrix(self.width), rows.constants + 0.0)

    def of(self, expression: cp.Expression, shape: tuple[int, ...] | None = None) -> Rows:
        """Return an expression's rows, spread over a shape if one is given."""
        if id(expression) in self._known:
            rows = self._known[id(expression)][1]
        else:
            with np.errstate(all="ignore"):
                rows = self._rows(expression)
            if expression.size < 1 << 18:  # A large one is quicker made again than it is kept.
                self._known[id(expression)] = expression, rows
        if shape is None or math.prod(shape) == expression.size:
            return rows
        return rows.take(np.broadcast_to(_numbers(len(rows)).reshape(expression.shape), shape))

    def _rows(self, expression: cp.Expression) -> Rows:
        kind, arguments, shape = kind_of(expression), expression.args, expression.shape
        if isinstance(expression, cp.Variable):
            return Rows(None, _numbers(expression.size) + self._starts[expression.id])
        if not expression.size or expression.is_constant():
            return Rows.constant(expression.value if expression.size else [])
        if kind in PICKING:
            return self._picked(expression)
        if kind == "negative":
            return self.of(arguments[0]).times(np.broadcast_to(-1.0, expression.size))
        if kind in ("multiply", "divide"):
            varying, constant = arguments[::-1] if arguments[0].is_constant() else arguments
            factors = np.broadcast_to(dense(constant.value), shape).ravel()
            return self.of(varying, shape).times(factors if kind == "multiply" else 1 / factors)
        if kind == "add":
            terms = Rows.stack([self.of(argument, shape) for argument in arguments])
            order = _numbers(len(terms)).reshape(len(arguments), -1).T
            return self._tidy(terms.take(order).summed(len(arguments)))
        if kind == "sum":
            return self._sum(arguments[0], internals.reduced_axis(expression), expression.size)
        if kind == "matmul" and all(1 <= argument.ndim <= 2 for argument in arguments):
            return self._product(*arguments)
        return self._by_cvxpy(expression)

    def _picked(self, expression: cp.Expression) -> Rows:
        rows, start, numbers = Rows.stack(list(map(self.of, expression.args))), 0, []
        for argument in expression.args:
            numbers.append(start + _numbers(argument.size).reshape(argument.shape))
            start += argument.size
        picks = np.asarray(internals.numeric(expression, numbers))
        return rows.take(picks if picks.dtype.kind == "i" else picks.astype(np.int64))

    def _sum(self, argument: cp.Expression, axis: Any, size: int) -> Rows:
        rows = self.of(argument)
        summed = [] if size == 1 else sorted(np.atleast_1d(axis) % argument.ndim)
        last = list(range(argument.ndim - len(summed), argument.ndim))
        if summed != last:
            rows = rows.take(np.moveaxis(_numbers(len(rows)).reshape(argument.shape), summed, last))
        return rows.summed(argument.size // size)

    def _product(self, left: cp.Expression, right: cp.Expression) -> Rows:
        constant, varying = (left, right) if left.is_constant() else (right, left)
        data = constant.value
        if constant.ndim == 1:  # A weighted sum along one axis.
            weights = np.ravel(dense(data))
            if varying.ndim == 2 and constant is left:
                order = _numbers(varying.size).reshape(varying.shape).T
                rows = self.of(varying).take(order)
            else:
                rows = self.of(varying)
            return rows.times(np.tile(weights, varying.size // weights.size)).summed(weights.size)
        matrix = sp.csr_array(data if constant is left else data.T)
        if varying.ndim == 2:
            eye = sp.eye_array(varying.shape[1 if constant is left else 0])
            pair: Any = (matrix, eye) if constant is left else (eye, matrix)
            matrix = sp.kron(pair[0], pair[1], format="csr")
        return self._after(matrix, self.of(varying))

    def _after(self, matrix: Sparse, rows: Rows) -> Rows:
        offset = None if rows.offset is None else matrix @ rows.offset
        if rows.starts is None and rows.values is None:
            return Rows(
                matrix.indptr, rows.columns[matrix.indices], matrix.data.astype(float), offset
            )
        product = sp.csr_array(matrix @ rows.matrix(self.width))
        return Rows(product.indptr, product.indices, product.data, offset)

    def _tidy(self, rows: Rows) -> Rows:
        """Merge repeats once they are many, as a recurrence would double them at every step."""
        if rows.columns.size < 256:
            return rows
        matrix = rows.matrix(self.width)
        return Rows(matrix.indptr, matrix.indices, matrix.data, rows.offset)

    def _by_cvxpy(self, expression: cp.Expression) -> Rows:
        arguments = expression.args
        own = [part if part.is_constant() else cp.Variable(part.shape) for part in arguments]
        pairs = [(new, old) for new, old in zip(own, arguments, strict=True) if new is not old]
        matrix, offset = internals.affine_coefficients(
            [internals.with_arguments(expression, own)], [new for new, _ in pairs]
        )
        rows = self._after(matrix, Rows.stack([self.of(old) for _, old in pairs]))
        return Rows(rows.starts, rows.columns, rows.values, rows.constants + offset)
