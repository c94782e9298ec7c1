"""Every slot of a schedule as variables, under its sets' constraints and the rules."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, compact, join
from cvxtao.convex.magnitudes import Box
from cvxtao.integer.neighbourhoods import Actions
from cvxtao.rules.derived_form import DerivedForm
from cvxtao.rules.rules import Rules
from cvxtao.search.counts import SlotCounts, slot_counts_of
from cvxtao.search.program import Encoding
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.entrywise import Box as BoxSet
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.joint import Joint
from cvxtao.timeline.simulation import NONE_CARRIED
from cvxtao.timeline.timeline import Timeline

# HiGHS copes with so many members in each slot, or with so many in all the slots together.
_FEW_MEMBERS, _MOST_OPTIONS = 16, 4096


def has_constraints(members: DecisionSet) -> bool:
    """Say whether HiGHS can be told which points are members."""
    request = Request(Use.MEMBER)
    return formulate(members, request.total_within(*flat_bounds(members)), request) is not None


def bare_oracles(timeline: Timeline) -> list[int]:
    """Return the positions of the decisions whose sets have no constraints."""
    pairs = enumerate(timeline.model.slot_sets)
    return [position for position, sets in pairs if not has_constraints(sets.at(timeline.data))]


def most_offered(choices: int) -> int:
    """Return how many members HiGHS can choose among, in each of so many choices."""
    return max(_FEW_MEMBERS, _MOST_OPTIONS // choices)


def block_starts(count: int, length: int) -> Indices:
    """Cut some slots into blocks of at least a length. Return their starts, and the last's end."""
    return np.append(np.arange(count // length) * length, count)


def _among(known: Array, slots: cp.Expression, length: int, *, is_shared: bool) -> Formulation:
    """Let each block of slots follow one of the known schedules. The last rule says so.

    If the slots' set ``is_shared`` and few members are known, a block may hold any of those.
    """
    (_, count, size), starts = known.shape, block_starts(known.shape[1], length)
    every = np.unique(known.reshape(-1, size), axis=0)
    if is_shared and len(every) <= most_offered(starts.size - 1):
        options = [np.tile(every, held) for held in np.diff(starts)]
    else:
        blocks = np.split(known, starts[1:-1], axis=1)
        options = [np.unique(block.reshape(len(known), -1), axis=0) for block in blocks]
    taken = cp.Variable(sum(map(len, options)), boolean=True)
    sums = sp.csr_array(sp.block_diag([np.ones((1, len(own))) for own in options]))
    # Differences from each block's first option keep a large common part out of the rows.
    first = np.concatenate([own[0] for own in options])
    changes = compact(sp.csr_array(sp.block_diag([(own - own[0]).T for own in options])))

    def split(_: int) -> Array:
        picks = np.split(np.asarray(taken.value), np.cumsum(list(map(len, options)))[:-1])
        chosen = [own[pick.argmax()] for own, pick in zip(options, picks, strict=True)]
        return np.concatenate(chosen).reshape(1, count * size)

    return Formulation([sums @ taken == 1, slots == first + changes @ taken], split)


def written_out(
    rules: Rules, known: Array | None = None, *, length: int = 1, is_tight: bool = True
) -> Encoding:
    """Return all schedules. A set without constraints is cut down to its ``known`` members.

    Those are given as schedules, and are chosen for ``length`` slots at a time. If it ``is_tight``,
    the rules also narrow the bounds of the derived columns.
    """
    timeline, parts, every, links = rules.timeline, [], [], {}
    model, count, bare = timeline.model, timeline.count, bare_oracles(timeline)
    if known is None:
        assert not bare
        known = np.zeros((1, count, model.width))
    for position, (sets, slots) in enumerate(zip(model.slot_sets, rules.slots, strict=True)):
        own, flat = known[..., model.decisions.spans[position]], cp.vec(slots, order="C")
        if position not in bare:
            every.append(sets.over(timeline.data, count))
            parts.append(slot_counts_of(every[-1], flat, 1, own[:1].reshape(1, -1), write_out=True))
        else:
            ends = own.min(axis=(0, 1)), own.max(axis=(0, 1))
            every.append(BoxSet(*(np.tile(end, count) for end in ends)))
            parts.append(SlotCounts(_among(own, flat, length, is_shared=not sets.signals), False))
            links[position] = parts[-1].formulation.rules[-1]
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
        all(part.is_complete for part in parts),
        [constraint for _, constraints in each for constraint in constraints],
        cost / count,
        rules.ordinary,
        _actions(timeline, parts),
        links,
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
