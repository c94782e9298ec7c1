"""Bounds the long-run average under rules, and looks for a cycle that reaches the bound."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, join
from cvxtao.dynamics.linear_form import long_run_constraints
from cvxtao.dynamics.switches import Switches
from cvxtao.errors import (
    AccuracyWarning,
    Error,
    InfeasibleError,
    ModelError,
    SolverError,
    UnboundedError,
)
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.multipliers import by_key
from cvxtao.model.rules import name_of, ordinary_in
from cvxtao.model.statement import Statement
from cvxtao.reference.columns import Hulls
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum, find_reference
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.search.levels import raise_levels
from cvxtao.search.long_run_states import long_run_of_states
from cvxtao.search.optimum import relaxed_optimum
from cvxtao.search.search import Attempt, Search
from cvxtao.search.strategy import RuledSearch
from cvxtao.sets.base import DecisionSet, formulate, listing_of
from cvxtao.sets.formulation import Request, Use
from cvxtao.sets.listing import Listing
from cvxtao.sets.mixed_integer import MixedInteger
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator

# Every cycle of up to so many slots is tried, since tight rules allow only certain periods.
_SHORT = 12
# An action of more entries keeps its rules only on average in the bound.
_MOST_RESTRICTED = 2000
# A cycle is repeated over about so many slots for the rules' functions to see.
_REPEATED = 64


@dataclass(frozen=True, eq=False)
class LongRun:
    """A bound on every cycle, and shares of the slots that a cycle which reaches it would have."""

    bracket: RuledOptimum
    shares: Array


def long_run(instance: Instance, solver: str | None) -> LongRun:
    """Solve the problem with each rule averaged over a cycle. A function has no such form."""
    model, statement = instance.model, instance.model.statement
    if not statement.is_exact:
        return LongRun(RuledOptimum(-np.inf), np.zeros(0))
    if model.derived is not None:
        return LongRun(*long_run_of_states(model))
    cost, rows, starts = _averaged_runs(model)
    convex = [rule for rule in statement.rules.constraints if not _has_integers(rule)]
    # A rule that the members keep would be a row with no room in it, which solvers dislike.
    members = _keeping_the_rules(model)
    rows += [_labelled(r, name_of(r)) for r in convex if members is None or ordinary_in([r])]
    objective = type(statement.objective)(statement.objective.expr + model.sign * cost)
    constraints = [*statement.constraints, *rows]
    own = Model(Statement(objective, constraints, rules=statement.rules.given), model.values)
    if members is not None:
        own = own.offering([members])
    try:
        hulls = Hulls(own.actions)
        found = find_reference(lifted(own), Evaluator(own, solver), solver, REFERENCE_RTOL, hulls)
    except UnboundedError:
        if not statement.rules.functions and len(convex) == len(statement.rules.constraints):
            raise
        return LongRun(RuledOptimum(-np.inf), np.zeros(0))
    point = own.variables.keyed(found.at.inputs)
    noise = (found.upper - found.lower) * (found.accuracy <= REFERENCE_RTOL)
    bracket = RuledOptimum(found.lower, None, noise, _carried(found, lifted(model)))
    weights: Any = (
        own.actions.mixture(found.at.inputs[: own.size])[1] if own.size <= _MOST_RESTRICTED else []
    )
    return LongRun(bracket, join([weights, *(point[each] for each in starts)]))


def _has_integers(rule: cp.Constraint) -> bool:
    return any(v.attributes["integer"] or v.attributes["boolean"] for v in rule.variables())


def _labelled(constraint: cp.Constraint, name: str) -> cp.Constraint:
    own = type(constraint)(*constraint.args)  # With an identity of its own.
    return own.set_label(name.removeprefix("the rule ").strip("`"))


def _averaged_runs(model: Model) -> tuple[cp.Expression, list[cp.Constraint], list[cp.Variable]]:
    """Return the mean cost of switching, the rows, and the variables for the shares of starts."""
    statement, cost, rows, every = model.statement, cp.Constant(0.0), [], []
    flat = cp.hstack([cp.vec(decision, order="C") for decision in statement.decisions])
    for runs in statement.rules.runs:
        switches = Switches.read(statement, [runs], model.values)
        every.append(starts := cp.Variable(len(switches), bounds=[0, 1]))
        shares = switches.levels.matrix @ flat + switches.levels.offset
        rows += [
            _labelled(c, name_of(runs)) for c in long_run_constraints(switches, shares, starts)
        ]
        cost = cost + switches.costs.sum(axis=0) @ starts
    return cost, rows, every


def _keeping_the_rules(model: Model) -> DecisionSet | None:
    """Return the flat actions that keep the rules without ordinary variables, if there is a way."""
    plain = [rule for rule in model.statement.rules.constraints if not ordinary_in([rule])]
    if not plain or model.width > _MOST_RESTRICTED:
        return None
    rules = SlotRules(model, plain)
    coefficients = rules.coefficients(np.ones((1, 1)))
    empty = InfeasibleError(f"No allowed action keeps {' and '.join(map(name_of, plain))}.")
    if (members := Listing.joined(list(map(listing_of, model.sets))).every()) is not None:
        if (is_kept := ~rules.excess(coefficients, members, np.zeros(0)).any(axis=1)).any():
            return Points(members[is_kept])
        raise empty
    action = cp.Variable(model.width, bounds=list(model.actions.bounds()))
    pairs = zip(model.sets, model.decisions.spans, strict=True)
    parts = [formulate(own, action[span], Request(Use.MEMBER)) for own, span in pairs]
    if None in parts:
        return None
    own = [part.rules for part in filter(None, parts)]
    try:
        return MixedInteger(action, [own, rules.constraints(coefficients, action, [])])
    except ModelError as error:
        raise empty if "is empty" in str(error) else error from None


def _carried(found: CertifiedOptimum, form: Form) -> Array:
    """Return the multipliers of the user's own rows and links, which lead those of their kind."""
    own, wider, sources = form.model.program, found.form.model.program, -1 - form.keys
    sources = sources + (sources >= len(own.arguments) + len(own.rows)) * (
        len(wider.rows) - len(own.rows)
    )
    sources += (sources >= len(own.arguments)) * (len(wider.arguments) - len(own.arguments))
    return by_key(found.form.keys, found.multipliers, -1 - sources)


def cycle_lengths(shares: Array, most: int) -> Iterator[int]:
    """Yield lengths to try: those that suit the shares, the short ones, and their multiples."""
    lengths = np.arange(1, most + 1)
    errors = np.zeros(most)
    for share in np.unique(shares.round(9))[:200]:
        errors = np.maximum(errors, np.abs(share * lengths - np.rint(share * lengths)) / lengths)
    errors[errors < 1e-6] = 0.0
    suited = lengths[errors < np.minimum.accumulate(np.r_[np.inf, errors[:-1]])].tolist()
    exact = suited[-1:] * bool(errors[suited[-1] - 1] == 0 and suited[-1] <= 10 * _SHORT)
    multiples = (factor * length for factor in (2, 3, 4, 6, 12, 60) for length in suited[-1:])
    rising = (_SHORT * 5 * 2**power for power in range(9))
    every = itertools.chain(exact, range(1, _SHORT + 1), sorted({*suited, *multiples, *rising}))
    yield from dict.fromkeys(length for length in every if length <= most)


def _can_repeat(ruled: RuledSearch, slots: Array) -> bool:
    """Say whether the functions hold across the join too, which a short cycle hides from them."""
    listed, model = ruled.rules.listed, ruled.rules.timeline.model
    if not listed.functions:
        return True
    repeated = np.tile(slots, (turns := max(2, _REPEATED // len(slots)), 1))
    switches = ruled.rules.switches and ruled.rules.switches.repeated(turns)
    try:
        rules = Rules(Timeline(model, {}, len(repeated), cyclic=True), listed, switches)
    except (IndexError, ValueError):  # It is written for this one length.
        return True
    found = rules.trial(
        rules.timeline.completed(repeated), ruled.search.evaluator, None, clock.now() + 1
    )
    return found is not None and ruled.search.is_as_good(found.found)


class CycleSearch:
    """Searches cycles of one length after another.

    Attributes
    ----------
    best : RuledSearch or None
        That of the length with the best cycle so far.
    """

    def __init__(self, instance: Instance, solver: str | None) -> None:
        self._instance, self._solver = instance, solver
        self._long_run = long_run(instance, solver)
        self.best: RuledSearch | None = None
        self.is_late, self._has_levels = False, instance.model.statement.leximin is None

    @property
    def bracket(self) -> RuledOptimum:
        """The long-run bound, and the best cycle."""
        bracket = self._long_run.bracket
        if self.best is None or (best := self.best.search.best) is None:
            return bracket
        lower, noise = min(bracket.lower, best.found.value), bracket.noise + best.found.value_noise
        return replace(
            bracket, lower=lower, best=best.found, noise=noise, has_levels=self._has_levels
        )

    def improve(self, deadline: float, most: int, rtol: float, atol: float = 0.0) -> None:
        """Go on until a cycle of at most so many slots is within tolerance of the bound."""
        if self._instance.model.statement.leximin is None:
            self._improve(deadline, most, rtol, atol)
            return
        self._improve((clock.now() + deadline) / 2, most, rtol, atol)
        if self.best is None:
            self._improve(deadline, most, rtol, atol)
        if self.best is not None:
            self._raise_levels(self.best.search, deadline, most, rtol, atol)

    def _raise_levels(
        self, first: Search, deadline: float, most: int, rtol: float, atol: float
    ) -> None:
        """Each stage has a long-run bound of its own, and may find a cycle of another length."""
        levels = Search(first.form, first.evaluator, None, first.horizon, deadline)
        levels.best = first.best

        def searcher(
            statement: Statement, slots: Array, until: float, size: float
        ) -> tuple[Attempt | None, bool]:
            try:  # A poor bound only leaves the levels unproved, and the caller says so.
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                    own = Instance(statement, self._instance.model.values)
                    stage = CycleSearch(own, self._solver)
            except (InfeasibleError, SolverError):
                return None, False
            stage.best, near = stage._holding(slots), max(atol, rtol * size)
            stage._improve(until, most, 0.0, near)
            self.is_late |= stage.is_late
            return stage.best.search.best if stage.best else None, stage._is_within(0.0, near)

        raise_levels(levels, searcher, is_proved=self._is_within(rtol, atol))
        assert levels.best is not None
        if (best := self._holding(levels.best.slots)) is not None:
            best.search.best = levels.best  # With the stages' values of any ordinary variables.
            self.best, self._has_levels = best, levels.has_levels

    def _is_within(self, rtol: float, atol: float) -> bool:
        bracket, lower = self.bracket, self._long_run.bracket.lower
        return bracket.upper - lower <= max(atol, rtol * abs(lower), bracket.noise) < np.inf

    def _rules(self, length: int) -> Rules:
        timeline = self._instance.timeline(length, cyclic=True)
        return Rules(timeline, timeline.model.statement.rules, is_long_run=True)

    def _holding(self, slots: Array) -> RuledSearch | None:
        """Return a search that has this cycle as its best, if it keeps everything."""
        ruled = RuledSearch(self._rules(len(slots)), None, clock.now())
        ruled.search.prove(self._long_run.bracket.lower)
        ruled.search.offer(slots[:, : self._instance.model.width])
        return ruled if ruled.search.best else None

    def _improve(self, deadline: float, most: int, rtol: float, atol: float) -> None:
        model, lower, refusal = self._instance.model, self._long_run.bracket.lower, None
        if any(isinstance(members, Scenarios) for members in model.sets):
            return
        for length in cycle_lengths(self._long_run.shares, most):
            if self._is_within(rtol, atol):
                return
            if (left := deadline - clock.now()) <= 0:
                self.is_late = True
                break
            try:
                rules = self._rules(length)
            except (IndexError, ValueError) as error:  # A function may fit only some lengths.
                if isinstance(error, Error):
                    raise
                refusal = refusal or error
                continue
            relaxed = relaxed_optimum(self._instance, rules, self._solver)
            ruled = RuledSearch(rules, relaxed, deadline - min(0.75 * left, max(left - 0.5, 0.0)))
            ruled.search.rtol, ruled.search.atol = rtol, atol
            ruled.search.prove(lower)
            ruled.improve(needs_a_plan=False)
            bracket = self.bracket
            is_better = ruled.search.value < bracket.upper - bracket.noise
            if is_better and ruled.search.best and _can_repeat(ruled, ruled.search.best.slots):
                self.best = ruled
        if self.best is None and refusal is not None:
            raise ModelError(
                f"A rule's function fits none of the lengths of a cycle tried ({refusal}). "
                "Take the length from slots[x].shape[0], or use plan(horizon)."
            ) from refusal
