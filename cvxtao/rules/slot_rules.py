"""Rules that are constraints on one slot, as linear rows whose coefficients follow the data."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, compact, join, spans
from cvxtao.base.parameters import Freezer
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average
from cvxtao.convex.affine import Affine
from cvxtao.model.decision import axes_of_expression, tracer_of
from cvxtao.model.lifting import Lifter
from cvxtao.model.model import Model
from cvxtao.model.rules import difference, is_equality, name_of, ordinary_in
from cvxtao.model.slot_map import SlotMap
from cvxtao.model.transitions import SlotRule, When
from cvxtao.rules.tolerance import Ranges, coefficient_errors, possible_errors
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.breaches import Breaches, breaches_in


class SlotRules:
    """The *columns* are the model's, the ordinary variables, and one variable for each atom.

    The rules' own rows come first, and are at most 0 or, where `equal`, exactly 0. The rows that
    follow hold each atom's variable beyond its pieces. A model with derived columns has its own
    list of rules, which includes the limits of its states.

    Attributes
    ----------
    variables : list of cp.Variable
        The ordinary ones, which have one value for all slots.
    places : list of slice
        The rows of each rule.
    """

    def __init__(self, model: Model, rules: list[cp.Constraint], last: When = When.LAST) -> None:
        decisions, derived, self._ranges = model.statement.decisions, model.derived, Ranges(model)
        self._decisions, self._namings = decisions, model.state_namings
        if derived is None:
            freezer, tracer = Freezer(model.values), tracer_of(decisions)
            matched = (tracer.matched(freezer.frozen(rule, name_of(rule)))[0] for rule in rules)
            own = list(zip(map(SlotRule, rules), map(difference, matched), strict=True))
        else:
            own = list(zip(derived.rules, derived.differences, strict=True))
            own = [pair for pair in own if pair[0].when <= last]
        self.rules = rules = [rule.constraint for rule, _ in own]
        self.variables, lifter = ordinary_in(rules), Lifter()
        rows, self._ranked = [lifter.affine(row) for _, row in own], lifter.terms
        sizes = [row.size for row in rows]
        self._is_final = np.repeat([rule.when != When.ALWAYS for rule, _ in own], sizes) > 0
        self._states = [rule.state for rule, _ in own]
        outputs = [*rows, *(ranked.pieces for ranked in self._ranked)]
        inputs = [*(derived.inputs if derived else decisions), *self.variables]
        inputs += [ranked.variable for ranked in self._ranked]
        self.map = SlotMap(inputs, [Average(output, "a rule") for output in outputs], model.values)
        self.width = model.columns
        self.shared = slice(self.width, self.width + sum(v.size for v in self.variables))
        self._atoms = spans([self.shared.stop, *(r.variable.size for r in self._ranked)])[1:]
        places = spans(output.size for output in outputs)
        self.places, self._pieces = places[: len(rules)], places[len(rules) :]
        self.equal: Mask = np.repeat(list(map(is_equality, rules)), sizes) > 0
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
        around: Array | None = None,
    ) -> Array:
        """Return by how much each action breaks each row, and 0 where that is only rounding.

        ``coefficients`` has a row for each action, or one for all. ``ranges`` are those of the
        ordinary variables, and ``around`` those of the model's columns.
        """
        values, errors = np.zeros((2, len(actions), self.map.width + 1))
        values[:, : self.width], values[:, self.shared], values[:, -1] = actions, ordinary, 1.0
        own = np.zeros(self.map.width + 1)
        own[: self.width] = self._ranges.around(actions) if around is None else around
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
            found = self.coefficients(self.map.features(part.data, part.count))
            if self._is_final.any() or len(timeline.unknown):
                found *= ~self._left_out(np.arange(timeline.count)[slots], timeline)
            yield slots, found

    def of(self, timeline: Timeline) -> Array:
        """Return the coefficients of all the slots."""
        return np.vstack([each for _, each in self.in_blocks(timeline)])

    def _left_out(self, slots: Indices, timeline: Timeline) -> Mask:
        """Say which terms are of a row that does not hold in each of some slots."""
        rows = np.zeros((slots.size, self._sums.shape[1]), bool)
        rows[slots < timeline.count - timeline.has_end, : self.equal.size] = self._is_final
        if (early := np.flatnonzero(slots < len(timeline.unknown))).size:
            unknown = timeline.unknown[slots[early], : self.width]
            rows[early, : self.equal.size] |= unknown @ self.pattern[:, : self.width].T > 0
        return np.asarray(rows[:, self._rows])

    def breaches(self, excess: Array, first: int) -> list[Breaches]:
        """Present the excess of some slots."""
        found = []
        for rule, place, state in zip(self.rules, self.places, self._states, strict=True):
            if excess[:, place].any():
                title, why = str(rule.label or quoted(rule)), f"it breaks {name_of(rule)}{{}}"
                axes = axes_of_expression(rule, self._decisions)
                axes = axes if state is None else self._namings[state].axes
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
        self,
        coefficients: Array,
        slots: cp.Expression,
        ordinary: list[cp.Variable],
        *,
        is_past: bool = False,
    ) -> list[list[cp.Constraint]]:
        """Return each rule's constraints on some slots, one a row, and last those of the atoms.

        Of slots that are past, only the rows that ordinary variables can still keep are wanted.
        """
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
            chosen = np.setdiff1d(
                np.arange(numbers.shape[1])[place], self.plain[: None if is_past else 0]
            )
            own = every[numbers[:, chosen].ravel()]
            side = own.matrix @ inputs + own.offset if len(own) else None
            found.append(
                [] if side is None else [side == 0 if self.equal[place].any() else side <= 0]
            )
        return found


def slot_rules_of(timeline: Timeline, rules: list[cp.Constraint]) -> SlotRules | None:
    """Return the rules on one slot, if there are any."""
    model, last = timeline.model, timeline.last_rules
    if model.derived is not None:
        rules = [rule.constraint for rule in model.derived.rules if rule.when <= last]
    return SlotRules(model, rules, last) if rules else None
