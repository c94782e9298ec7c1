"""Every slot of a schedule as variables, under its sets' constraints and the rules."""

import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import InfeasibleError
from cvxtao.model.form import Form
from cvxtao.rules.rules import Rules
from cvxtao.search.counts import slot_counts_of
from cvxtao.search.program import Encoding, ScheduleProgram
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Request, Use
from cvxtao.sets.joint import Joint
from cvxtao.sets.points import Points
from cvxtao.sets.slots import SlotSets


def has_constraints(members: DecisionSet) -> bool:
    """Say whether HiGHS can be told which points are members."""
    request = Request(Use.MEMBER)
    return formulate(members, request.total_within(*flat_bounds(members)), request) is not None


def written_out(rules: Rules, known: Array) -> Encoding:
    """Return all schedules. A set without constraints is cut down to its ``known`` members."""
    timeline, parts, every, is_complete = rules.timeline, [], [], True
    model, count = timeline.model, timeline.count
    for sets, span, slots in zip(model.slot_sets, model.decisions.spans, rules.slots, strict=True):
        own = sets
        if not has_constraints(sets.at(timeline.data)):
            own, is_complete = SlotSets(Points(np.unique(known[:, span], axis=0))), False
        pool = np.resize(known[:, span], (1, count * sets.size))
        every.append(own.over(timeline.data, count))
        parts.append(slot_counts_of(every[-1], cp.vec(slots, order="C"), 1, pool, write_out=True))
    each, cost = rules.formulation
    return Encoding(
        rules.slots,
        Joint(every).bounds(),
        timeline.total().times(1 / count),
        [rule for part in parts for rule in part.formulation.rules],
        lambda: timeline.as_slots(np.hstack([part.formulation.split(1) for part in parts])),
        is_complete and all(part.is_complete for part in parts),
        [constraint for _, constraints in each for constraint in constraints],
        cost / count,
        rules.ordinary,
    )


def holding(encoding: Encoding, held: Array) -> Encoding:
    """Fix the flat entries that are not NaN."""
    lower, upper = (np.where(np.isnan(held), end, held) for end in encoding.box)
    return replace(encoding, box=(lower, upper))


def conflict(form: Form, rules: Rules, encoding: Encoding, seconds: float) -> InfeasibleError:
    """Name rules and constraints that cannot all be kept, by leaving out one after another."""
    named, deadline = rules.formulation[0], time.monotonic() + seconds
    own, constraints = list(range(len(named))), list(range(len(form.model.places)))

    def is_infeasible(own: list[int], constraints: list[int]) -> bool:
        if time.monotonic() > deadline:
            return False
        some = replace(encoding, rules=[c for number in own for c in named[number][1]], cost=0.0)
        integer = ScheduleProgram(form, some, only=constraints).integer
        return not list(integer.search(deadline)) and integer.bound == np.inf

    if constraints and is_infeasible([], constraints):
        own = []
    elif constraints and is_infeasible(own, []):
        constraints = []
    for numbers in (own, constraints):
        for number in list(numbers):
            numbers.remove(number)
            if not (numbers and is_infeasible(own, constraints)):
                numbers.append(number)
    lead = f"No schedule of {rules.timeline.count:,} slots keeps"
    culprits = " and ".join(named[number][0] for number in sorted(own))
    limits = " and ".join(form.model.describe(number) for number in sorted(constraints)[:4])
    limits += f" and {len(constraints) - 4:,} more" * (len(constraints) > 4)
    if not own:
        others = " and ".join(name for name, _ in named[:4])
        cause = f"{limits}, with or without {others}"
    elif constraints:
        cause = f"{culprits} together with the constraints: {limits}"
    else:
        cause = f"{culprits} with the allowed actions"
    other = "" if rules.timeline.data else ", or try another horizon"
    return InfeasibleError(f"{lead} {cause}. Loosen one{other}.")
