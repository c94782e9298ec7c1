"""Finds the prices of the shared rows, by proximal Newton steps on the smoothed dual function."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.magnitudes import term_ranges
from cvxtao.reference.decomposition.batch import Batch, Totals
from cvxtao.reference.decomposition.master import Master
from cvxtao.reference.decomposition.passes import each
from cvxtao.reference.decomposition.structure import Structure

_MOST_STEPS, _MOST_HALVINGS = 40, 12


@dataclass(frozen=True)
class Iterate:
    """Some prices, and a lower bound on the convex side's share of the dual function there."""

    prices: Array
    dual_value: float = -np.inf


class Newton:
    """Steps at a given smoothing, on a given number of each group's batches.

    Attributes
    ----------
    unit : float
        About how much the choices can change the objective.
    sizes : array
        About how large each shared row is.
    """

    def __init__(self, structure: Structure, after_each_pass: Callable[[], None]) -> None:
        self._structure, self._after_each_pass = structure, after_each_pass
        small = structure.small
        unit, sizes, self._squares = np.sum(
            np.array(each(_magnitudes, structure.batches), dtype=object), axis=0
        )
        if small.program.objective.matrix.nnz:
            unit += small.program.objective.sizes(term_ranges(small.program, small.typical))[0]
        self.unit = float(unit) or 1.0
        #: About how much one option adds to each row, where it adds anything.
        self.effects: Array = np.where(sizes > 0, self._squares / sizes, 1.0)
        limits = np.abs(small.program.rows.offset[: small.count])
        sizes = np.where((1e-4 * sizes < limits) & (limits < sizes), limits, sizes)
        self.sizes: Array = np.where(sizes > 0, sizes, np.where(limits > 0, limits, 1.0))
        links = slice(structure.shared.size - structure.form.priced)
        self.master = Master(small, links, self.sizes, self.unit)
        self._damping = 1e-3

    def totals(self, prices: Array, smoothing: float, sample: int) -> Totals:
        """Add up a sample, scaled to all the choices."""
        groups, working = self._structure.groups, self._structure.working
        if sample >= max(map(len, groups)):
            weighted = [(batch, 1.0) for batch in working.batches]
            total = working.totals(prices, smoothing)
        else:
            weighted = [
                (batch, sum(b.firsts.size for b in own) / sum(b.firsts.size for b in own[:sample]))
                for own in groups
                for batch in own[:sample]
            ]
            total = Totals(0.0, np.zeros(prices.size), np.zeros((prices.size,) * 2), 0.0)
        found = each(lambda pair: pair[0].totals(prices, smoothing), weighted)
        for part, (_, weight) in zip(found, weighted, strict=True):
            total = total.plus(part, weight)
        self._after_each_pass()
        return total

    def ridge(self, smoothing: float) -> Array:
        """Return the Hessian's diagonal if every choice were in doubt, as a matrix."""
        return np.diag(
            np.where(self._squares > 0, self._squares / smoothing, self.sizes**2 / self.unit)
        )

    def ascend(
        self, start: Iterate, smoothing: float, sample: int
    ) -> tuple[Iterate, Totals, int | None]:
        """Return the best prices, the last totals, and the steps taken if they converged."""
        point, totals = start, self.totals(start.prices, smoothing, sample)
        weight = 1 / self._structure.share(sample)
        for steps in range(_MOST_STEPS):
            hessian = totals.hessian + self._damping * self.ridge(smoothing)
            found = self.master.solve(point.prices, totals.rows, hessian)
            move, rise = found.prices - point.prices, found.dual_value - point.dual_value
            gain = float(totals.rows @ move) + rise
            enough = max(smoothing * max(weight, 0.003 * totals.doubtful), 1e-10 * self.unit)
            is_damped = move @ (hessian - totals.hessian) @ move > max(gain / 4, 1e-3 * enough)
            if gain <= enough and not (is_damped and self._damping > 1e-9):
                return Iterate(found.prices, found.dual_value), totals, steps
            length = 1.0
            for _ in range(_MOST_HALVINGS):
                trial = self.totals(point.prices + length * move, smoothing, sample)
                # The convex side's share is concave, so it is at least its chord.
                if (
                    not math.isfinite(gain)
                    or trial.value - totals.value + length * rise
                    >= 0.1 * length * gain - 1e-12 * self.unit
                ):
                    break
                length /= 3
            else:
                break
            self._damping = min(
                max(self._damping * (0.05 if length == 1 else 1 / length), 1e-12), 1.0
            )
            value = found.dual_value if length == 1 else point.dual_value + length * rise
            point, totals = Iterate(point.prices + length * move, value), trial
            if np.abs(point.prices) @ self.sizes > 1e9 * self.unit:
                break
        self._damping = 1e-3
        return point, totals, None


def _without_forbidding(batch: Batch) -> Array:
    """Return the costs, with each that is only there to forbid an option as its choice's least."""
    cost = batch.cost if batch.barred is None else batch.cost + batch.barred
    least = cost.min(axis=0)
    gaps = cost[:, :500] - least[:500]
    gaps = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    if not (gaps := gaps[gaps < np.inf]).size:
        return batch.cost
    usual = max(np.sort(gaps)[gaps.size // 4], np.abs(least[:500]).mean())
    return np.where(batch.cost > least + 1e5 * usual, least, batch.cost)


def _magnitudes(batch: Batch) -> tuple[float, Array, Array]:
    """Return how much the options differ in cost, and each row's sum of effects and squares."""
    cost, options = _without_forbidding(batch), len(batch.cost)
    spread = np.abs(cost - cost.mean(axis=0) if options < 3 else cost - cost[options // 2])
    # A few giants must not set the smoothing of all the others.
    spread = (
        np.minimum(spread, 1e3 * np.median(spread[spread > 0][:2000])) if spread.any() else spread
    )
    unit, effects = float(spread.sum()) / options, abs(batch.effects)
    weights = np.full(cost.shape, 1 / options)
    sizes = effects.T @ weights.ravel()
    squares = (
        effects.power(2).T @ (weights if batch.scale is None else weights / batch.scale).ravel()
    )
    for part in filter(None, (batch.joint, batch.own)):
        terms = part.terms
        middle = terms.slope.mean(axis=0) if part is batch.joint else terms.slope / options
        change = np.abs(
            terms.curve.value(terms.offset + middle) - terms.curve.value(terms.offset + middle / 2)
        )
        unit += float((terms.weight * change).sum())
        if part.rows is not None:
            sizes, squares = (
                sizes + abs(part.rows).T @ change.ravel(),
                squares + part.rows.power(2).T @ change.ravel() ** 2,
            )
    return unit, sizes, squares
