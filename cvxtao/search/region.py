"""Sums of members as one polyhedron, which rows can restrict. A controller asks it once a slot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, Sparse, join
from cvxtao.convex.affine import Affine, placed
from cvxtao.convex.reader import read
from cvxtao.model.keyed import Layout
from cvxtao.oracles.linear import LinearOracle, Polyhedron
from cvxtao.search.counts import slot_counts_of
from cvxtao.sets.base import DecisionSet, flat_bounds


class Rows(NamedTuple):
    """They are at most 0, or exactly 0 where `equal`. Breaking one by 1 does its `harm`."""

    rows: Affine
    equal: Mask
    harm: Array


class Term(NamedTuple):
    """The sum of so many members. A set without constraints offers just its ``known`` ones."""

    members: DecisionSet
    slots: int
    known: Array


class Region:
    """Its points are the terms side by side. Every column and row is brought to a size of 1."""

    def __init__(self, terms: Sequence[Term]) -> None:
        ends = [np.multiply(term.slots, flat_bounds(term.members)) for term in terms]
        totals = [cp.Variable(end.shape[1]) for end in ends]
        self._parts = [
            slot_counts_of(term.members, total, term.slots, term.known, write_out=term.slots == 1)
            for term, total in zip(terms, totals, strict=True)
        ]
        reading = read([("a set", c) for p in self._parts for c in p.formulation.rules], totals)
        program, self._layout = (
            reading.program.bounded(*np.hstack(ends)),
            Layout.of(reading.variables),
        )
        assert not program.atoms
        sizes = np.nan_to_num(np.abs([program.lower, program.upper]), posinf=0.0).max(axis=0)
        self._units = np.where((sizes > 0) & ~reading.is_integer, sizes, 1.0)
        self._size = sum(total.size for total in totals)
        box = program.lower / self._units, program.upper / self._units
        none = Polyhedron(
            sp.csr_array((0, sizes.size)), np.zeros(0), np.zeros(0), *box, reading.is_integer
        )
        rows = Affine(program.rows.matrix @ sp.diags_array(self._units), program.rows.offset)
        self._region = _within(none, rows, program.equal)

    def least(
        self, cost: Array, tiers: Sequence[Rows], atoms: Affine | None = None
    ) -> Array | None:
        """Return the cheapest point of those that break each tier least, the first tier first.

        Rows and cost may have more columns, for free variables that the rows ``atoms`` hold.
        """
        width = max(cost.size, 0 if atoms is None else atoms.matrix.shape[1])
        units = np.r_[
            self._units[: self._size], _sizes_of_atoms(atoms, self._units[: self._size], width)
        ]
        region = _with_columns(self._region, width - self._size, -np.inf)
        columns = np.r_[: self._size, self._units.size : region.lower.size]
        inputs = Affine.of(
            sp.csr_array((units, (np.arange(width), columns)), (width, region.lower.size))
        )

        def widened(rows: Affine) -> Affine:
            return Affine(placed(rows.matrix, 0, width).matrix, rows.offset).after(inputs)

        if atoms is not None:
            region = _within(region, widened(atoms), np.zeros(len(atoms), bool))
        tiers = [tier._replace(rows=widened(tier.rows)) for tier in tiers]
        kept, cost = region, inputs.matrix.T @ np.pad(cost, (0, width - cost.size))
        for tier in tiers:
            kept = _within(kept, tier.rows, tier.equal)
        if isinstance(point := LinearOracle(kept).solve(cost), str):
            for tier in tiers:
                region = _least_broken(region, tier)
            point = LinearOracle(region).solve(np.pad(cost, (0, region.lower.size - cost.size)))
        return None if isinstance(point, str) else point[: self._units.size] * self._units

    def members(self, point: Array, term: int, slots: int = 1) -> Array:
        """Return the members that a term is the sum of at a point, one a row."""
        for variable, value in self._layout.keyed(point).items():
            internals.assign(variable, np.array(value))
        return self._parts[term].formulation.split(slots)


def _sizes_of_atoms(atoms: Affine | None, units: Array, width: int) -> Array:
    """An atom's variable is about as large as its pieces, which may hold earlier atoms."""
    sizes = np.r_[units, np.zeros(width - units.size)]
    if atoms is not None:
        holds = sp.csr_array(atoms.matrix[:, units.size :] != 0, dtype=float)
        while (found := holds.T @ atoms.magnitude(sizes) * (sizes[units.size :] == 0)).any():
            sizes[units.size :] += found
    return np.where(sizes > 0, sizes, 1.0)[units.size :]


def _sizes(rows: Affine) -> Array:
    largest = rows.largest()
    return np.where(largest > 0, largest, np.where(rows.offset != 0, np.abs(rows.offset), 1.0))


def _widened(matrix: Sparse, region: Polyhedron) -> Sparse:
    return placed(matrix, 0, region.lower.size).matrix


def _within(region: Polyhedron, rows: Affine, equal: Mask) -> Polyhedron:
    rows = rows.times(1 / _sizes(rows))
    return replace(
        region,
        matrix=sp.vstack([region.matrix, _widened(rows.matrix, region)], format="csr"),
        row_lower=np.r_[region.row_lower, np.where(equal, -rows.offset, -np.inf)],
        row_upper=np.r_[region.row_upper, -rows.offset],
    )


def _with_columns(region: Polyhedron, count: int, lower: float) -> Polyhedron:
    assert region.is_integer is not None
    wider = replace(
        region,
        lower=np.r_[region.lower, np.full(count, lower)],
        upper=np.r_[region.upper, np.full(count, np.inf)],
        is_integer=np.pad(region.is_integer, (0, count)),
    )
    return replace(wider, matrix=_widened(region.matrix, wider))


def _least_broken(region: Polyhedron, tier: Rows) -> Polyhedron:
    """Give each side of the rows a slack, and hold the slacks' harm at its least."""
    sides = Affine.stack([tier.rows, tier.rows[np.flatnonzero(tier.equal)].times(-1.0)])
    if not len(sides):
        return region
    sizes, first = _sizes(sides), region.lower.size
    matrix = sp.hstack([_widened(sides.matrix, region), -sp.diags_array(sizes)], format="csr")
    region = _with_columns(region, len(sides), 0.0)
    region = _within(region, Affine(matrix, sides.offset), np.zeros(len(sides), bool))
    harm = np.r_[np.zeros(first), join([tier.harm, tier.harm[tier.equal]]) * sizes]
    if isinstance(point := LinearOracle(region).solve(harm := harm / harm.max()), str):
        return region
    least = Affine.of(harm[None, :], -(harm @ point) * (1 + 1e-9))
    return _within(region, least, np.zeros(1, bool))
