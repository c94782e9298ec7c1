"""Sets aside the options that cannot matter near some prices, so that later passes are short.

Nothing here is trusted. The certificate takes its tangents from the full batches.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.threads import in_parallel
from cvxtao.reference.decomposition.batch import Batch, CurvedTerms, Totals
from cvxtao.reference.decomposition.response import NEGLIGIBLE, Terms, best_argument

# What is left of so many batches is gathered, so that Python's own share of a pass stays small.
_MERGED = 5


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Batches of the choices that can still move, and the sums of the others.

    Attributes
    ----------
    fixed : array of int
        Where the shares lie that stay at 1.
    cost, rows
        What those add to the objective, and to the shared rows.
    """

    batches: list[Batch]
    fixed: Indices
    cost: float
    rows: Array

    @staticmethod
    def whole(batches: list[Batch], rows: int) -> "WorkingSet":
        """Return the one in which nothing is fixed."""
        return WorkingSet(batches, np.zeros(0, np.int64), 0.0, np.zeros(rows))

    def totals(self, prices: Array, smoothing: float) -> Totals:
        """Return the share of the fixed choices."""
        value = self.cost + float(prices @ self.rows) - smoothing * self.fixed.size
        return Totals(value, self.rows, np.zeros((prices.size,) * 2), 0.0)


def can_screen(batch: Batch) -> bool:
    """Say whether its only curve is a joint one in the objective."""
    joint = batch.joint
    return (
        joint is not None
        and joint.rows is None
        and batch.own is None
        and batch.scale is None
        and not joint.least.any()
    )


def screened(
    groups: list[list[Batch]], prices: Array, radius: Array, smoothing: float
) -> WorkingSet:
    """Keep each option that might get a share while the prices stay within a radius."""
    runs = [group[at : at + _MERGED] for group in groups for at in range(0, len(group), _MERGED)]
    found = in_parallel(lambda run: _screened(run, prices, radius, smoothing), runs)
    return WorkingSet(
        [batch for part in found for batch in part.batches],
        np.concatenate([part.fixed for part in found]),
        sum(part.cost for part in found),
        np.sum([part.rows for part in found], axis=0),
    )


def _screened(run: list[Batch], prices: Array, radius: Array, smoothing: float) -> WorkingSet:
    """Choices with two options left make one batch, and those with more make another."""
    pairs, wider, fixed, total, rows = [], [], [], 0.0, np.zeros(prices.size)
    for batch in run:
        assert batch.joint is not None
        terms, cost, (options, count) = batch.joint.terms, batch.priced(prices), batch.cost.shape
        with np.errstate(all="ignore"):
            cost += terms.weight * terms.curve.slope(best_argument(cost, terms, 0.0)) * terms.slope
        moves = (abs(batch.effects) @ radius).reshape(cost.shape)
        is_kept = cost - moves <= (cost + moves).min(axis=0) + NEGLIGIBLE * smoothing
        kept = is_kept.sum(axis=0, dtype=np.int32)
        choices = np.flatnonzero(kept == 2)
        own = np.flatnonzero(is_kept.T[choices]) % options
        pairs.append((batch, np.array([own[::2], own[1::2]]) * count + choices))
        wider.append(
            (batch, np.arange(options)[:, None] * count + np.flatnonzero((kept > 2) | (kept < 1)))
        )
        is_kept &= kept == 1
        own, choices = np.divmod(entries := np.flatnonzero(is_kept), count)
        levels = terms.curve.value(terms.slope.ravel()[entries] + terms.offset[choices])
        total += float(batch.cost.ravel()[entries].sum() + (terms.weight[choices] * levels).sum())
        rows += batch.effects.T @ is_kept.ravel()
        fixed.append(batch.firsts[choices] + own)
    batches = [_gathered(picks) for picks in (pairs, wider) if any(at.size for _, at in picks)]
    return WorkingSet(batches, np.concatenate(fixed), total, rows)


def _gathered(picks: list[tuple[Batch, Indices]]) -> Batch:
    """Make one batch of tables of entries, each in the flattened arrays of another batch."""
    joints = [batch.joint for batch, _ in picks if batch.joint is not None]
    options, choices = zip(*(np.divmod(at, batch.firsts.size) for batch, at in picks), strict=True)

    def by_option(tables: Iterable[Any]) -> Any:
        return np.hstack([own.ravel()[at] for own, (_, at) in zip(tables, picks, strict=True)])

    def by_choice(vectors: Iterable[Any]) -> Any:
        return np.concatenate([own[at[0]] for own, at in zip(vectors, choices, strict=True)])

    terms = Terms(
        joints[0].terms.curve,
        by_choice(joint.terms.weight for joint in joints),
        by_option(joint.terms.slope for joint in joints),
        by_choice(joint.terms.offset for joint in joints),
    )
    rows = [batch.effects[at[row]] for row in range(len(options[0])) for batch, at in picks]
    return Batch(
        by_choice(batch.firsts for batch, _ in picks),
        by_option(batch.cost for batch, _ in picks),
        sp.vstack(rows, format="csr"),
        None if picks[0][0].barred is None else by_option(batch.barred for batch, _ in picks),
        CurvedTerms(terms, None, by_choice(joint.sources for joint in joints), 0 * terms.weight),
        None,
        options=np.hstack(options),
    )
