"""Every slot of a schedule as variables, under its sets' constraints and the rules."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, join
from cvxtao.convex.magnitudes import Box
from cvxtao.integer.neighbourhoods import Actions
from cvxtao.rules.derived_form import DerivedForm
from cvxtao.rules.rules import Rules
from cvxtao.search.counts import SlotCounts, slot_counts_of
from cvxtao.search.program import Encoding
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Request, Use
from cvxtao.sets.joint import Joint
from cvxtao.sets.points import Points
from cvxtao.sets.slots import SlotSets
from cvxtao.timeline.simulation import NONE_CARRIED
from cvxtao.timeline.timeline import Timeline


def has_constraints(members: DecisionSet) -> bool:
    """Say whether HiGHS can be told which points are members."""
    request = Request(Use.MEMBER)
    return formulate(members, request.total_within(*flat_bounds(members)), request) is not None


def written_out(rules: Rules, known: Array, *, is_tight: bool = True) -> Encoding:
    """Return all schedules. A set without constraints is cut down to its ``known`` members.

    If it ``is_tight``, the rules also narrow the bounds of the derived columns.
    """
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
    box, members = (
        Joint(every).bounds(),
        [rule for part in parts for rule in part.formulation.rules],
    )
    if model.derived is not None:
        simulation = timeline.simulation
        bounds = simulation.bounds if is_tight else simulation.enclosure(NONE_CARRIED)
        members += DerivedForm(simulation, rules.table, bounds).constraints
        box = _with_derived(box, bounds, slice(model.width, model.columns))
    return Encoding(
        rules.columns,
        box,
        timeline.total().times(1 / count),
        members,
        lambda: timeline.as_slots(np.hstack([part.formulation.split(1) for part in parts])),
        is_complete and all(part.is_complete for part in parts),
        [constraint for _, constraints in each for constraint in constraints],
        cost / count,
        rules.ordinary,
        _actions(timeline, parts),
    )


def _actions(timeline: Timeline, parts: list[SlotCounts]) -> Actions:
    """A unit is a row of a matrix or an entry of a vector. Decisions of one length share theirs."""
    units, is_discrete, firsts = [], [], dict[int, int]()
    for shape, part in zip(timeline.model.decisions.shapes, parts, strict=True):
        length, size = (*shape, 1)[0], math.prod(shape)
        first = firsts.setdefault(length, sum(firsts))
        units.append(first + np.arange(size) * length // size)
        variables = (v for rule in part.formulation.rules for v in rule.variables())
        is_whole = any(v.attributes["integer"] or v.attributes["boolean"] for v in variables)
        is_discrete.append(np.full(size, is_whole))
    shape = timeline.count, timeline.model.width
    slots, owners, are_whole = (
        timeline.as_flat(np.broadcast_to(table, shape)).astype(np.int64)
        for table in (np.c_[: timeline.count], join(units), join(is_discrete))
    )
    return Actions(np.arange(slots.size), slots, owners, are_whole > 0)


def _with_derived(box: Box, bounds: Box, columns: slice) -> Box:
    """Give each derived column one range for all slots, as a narrow one would upset the scaling."""
    lower, upper = bounds[0][:, columns].min(axis=0), bounds[1][:, columns].max(axis=0)
    first = np.abs([end[:2, columns] for end in bounds])
    reach = 1e6 * first.max(axis=(0, 1), where=first < np.inf, initial=0.0)
    lower, upper = np.where(lower < -reach, -np.inf, lower), np.where(upper > reach, np.inf, upper)
    count = len(bounds[0])
    return np.r_[box[0], np.tile(lower, count)], np.r_[box[1], np.tile(upper, count)]


def holding(encoding: Encoding, held: Array) -> Encoding:
    """Fix the flat entries that are not NaN."""
    held = np.pad(held, (0, encoding.box[0].size - held.size), constant_values=np.nan)
    lower, upper = (np.where(np.isnan(held), end, held) for end in encoding.box)
    return replace(encoding, box=(lower, upper), is_partial=True)
