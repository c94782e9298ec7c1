"""Rules as the user gives them: sorted by kind, checked and named."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import dense
from cvxtao.base.checks import require_real
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer, leaves, signals_in
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, PlainAverage, Quantity
from cvxtao.base.text import printable
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision
from cvxtao.model.keyed import Keyed
from cvxtao.model.lifting import is_linear_in_its_arguments, is_ranked
from cvxtao.model.queue import Queue, definition_of
from cvxtao.model.runs import Runs, in_full, parts_of, with_switch

Function = Callable[[Keyed], Any]

_ROWS = ("Equality", "Inequality", "NonNeg", "NonPos", "Zero")


@dataclass(frozen=True)
class RuleList:
    """Some rules, in the order in which they were given.

    States, and averages that are not affine, count as rules too. `has_derived` tells of those.
    """

    given: tuple[Any, ...] = ()
    has_derived: bool = False

    def __bool__(self) -> bool:
        return bool(self.given) or self.has_derived

    def __add__(self, other: "RuleList") -> "RuleList":
        """Join two lists. A rule that is in both is one rule."""
        every = {id(rule): rule for rule in self.given + other.given}
        return RuleList(tuple(every.values()), self.has_derived or other.has_derived)

    @property
    def runs(self) -> list[Runs]:
        """The `Runs`."""
        return [rule for rule in self.given if isinstance(rule, Runs)]

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The CVXPY constraints, which hold in every slot, and the rules that move the queues."""
        own = [rule for rule in self.given if isinstance(rule, cp.Constraint)]
        return own + list(map(definition_of, self.queues))

    @property
    def queues(self) -> list[Queue]:
        """The queues, in the order of the problem's states."""
        return sorted((r for r in self.given if isinstance(r, Queue)), key=lambda q: int(q.id))

    @property
    def functions(self) -> list[Function]:
        """The functions of all the slots."""
        return [rule for rule in self.given if not isinstance(rule, Runs | cp.Constraint | Queue)]

    def frozen(self, freezer: Freezer) -> list[Any]:
        """Return what a freezer makes of each. A function stays as it is."""
        return [
            with_switch(rule, freezer.frozen(parts_of(rule)[0], "a switch"))
            if isinstance(rule, Runs)
            else freezer.frozen(rule, name_of(rule))
            if isinstance(rule, cp.Constraint | Queue)
            else rule
            for rule in self.given
        ]

    @property
    def texts(self) -> tuple[str, ...]:
        """How each prints in a report."""
        return tuple(
            in_full(r)
            if isinstance(r, Runs)
            else f"Queue({printable(r.name(), 60)})"
            if isinstance(r, Queue)
            else name_of(r, 120).removeprefix("the rule ").strip("`")
            for r in self.given
        )

    @property
    def items(self) -> list[Any]:
        """The constraints and the switches: all that can be read without a number of slots."""
        return [*self.constraints, *(parts_of(runs)[0] for runs in self.runs)]


def rules_of_a_problem(given: Any) -> RuleList:
    """Read one rule, or any nesting of lists of them."""
    rules = RuleList() + RuleList(tuple(_flattened(given)))
    for rule in rules.constraints:
        require_in_slots(name_of(rule) if rule.label else "a rule", rule)
        if kind_of(rule) not in _ROWS:
            raise ModelError(
                f"A rule on one slot is written with <=, >= or ==, and {name_of(rule)} is a "
                f"{kind_of(rule)}. Write it as a function of the slots."
            )
    return rules


def rules_of_a_call(given: Any) -> RuleList:
    """Read a call's ``rules=``, which can add no signal or decision to the problem."""
    rules = RuleList(tuple(_flattened(given)))
    for queue in rules.queues:
        raise TypeError(f"The queue `{queue.name()}` belongs to the Problem: list it in its rules.")
    for rule in rules.constraints:
        raise TypeError(
            f"A call's rule is a Runs, or a function from the slots to constraints, not "
            f"`{quoted(rule)}`. A constraint belongs to the Problem: among its constraints if it "
            "holds on average, and among its rules if it holds in every slot."
        )
    return rules


def _flattened(given: Any) -> Iterator[Any]:
    is_text_or_data = isinstance(given, cp.Expression | str | bytes | dict | np.bool_)
    if isinstance(given, Runs | cp.Constraint | Queue) or (callable(given) and not is_text_or_data):
        yield given
    elif isinstance(given, Iterable) and not is_text_or_data:
        for part in given:
            yield from _flattened(part)
    else:
        raise TypeError(
            "A rule is a CVXPY constraint, a Runs, or a function from the slots to constraints, "
            f"or else a Queue, not `{quoted(given)}`."
        )


def name_of(rule: Any, limit: int = 70) -> str:
    """Name a rule of any kind."""
    if isinstance(rule, Queue):
        return name_of(definition_of(rule))
    if isinstance(rule, cp.Constraint):
        return f"the rule `{printable(rule.label, 60) if rule.label else quoted(rule, limit)}`"
    if getattr(rule, "__name__", None) == "<lambda>":
        return f"the rule `lambda on line {rule.__code__.co_firstlineno}`"
    return f"the rule `{rule.__name__}`" if hasattr(rule, "__name__") else quoted(repr(rule))


def ordinary_in(items: Iterable[Any]) -> list[cp.Variable]:
    """Return the variables that are not decisions, states or averages."""
    found = {id(v): v for item in items for v in item.variables()}
    return [v for v in found.values() if not isinstance(v, Decision | Average | Quantity)]


def require_in_slots(name: str, constraint: cp.Constraint) -> None:
    """Refuse a rule's constraint that is not real, or that holds an average."""
    for average in leaves([constraint], Average | PlainAverage):
        shown = average.name() if isinstance(average, Average) else f"average({quoted(average)})"
        raise ModelError(
            f"A rule holds {shown}, which has no value in a single slot. Give it an ordinary "
            "variable, as in the constraint `mean == tao.average(x)`, and use that in the rule."
        )
    require_real(name, constraint)


def is_equality(rule: cp.Constraint) -> bool:
    """Say whether a rule on one slot is one."""
    return kind_of(rule) in ("Equality", "Zero")


def is_piecewise(item: Any) -> bool:
    """Say whether an item is convex, and has no atoms but those that rank their arguments."""
    pending, seen = list(item.args), set()
    while pending:
        if id(part := pending.pop()) not in seen and not part.is_affine():
            if not (is_ranked(part) or is_linear_in_its_arguments(part)):
                return False
            seen.add(id(part))
            pending += part.args
    return bool(item.is_dcp())


def require_piecewise(rule: cp.Constraint, rest: cp.Expression) -> None:
    """Refuse a rule unless what is left of it, around its ordinary variables, is linear rows."""
    if not is_piecewise(rest == 0 if is_equality(rule) else rest <= 0):
        raise ModelError(
            f"In {name_of(rule)}, the ordinary variable `{ordinary_in([rule])[0].name()}` is in "
            "an atom that is not piecewise linear, or not convex in the direction in which it is "
            "used. Move it out of the atom, or write the rule as a function of the slots, which "
            "takes any convex atom, and integer variables."
        )


def difference(rule: cp.Constraint) -> cp.Expression:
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
