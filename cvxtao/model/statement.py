"""The problem as the user wrote it, checked."""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Shape
from cvxtao.base.checks import as_constraints, check_structure, named
from cvxtao.base.parameters import Freezer, Values, has_parameters, leaves, value_of
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, Quantity, Signal, averaged, require_aligned
from cvxtao.base.text import printable
from cvxtao.base.tracing import Tracer
from cvxtao.errors import ModelError
from cvxtao.model.average import require_averaged
from cvxtao.model.decision import Decision, extension_parameters, tracer_of
from cvxtao.model.keyed import Keys
from cvxtao.model.leximin import Leximin
from cvxtao.model.queue import mean_flows_of, stability_of
from cvxtao.model.rules import is_piecewise, name_of, ordinary_in, rules_of_a_problem
from cvxtao.model.transitions import Transitions
from cvxtao.sets.base import DecisionSet, is_exact, signals_of


class Statement:
    """An objective, constraints and rules that have passed every check that needs no values."""

    #: Whether it was unpickled or copied, so that the caller may hold other objects than these.
    is_copy = False

    #: By name and shape, values for the parameters that only the rules' functions can reach.
    fixed: Mapping[tuple[str, Shape], Any] = {}

    #: What `with_known_backlogs` made of it. A controller's signals must stay the same objects.
    known_backlogs: "tuple[Statement, list[Signal]] | None" = None

    def __init__(
        self,
        objective: Any,
        constraints: Any,
        name: str | None = None,
        rules: Any = (),
        more: Sequence[cp.Variable] | None = None,
        sets: Sequence[DecisionSet] | None = None,
    ) -> None:
        """``more`` lists variables that it must have. With it, queues add no constraint.

        ``sets`` stand in for the decisions' own.
        """
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be text, not {type(name).__name__}.")
        self.title = name
        #: The user's objective if it is leximin. `objective` then raises only the least entry.
        self.leximin = objective if isinstance(objective, Leximin) else None
        if self.leximin is not None:
            objective = cp.Maximize(cp.min(self.leximin.expression))
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise TypeError(
                "The objective must be cp.Minimize(...), cp.Maximize(...) or cvxtao.Leximin(...), "
                f"not `{quoted(objective)}`."
            )
        self.objective = objective
        # The same constraint listed twice is one constraint, with one multiplier.
        listed = rules_of_a_problem(rules)
        added = list(map(stability_of, listed.queues)) if more is None else []
        self.constraints = list({c.id: c for c in [*as_constraints(constraints), *added]}.values())
        self.items = named(objective, self.constraints)
        variables, parameters = {}, {}
        for name, item in self.items:
            require_averaged(name, item)
            check_structure(name, item)
            variables.update({variable.id: variable for variable in item.variables()})
            parameters.update({parameter.id: parameter for parameter in item.parameters()})
        more = [*(more or ()), *(mean for queue in listed.queues for mean in mean_flows_of(queue))]
        variables.update({variable.id: variable for variable in more})
        own = [item for _, item in self.items]
        self.transitions = found = Transitions(own, listed.constraints)
        #: The states that a schedule shows, and then their next values.
        self.states = [*found.states, *(state.next for state in found.states)]
        variables.update({v.id: v for v in self.states})
        #: What stands for a time average, beside the decisions.
        self.averages = [
            v for _, v in sorted(variables.items()) if isinstance(v, Average | Quantity)
        ]
        #: All that is of one slot, beside the rules and the sets.
        self._of_a_slot = [
            *(averaged(each) for each in self.averages),
            *(expression for _, expression in found.definitions),
            *(rule.constraint for rule in found.limits()),
        ]
        variables.update(
            {v.id: v for e in (*listed.items, *self._of_a_slot) for v in e.variables()}
        )
        is_plain = all(averaged(each).is_affine() for each in self.averages)
        is_plain = is_plain and not found and all(map(is_piecewise, listed.constraints))
        self.rules = replace(listed, has_derived=not is_plain)
        self.decisions = [v for _, v in sorted(variables.items()) if isinstance(v, Decision)]
        self.sets = [decision.set for decision in self.decisions] if sets is None else list(sets)
        #: Whether every oracle is exact, without which nothing is certified.
        self.is_exact = all(is_exact(decision.set) for decision in self.decisions)
        # A saved controller holds the parameters in this order, and an older one only the first.
        self.listed = len(parameters)
        hidden = leaves([objective, *self.constraints], cp.Parameter)
        hidden += [p for decision in self.decisions for p in extension_parameters(decision)]
        hidden += [signal for members in self.sets for signal in signals_of(members)]
        hidden += leaves([*self.rules.items, *more], cp.Parameter)
        every = (parameters | {p.id: p for p in hidden}).values()
        self.parameters = [p for p in every if not isinstance(p, Signal)]
        self.signals = [p for p in every if isinstance(p, Signal)]
        require_aligned(self.signals)
        if self.signals:
            self.tracer().require_one_order()
        if not self.decisions:
            raise ModelError(
                "The problem has no cvxtao.Decision, so there is nothing to schedule. Make the "
                "action a Decision over its set, or solve the problem with CVXPY alone."
            )
        found.require_distinct_names(self.decisions)

    def variant(
        self,
        objective: Any,
        constraints: Any,
        rules: Any,
        more: Sequence[cp.Variable] = (),
        sets: Sequence[DecisionSet] | None = None,
    ) -> "Statement":
        """Return another statement on the same decisions, to which queues add no constraint."""
        more, sets = [*self.decisions, *more], sets or self.sets
        other = Statement(objective, constraints, self.title, rules, more, sets)
        other.is_copy, other.fixed = self.is_copy, self.fixed
        return other

    def over(self, sets: Sequence[DecisionSet]) -> "Statement":
        """Return the same statement with other sets for its decisions."""
        objective = self.leximin or self.objective
        return self.variant(objective, self.constraints, self.rules.given, sets=sets)

    @property
    def own_constraints(self) -> list[cp.Constraint]:
        """Those that no queue added."""
        added = {stability_of(queue).id for queue in self.rules.queues}
        return [constraint for constraint in self.constraints if constraint.id not in added]

    def as_text(self) -> str:
        """Show the whole model, with a line for each of its parts."""

        def line(item: Any) -> str:
            label = getattr(item, "label", None) if isinstance(item, cp.Constraint) else None
            return (f"{printable(label, 60)}: " if label else "") + quoted(item, 200)

        parts = {
            "on average": list(map(line, self.own_constraints)),
            "in every slot": [
                line(rule) if isinstance(rule, cp.Constraint) else text
                for rule, text in zip(self.rules.given, self.rules.texts, strict=True)
            ],
            "decisions": [f"{d.name()} in {d.set!r}" for d in self.decisions],
            "states": [state.name() for state in self.transitions.states],
            "signals": [signal.name() for signal in self.signals],
        }
        lines = [printable(self.title, 200)] if self.title else []
        lines.append(quoted(self.leximin or self.objective, 200))
        for title, items in parts.items():
            lines += (
                [f"  {title:<14}{items[0]}", *(" " * 16 + i for i in items[1:])] if items else []
            )
        return "\n".join(lines)

    def tracer(self) -> Tracer:
        """Return what knows the labels that each signal's entries meet."""
        items = [*(item for _, item in self.items), *self.rules.items]
        return tracer_of(self.decisions, items + self._of_a_slot * self.rules.has_derived)

    def own(self, leaf: cp.Variable | cp.Parameter) -> Any:
        """Return what stands in this copy for a leaf of the original, which a function may hold."""
        if (key := (leaf.name(), leaf.shape)) in self.fixed:
            return cp.Constant(self.fixed[key])
        items = [*(item for _, item in self.items), *self.rules.items]
        keys = Keys([*ordinary_in(items), *self.parameters], are_copies=True)
        with contextlib.suppress(KeyError):
            return keys.items[keys.find(leaf)]
        return leaf

    def holding(self, variable: cp.Variable, value: float, values: Values) -> "Statement":
        """Return the statement with numbers for its parameters, and for one ordinary variable."""

        def holds_one(item: cp.Variable) -> bool:
            is_in = any(own is variable for own in leaves([item], cp.Variable))
            return isinstance(item, Average | Quantity) and (is_in or has_parameters(item))

        freezer = Freezer(values, holds_one, keeps_kinds=True)
        freezer.alias(variable, cp.Constant(np.full(variable.shape, value)), "a rule")
        objective, *constraints = (freezer.frozen(item, name) for name, item in self.items)
        return Statement(objective, constraints, None, self.rules.frozen(freezer), [])

    def refuse_leximin(
        self, call: str, way: str = "Use reference(), solve(), plan() or evaluate()"
    ) -> None:
        """Raise if the objective is leximin, which this call cannot take."""
        if self.leximin is not None:
            raise ModelError(
                f"{call} cannot take a Leximin objective, which is solved one level at a time. "
                f"{way}, or write cp.Maximize(cp.min(...)) for the least entry alone."
            )

    def refuse_rules(self, call: str) -> None:
        """Raise if the problem has rules, which this call cannot keep."""
        if self.rules:
            raise ModelError(
                f"{call} is the paper's algorithm as printed, and cannot keep "
                f"{self.first_rule}. Use solve() or plan()."
            )

    @property
    def first_rule(self) -> str:
        """The name of something that counts as a rule: a derived quantity, if there is any."""
        for state in (*self.transitions.states, *self.transitions.previous):
            return f"the state `{state.name()}`"
        for average in (each for each in self.averages if not averaged(each).is_affine()):
            return f"`{average.name()}`, which is not affine"
        derived = [rule for rule in self.rules.constraints if not is_piecewise(rule)]
        return name_of([*derived, *self.rules.given][0])

    def refuse_inexact(self, call: str) -> None:
        """Raise if an oracle is inexact, which this call cannot take."""
        if not self.is_exact:
            name = next(d.name() for d in self.decisions if not is_exact(d.set))
            raise ModelError(
                f"{call} needs exact oracles to prove a bound, and that of `{name}` has "
                "exact=False. Use plan(), or solve() with a plain objective, which return the best "
                "that they find."
            )

    def values(self) -> dict[int, Any]:
        """Read each parameter once, and return its value by its id."""
        return {p.id: copy.copy(value_of(p)) for p in self.parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, is_copy=True, known_backlogs=None)
