"""All the rules on the slots of one timeline: what a search is told, and what checks its answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, join, spans
from cvxtao.base.parameters import Freezer, leaves
from cvxtao.convex.reader import Reading, read
from cvxtao.dynamics.linear_form import run_constraints
from cvxtao.dynamics.switches import Switches
from cvxtao.dynamics.switching import Switching, follow
from cvxtao.errors import SolverError
from cvxtao.model.keyed import Layout
from cvxtao.model.rules import Function, RuleList, name_of
from cvxtao.rules import functions
from cvxtao.rules.completion import Completion
from cvxtao.rules.domains import outside_domains
from cvxtao.rules.past import Past
from cvxtao.rules.slot_rules import SlotRules, slot_rules_of
from cvxtao.rules.tolerance import Ranges, narrowed
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.breaches import Breaches
from cvxtao.verdict.evaluator import Evaluator, Measurement

#: Values by the id of their variable.
Witness = Mapping[int, Array]
Followed = tuple[Switching | None, Array | None, list[Breaches]]


@dataclass(frozen=True, eq=False)
class Assessment:
    """A schedule under the rules.

    Attributes
    ----------
    found : Measurement
        Its value includes the costs of switching, of which `costs` has each slot's.
    evaluator : Evaluator
        It holds the ordinary variables where the rules and the whole schedule put them.
    variables : list
        Each variable of the rules, with its value.
    """

    found: Measurement
    evaluator: Evaluator
    breaches: list[Breaches] = field(default_factory=list)
    switching: Switching | None = None
    costs: Array | None = None
    variables: list[tuple[cp.Variable, Array]] = field(default_factory=list)

    def publish(self) -> None:
        """Leave the values in the variables' ``.value``."""
        for variable, value in self.variables:
            internals.assign(variable, np.array(value))


class Rules:
    """There may be none. ``switches`` may be given in the place of the listed `Runs`, and
    ``in_a_slot`` in the place of the listed constraints.

    In the long run it does not matter what came before the first slot.

    Attributes
    ----------
    ordinary : list of cp.Variable
        What stands for the model's ordinary variables in the rules' constraints.
    past : Past or None
        That of the timeline. No assessment here includes what its switching cost.
    """

    def __init__(
        self,
        timeline: Timeline,
        listed: RuleList,
        switches: Switches | None = None,
        in_a_slot: SlotRules | None = None,
        *,
        is_long_run: bool = False,
    ) -> None:
        self.timeline, self.listed, model = timeline, listed, timeline.model
        self.past = None if timeline.past is None else Past(timeline, listed)
        if switches is None and self.past is not None:
            switches = self.past.resumed()
        elif switches is None and listed.runs:
            switches = Switches.read(model.statement, listed.runs, model.values)
        self.switches = switches or None
        if is_long_run and self.switches:
            self.switches = self.switches.after(none := np.zeros(len(self.switches)), none)
        if timeline.cyclic and self.switches:
            self.switches.require_no_past()
        self.in_a_slot = in_a_slot or slot_rules_of(timeline, listed.constraints)
        if self.in_a_slot:
            timeline.require_finite(self.in_a_slot.map)
        # The user's variables may be in use elsewhere, or come from another process.
        self._freezer = Freezer(model.values, self._is_the_users)
        own = model.variables.keys.items[len(model.extended.spans) :]
        self.ordinary = [self._freezer.frozen(variable, "the problem") for variable in own]
        self._functions = [(rule, self._constraints_of(rule)) for rule in listed.functions]

    def _is_the_users(self, variable: cp.Variable) -> bool:
        return all(variable is not own for own in (*self.columns, self.past and self.past.variable))

    def _constraints_of(self, rule: Function) -> list[cp.Constraint]:
        found = functions.constraints_of(rule, self.timeline.model, self._scheduled, self._renewed)
        return self.past.forgiven(found, self.columns) if self.past and found else found

    def __bool__(self) -> bool:
        return bool(self.listed or self.switches)

    def require_switches(self) -> None:
        """Refuse a switch that is neither 0 nor 1 at an action which the first slot allows."""
        if (switches := self.switches) is None:
            return
        first, rules = self.timeline[:1], self.in_a_slot
        actions = switches.telling_members([s.at(first.data) for s in first.model.slot_sets])
        if rules is not None:
            ordinary = np.zeros(rules.shared.stop - rules.width)
            coefficients = next(rules.in_blocks(self.timeline))[1][:1]
            excess = rules.excess(coefficients, first.completed(actions), ordinary)
            actions = actions[~excess[:, rules.plain].any(axis=1)]
        switches.require_zero_or_one(switches.of(actions), "for some action")

    @cached_property
    def slots(self) -> list[cp.Variable]:
        """What stands for each decision's slots, one a row, in the rules' constraints."""
        shapes = self.timeline.model.decisions.shapes
        return [cp.Variable((self.timeline.count, *shape)) for shape in shapes]

    @cached_property
    def columns(self) -> list[cp.Variable]:
        """Those, and what stands for the slots of any derived columns."""
        count, model = self.timeline.count, self.timeline.model
        more = model.columns - model.width
        return self.slots + ([cp.Variable((count, more))] if more else [])

    @property
    def _scheduled(self) -> list[cp.Expression]:
        """What a function is given for each decision and state."""
        model, found = self.timeline.model, list[cp.Expression](self.slots)
        for span, shape in list(zip(model.scheduled.spans, model.scheduled.shapes, strict=True))[
            len(found) :
        ]:
            own = self.columns[-1][:, span.start - model.width : span.stop - model.width]
            found.append(cp.reshape(own, (self.timeline.count, *shape), order="C"))
        if self.past is None:
            return found
        past = self.past.variable
        pairs = zip(found, model.scheduled.spans, model.scheduled.shapes, strict=True)
        return [
            cp.concatenate([cp.reshape(past[:, at], (-1, *shape), order="C"), own])
            for own, at, shape in pairs
        ]

    def _renewed(self, constraint: cp.Constraint, name: str) -> cp.Constraint:
        statement = self.timeline.model.statement
        for leaf in leaves([constraint], cp.Variable | cp.Parameter) * statement.is_copy:
            if (own := statement.own(leaf)) is not leaf:
                self._freezer.alias(leaf, own, name)
        return self._freezer.frozen(constraint, name)

    @property
    def table(self) -> cp.Expression:
        """All the columns, one slot a row."""
        return cp.hstack([cp.reshape(v, (v.shape[0], -1), order="C") for v in self.columns])

    @cached_property
    def _slot_constraints(self) -> list[list[cp.Constraint]]:
        if (rules := self.in_a_slot) is None:
            return [[]]
        variables = self._slot_variables
        found = rules.constraints(rules.of(self.timeline), self.table, variables)
        if variables and self.past is not None:
            found[-1] += self.past.constraints_on(variables)
        return found

    def has_rows(self, constraint: cp.Constraint) -> bool:
        """Say whether the rows of a constraint in the formulation are rows that the user wrote."""
        every = [*self._slot_constraints[:-1], *(own for _, own in self._functions)]
        return any(constraint is other for own in every for other in own)

    def located(self, constraint: cp.Constraint, rows: Indices) -> list[Breaches]:
        """Return the rule, the slot and the entry of some rows of such a constraint."""
        for number, own in enumerate(self._slot_constraints[:-1]):
            if self.in_a_slot and any(constraint is other for other in own):
                excess = np.zeros((self.timeline.count, self.in_a_slot.equal.size))
                excess[:, self.in_a_slot.places[number]].flat[rows] = 1.0
                return self.in_a_slot.breaches(excess, 0)
        pairs = [(rule, other) for rule, own in self._functions for other in own]
        number = next(at for at, pair in enumerate(pairs) if pair[1] is constraint)
        found = Breaches(functions.title_of(*pairs[number]), rows, rows, np.ones(rows.size), (), "")
        program, place = self._checked.program, self._checked.places[number]
        model, inputs = self.timeline.model, np.zeros(program.inputs)
        return [functions.located(found, constraint, program, place, model, self.columns, inputs)]

    @property
    def _slot_variables(self) -> list[cp.Variable]:
        variables = self.in_a_slot.variables if self.in_a_slot else []
        return [self._freezer.frozen(variable, "a rule") for variable in variables]

    @cached_property
    def _function_constraints(self) -> list[list[cp.Constraint]]:
        return [[c for one in own for c in functions.as_convex(one)] for _, own in self._functions]

    @cached_property
    def formulation(self) -> tuple[list[tuple[str, list[cp.Constraint]]], Any]:
        """Each rule's name with its constraints, and the total cost of switching."""
        listed, (*each, atoms), total = self.listed, self._slot_constraints, cp.Constant(0.0)
        found = list(zip(map(name_of, listed.functions), self._function_constraints, strict=True))
        in_a_slot = self.in_a_slot.rules if self.in_a_slot else []
        found += [(name_of(r), own + atoms) for r, own in zip(in_a_slot, each, strict=True)]
        for owner in np.unique(self.switches.owners).tolist() if self.switches else ():
            assert self.switches is not None
            title = self.switches.titles[owner]
            own = self.switches[np.flatnonzero(self.switches.owners == owner)]
            levels = cp.vec(
                own.levels.matrix @ self.table[:, : self.timeline.model.width].T, order="C"
            )
            levels = levels + np.repeat(own.levels.offset, self.timeline.count)
            constraints, cost = run_constraints(own, levels, self.timeline.cyclic)
            if self.in_a_slot:  # It may be these rules that make a switch 0 or 1.
                constraints += [levels >= 0, levels <= 1]
            found, total = [*found, (f"Runs({title})", constraints)], total + cost
        return found, total

    def _read(self, constraints: list[cp.Constraint], more: list[cp.Variable]) -> Reading:
        items = [("A rule", constraint) for constraint in constraints]
        return read(items, [*self.columns, *self.ordinary, *more], keeps_cumsum=True)

    def _has_variables(self, constraint: cp.Constraint) -> bool:
        return bool({v.id for v in constraint.variables()} - {v.id for v in self.columns})

    @cached_property
    def _with_variables(self) -> Reading | None:
        """The constraints that have variables besides the slots, if any do."""
        own = [c for _, each in self._functions for c in each if self._has_variables(c)]
        own = [convex for constraint in own for convex in functions.as_convex(constraint)]
        if self._slot_variables:
            own += [constraint for each in self._slot_constraints for constraint in each]
        return self._read(own, self._slot_variables) if own else None

    @property
    def has_variables(self) -> bool:
        """Whether a rule has variables besides the slots, or is a function."""
        return bool(self._functions or self._slot_variables)

    @cached_property
    def shares_variables(self) -> bool:
        """Whether a variable of the objective or the constraints is in a rule too."""
        every = [c for _, each in self._functions for c in each]
        used = {v.id for item in (*every, *self._slot_variables) for v in item.variables()}
        return any(variable.id in used for variable in self.ordinary)

    @cached_property
    def _checked(self) -> Reading:
        """The functions' constraints, on the inputs of `_with_variables`."""
        own = [functions.as_checked(c) for _, each in self._functions for c in each]
        return self._read(own, self._with_variables.variables if self._with_variables else [])

    def assess(self, slots: Slots, mean: Array, evaluator: Evaluator) -> Assessment:
        """Check some completed slots against every rule by arithmetic, and measure their mean.

        A solver only proposes values for the rules' variables.
        """
        return self._assessed(
            slots, mean, evaluator, self._followed(slots), None, np.inf, is_log=True
        )

    def trial(
        self, slots: Array, evaluator: Evaluator, witness: Witness | None, deadline: float
    ) -> Assessment | None:
        """Do the same for a search, whose slots are not rounded, and no use if they break a rule.

        ``witness`` has the values that it found for the variables. The whole ones are kept.
        """
        if (followed := self._followed(stored := DenseSlots(slots)))[2]:
            return None
        mean = self.timeline.extended(slots).mean(axis=0)
        try:
            found = self._assessed(
                stored, mean, evaluator, followed, witness, deadline, is_log=False
            )
        except SolverError:
            return None
        return None if found.breaches else found

    def _followed(self, slots: Slots) -> Followed:
        model, switches = self.timeline.model, self.switches
        outside = (
            []
            if model.derived is None
            else outside_domains(model.derived, slots, self.timeline.cyclic)
        )
        if switches is None:
            return None, None, outside
        levels = np.vstack([switches.of(block[:, : model.width]) for block in slots.blocks()])
        switching, costs, breaches = follow(switches, levels, self.timeline.cyclic)
        return switching, costs, breaches + outside

    def _assessed(
        self,
        slots: Slots,
        mean: Array,
        evaluator: Evaluator,
        followed: Followed,
        witness: Witness | None,
        deadline: float,
        *,
        is_log: bool,
    ) -> Assessment:
        (switching, costs, breaches), reading = followed, self._with_variables
        inputs = ranges = np.zeros(0)
        if self._functions or reading:
            inputs, ranges = self._completed(slots, mean, witness, deadline)
            breaches = breaches + self._function_breaches(inputs, ranges, is_log)
        layout = Layout.of(reading.variables if reading else [])

        def part(flat: Array, chosen: list[cp.Variable]) -> Array:
            return join(layout.part(flat, layout.keys.find(variable)) for variable in chosen)

        if self.in_a_slot:
            ordinary, reach = (part(flat, self._slot_variables) for flat in (inputs, ranges))
            breaches = breaches + self._slot_breaches(
                self.in_a_slot, slots, ordinary, reach, is_log
            )
        if self.shares_variables:
            evaluator = evaluator.holding(part(inputs, self.ordinary))
        originals, own = self._freezer.originals, {variable.id for variable in self.ordinary}
        variables = [
            (originals[variable.id], value)
            for variable, value in layout.keyed(inputs).items()
            if variable.id in originals and variable.id not in own
        ]
        found = evaluator.measure(mean, 0.0 if switching is None else switching.cost)
        return Assessment(found, evaluator, breaches, switching, costs, variables)

    def _completed(
        self, slots: Slots, mean: Array, witness: Witness | None, deadline: float
    ) -> tuple[Array, Array]:
        """Return all the inputs of `_checked`, and their ranges."""
        timeline, actions = self.timeline, np.vstack(list(slots.blocks()))
        actions = np.nan_to_num(actions, posinf=0.0, neginf=0.0)
        flat, own = timeline.as_flat(actions), Ranges(timeline.model).around(actions)
        ranges = timeline.as_flat(np.broadcast_to(own, actions.shape))
        if (reading := self._with_variables) is None:
            unused = np.zeros(sum(variable.size for variable in self.ordinary))
            return np.r_[flat, unused], np.r_[ranges, unused]
        whole = None
        if witness and all(
            v.id in witness
            for v in reading.variables
            if v.attributes["integer"] or v.attributes["boolean"]
        ):
            whole = join(witness.get(v.id, np.zeros(v.size)) for v in reading.variables)
        completion = Completion(reading, flat, whole)
        if self.shares_variables:
            inputs = completion.best(
                timeline.model, np.nan_to_num(mean, posinf=0, neginf=0), deadline
            )
        else:
            inputs = completion.kept(deadline)
        places = spans(variable.size for variable in reading.variables)
        used = join(np.full(p.stop - p.start, np.abs(inputs[p]).max(initial=0.0)) for p in places)
        return inputs, np.r_[ranges, narrowed(completion.ranges, used)[flat.size :]]

    def _function_breaches(self, inputs: Array, ranges: Array, is_log: bool) -> list[Breaches]:
        pairs = [(rule, constraint) for rule, own in self._functions for constraint in own]
        if not pairs:
            return []
        reading, model, found = self._checked, self.timeline.model, []
        every = functions.excess_of(reading, [c for _, c in pairs], inputs, ranges, is_log)
        for (rule, constraint), place, excess in zip(pairs, reading.places, every, strict=True):
            if not (rows := np.flatnonzero(excess)).size:
                continue
            title = functions.title_of(rule, constraint)
            name = name_of(rule) + f" ({constraint.label})" * bool(constraint.label)
            if self._has_variables(constraint):  # Other values would break other rows.
                last, worst = np.array([self.timeline.count - 1]), excess.max(keepdims=True)
                why = f"the slots up to here break {name}{{}}"
                found.append(Breaches(title, last, 0 * last, worst, (), why))
            else:
                own = Breaches(title, rows, rows, excess[rows], (), f"it breaks {name}{{}}")
                found.append(
                    functions.located(
                        own, constraint, reading.program, place, model, self.columns, inputs
                    )
                )
        return found

    def _slot_breaches(
        self, rules: SlotRules, slots: Slots, ordinary: Array, ranges: Array, is_log: bool
    ) -> list[Breaches]:
        found, blocks, table, around = [], slots.blocks(), np.zeros((0, rules.width)), None
        if self.timeline.model.derived is not None:
            table = np.nan_to_num(np.vstack(list(blocks)), posinf=0.0, neginf=0.0)
            around = Ranges(self.timeline.model).around(table, is_log=is_log)
        for rows, coefficients in rules.in_blocks(self.timeline):
            while len(table) < len(coefficients):
                table = np.vstack([table, next(blocks)])
            block, table = np.split(table, [len(coefficients)])
            excess = rules.excess(
                coefficients, block, ordinary, ranges, is_log=is_log, around=around
            )
            found += rules.breaches(excess, rows.start)
        return found
