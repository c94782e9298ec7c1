"""Every slot of a plan as variables, under its sets' constraints and the rules."""

import contextlib
import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.planning.counts import SlotCounts, slot_counts_of
from cvxtao.rules.functions import name_of
from cvxtao.rules.rules import Rules
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.points import Points
from cvxtao.sets.slots import SlotSets
from cvxtao.timeline.timeline import Timeline


def has_constraints(members: DecisionSet) -> bool:
    """Say whether HiGHS can be told which points are members."""
    request = Request(Use.MEMBER)
    return formulate(members, request.total_within(*flat_bounds(members)), request) is not None


class WrittenOut:
    """A set without constraints is cut down to its members among some ``known`` actions.

    Entries of ``held`` that are not NaN are fixed.

    Attributes
    ----------
    counts : SlotCounts
        The total of the extended actions.
    """

    def __init__(
        self, recording: Timeline, rules: Rules, known: Array, held: Array | None = None
    ) -> None:
        model, count, parts, is_complete = recording.model, recording.count, [], True
        for sets, span in zip(model.slot_sets, model.decisions.spans, strict=True):
            own = sets
            if not has_constraints(sets.at(recording.data)):
                own, is_complete = SlotSets(Points(np.unique(known[:, span], axis=0))), False
            pool = np.resize(known[:, span], (1, count * sets.size))
            parts.append(slot_counts_of(own.over(recording.data, count), 1, pool, write_out=True))
        slots = cp.hstack([cp.reshape(part.total, (count, -1), order="C") for part in parts])
        self._members = [rule for part in parts for rule in part.formulation.rules]
        self._rules, switching = rules.on(slots)
        total = Request(Use.SLOTS, count, count).total_within(*model.actions.bounds())
        sums, flat = recording.total(), cp.hstack([part.total for part in parts])
        most = count * float(rules.switches.costs.max(axis=0).sum()) if rules.switches else 0.0
        cost = cp.Variable(bounds=[0, most]) if most else None
        constraints = [
            *self._members,
            *(constraint for _, each in self._rules for constraint in each),
            total == sums.matrix @ flat + sums.offset,
            *([] if cost is None else [cost == switching]),
        ]

        if held is not None:
            values = recording.as_flat(held)
            fixed = np.flatnonzero(~np.isnan(values))
            constraints += [flat[fixed] == values[fixed]] if fixed.size else []

        def split(_: int) -> Array:
            return recording.as_slots(np.hstack([part.formulation.split(1) for part in parts]))

        is_complete &= all(part.is_complete for part in parts)
        self.counts = SlotCounts(total, Formulation(constraints, split), is_complete, True, cost)

    def conflict(self, seconds: float) -> tuple[list[str], bool]:
        """Return rules that cannot all be kept, and whether that takes the constraints too."""
        rules, deadline = list(self._rules), time.monotonic() + seconds
        if not self._is_infeasible(rules, deadline):
            return [name_of(rule) for rule, _ in rules], True
        for pair in list(rules):
            rest = [other for other in rules if other is not pair]
            rules = rest if rest and self._is_infeasible(rest, deadline) else rules
        return [name_of(rule) for rule, _ in rules], False

    def _is_infeasible(self, rules: list[tuple[Any, list[cp.Constraint]]], deadline: float) -> bool:
        problem = cp.Problem(cp.Minimize(0), self._members + [c for _, each in rules for c in each])
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.HIGHS, time_limit=max(deadline - time.monotonic(), 0.1))
        return bool(problem.status == cp.INFEASIBLE)
