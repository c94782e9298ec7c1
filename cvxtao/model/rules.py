"""Rules as the user gives them: sorted by kind, checked and named."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.checks import require_real
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Average, PlainAverage
from cvxtao.base.text import printable
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision
from cvxtao.model.keyed import Keyed
from cvxtao.model.runs import Runs, in_full, parts_of

Function = Callable[[Keyed], Any]

_ROWS = ("Equality", "Inequality", "NonNeg", "NonPos", "Zero")


@dataclass(frozen=True)
class RuleList:
    """Some rules, in the order in which they were given."""

    given: tuple[Any, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.given)

    def __add__(self, other: "RuleList") -> "RuleList":
        """Join two lists. A rule that is in both is one rule."""
        return RuleList(tuple({id(rule): rule for rule in self.given + other.given}.values()))

    @property
    def runs(self) -> list[Runs]:
        """The `Runs`."""
        return [rule for rule in self.given if isinstance(rule, Runs)]

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The CVXPY constraints, which hold in every slot."""
        return [rule for rule in self.given if isinstance(rule, cp.Constraint)]

    @property
    def functions(self) -> list[Function]:
        """The functions of all the slots."""
        return [rule for rule in self.given if not isinstance(rule, Runs | cp.Constraint)]

    @property
    def texts(self) -> tuple[str, ...]:
        """How each prints in a report."""
        return tuple(
            in_full(r) if isinstance(r, Runs) else name_of(r).removeprefix("the rule ").strip("`")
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
        require_usable(name_of(rule) if rule.label else "a rule", rule)
        if kind_of(rule) not in _ROWS:
            raise ModelError(
                f"A rule on one slot is written with <=, >= or ==, and {name_of(rule)} is a "
                f"{kind_of(rule)}. Write it as a function of the slots."
            )
    return rules


def rules_of_a_call(given: Any) -> RuleList:
    """Read a call's ``rules=``, which can add no signal or decision to the problem."""
    rules = RuleList(tuple(_flattened(given)))
    for rule in rules.constraints:
        raise TypeError(
            f"A call's rule is a Runs, or a function from the slots to constraints, not "
            f"`{quoted(rule)}`. A constraint belongs to the Problem: among its constraints if it "
            "holds on average, and among its rules if it holds in every slot."
        )
    return rules


def _flattened(given: Any) -> Iterator[Any]:
    is_text_or_data = isinstance(given, cp.Expression | str | bytes | dict | np.bool_)
    if isinstance(given, Runs | cp.Constraint) or (callable(given) and not is_text_or_data):
        yield given
    elif isinstance(given, Iterable) and not is_text_or_data:
        for part in given:
            yield from _flattened(part)
    else:
        raise TypeError(
            "A rule is a CVXPY constraint, a Runs, or a function from the slots to constraints, "
            f"not `{quoted(given)}`."
        )


def name_of(rule: Any) -> str:
    """Name a rule of any kind."""
    if isinstance(rule, cp.Constraint):
        return f"the rule `{printable(rule.label, 60) if rule.label else quoted(rule)}`"
    return f"the rule `{rule.__name__}`" if hasattr(rule, "__name__") else quoted(repr(rule))


def ordinary_in(items: Iterable[Any]) -> list[cp.Variable]:
    """Return the variables that are neither decisions nor averages."""
    found = {id(v): v for item in items for v in item.variables()}
    return [v for v in found.values() if not isinstance(v, Decision | Average)]


def require_usable(name: str, constraint: cp.Constraint) -> None:
    """Refuse a rule's constraint that is not convex and real, or that holds an average."""
    for average in leaves([constraint], Average | PlainAverage):
        shown = average.name() if isinstance(average, Average) else f"average({quoted(average)})"
        raise ModelError(
            f"A rule holds {shown}, which has no value in a single slot. Give it an ordinary "
            "variable, as in the constraint `mean == tao.average(x)`, and use that in the rule."
        )
    require_real(name, constraint)
    if not constraint.is_dcp():
        raise ModelError(
            f"In {name}, `{quoted(constraint)}` is not convex by CVXPY's DCP rules. Write it with "
            "integer variables in a function of the slots, or put it in the decision set."
        )
