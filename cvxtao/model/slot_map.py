"""What one slot's action and data add to the averages, as a sum of products."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, compact
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer, Values, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.products import cross_product, in_pieces
from cvxtao.base.signal import Average, Quantity, averaged
from cvxtao.convex.batched import SlotData, batched
from cvxtao.convex.coefficients import Coefficients, Rows
from cvxtao.convex.reader import running_sum
from cvxtao.errors import ModelError
from cvxtao.model.decision import tracer_of

# On so few slots, the call of a sparse product costs more than a dense one.
_FEW_SLOTS = 256
# Up to so many pairs of a feature and a column for each term, all pairs are quicker than the terms.
_DENSE = 64


class SlotMap:
    """Maps a slot's flat action x to its *extended action*: x, and then each averaged expression.

    A *feature* is a number that depends on the slot's data alone, and feature 0 is 1. Term k adds
    ``scales[k] * features[factors[k]].prod() * (x, 1)[columns[k]]`` to the entry ``rows[k]``.
    """

    def __init__(
        self,
        decisions: Sequence[cp.Variable],
        averages: Sequence[Average | Quantity],
        values: Values,
        repeated: int | None = None,
    ) -> None:
        """Only the first ``repeated`` decisions lead the extended action, if that is given."""
        self.width = sum(decision.size for decision in decisions)
        self.size = sum(part.size for part in (*decisions[:repeated], *averages))
        self._holders = {decision.id: cp.Variable(decision.shape) for decision in decisions}
        self._features: dict[int, tuple[cp.Expression, Indices]] = {}
        self._products: list[tuple[cp.Variable, Indices, cp.Expression]] = []
        self._done: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self.feature_count, freezer = 1, Freezer(values)
        frozen = [freezer.frozen(averaged(average), average.name()) for average in averages]
        tracer = tracer_of(decisions)
        frozen = [tracer.matched(expression)[0] for expression in frozen]
        outputs = [*list(self._holders.values())[:repeated], *map(self._affine, frozen)]
        self.expressions = [expression for expression, _ in self._features.values()]
        self._batched = list(map(batched, self.expressions))
        self._expand(outputs)
        if not np.isfinite(self.scales).all():
            raise ModelError(
                "An average has NaN or infinite data. Check its constants and parameters."
            )

    def features(self, data: SlotData, count: int) -> Array:
        """Return the features of some slots, one slot a row."""
        features, start = np.empty((count, self.feature_count)), 1
        features[:, 0] = 1.0
        with np.errstate(all="ignore"):
            for evaluate in self._batched:
                values = evaluate(data).reshape(count, -1)
                features[:, start : (start := start + values.shape[1])] = values
        return features

    def expression_of(self, feature: int) -> cp.Expression:
        """Return the expression that a feature is an entry of."""
        ends = np.cumsum([expression.size for expression in self.expressions])
        return self.expressions[int(np.searchsorted(ends, feature))]

    def coefficients(self, features: Array, terms: Any = slice(None)) -> Array:
        """Return some terms' coefficients, one slot a row."""
        values: Array = self.scales[terms] * features[:, self.factors[terms, 0]]
        for column in self.factors[terms, 1:].T:
            values *= features[:, column]
        return values

    def extended(self, features: Array, actions: Array) -> Array:
        """Return the extended actions of some slots."""
        values = (
            self.coefficients(features) * np.c_[actions, np.ones(len(actions))][:, self.columns]
        )
        return self.added(values)

    def added(self, terms: Array) -> Array:
        """Add up each slot's terms by their entry of the extended action."""
        return np.asarray(terms @ self._sums[0])

    def pulled(self, features: Array, prices: Array) -> Array:
        """Return each slot's cost of (x, 1), given the cost of an extended action."""
        if len(features) > _FEW_SLOTS and self._is_dense:
            weights = np.zeros((self.feature_count, self.width + 1))
            np.add.at(weights, (self.factors[:, 0], self.columns), self.scales * prices[self.rows])
            return in_pieces(features, weights)
        sums = self._compact_sums if len(features) <= _FEW_SLOTS else self._sums[1]
        return np.asarray(self.coefficients(features) * prices[self.rows] @ sums)

    def total(self, features: Array, actions: Array, ones: float = 1.0) -> Array:
        """Return the sum of some slots' extended actions. A constant term counts ``ones`` times."""
        if self._is_dense:
            pairs = np.c_[cross_product(features, actions), ones * features.sum(axis=0)]
            terms = self.scales * pairs[self.factors[:, 0], self.columns]
        else:
            columns = np.c_[actions, np.full(len(actions), ones)][:, self.columns]
            terms = np.einsum("ij,ij->j", self.coefficients(features), columns)
        return np.bincount(self.rows, terms, self.size).astype(float)

    @property
    def _is_dense(self) -> bool:
        pairs = self.feature_count * (self.width + 1)
        return self.factors.shape[1] == 1 and pairs <= _DENSE * self.rows.size

    @cached_property
    def unsigned(self) -> "SlotMap":
        """The map that adds up the sizes of the terms, given the sizes of the features."""
        other = copy.copy(self)
        other.scales = np.abs(self.scales)
        return other

    @cached_property
    def _compact_sums(self) -> Any:
        return compact(self._sums[1])

    @cached_property
    def _sums(self) -> list[Any]:
        """What adds up the terms by their row, and by their column."""
        count = self.rows.size
        return [
            sp.csr_array((np.ones(count), places, np.arange(count + 1)), (count, size))
            for places, size in ((self.rows, self.size), (self.columns, self.width + 1))
        ]

    def _feature(self, expression: cp.Expression) -> Indices:
        if id(expression) not in self._features:
            numbers = self.feature_count + np.arange(expression.size).reshape(expression.shape)
            self._features[id(expression)] = expression, numbers
            self.feature_count += expression.size
        return self._features[id(expression)][1]

    def _product(self, features: Indices, other: cp.Expression) -> cp.Variable:
        """Return a new variable that stands for features times an affine expression."""
        holder = cp.Variable(np.broadcast_shapes(np.shape(features), other.shape))
        self._products.append((holder, np.broadcast_to(features, holder.shape).ravel(), other))
        return holder

    def _affine(self, expression: cp.Expression) -> cp.Expression:
        if id(expression) not in self._done:
            self._done[id(expression)] = expression, self._rewritten(expression)
        return self._done[id(expression)][1]

    def _rewritten(self, expression: cp.Expression) -> cp.Expression:
        """Put plain variables in the place of decisions, and of products with signals."""
        kind, arguments = kind_of(expression), expression.args
        if isinstance(expression, cp.Variable):
            return self._holders[expression.id]
        if not expression.variables():
            if signals_in(expression):
                return self._product(self._feature(expression), cp.Constant(1.0))
            return cp.Constant(expression.value)
        data = [part for part in arguments if not part.variables() and signals_in(part)]
        if data and kind in ("multiply", "divide", "matmul"):
            other = self._affine(arguments[0] if data[0] is arguments[1] else arguments[1])
            features = self._feature(1 / data[0] if kind == "divide" else data[0])
            if kind != "matmul":
                return self._product(features, other)
            if max(data[0].ndim, other.ndim) <= 2:
                return self._matrix_product(features, other, expression, data[0] is arguments[0])
        inner = list(map(self._affine, arguments))
        if kind == "cumsum":
            return running_sum(inner[0], internals.reduced_axis(expression))
        if internals.is_linear_operator(expression):
            try:
                if (rewritten := internals.with_arguments(expression, inner)).is_affine():
                    return rewritten
            except ValueError:
                pass
        raise ModelError(
            f"`{quoted(expression)}` cannot be averaged. Write it with sums and with products "
            "such as `*`, `@` and cp.multiply."
        )

    def _matrix_product(
        self, features: Indices, other: cp.Expression, whole: cp.Expression, leads: bool
    ) -> cp.Expression:
        left, right = (features.shape, other.shape) if leads else (other.shape, features.shape)
        shapes = (*(1, *left)[-2:], 1), (1, *(*right, 1)[:2])
        own, others = shapes if leads else shapes[::-1]
        terms = self._product(features.reshape(own), cp.reshape(other, others, order="C"))
        return cp.reshape(cp.sum(terms, axis=1), whole.shape, order="C")

    def _expand(self, outputs: list[cp.Expression]) -> None:
        """Replace each product by its terms, from the outermost to the innermost."""
        coefficients = Coefficients([*self._holders.values(), *(p[0] for p in self._products)])

        def terms_of(rows: list[Rows]) -> Any:
            found = coefficients.affine(Rows.stack(rows))
            return sp.hstack([found.matrix, sp.csr_array(found.offset[:, None])], format="csr")

        inner = terms_of(
            [coefficients.of(other, holder.shape) for holder, _, other in self._products]
        )
        features = np.concatenate([np.zeros(0, np.int64), *(p[1] for p in self._products)])
        top = sp.coo_array(terms_of(list(map(coefficients.of, outputs))))
        rows, columns, scales, factors = top.row, top.col, top.data, list[Any]()
        while (is_product := (self.width <= columns) & (columns < coefficients.width)).any():
            products = columns[is_product] - self.width
            found, plain = sp.coo_array(inner[products]), np.flatnonzero(~is_product)
            sources = np.r_[plain, np.flatnonzero(is_product)[found.row]]
            factors = [
                *(f[sources] for f in factors),
                np.r_[0 * plain, features[products][found.row]],
            ]
            rows, columns = rows[sources], np.r_[columns[plain], found.col]
            scales = scales[sources] * np.r_[np.ones(plain.size), found.data]
        order = np.argsort(rows, kind="stable")
        self.rows, self.scales = rows[order].astype(np.int64), scales[order]
        self.columns = np.minimum(columns[order], self.width).astype(np.int64)
        self.factors = np.column_stack(factors or [0 * rows])[order].astype(np.int64)
