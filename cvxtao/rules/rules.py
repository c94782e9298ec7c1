"""A call's ``rules=``, read and ready to judge slots."""

from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.base.printing import quoted
from cvxtao.model.model import Model
from cvxtao.model.runs import Runs
from cvxtao.results.records import Switching
from cvxtao.rules.functions import constraints_of, faults_of
from cvxtao.rules.switches import Switches
from cvxtao.rules.windows import run_constraints
from cvxtao.timeline.slots import Slots


def read_rules(given: Any) -> list[Any]:
    """Return a list of `Runs` and functions."""
    rules = list(given) if isinstance(given, Iterable) else [given]
    for rule in rules:
        if not isinstance(rule, Runs) and not callable(rule):
            raise TypeError(
                f"A rule is a Runs, or a function from the slots to constraints, not "
                f"`{quoted(rule)}`. A constraint on averages belongs to the Problem."
            )
    return rules


class Rules:
    """At least one rule on the slots of a model."""

    def __init__(self, model: Model, rules: list[Any], cyclic: bool) -> None:
        self._model, self.cyclic = model, cyclic
        self._runs = [rule for rule in rules if isinstance(rule, Runs)]
        self._functions = [rule for rule in rules if not isinstance(rule, Runs)]
        self.switches = Switches.read(model.statement, self._runs) if self._runs else None
        if cyclic and self.switches:
            self.switches.require_no_past()

    def faults(self, slots: Slots) -> Iterator[tuple[Indices, str]]:
        """Yield slots that break a rule, and how."""
        if self.switches:
            yield from self.switches.faults(self.switches.in_slots(slots), self.cyclic)
        for rule in self._functions:
            yield from faults_of(rule, self._model, np.vstack(list(slots.blocks())))

    def switching(self, slots: Slots) -> Switching | None:
        """Count the starts, the runs and their cost."""
        switches = self.switches
        return switches.switching(switches.in_slots(slots), self.cyclic) if switches else None

    def on(self, slots: cp.Expression) -> tuple[list[tuple[Any, list[cp.Constraint]]], Any]:
        """Return each rule with its constraints on flat slots, and the switching cost."""
        found = [(rule, constraints_of(rule, self._model, slots)) for rule in self._functions]
        total = 0.0
        if switches := self.switches:
            for owner, rule in enumerate(self._runs):
                constraints, cost = run_constraints(switches, owner, slots, self.cyclic)
                found, total = [*found, (rule, constraints)], total + cost
        return found, total
