"""The quantities of a slot that its actions and those before fix: states, and atoms' values.

With them as further columns beside the action, every average and rule is affine in one slot.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Mask, Sparse, dense, join, spans
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer, Values, leaves, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, Signal, averaged
from cvxtao.errors import ModelError
from cvxtao.model.decision import tracer_of
from cvxtao.model.lifting import Lifter, Term
from cvxtao.model.queue import Queue
from cvxtao.model.rules import difference, is_equality, name_of, ordinary_in, require_piecewise
from cvxtao.model.slot_map import SlotMap
from cvxtao.model.state import Next, Previous, limits_of, require_consistent
from cvxtao.model.statement import Statement
from cvxtao.model.transitions import SlotRule
from cvxtao.sets.base import DecisionSet, entries_of, listing_of
from cvxtao.sets.listing import MOST_MEMBERS, Listing
from cvxtao.sets.scenarios import whatever_comes_up

# A listed set is taken entry by entry if one of its parts would else move more states than these.
_MOST_STATES = 2


class Derived:
    """The *columns* of a slot are its action, the states, their next values, and the terms.

    An *output* is a piece of a term, or a row of a rule without ordinary variables. `map` gives
    them. Each such row also has a column, after the `width` others and the constant 1.

    Attributes
    ----------
    states, nexts : array of int
        The columns of the states before and after the slot, the user's own first.
    shown : int
        How many columns a schedule shows: the action, and the user's states before and after.
    averages, differences : list
        The statement's averages, and what each of the `rules` keeps at or below 0, in the columns.
    columns, pieces : list of slice
        Of each term: its columns, and its outputs.
    """

    def __init__(self, statement: Statement, sets: Sequence[DecisionSet], values: Values) -> None:
        transitions, self._sets = statement.transitions, list(map(whatever_comes_up, sets))
        self._of_queues: set[int] = set()
        self._definitions = {state.id: own for state, own in transitions.definitions}
        self._freezer = Freezer(values)
        self._tracer = tracer_of(statement.decisions)
        self._lifter = Lifter(self._meet, lambda atom: bool(ordinary_in([atom])))
        self._directions: dict[int, set[int]] = {}
        self._defining: dict[int, bool] = {}
        for state in transitions.states:
            require_consistent(state, lambda limit: self._freezer.frozen(limit, "a state"))
            self._meet(state.next, 0)
        for name, item in statement.items:
            self._find_directions(self._freezer.frozen(item, name))
        self.averages = [
            Average(self._lifted(averaged(each), self._direction(each), each.name()), each.name())
            for each in statement.averages
        ]
        self.rules, first = (
            [*map(SlotRule, transitions.others), *transitions.limits()],
            len(self.terms),
        )
        self.differences = list(map(self._difference, (rule.constraint for rule in self.rules)))
        self._of_rules = range(first, len(self.terms))
        for state in transitions.previous[::-1]:
            self._define(state.next, self._direction(state))
        self._lay_out(statement)
        self._require_served()

    @property
    def terms(self) -> list[Term]:
        """In an order in which they can be worked out. A state's next value is a copy."""
        return self._lifter.terms

    def _lifted(self, expression: Any, direction: int, name: str) -> cp.Expression:
        matched = self._tracer.matched(self._freezer.frozen(expression, name))[0]
        return self._lifter.affine(matched, direction)

    def _difference(self, rule: cp.Constraint) -> cp.Expression:
        matched = self._tracer.matched(self._freezer.frozen(rule, name_of(rule)))[0]
        found = self._lifter.affine(difference(matched), int(not is_equality(rule)))
        require_piecewise(rule, found)
        return found

    def _meet(self, variable: cp.Variable, direction: int) -> None:
        self._directions.setdefault(variable.id, set()).add(direction)
        if isinstance(variable, Next) and not isinstance(variable.state, Previous):
            if self._defining.get(variable.id):
                raise ModelError(
                    f"`{variable.name()}` is defined by way of itself. On the right of its rule, "
                    f"use `{variable.state.name()}`, which is its value at the start of the slot."
                )
            if variable.id not in self._defining:
                self._define(variable, 0)

    def _define(self, end: Next, direction: int) -> None:
        self._defining[end.id], first = True, len(self.terms)
        value = self._lifted(self._definitions[end.state.id], direction, f"`{end.name()}`")
        pieces = cp.reshape(cp.broadcast_to(value, end.shape or (1,)), (end.size, 1), order="C")
        if isinstance(end.state, Queue):
            own = (t for t in self.terms[first:] if any(v is end.state for v in t.atom.variables()))
            self._of_queues |= {term.variable.id for term in own}
        self.terms.append(Term(end, pieces, "copy", 0.0, 0, True, end))
        self._defining[end.id] = False

    def _direction(self, variable: cp.Variable) -> int:
        found = self._directions.get(variable.id, {0})
        return next(iter(found)) if len(found) == 1 else 0

    def _find_directions(self, item: Any) -> None:
        """Note in which direction the objective or a constraint wants each average to go."""
        if isinstance(item, cp.Minimize | cp.Maximize):
            pending = [(item.expr, 1 if isinstance(item, cp.Minimize) else -1)]
        elif isinstance(item, cp.constraints.Inequality):
            pending = list(zip(item.args, (1, -1), strict=True))
        else:
            pending = [(argument, 0) for argument in item.args]
        seen = set()
        while pending:
            part, direction = pending.pop()
            if not part.args or internals.is_opaque(part):
                for variable in part.variables():
                    self._meet(variable, direction * (variable is part))
            elif (id(part), direction) not in seen:
                seen.add((id(part), direction))
                ways = (direction * way for way in internals.monotonicity(part))
                pending += zip(part.args, ways, strict=True)

    def _lay_out(self, statement: Statement) -> None:
        own, hidden = statement.transitions.states, statement.transitions.previous
        ends = [[state.next for state in states] for states in (own, hidden)]
        atoms = [term.variable for term in self.terms if term.kind != "copy"]
        self.inputs: list[cp.Variable] = [
            *statement.decisions,
            *own,
            *ends[0],
            *hidden,
            *ends[1],
            *atoms,
        ]
        places = dict(
            zip((v.id for v in self.inputs), spans(v.size for v in self.inputs), strict=True)
        )
        self.actions, self.width = (
            sum(v.size for v in vs) for vs in (statement.decisions, self.inputs)
        )
        self.shown = self.actions + 2 * sum(state.size for state in own)
        every = [*own, *hidden]
        self.states = _numbers(places[state.id] for state in every)
        self.nexts = _numbers(places[state.next.id] for state in every)
        self.carried: Indices = np.column_stack([self.states, self.nexts])
        starts = (self._freezer.frozen(limits_of(state)[0], "a state").value for state in every)
        self.start: Array = join(
            np.broadcast_to(dense(start), state.shape).ravel()
            for start, state in zip(starts, every, strict=True)
        )
        self.is_previous: Mask = self.states >= self.shown
        self._is_unknown = join(np.full(s.size, getattr(s, "is_unknown", False)) for s in every) > 0
        self.columns = [places[term.variable.id] for term in self.terms]
        #: The positions of the rules without ordinary variables.
        self.plain = [n for n, rule in enumerate(self.rules) if not ordinary_in([rule.constraint])]
        outputs = [
            *(term.pieces for term in self.terms),
            *(self.differences[n] for n in self.plain),
        ]
        self.map = SlotMap(self.inputs, [Average(output, "a rule") for output in outputs], {})
        self.pieces = spans(output.size for output in outputs)[: len(self.terms)]
        self.outputs = self.map.size - self.width
        sizes = [self.differences[number].size for number in self.plain]
        rules = [self.rules[number] for number in self.plain]
        #: For each row: whether it is an equality, and in which slots it holds.
        self.equal: Mask = np.repeat([is_equality(r.constraint) for r in rules], sizes) > 0
        self.when: Indices = np.repeat([rule.when for rule in rules], sizes).astype(np.int64)
        self.rows: Indices = self.width + 1 + np.arange(sum(sizes))
        self.size = self.width + 1 + self.rows.size

    @cached_property
    def uses(self) -> Sparse:
        """Which columns each output has a term in."""
        own = (self.map.rows >= self.width) & (self.map.columns < self.width)
        places = self.map.rows[own] - self.width, self.map.columns[own]
        return sp.csr_array((np.ones(own.sum()), places), (self.outputs, self.size))

    @cached_property
    def inputs_of(self) -> Sparse:
        """Which columns each column is worked out from, within one slot."""
        targets, outputs = [self.rows], [np.arange(self.outputs - self.rows.size, self.outputs)]
        for term, columns, pieces in zip(self.terms, self.columns, self.pieces, strict=True):
            pair = np.broadcast_arrays(np.c_[columns], np.r_[pieces].reshape(term.pieces.shape))
            targets, outputs = [*targets, pair[0].ravel()], [*outputs, pair[1].ravel()]
        places = np.concatenate(targets), np.concatenate(outputs)
        reads = sp.csr_array((np.ones(places[0].size), places), (self.size, self.outputs))
        return sp.csr_array(reads @ self.uses)

    @cached_property
    def links(self) -> Sparse:
        """The same, and from each state to its next value of the slot before."""
        carried = np.ones(self.states.size), (self.states, self.nexts)
        return sp.csr_array(self.inputs_of + sp.csr_array(carried, (self.size, self.size)))

    def reached(self, marked: Mask, links: Sparse | None = None) -> Mask:
        """Say which columns are marked or depend on one that is, by default also through time."""
        links = self.links if links is None else links
        while ((more := marked | (links @ (1.0 * marked) > 0)) != marked).any():
            marked = more
        return marked

    @cached_property
    def sources(self) -> Sparse:
        """Which entries of the action each column depends on, in any slot."""
        found = sp.csr_array(sp.eye_array(self.size, self.actions))
        while (more := sp.csr_array(found + self.links @ found > 0, dtype=float)).nnz > found.nnz:
            found = more
        return found

    @cached_property
    def is_known(self) -> Mask:
        """Which columns follow from the data alone."""
        return ~self.reached(np.arange(self.size) < self.actions)

    @cached_property
    def has_memory(self) -> Mask:
        """Which columns depend on earlier actions."""
        return self.reached(np.isin(np.arange(self.size), self.states) & ~self.is_known)

    @cached_property
    def is_curved(self) -> Mask:
        """Which columns are not affine in the states, given the action."""
        marked = np.zeros(self.size, bool)
        for term, columns, pieces in zip(self.terms, self.columns, self.pieces, strict=True):
            if term.kind == "product":
                varies = self.uses[pieces] @ (1.0 * self.has_memory) > 0
                marked[columns] = varies.reshape(-1, 2).all(axis=1)
            elif term.kind != "copy":
                marked[columns] = self.has_memory[columns]
        return self.reached(marked, self.inputs_of)

    @cached_property
    def steps(self) -> Indices:
        """When each column is worked out, or -1 if it is given."""
        found, targets = np.full(self.size, -1), np.r_[self.entries(lambda _: True), self.rows]
        found[targets] = np.arange(targets.size)
        return found

    @cached_property
    def unknown(self) -> Mask:
        """For the first few slots of an open schedule, the columns that reach before the first.

        Such a column is 0, which leaves its term or rule out.
        """
        found, marked = [], self._is_unknown
        while marked.any():
            found.append(
                self.reached(np.isin(np.arange(self.size), self.states[marked]), self.inputs_of)
            )
            if ((marked := found[-1][self.nexts]) & ~self.is_previous).any():
                raise ModelError(
                    'The rule of a state holds previous(..., start="unknown"), which would leave '
                    "the state unknown for good. Give that `previous` a start."
                )
        return np.array(found, bool).reshape(-1, self.size)

    @cached_property
    def split(self) -> list[bool]:
        """Which decisions are taken entry by entry, with their set's limits as coupling rows."""
        found, moved = [], self.sources[self.nexts[~self.is_previous]]
        places = spans(listing_of(members).parts.size for members in self._sets)
        for members, place in zip(self._sets, places, strict=True):
            own = listing_of(members)
            states = (own.by_part(moved[:, place], own.parts) > 0).sum(axis=0)
            is_apart = (np.diff(moved[:, place].indptr) <= 1).all()
            is_large = (own.parts < 0).any() or (is_apart and (states > _MOST_STATES).any())
            found.append(bool(is_large and entries_of(members) is not None))
        return found

    @cached_property
    def listing(self) -> Listing:
        """The parts of the action."""
        pairs = zip(self._sets, self.split, strict=True)
        return Listing.joined(
            [(is_split and entries_of(s)) or listing_of(s) for s, is_split in pairs]
        )

    def entries(self, keeps: Any) -> Indices:
        """Return the columns of the terms that a function keeps."""
        return _numbers(
            place for term, place in zip(self.terms, self.columns, strict=True) if keeps(term)
        )

    def _needing_members(self) -> Iterator[tuple[Term, slice]]:
        for number, (term, place) in enumerate(zip(self.terms, self.columns, strict=True)):
            if not term.is_convex or (number in self._of_rules and term.kind != "rank"):
                yield term, place

    def _require_served(self) -> None:
        """Refuse a term that is not convex, unless each entry is of one listed unit."""
        self.unknown  # noqa: B018
        for term, place in self._needing_members():
            if term.variable.id in self._of_queues:  # HiGHS takes it with a binary variable.
                continue
            if self._is_scaled_by_data(term) or self.listing.can_link(self.sources[place]).all():
                continue
            listed = (
                "Such an expression is served only where each of its entries depends on one unit "
                f"with at most {MOST_MEMBERS:,} listed actions, as of a Grid, Binary or OneHot."
            )
            if term.is_convex:
                raise ModelError(
                    f"`{quoted(term.atom)}` stands in a rule, and is not piecewise linear. "
                    f"{listed} Write the rule as a function of the slots, which takes convex atoms."
                )
            way = (
                "Use a Grid of levels, or write it with more decisions: `pos(power)` and "
                "`neg(power)` as two that are not negative, or a product with a switch as a "
                "decision under the rule `amount <= most * on`."
            )
            for signal in self._unsigned_weights(term)[:1]:
                raise ModelError(
                    f"`{quoted(term.atom)}` is weighed by the signal `{signal.name()}`, whose sign "
                    "is not known, so it may not be convex in the direction in which it is used. "
                    f"If that is never negative, declare it as Signal(..., nonneg=True). {listed}"
                )
            raise ModelError(
                f"`{quoted(term.atom)}` is not convex in the direction in which it is used. "
                f"{listed} {way}"
            )

    def _unsigned_weights(self, term: Term) -> list[Signal]:
        """Return the signals of unknown sign that multiply a term."""
        users = [*(averaged(each) for each in self.averages), *self.differences]
        return [
            signal
            for part in leaves(users, cp.Expression)
            if kind_of(part) in ("multiply", "matmul")
            for weight, other in (part.args, part.args[::-1])
            if not weight.variables() and any(v is term.variable for v in other.variables())
            for signal in signals_in(weight)
            if not weight.is_nonneg()
            and internals.curves_upward(term.atom, 1) != internals.curves_upward(term.atom, -1)
        ]

    def _is_scaled_by_data(self, term: Term) -> bool:
        """Say whether a term is a product of which one factor follows from the data alone."""
        if term.kind != "product":
            return False
        pieces = self.pieces[next(n for n, other in enumerate(self.terms) if other is term)]
        varies = (self.uses[pieces] @ (1.0 * ~self.is_known) > 0).reshape(-1, 2)
        return not varies.all(axis=1).any()


def _numbers(places: Any) -> Indices:
    return join(np.r_[place] for place in places).astype(np.int64)
