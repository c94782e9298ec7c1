"""The derived columns over the slots of a timeline: of one schedule, and bounds on all."""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Mask, join, spans
from cvxtao.base.printing import quoted
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.model.derived import Derived
from cvxtao.model.lifting import Term
from cvxtao.model.transitions import When
from cvxtao.timeline import tape_kernel as ops
from cvxtao.timeline.tape_kernel import Registers, Tape, enclose, simulate

_OPERATIONS = {
    "copy": ops.COPY,
    "entr": ops.ENTR,
    "exp": ops.EXP,
    "huber": ops.HUBER,
    "log": ops.LOG,
    "log1p": ops.LOG1P,
    "logistic": ops.LOGISTIC,
    "power": ops.POWER,
    "product": ops.PRODUCT,
    "rank": ops.RANK,
    "reciprocal": ops.RECIPROCAL,
}
# What Python spends on a term of the tape, in the operations that `for_work` counts.
WORK_A_TERM = 6.0
# A column without a bound is taken to stay within so many times the size of a sample.
_FAR = 1e6
# A controller simulates the same model in every slot.
_TAPES = WeakKeyDictionary[Derived, dict[tuple[bytes, When], tuple[Tape, Indices, int]]]()

#: For `run`, where no state follows from the slot before.
NONE_CARRIED: Indices = np.zeros((0, 2), np.int64)


def is_opaque(term: Term) -> bool:
    """Say whether the tape lacks a term's function, so that CVXPY must work it out."""
    return term.kind not in _OPERATIONS


class Edges(NamedTuple):
    """What holds before the first slot and after the last, as a `Timeline` has it."""

    start: Array
    unknown: Mask
    last_rules: When
    cyclic: bool
    is_endless: bool


class Simulation:
    """A *table* has a row for each slot, with all the columns of `Derived` and those of its rows.

    ``features`` are those of the derived map, and ``box`` bounds each slot's action.
    """

    def __init__(
        self,
        derived: Derived,
        features: Array,
        box: tuple[Array, Array],
        edges: Edges,
    ) -> None:
        self.start, unknown, last_rules, cyclic, is_endless = edges
        self.derived, self.features, self._box, self.cyclic = derived, features, box, cyclic
        self.count, self.is_endless = len(features), is_endless
        known = _TAPES.setdefault(derived, {})
        if (key := (unknown.tobytes(), last_rules)) not in known:
            tape = _tape_of(derived, unknown, derived.when > last_rules)
            known[key] = tape, _limits_in(derived, tape), int(np.diff(tape.pieces).max(initial=1))
        self.tape, self._limits, self._most_pieces = known[key]
        #: Which states come to the first slot from the last.
        self.wraps: Mask = derived.is_previous & cyclic | is_endless
        self._order: Indices = np.arange(self.tape.targets.size)
        self._carried: Indices = derived.carried
        self._opaque = [n for n, term in enumerate(derived.terms) if is_opaque(term)]
        for number in self._opaque:
            own = np.isin(np.arange(derived.size), np.r_[derived.columns[number]])
            if (derived.links @ (1.0 * derived.reached(own)))[own].any():
                raise ModelError(
                    f"`{quoted(derived.terms[number].atom)}` moves a state that it depends on, "
                    "which this atom cannot. Write it with entrywise atoms, sums and products."
                )

    def registers(self) -> Registers:
        """Return room for one thread to work in."""
        tape, (lower, upper) = self.tape, np.ones((2, self.derived.size))
        ranked = np.empty((2, self._most_pieces))
        return Registers(tape.operations.copy(), np.empty(tape.scales.size), lower, upper, ranked)

    def _blank(self, actions: Array) -> Array:
        table = np.zeros((len(actions), self.derived.size))
        table[:, : self.derived.actions], table[:, self.derived.width] = actions, 1.0
        table[:: self.count, self.derived.states] = self.start
        return table

    def of(self, actions: Array) -> Array:
        """Return the table of a schedule, or of several, one after another."""
        derived, count = self.derived, self.count
        table = self.run(self._blank(actions), self._carried)
        if not self.cyclic:
            return table
        states, nexts = self._carried[derived.is_previous].T
        # Each pass carries the last slot's values one `previous` further round a cycle.
        for _ in range(min(states.size, 2 * len(derived.terms))):
            last = table[count - 1 :: count, nexts]
            if np.array_equal(table[::count, states], last, equal_nan=True):
                break
            table[::count, states] = last
            self.run(table, self._carried)
        return table

    def at(self, actions: Array, states: Array) -> Array:
        """Return the table of slots that each start from given states."""
        table = self._blank(actions)
        table[:, self.derived.states] = states
        return self.run(table, NONE_CARRIED)

    def run(self, table: Array, carried: Indices, order: Indices | None = None) -> Array:
        """Work out a table in place, or some instructions. States that are not ``carried`` stay."""
        opaque, order = (self._opaque, self._order) if order is None else ([], order)
        work = WORK_A_TERM * (self.tape.scales.size + table.shape[1]) * len(table)
        arguments = self.tape, order, self.features, carried, self.registers(), table
        simulate.for_work(work)(*arguments)
        for _ in opaque:  # One may feed another.
            for number in opaque:
                table[:, self.derived.columns[number]] = self._opaque_values(number, table)
            simulate.for_work(work)(*arguments)
        return table

    @cached_property
    def coefficients(self) -> Array:
        """Those of the tape's terms, one slot a row."""
        values: Array = np.tile(self.tape.scales, (self.count, 1))
        for factor in self.tape.factors.T:
            values *= self.features[:, factor]
        return values

    def outputs(self, chosen: slice, table: Array, upper: Array | None = None) -> Array:
        """Return some outputs of a table. With ``upper``, return their least values in that box."""
        starts = self.tape.starts[chosen.start : chosen.stop + 1]
        terms = slice(starts[0], starts[-1])
        factors = np.tile(self.coefficients[:, terms], (len(table) // self.count, 1))
        values = table[:, self.tape.columns[terms]]
        if upper is not None:
            values = np.where(factors > 0, values, upper[:, self.tape.columns[terms]])
        found = np.zeros((starts.size - 1, len(table)))
        owners = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        with np.errstate(invalid="ignore"):
            np.add.at(found, owners, np.where(factors == 0, 0.0, factors * values).T)
        return found.T

    def linear_outputs(self) -> Affine:
        """Return the outputs of one slot after another, as a map of their columns end to end."""
        derived, tape, slots = self.derived, self.tape, np.c_[: self.count]
        rows = slots * derived.outputs + np.repeat(np.arange(derived.outputs), np.diff(tape.starts))
        varies, shape = tape.columns < derived.width, (self.count * derived.outputs,)
        places = rows[:, varies].ravel(), (slots * derived.width + tape.columns[varies]).ravel()
        values = self.coefficients[:, varies].ravel()
        matrix = sp.csr_array((values, places), (*shape, self.count * derived.width))
        constants = rows[:, ~varies].ravel(), self.coefficients[:, ~varies].ravel()
        return Affine.of(matrix, np.bincount(*constants, *shape))

    def _opaque_values(self, number: int, table: Array) -> Array:
        term, pieces = self.derived.terms[number], self.outputs(self.derived.pieces[number], table)
        with np.errstate(all="ignore"):
            if internals.is_elementwise(term.atom):
                arguments = pieces.reshape(len(table), *term.pieces.shape).transpose(2, 0, 1)
                return np.asarray(internals.numeric(term.atom, list(arguments)))
            distinct, owners = np.unique(pieces, axis=0, return_inverse=True)
            values = [internals.numeric(term.atom, arguments_of(term, row)) for row in distinct]
        return np.reshape(values, (len(distinct), -1))[owners.ravel()]

    @cached_property
    def known(self) -> Array:
        """A table in which the columns that follow from the data alone are right."""
        return self.of(self._box[0])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Two tables around those of all schedules that keep the rules."""
        return self.enclosure(self._limits)

    @cached_property
    def finite_bounds(self) -> tuple[Array, Array]:
        """Those of the derived columns, with an endless one put far beyond a sample."""
        low, high = self._box
        shares = np.random.default_rng(0).uniform(0.25, 0.75, low.shape)
        lower, upper = (end[:, : self.derived.width] for end in self.bounds)
        sizes = np.abs([lower, upper])
        if sizes.max() < np.inf and (sizes[:, -1] <= _FAR * sizes[:, :2].max(axis=(0, 1))).all():
            return lower, upper
        sample = np.abs(self.of(low + shares * (high - low))[:, : self.derived.width])
        reach = sample.max(axis=0, where=sample < 1e100, initial=0.0)
        reach = np.maximum(
            reach, sizes[:, :2].max(axis=(0, 1), where=sizes[:, :2] < 1e100, initial=0)
        )
        reach = _FAR * np.where(reach > 0, reach, 1.0)
        return lower.clip(-reach, reach), upper.clip(-reach, reach)

    def enclosure(self, limits: Indices) -> tuple[Array, Array]:
        """Return two tables around those of all schedules that keep some rules on one column."""
        derived, tape = self.derived, self.tape
        lower, upper = map(self._blank, self._box)
        given = tape.targets[tape.operations == ops.GIVEN]
        states, nexts = self._carried[self.wraps].T
        ends: Any = np.full((2, states.size), [[-np.inf], [np.inf]])
        run = enclose.for_work(2 * WORK_A_TERM * (tape.scales.size + derived.size) * self.count)
        for _ in range(1 + 2 * bool(states.size)):
            lower[:, given], upper[:, given] = -np.inf, np.inf
            lower[0, states], upper[0, states] = ends
            arguments = self._carried, limits.astype(np.int64), self.registers(), lower, upper
            run(tape, self._order, self.features, *arguments)
            ends = lower[-1, nexts], upper[-1, nexts]
        if (
            known := np.flatnonzero(derived.is_known[: derived.width])
        ).size and not self.is_endless:
            lower[:, known] = upper[:, known] = self.known[:, known]
        return lower, upper


def arguments_of(term: Term, flat: Any) -> list[Any]:
    """Split one slot's pieces into the arguments of an atom that is not entrywise."""
    places = spans(argument.size for argument in term.atom.args)
    pairs = zip(places, term.atom.args, strict=True)
    return [flat[place].reshape(argument.shape, order="C") for place, argument in pairs]


def _limits_in(derived: Derived, tape: Tape) -> Indices:
    """Pair the instruction of each row that has one column with that column."""
    rows = np.flatnonzero(tape.targets > derived.width)
    used = derived.uses[tape.pieces[rows, 0]]
    is_alone = np.diff(used.indptr) == 1
    pairs = rows[is_alone], used.indices[used.indptr[:-1][is_alone]]
    return np.column_stack(pairs).astype(np.int64)


def _tape_of(derived: Derived, unknown: Mask, is_left_out: Mask) -> Tape:
    terms, own = derived.terms, derived.map
    sizes, pieces = [term.variable.size for term in terms], []
    for term, place in zip(terms, derived.pieces, strict=True):
        firsts = np.r_[place][:: term.pieces.shape[1]]
        lengths = 0 if is_opaque(term) else term.pieces.shape[1]
        pieces.append(np.resize(np.c_[firsts, firsts + lengths], (term.variable.size, 2)))
    outputs = np.arange(derived.outputs - derived.rows.size, derived.outputs)
    checks = np.where(derived.equal, ops.EQUAL, ops.AT_MOST)
    checks[is_left_out] = ops.ZERO
    operations = np.repeat([_OPERATIONS.get(term.kind, ops.GIVEN) for term in terms], sizes)
    kept = np.flatnonzero(own.rows >= own.width)
    kept = kept[np.lexsort((own.columns[kept], own.rows[kept]))]
    return Tape(
        np.r_[operations, checks].astype(np.int64),
        join([np.repeat([term.parameter for term in terms], sizes), np.zeros(checks.size)]),
        np.r_[derived.entries(lambda _: True), derived.rows],
        np.vstack([*pieces, np.c_[outputs, outputs + 1]]).astype(np.int64),
        np.r_[np.zeros(sum(sizes), bool), derived.when != When.ALWAYS],
        np.array(unknown),
        np.searchsorted(own.rows[kept], own.width + np.arange(derived.outputs + 1)),
        own.columns[kept],
        own.scales[kept],
        np.ascontiguousarray(own.factors[kept]),
    )
