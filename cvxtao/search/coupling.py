"""The rows that couple units within a slot, and what they cost under an augmented Lagrangian."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.convex.affine import Affine, picking
from cvxtao.dynamics.units import Units
from cvxtao.model.model import Model
from cvxtao.oracles.linear import Polyhedron
from cvxtao.rules.rules import Rules
from cvxtao.sets.base import is_varying, region_of
from cvxtao.sets.listing import UNLISTED


class Multipliers(NamedTuple):
    """What each row's multiplier m may be. To use it costs ``give * m**2 / 2`` of the bound.

    A rule that is an inequality has ``0 <= m``. A cost ``c * pos(row)`` has ``0 <= m <= c``, and a
    cost ``c * square(row)`` has ``give = 1 / (2 c)``.
    """

    floor: Array
    cap: Array
    give: Array

    def next(self, centre: Array, step: Array, rows: Array) -> Array:
        """Return the multipliers of the method of multipliers, which are the slope of `merit`."""
        return np.asarray(
            ((centre + step * rows) / (1 + step * self.give)).clip(self.floor, self.cap)
        )

    def merit(self, centre: Array, step: Array, rows: Array) -> Array:
        """Return each row's term of the augmented Lagrangian."""
        found = self.next(centre, step, rows)
        return np.asarray(
            found * (rows - self.give * found / 2) - (found - centre) ** 2 / (2 * step)
        )


@dataclass(frozen=True, eq=False)
class Coupling:
    """The rules' and the sets' own rows, and then the *soft* ones: convex terms of several units.

    Attributes
    ----------
    rows : Affine
        A map of all the columns, slot after slot.
    slots : array of int
        The slot of each row.
    terms, base, signs, is_square
        For each soft row: the place of its term, which is ``base + sign * pos(row)``, or else
        ``square(row)``.
    """

    rows: Affine
    slots: Indices
    equal: Mask
    terms: Indices
    base: Affine
    signs: Array
    is_square: Mask

    def __len__(self) -> int:
        return len(self.rows)

    def priced(self, costs: Array) -> tuple[Array, float, Multipliers]:
        """Move the cost of the soft terms to their rows. Return the rest, with its constant."""
        flat, is_soft = costs.flatten(), np.arange(len(self)) >= self.equal.size
        own, weights = flat[self.terms], np.maximum(flat[self.terms] * self.signs, 0.0)
        own, flat[self.terms] = weights * self.signs, own - weights * self.signs
        flat += self.base.matrix.T @ own
        is_curved = self.is_square & (weights > 0)
        floor, cap, give = np.zeros(len(self)), np.full(len(self), np.inf), np.zeros(len(self))
        floor[np.r_[self.equal, is_curved]] = -np.inf
        cap[is_soft] = np.where(is_curved, np.inf, weights)
        give[is_soft] = np.divide(0.5, weights, np.zeros(weights.size), where=is_curved)
        return (
            flat.reshape(costs.shape),
            float(own @ self.base.offset),
            Multipliers(floor, cap, give),
        )


def coupling_of(rules: Rules, units: Units) -> Coupling:
    """Return the rows that no unit keeps by itself. Those with ordinary variables are left out."""
    timeline, width = rules.timeline, rules.timeline.model.columns
    parts = [_of_the_rules(rules, units), *_of_the_sets(rules)]
    hard, equal = Affine.stack([part[0] for part in parts]), np.concatenate([p[1] for p in parts])
    used = np.flatnonzero(np.diff(hard.matrix.indptr))
    soft = _soft(rules, units)
    none = Affine.zero(0, timeline.count * width)
    rows = Affine.stack([hard[used], *(each[0] for each in soft)])
    terms, signs, is_square = (
        np.concatenate([np.zeros(0, kind), *(each[at] for each in soft)])
        for at, kind in ((2, np.int64), (3, float), (4, bool))
    )
    firsts = hard.matrix.indices[hard.matrix.indptr[used]]
    base = Affine.stack([none, *(each[1] for each in soft)])
    return Coupling(rows, np.r_[firsts, terms] // width, equal[used], terms, base, signs, is_square)


def _of_the_rules(rules: Rules, units: Units) -> tuple[Affine, Mask]:
    timeline, own = rules.timeline, rules.in_a_slot
    count, width = timeline.count, timeline.model.columns
    if own is None or units.keeps.all():
        return Affine.zero(0, count * width), np.zeros(0, bool)
    every = own.rows(own.of(timeline))
    chosen = own.plain[~units.keeps]
    rows = every[np.arange(len(every)).reshape(count, -1)[:, chosen].ravel()]
    is_kept = np.tile(np.arange(own.map.width) < width, count)
    is_affine = ~rows.touches(~is_kept)
    found = Affine(sp.csr_array(rows.matrix[:, is_kept]), rows.offset)
    return found[is_affine], np.tile(own.equal[chosen], count)[is_affine]


def _of_the_sets(rules: Rules) -> list[tuple[Affine, Mask]]:
    timeline, model, found = rules.timeline, rules.timeline.model, []
    split = model.derived.split if model.derived else [False] * len(model.sets)
    for number, span in enumerate(model.decisions.spans):
        if split[number] and (region := region_of(timeline.sets[number])) is not None:
            places = (np.c_[: timeline.count] * model.columns + np.r_[span]).ravel()
            rows, equal = _limits_of(region)
            found.append((rows.after(picking(places, timeline.count * model.columns)), equal))
    return found


def set_limits(model: Model) -> Affine | None:
    """Return the rows of the sets that are taken entry by entry, if they are fixed inequalities."""
    assert model.derived is not None
    found = [Affine.zero(0, model.width)]
    for members, span, is_split in zip(
        model.sets, model.decisions.spans, model.derived.split, strict=True
    ):
        if is_split and (is_varying(members) or (region := region_of(members)) is None):
            return None
        if is_split and region is not None:
            rows, equal = _limits_of(region)
            rows = Affine.stack([rows, rows[equal].times(-1.0)])
            found.append(rows.after(picking(np.r_[span], model.width)))
    return Affine.stack(found)


def _limits_of(region: Polyhedron) -> tuple[Affine, Mask]:
    """Return the rows of a region that some 0/1 point breaks, and which of them are equalities."""
    matrix, equal = region.matrix, region.row_lower == region.row_upper
    has_floor = ~equal & (region.row_lower > matrix.minimum(0).sum(axis=1))
    has_cap = equal | (region.row_upper < matrix.maximum(0).sum(axis=1))
    caps, floors = Affine.of(matrix, -region.row_upper), Affine.of(-matrix, region.row_lower)
    return Affine.stack([caps[has_cap], floors[has_floor]]), np.r_[equal[has_cap], equal[has_floor]]


def _soft(rules: Rules, units: Units) -> list[tuple[Affine, Affine, Indices, Array, Mask]]:
    if (derived := rules.timeline.model.derived) is None:
        return []
    simulation, found, outputs = rules.timeline.simulation, [], None
    is_read = derived.inputs_of.sum(axis=0) > 0
    is_free = (units.owners == UNLISTED) & ~(derived.is_known | is_read)[: derived.width]
    for term, columns, pieces in zip(derived.terms, derived.columns, derived.pieces, strict=True):
        is_square = term.kind == "power" and term.parameter == 2
        is_pair = term.kind == "rank" and term.pieces.shape[1] == 2
        if not (term.sign and (is_square or is_pair) and is_free[columns].any()):
            continue
        holds, unknown = np.tile(is_free[columns], (simulation.count, 1)), simulation.tape.unknown
        holds[: len(unknown)] &= ~unknown[: simulation.count, columns]
        slots, entries = np.nonzero(holds)
        outputs = outputs or simulation.linear_outputs()
        firsts = slots * derived.outputs + pieces.start + entries * term.pieces.shape[1]
        rows, base = outputs[firsts], Affine.zero(slots.size, outputs.matrix.shape[1])
        if is_pair:
            base = outputs[firsts + 1]
            rows = (rows + base.times(-1.0)).times(float(term.sign))
        places, signs = (
            slots * derived.width + columns.start + entries,
            np.full(slots.size, term.sign),
        )
        found.append((rows, base, places, 1.0 * signs, np.full(slots.size, is_square)))
    return found
