"""Finds the rule that defines each state, and turns a state's limits into rules."""

from collections import Counter
from enum import IntEnum
from typing import Any, NamedTuple

import cvxpy as cp

from cvxtao.base import matching
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision, axes_of_expression
from cvxtao.model.queue import Queue
from cvxtao.model.state import (
    Next,
    Previous,
    State,
    adopt_labels,
    axes_of_state,
    limits_of,
    require_of_one_slot,
)


class When(IntEnum):
    """The slots in which a rule holds."""

    ALWAYS = 0
    LAST = 1
    LAST_OF_A_CYCLE = 2


class SlotRule(NamedTuple):
    """A constraint on one slot. It may be a limit of the state at this position."""

    constraint: cp.Constraint
    when: When = When.ALWAYS
    state: int | None = None


class Transitions:
    """The states of a problem.

    Attributes
    ----------
    states, previous : list
        Those that the user declared, and those of `previous`, each after any that it holds.
    definitions : list
        Each state, with what its next value is.
    others : list of cp.Constraint
        The given rules that define no state.
    """

    def __init__(self, items: list[Any], rules: list[cp.Constraint]) -> None:
        every = sorted(leaves([*items, *rules], State), key=lambda state: int(state.id))
        self.previous: list[Previous] = [s for s in every if isinstance(s, Previous)]
        self.states: list[State] = [s for s in every if not isinstance(s, Previous)]
        self.definitions: list[tuple[State, cp.Expression]] = [(s, s.source) for s in self.previous]
        self.others, given = list[cp.Constraint](), dict[int, cp.Constraint]()
        for rule in rules:
            if (found := _defined_by(rule)) is None:
                self.others.append(rule)
                continue
            state, expression = found
            name = state.name()
            if state.id in given:
                raise ModelError(
                    f"The state `{name}` has two defining rules: `{quoted(given[state.id])}` and "
                    f"`{quoted(rule)}`. Keep one `{name}.next == ...`, and write any further limit "
                    "with <= and >=, or with the state's lower, upper and end."
                )
            if rule.shape != state.shape:
                raise ModelError(
                    f"The state `{name}` has shape {state.shape}, but `{quoted(rule)}` gives it "
                    f"shape {rule.shape}. Declare it as State({rule.shape}, ...)."
                )
            require_of_one_slot(f"The rule that defines `{name}`", expression)
            _require_same_order(state, expression)
            adopt_labels(state, expression)
            given[state.id] = rule
            self.definitions.append((state, expression))
        for state in self.states:
            if state.id not in given:
                raise _undefined(state, items)
        for state, expression in self.definitions:
            for queue in () if isinstance(state, Queue) else leaves([state, expression], Queue):
                raise ModelError(
                    f"`{state.name()}` depends on the queue `{queue.name()}`, which the optimum "
                    "leaves out. Write that backlog as a State with a rule of its own."
                )

    def __bool__(self) -> bool:
        return bool(self.definitions)

    def require_distinct_names(self, decisions: list[Decision]) -> None:
        """Refuse a name that two columns of a schedule would share."""
        every: list[cp.Variable] = [*decisions, *self.states]
        for name, count in Counter(variable.name() for variable in every).most_common(1):
            if count > 1:
                kind = "decisions or states" if self.states else "decisions"
                raise ModelError(f"{count} {kind} are named `{name}`. Give each its own name.")

    def limits(self) -> list[SlotRule]:
        """Return the rules that the states' own limits are."""
        rules = []
        for position, state in enumerate(self.states):
            (start, lower, upper, least, most), end = limits_of(state), state.next
            for label, left, right, when in (
                ("lower bound of", lower, end, When.ALWAYS),
                ("upper bound of", end, upper, When.ALWAYS),
                ("lower end of", least, end, When.LAST),
                ("upper end of", end, most, When.LAST),
            ):
                if left is not None and right is not None:
                    limit = (left <= right).set_label(f"{label} {state.name()}")
                    rules.append(SlotRule(limit, when, position))
            closing = (end == start).set_label(f"return of {state.name()} to its start")
            rules.append(SlotRule(closing, When.LAST_OF_A_CYCLE, position))
        return rules


def _defined_by(rule: cp.Constraint) -> tuple[State, cp.Expression] | None:
    for side, other in (rule.args, rule.args[::-1]) if kind_of(rule) == "Equality" else ():
        while kind_of(side) in ("promote", "broadcast_to"):
            side = side.args[0]
        if isinstance(side, Next) and not isinstance(side.state, Previous):
            return side.state, other
    return None


def _undefined(state: State, items: list[Any]) -> ModelError:
    name = state.name()
    if isinstance(state, Queue):
        return ModelError(
            f"The queue `{name}` is used, but is not among the problem's rules. A queue is its own "
            f"rule: write Problem(..., rules=[{name}])."
        )
    way = f"Add one to Problem(rules=[...]), such as `{name}.next == {name} + inflow`."
    if any(isinstance(item, cp.Constraint) and _defined_by(item) for item in items):
        way = f"Move `{name}.next == ...` from the constraints, which hold on average, to rules=."
    whole = " Define all its entries at once, with cp.hstack if need be." * (state.size > 1)
    return ModelError(
        f"The state `{name}` has no defining rule, with `{name}.next` alone on one side of `==`. "
        f"{way}{whole}"
    )


def _require_same_order(state: State, expression: cp.Expression) -> None:
    """Refuse a state with the labels of the decisions that move it, in another order."""
    what = f"The state `{state.name()}`"
    for decision in (v for v in expression.variables() if isinstance(v, Decision)):
        theirs = axes_of_expression(decision, [decision])
        for own, other in ((own, other) for own in axes_of_state(state) for other in theirs):
            if (
                matching.overlap(own, other) == 2
                and matching.order_of(own, other, what) is not None
            ):
                raise matching.unordered(what, own, other)
