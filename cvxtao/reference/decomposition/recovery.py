"""Turns prices into a point: fixes the linear choices that are clear, and frees the near ties.

The curved choices follow the prices. At the optimum no more linear choices need be split than
there are shared rows, and the point that this gives has no more.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.oracles.linear import EXACT, Polyhedron
from cvxtao.reference.decomposition.batch import Batch, Totals
from cvxtao.reference.decomposition.master import FreeOptions, MasterSolution, StalledError
from cvxtao.reference.decomposition.newton import Newton
from cvxtao.reference.decomposition.passes import each
from cvxtao.reference.decomposition.structure import Structure

_MOST_CORRECTIONS, _FEW_TIES = 8, 6


class _Picks:
    """One linear batch's shares: an option for each choice, but for a few that are split."""

    def __init__(self, batch: Batch, prices: Array, effects: Array, *, are_tied: bool) -> None:
        self.batch, self._each, self._are_tied = batch, np.arange(batch.firsts.size), are_tied
        random = np.random.default_rng(int(batch.firsts[0]))
        self._lots, noise = random.random((2, self._each.size))
        self.options = batch.priced(prices).argmin(axis=0)
        self._noise = noise if are_tied else 1e-3 * noise
        self.split, self.shares = np.zeros(0, np.int64), np.zeros(0)
        self._units, self._pattern = 1 / effects, random.uniform(1, 2, effects.size) / effects

    def draw(self, prices: Array, tilt: Array, smoothing: float) -> Array:
        """Draw from the shares at tilted prices, and return the rows' excess over the untilted."""
        shares = self.batch.respond(prices, smoothing).shares
        tilted = self.batch.respond(prices + tilt, smoothing).shares if tilt.any() else shares
        below = tilted.cumsum(axis=0)
        self.options = np.count_nonzero(below <= self._lots * below[-1], axis=0)
        shares[self.options, self._each] -= 1
        return -np.asarray(self.batch.effects.T @ shares.ravel())

    def distances(self, prices: Array, blur: float, is_first: bool) -> tuple[Array, Array]:
        """Return each option's cost over the pick's, and how far prices are from favouring it."""
        batch, shape = self.batch, self.batch.cost.shape
        cost = batch.priced(prices)
        cost -= cost[self.options, self._each]
        lengths, marks = (
            (abs(batch.effects) @ self._units).reshape(shape),
            (batch.effects @ self._pattern).reshape(shape),
        )
        lengths += lengths[self.options, self._each] + 1e-300
        excess = cost
        if self._are_tied:
            # Among few ties the lots alone decide, or swaps would be freed in one direction only.
            excess = cost - 2 * blur * (np.count_nonzero(cost < 2 * blur, axis=0) <= _FEW_TIES)
        distance = (np.maximum(excess, 0.0) + blur * self._noise) / lengths
        distance[marks == marks[self.options, self._each]] = np.inf  # It would change no row.
        distance[cost < (-4 if is_first else -1e-3) * blur] = -1.0
        distance.ravel()[self.split] = -2.0
        return cost, distance

    def entries(self) -> tuple[Indices, Array]:
        """Return the options that have a share, in the flattened arrays, and those shares."""
        count, is_whole = self._each.size, np.ones(self._each.size, bool)
        is_whole[self.split % count] = False
        whole = (self.options * count + self._each)[is_whole]
        return np.r_[whole, self.split], np.r_[np.ones(whole.size), self.shares]

    def free(self, prices: Array, blur: float, is_first: bool, reach: float) -> "_Freed":
        """Free the choices that have another option within reach."""
        (cost, distance), count = self.distances(prices, blur, is_first), self._each.size
        is_free = distance.min(axis=0) <= reach
        is_open = (distance <= 2 * max(reach, 0.0)) & is_free & np.isfinite(cost)
        is_open[self.options[is_free], self._each[is_free]] = True
        entries, effects = np.flatnonzero(is_open), self.batch.effects
        fixed = effects[(self.options * count + self._each)[~is_free]].sum(axis=0)
        return _Freed(entries, cost.ravel()[entries], fixed)

    def take(self, entries: Indices, shares: Array) -> None:
        """Accept the shares of the freed options."""
        count = self._each.size
        order = np.argsort(shares, kind="stable")
        self.options[entries[order] % count] = entries[order] // count
        is_split = (shares > 0) & (shares < 1)
        self.split, self.shares = entries[is_split], shares[is_split]


@dataclass(frozen=True, eq=False)
class _Freed:
    """A batch's freed options, their costs, and what its other choices add to the rows."""

    entries: Indices
    cost: Array
    fixed: Array


class Recovery:
    """Improves one point, from the prices of a converged smoothing."""

    def __init__(
        self,
        structure: Structure,
        newton: Newton,
        prices: Array,
        smoothing: float,
        hessian: Array,
        *,
        are_tied: bool,
    ) -> None:
        self._structure, self._newton, self._smoothing = structure, newton, smoothing
        self.prices, self._is_first = prices, True
        # The rows give a little for a great change of the prices, so there is always an answer.
        self._give = 1e-7 * (hessian + 1e-6 * newton.ridge(smoothing))
        self._curved = [batch for batch in structure.working.batches if not batch.is_linear]
        linear = [batch for batch in structure.batches if batch.is_linear]
        self._picks = each(
            lambda batch: _Picks(batch, prices, newton.effects, are_tied=are_tied), linear
        )
        if are_tied and linear:
            self._draw(hessian)

    def _draw(self, hessian: Array) -> None:
        """Draw the picks from the smoothed shares, which keeps the rows near their limits.

        Independent draws would miss a row by the root of the number of choices, which can be more
        than the freed ones make good. So each round draws half of what is left, at prices tilted
        to cancel the miss so far, and only the miss of the last few batches remains.
        """
        halvings = {
            batch: (len(group) // (len(group) - place)).bit_length()
            for group in self._structure.groups
            for place, batch in enumerate(group)
        }
        # As if one more choice were in doubt in each row, so that a rare row is not tilted far.
        damping = np.diag(self._newton.effects**2 / self._smoothing)
        miss = np.zeros(self.prices.size)
        for number in sorted({halvings[picks.batch] for picks in self._picks}):
            drawn = [picks for picks in self._picks if halvings[picks.batch] == number]
            share = sum(picks.batch.cost.size for picks in drawn) / self._structure.choices.size
            try:
                tilt: Array = np.linalg.solve(share * hessian + damping, miss).astype(float)
            except np.linalg.LinAlgError:
                tilt = np.zeros(miss.size)
            tilt = tilt if np.isfinite(tilt).all() else np.zeros(miss.size)
            draw = partial(_Picks.draw, prices=self.prices, tilt=tilt, smoothing=self._smoothing)
            miss = sum(each(draw, drawn), miss)

    def improve(self, most: int) -> tuple[Array, MasterSolution]:
        """Free about so many choices, and return all shares and the master's solution."""
        shares, start = np.zeros(self._structure.choices.size), self.prices
        shares[self._structure.working.fixed] = 1.0
        freed, free = self._freed(most)
        fixed = sum((part.fixed for part in freed), np.zeros(start.size))
        prices, totals = start, self._curved_totals(start, shares)
        for _ in range(_MOST_CORRECTIONS):
            priced = FreeOptions(
                free.cost + free.effects @ (prices - start), free.effects, free.owners
            )
            found = self._newton.master.solve(
                prices, fixed + totals.rows, totals.hessian + self._give, priced
            )
            if not self._curved:
                break
            prices = prices + found.step
            totals = self._curved_totals(prices, shares)
            error = fixed + totals.rows + free.effects.T @ found.shares - found.rows
            if (np.abs(error) <= 1e-8 * self._newton.sizes).all():
                break
        self.prices, self._is_first = found.prices, False
        self._give *= 1e-2  # At great prices, even what little the rows gave is worth too much.
        priced = FreeOptions(
            free.cost + free.effects @ (self.prices - start), free.effects, free.owners
        )
        chosen = np.split(
            _purified(priced, found.shares, 1e-5 * self._smoothing),
            np.cumsum([part.entries.size for part in freed]),
        )
        for picks, part, own in zip(self._picks, freed, chosen, strict=False):
            picks.take(part.entries, own)
            entries, values = picks.entries()
            options, choices = np.divmod(entries, picks.batch.firsts.size)
            shares[picks.batch.firsts[choices] + options] = values
        return shares, found

    def _freed(self, most: int) -> tuple[list[_Freed], FreeOptions]:
        state, size = (self.prices, 4 * self._smoothing, self._is_first), self.prices.size
        nearest = np.concatenate(
            [np.zeros(0), *each(lambda p: p.distances(*state)[1].min(axis=0), self._picks)]
        )
        nearest = nearest[np.isfinite(nearest)]
        if np.count_nonzero(nearest < 0) > 8 * most:  # The prices have strayed too far.
            raise StalledError
        reach = (
            np.partition(nearest, most)[most] if most < nearest.size else np.finfo(float).max / 4
        )
        freed = each(lambda picks: picks.free(*state, float(reach)), self._picks)
        pairs = list(zip((picks.batch for picks in self._picks), freed, strict=True))
        firsts = [batch.firsts[part.entries % batch.firsts.size] for batch, part in pairs]
        effects = [batch.effects[part.entries] for batch, part in pairs]
        return freed, FreeOptions(
            np.concatenate([np.zeros(0), *(part.cost for part in freed)]),
            sp.vstack([sp.csr_array((0, size)), *effects], format="csr"),
            np.unique(np.concatenate([np.zeros(0, np.int64), *firsts]), return_inverse=True)[1],
        )

    def _curved_totals(self, prices: Array, shares: Array) -> Totals:
        """Add up the curved choices, and write down their shares."""

        def solved(batch: Batch) -> Totals:
            found = batch.respond(prices, self._smoothing)
            shares[batch.places] = found.shares
            return batch.totals(prices, self._smoothing, found)

        total = self._structure.working.totals(prices, self._smoothing)
        for part in each(solved, self._curved):
            total = total.plus(part, 1.0)
        return total


def _purified(free: FreeOptions, shares: Array, tie: float) -> Array:
    """Return shares with the same effects at no more cost, of which as few as can be are split.

    Costs within `tie` count as equal, or the simplex method would labour over the prices' errors.
    """
    if not shares.size:
        return shares
    sums = free.sums
    shares = shares / (sums @ shares)[free.owners]
    # With each choice's largest share left out, the rest are all 0 near the answer.
    order = np.argsort(shares, kind="stable")
    largest = np.zeros(sums.shape[0], np.int64)
    largest[free.owners[order]] = order
    others = np.flatnonzero((largest[free.owners] != np.arange(shares.size)) & (shares > 1e-12))
    bases, pure = largest[free.owners[others]], np.zeros(shares.size)
    if others.size:
        changes = sp.csr_array((free.effects[others] - free.effects[bases]).T)
        units = (
            np.maximum(abs(changes).max(axis=1).toarray(), 1e-300)
            if changes.shape[0]
            else np.ones(0)
        )
        changes, own = sp.diags_array(1 / units) @ changes, sp.csr_array(sums[:, others])
        own, reached = own[np.diff(own.indptr) > 1], changes @ shares[others]
        room = np.ones(own.shape[0])
        region = Polyhedron(
            sp.vstack([changes, own]),
            np.r_[reached, 0 * room],
            np.r_[reached, room],
            np.zeros(others.size),
            np.ones(others.size),
        )
        highs, cost = region.load(**EXACT, presolve="off"), free.cost[others] - free.cost[bases]
        cost[np.abs(cost) <= tie] = 0.0
        highs.changeColsCost(
            others.size, np.arange(others.size), cost / (np.abs(cost).max() or 1.0)
        )
        highs.run()
        found = np.array(highs.getSolution().col_value)
        is_good = (
            np.abs(changes @ found - reached).max(initial=0.0) <= 1e-7
            and (own @ found <= 1 + 1e-8).all()
        )
        pure[others] = np.where(found > 1e-10, found, 0.0) if is_good else shares[others]
    rest = 1 - sums @ pure
    pure[largest] = np.where(rest > 1e-10, rest, 0.0)
    return np.asarray(pure / (sums @ pure)[free.owners])
