"""Rules that are constraints on one slot, as linear rows whose coefficients follow the data."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, compact, dense, join, spans
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.model.decision import axes_of_expression, tracer_of
from cvxtao.model.model import Model
from cvxtao.model.rules import name_of, ordinary_in
from cvxtao.model.slot_map import SlotMap
from cvxtao.rules.piecewise import Linearizer
from cvxtao.rules.tolerance import Ranges, coefficient_errors, possible_errors
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.breaches import Breaches, breaches_in


class SlotRules:
    """The *columns* are a slot's action, the ordinary variables, and one variable for each atom.

    The rules' own rows come first, and are at most 0 or, where `equal`, exactly 0. The rows that
    follow hold each atom's variable beyond its pieces.

    Attributes
    ----------
    variables : list of cp.Variable
        The ordinary ones, which have one value for all slots.
    places : list of slice
        The rows of each rule.
    """

    def __init__(self, model: Model, rules: list[cp.Constraint]) -> None:
        decisions, self.rules, self.variables = model.statement.decisions, rules, ordinary_in(rules)
        self._decisions, self._ranges = decisions, Ranges(model)
        freezer, tracer = Freezer(model.values), tracer_of(decisions)
        matched = [tracer.matched(freezer.frozen(rule, name_of(rule)))[0] for rule in rules]
        linearizer = Linearizer()
        rows = [linearizer.affine(_difference(rule)) for rule in matched]
        self._ranked = linearizer.ranked
        outputs = [*rows, *(ranked.pieces for ranked in self._ranked)]
        inputs = [*decisions, *self.variables, *(ranked.variable for ranked in self._ranked)]
        self.map = SlotMap(inputs, [Average(output, "a rule") for output in outputs], model.values)
        self.width = model.width
        self.shared = slice(self.width, self.width + sum(v.size for v in self.variables))
        self._atoms = spans([self.shared.stop, *(r.variable.size for r in self._ranked)])[1:]
        places = spans(output.size for output in outputs)
        self.places, self._pieces = places[: len(rules)], places[len(rules) :]
        self.equal: Mask = np.repeat(
            [kind_of(rule) in ("Equality", "Zero") for rule in rules], [row.size for row in rows]
        )
        self._terms = np.flatnonzero(self.map.rows >= self.map.width)
        self._rows: Indices = self.map.rows[self._terms] - self.map.width
        self._columns: Indices = self.map.columns[self._terms]
        ones = np.ones(self._rows.size), (np.arange(self._rows.size), self._rows)
        self._sums = compact(sp.csr_array(ones, (self._rows.size, places[-1].stop)))

    def coefficients(self, features: Array) -> Array:
        """Return what `excess` and `rows` need to know of some slots' features."""
        return self.map.coefficients(features, self._terms)

    def excess(
        self,
        coefficients: Array,
        actions: Array,
        ordinary: Array,
        ranges: Array | None = None,
        *,
        is_log: bool = False,
    ) -> Array:
        """Return by how much each action breaks each row, and 0 where that is only rounding.

        ``coefficients`` has a row for each action, or one for all. ``ranges`` are those of the
        ordinary variables.
        """
        values, errors = np.zeros((2, len(actions), self.map.width + 1))
        values[:, : self.width], values[:, self.shared], values[:, -1] = actions, ordinary, 1.0
        own = np.zeros(self.map.width + 1)
        own[: self.width] = self._ranges.around(actions)
        own[self.shared] = 0.0 if ranges is None else ranges
        errors[:], rounding = (
            possible_errors(values, own, is_log=is_log),
            coefficient_errors(coefficients),
        )

        def outputs() -> tuple[Array, Array]:
            used = values[:, self._columns]
            doubts = np.abs(coefficients) * errors[:, self._columns] + rounding * np.abs(used)
            return coefficients * used @ self._sums, doubts @ self._sums

        for ranked, atom, place in zip(self._ranked, self._atoms, self._pieces, strict=True):
            pieces, doubts = (a[:, place].reshape(-1, *ranked.pieces.shape) for a in outputs())
            low, mid, high = (np.sort(pieces + s * doubts)[..., ranked.rank] for s in (-1, 0, 1))
            values[:, atom], errors[:, atom] = mid, np.maximum(high - mid, mid - low)
        rows, allowed = (each[:, : self.equal.size] for each in outputs())
        excess = np.where(self.equal, np.abs(rows), rows)
        return np.asarray(excess * (excess > allowed))

    def in_blocks(self, timeline: Timeline) -> Iterator[tuple[slice, Array]]:
        """Yield the slots a few at a time, with their coefficients."""
        for slots, part in timeline.parts(self.map):
            yield slots, self.coefficients(self.map.features(part.data, part.count))

    def breaches(self, excess: Array, first: int) -> list[Breaches]:
        """Present the excess of some slots."""
        found = []
        for rule, place in zip(self.rules, self.places, strict=True):
            if excess[:, place].any():
                title, why = str(rule.label or quoted(rule)), f"it breaks {name_of(rule)}{{}}"
                axes = axes_of_expression(rule, self._decisions)
                found += breaches_in(excess[:, place], title, axes, why, first)
        return found

    @cached_property
    def _form(self) -> tuple[Sparse, Sparse]:
        """What makes all the rows of the outputs, and of the columns."""
        picks, signs, atoms = [np.arange(self.equal.size)], [np.ones(self.equal.size)], []
        for ranked, atom, place in zip(self._ranked, self._atoms, self._pieces, strict=True):
            if ranked.sign:
                picks.append(np.r_[place])
                signs.append(np.full(ranked.pieces.size, float(ranked.sign)))
                atoms.append(np.repeat(np.r_[atom], ranked.pieces.shape[1]))
        every, rows = join(signs), np.arange(sum(map(len, picks)))
        later = rows[self.equal.size :]
        return (
            sp.csr_array((every, (rows, join(picks))), (rows.size, self._sums.shape[1])),
            sp.csr_array((-every[later], (later, join(atoms))), (rows.size, self.map.width + 1)),
        )

    @cached_property
    def _linear_terms(self) -> tuple[Sparse, Sparse]:
        """Each row's multiples of the terms, and of the atoms' variables, as lists of entries."""
        of_outputs, of_columns = self._form
        return sp.coo_array(of_outputs @ sp.csr_array(self._sums).T), sp.coo_array(of_columns)

    def rows(self, coefficients: Array) -> Affine:
        """Return all the rows of some slots, slot by slot, each slot on columns of its own."""
        (terms, atoms), count, width = self._linear_terms, len(coefficients), self.map.width
        rows, columns = np.r_[terms.row, atoms.row], np.r_[self._columns[terms.col], atoms.col]
        values = np.c_[coefficients[:, terms.col] * terms.data, np.tile(atoms.data, (count, 1))]
        slots, height, varies = np.arange(count)[:, None], terms.shape[0], columns < width
        rows = slots * height + rows
        places = rows[:, varies].ravel(), (slots * width + columns[varies]).ravel()
        matrix = sp.csr_array((values[:, varies].ravel(), places), (count * height, count * width))
        constants = rows[:, ~varies].ravel(), values[:, ~varies].ravel()
        return Affine.of(matrix, np.bincount(*constants, count * height))

    @cached_property
    def pattern(self) -> Sparse:
        """Which columns each of the rules' own rows depends on, also through atoms."""
        ones = np.ones(self._rows.size), (self._rows, self._columns)
        used = sp.csr_array(ones, (self._sums.shape[1], self.map.width + 1))
        found = used[: self.equal.size]
        for ranked, atom, place in list(zip(self._ranked, self._atoms, self._pieces, strict=True))[
            ::-1
        ]:
            lines = sp.kron(
                sp.eye_array(ranked.variable.size), np.ones((1, ranked.pieces.shape[1]))
            )
            found = found + found[:, atom] @ lines @ used[place]
        return sp.csr_array(found[:, : self.shared.stop])

    @cached_property
    def plain(self) -> Indices:
        """The rules' own rows without an ordinary variable, which would link all the slots."""
        return np.flatnonzero(np.diff(self.pattern[:, self.width :].indptr) == 0)

    def constraints(
        self, coefficients: Array, slots: cp.Expression, ordinary: list[cp.Variable]
    ) -> list[list[cp.Constraint]]:
        """Return each rule's constraints on some slots, one a row, and last those of the atoms."""
        count, atoms = len(coefficients), self.map.width - self.shared.stop
        parts = [cp.vec(part, order="C") for part in (slots, *ordinary)]
        parts += [cp.Variable(count * atoms)] if atoms else []
        starts = np.cumsum([0, count * self.width, self.shared.stop - self.width, count * atoms])
        sources = np.c_[
            np.arange(starts[1]).reshape(count, -1),
            np.tile(np.arange(starts[1], starts[2]), (count, 1)),
            np.arange(starts[2], starts[3]).reshape(count, atoms),
        ]
        picks = np.ones(sources.size), sources.ravel(), np.arange(sources.size + 1)
        every = self.rows(coefficients).after(
            Affine.of(sp.csr_array(picks, (sources.size, starts[3])))
        )
        numbers, inputs, found = np.arange(len(every)).reshape(count, -1), cp.hstack(parts), []
        for place in [*self.places, slice(self.equal.size, None)]:
            own = every[numbers[:, place].ravel()]
            side = own.matrix @ inputs + own.offset if len(own) else None
            found.append(
                [] if side is None else [side == 0 if self.equal[place].any() else side <= 0]
            )
        return found


def _difference(rule: cp.Constraint) -> cp.Expression:
    """Return what a rule keeps at or below 0. An entry with an infinite bound is 0."""
    kind = kind_of(rule)
    sides = [*rule.args, cp.Constant(0.0)][:2][:: -1 if kind == "NonNeg" else 1]
    is_limited = np.ones(rule.shape, bool)
    for number, (side, endless) in enumerate(zip(sides, (-np.inf, np.inf), strict=True)):
        if (
            side.is_constant()
            and not signals_in(side)
            and np.isinf(value := dense(side.value)).any()
        ):
            if kind != "Inequality" or (value == -endless).any():
                raise ModelError(f"Nothing can keep {name_of(rule)}, as its bound is infinite.")
            is_limited &= np.isfinite(value)
            sides[number] = cp.Constant(np.nan_to_num(value, posinf=0.0, neginf=0.0))
    difference = sides[0] - sides[1]
    return difference if is_limited.all() else cp.multiply(1.0 * is_limited, difference)
