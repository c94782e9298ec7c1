"""A few thousand choices, laid out to fit in a processor's cache, and their sums at some prices."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.base.products import cross_product
from cvxtao.reference.decomposition.curves import Curve
from cvxtao.reference.decomposition.response import Response, Terms, best_argument, centred, respond


@dataclass(frozen=True, eq=False)
class CurvedTerms:
    """Terms whose weights are ``terms.weight + rows @ λ``.

    Attributes
    ----------
    sources : array of int
        Each one's row among the model's arguments, or -1 where there is no term.
    least : array
        Times the smoothing, it is added to a weight that could else be 0.
    """

    terms: Terms
    rows: Sparse | None
    sources: Indices
    least: Array

    def at(self, prices: Array, smoothing: float) -> Terms:
        """Return the terms at these prices."""
        terms = self.terms
        weight = terms.weight + smoothing * self.least
        if self.rows is not None:
            weight += np.maximum(self.rows @ prices, 0.0).reshape(weight.shape)
        return Terms(terms.curve, weight, terms.slope, terms.offset)


@dataclass(frozen=True)
class Totals:
    """The choices' share of the smoothed dual function, its gradient and minus its Hessian.

    `doubtful` counts the choices that give over a thousandth of their share to a second option.
    """

    value: float
    rows: Array
    hessian: Array
    doubtful: float

    def plus(self, other: "Totals", weight: float) -> "Totals":
        """Add a multiple of other totals."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Totals(*(own + weight * more for own, more in pairs))


@dataclass(frozen=True, eq=False)
class Batch:
    """Arrays have a row for each option, and a column for each choice.

    Attributes
    ----------
    firsts : array of int
        Where each choice's first share lies among all the shares.
    effects : sparse
        For each option of the flattened arrays, what it adds to the shared rows.
    barred : array or None
        Infinity for an option that is not allowed, and else 0.
    scale : array or None
        By how much more than the others each choice is smoothed, if any is.
    options : array of int or None
        Which of its choice's options each is, if some are left out.
    """

    firsts: Indices
    cost: Array
    effects: Sparse
    barred: Array | None
    joint: CurvedTerms | None
    own: CurvedTerms | None
    scale: Array | None = None
    options: Indices | None = None

    @property
    def places(self) -> Indices:
        """Where each option's share lies among all the shares."""
        own = np.arange(len(self.cost))[:, None] if self.options is None else self.options
        return self.firsts + own

    @property
    def is_linear(self) -> bool:
        """Whether it has no curves."""
        return self.joint is None and self.own is None

    def priced(self, prices: Array) -> Array:
        """Return each option's cost at the prices of the shared rows."""
        cost: Array = (self.effects @ prices).reshape(self.cost.shape) + self.cost
        return cost if self.barred is None else cost + self.barred

    def respond(self, prices: Array, smoothing: float) -> Response:
        """Solve each choice."""
        joint, own = (
            part.at(prices, smoothing) if part else None for part in (self.joint, self.own)
        )
        if (scale := self.scale) is None:
            return respond(self.priced(prices), smoothing, joint, own)
        joint, own = (part and replace(part, weight=part.weight / scale) for part in (joint, own))
        found = respond(self.priced(prices) / scale, smoothing, joint, own)
        return replace(found, sensitivity=found.sensitivity / scale)

    def _curves(self, shares: Array) -> list[tuple[CurvedTerms, Curve, Array]]:
        """Return each kind of term, with its arguments at these shares."""
        found = []
        for part in filter(None, (self.joint, self.own)):
            moved = part.terms.slope * shares
            argument = (moved.sum(axis=0) if part is self.joint else moved) + part.terms.offset
            found.append((part, part.terms.curve, argument))
        return found

    def totals(self, prices: Array, smoothing: float, found: Response | None = None) -> Totals:
        """Add up the choices' responses."""
        found = found or self.respond(prices, smoothing)
        shares, rows = found.shares, self.effects.T @ found.shares.ravel()
        value = float(np.einsum("ij,ij", self.cost, shares) + prices @ rows)
        for part, curve, argument in self._curves(shares):
            levels = np.where(part.sources >= 0, curve.value(argument), 0.0)
            value += float((part.at(prices, smoothing).weight * levels).sum())
            rows += 0.0 if part.rows is None else part.rows.T @ levels.ravel()
        is_plain = (shares > 0) if self.own is None else (shares > 0) & (self.own.sources < 0)
        plain = shares[is_plain]
        weighted = plain if self.scale is None else (shares * self.scale)[is_plain]
        value += smoothing * float((weighted * (np.log(plain) - 1)).sum())
        doubtful = int(np.count_nonzero(shares.max(axis=0) < 0.999))
        return Totals(value, rows, self._hessian(prices, smoothing, found), doubtful)

    def _hessian(self, prices: Array, smoothing: float, found: Response) -> Array:
        count, size = self.cost.shape[1], prices.size
        sensitivity = np.where(found.shares > 1e-8, found.sensitivity, 0.0)
        is_moving = np.count_nonzero(sensitivity, axis=0) > 1
        sensitivity *= is_moving
        if not size or not (moving := np.flatnonzero(is_moving)).size:
            return np.zeros((size, size))
        if self.is_linear and 2 * np.count_nonzero(sensitivity) > sensitivity.size:
            entries, effects = np.arange(sensitivity.size), self.effects  # Picking would cost more.
            choices = np.tile(np.arange(count), len(sensitivity))
        else:
            entries = np.flatnonzero(sensitivity > 0)
            choices, effects = entries % count, self.effects[entries]
        for part, curve, argument in self._curves(found.shares):
            if part.rows is not None:
                at = choices if part is self.joint else entries
                slopes = curve.slope(argument.ravel()[at]) * part.terms.slope.ravel()[entries]
                effects = sp.csr_array(effects + sp.diags_array(slopes) @ part.rows[at])
        lengths = np.diff(effects.indptr)
        owners = np.maximum(np.cumsum(is_moving) - 1, 0)[choices]
        cells = np.repeat(owners * size, lengths) + effects.indices

        def weighted(weights: Array) -> Array:
            return np.asarray(np.repeat(weights.ravel()[entries], lengths) * effects.data)

        def gram(data: Array, factors: Array) -> Array:
            """Add these effects by choice, and sum the outer products of the sums."""
            sums = np.bincount(cells, data, moving.size * size).reshape(moving.size, size)
            return cross_product(sums * factors[moving, None], np.asarray(sums, float))

        given = weighted(sensitivity)
        if lengths.max() <= 1:
            hessian = np.diag(np.bincount(effects.indices, given * effects.data, size)) + 0.0
        elif 8 * effects.nnz > entries.size * size:
            table = effects.toarray()
            hessian = cross_product(table * sensitivity.ravel()[entries, None], table)
        else:
            scaled = sp.csr_array((given, effects.indices, effects.indptr), effects.shape)
            hessian = (effects.T @ scaled).toarray()
        hessian -= gram(given, 1 / sensitivity.sum(axis=0))
        if self.joint is not None and found.argument is not None:
            terms = self.joint.at(prices, smoothing)
            slopes, bend = (
                centred(terms.slope, sensitivity),
                terms.weight * terms.curve.curvature(found.argument),
            )
            hessian -= gram(
                weighted(sensitivity * slopes),
                1 / (1 / bend + (sensitivity * slopes**2).sum(axis=0)),
            )
        return np.asarray(hessian)

    def touching(self, prices: Array, smoothing: float) -> list[tuple[CurvedTerms, Array, Array]]:
        """Return each kind of term, with the slopes and intercepts of the best tangents."""
        arguments = []
        if self.own is not None:
            found = self.respond(prices, smoothing)
            own = self._curves(found.shares)[-1][2]
            arguments = [(self.own, own), (self.joint, found.argument)]
        elif self.joint is not None:
            joint = best_argument(self.priced(prices), self.joint.at(prices, 0.0), 0.0)
            arguments = [(self.joint, joint)]
        tangents = []
        for part, argument in arguments:
            if part is not None and argument is not None:
                weight = part.at(prices, 0.0).weight
                slope, intercept = (
                    np.where(weight > 0, weight * number, 0.0)
                    for number in part.terms.curve.tangent(argument)
                )
                tangents.append((part, slope, intercept))
        return tangents

    def tangents(self, prices: Array, smoothing: float) -> list[tuple[Indices, Array, Array]]:
        """Return each curved term's source, and the slope and intercept of its best tangent."""
        return [
            (part.sources[part.sources >= 0], slope[part.sources >= 0], level[part.sources >= 0])
            for part, slope, level in self.touching(prices, smoothing)
        ]

    def least_rows(self, prices: Array, smoothing: float) -> float:
        """Return a lower bound on what the choices add to the priced rows, at any shares."""
        joint, own = (
            replace(part, terms=replace(part.terms, weight=0 * part.terms.weight))
            if part and part.rows is not None
            else None
            for part in (self.joint, self.own)
        )
        level = replace(self, cost=np.zeros(self.cost.shape), joint=joint, own=own)
        cost, total = level.priced(prices), 0.0
        for part, slope, intercept in level.touching(prices, smoothing):
            shifts = slope * part.terms.offset
            cost = cost + slope * part.terms.slope
            total += float((intercept + shifts - 1e-15 * np.abs(shifts)).sum())
        return total + float(cost.min(axis=0).sum())
