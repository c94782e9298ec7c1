"""Tries every schedule, where they are few. That needs no convexity, and no solver."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Mask
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import Switches, off_by
from cvxtao.rules.rules import Rules
from cvxtao.search.peak import Peak, peak_of
from cvxtao.search.program import Encoding, solve
from cvxtao.search.search import Search
from cvxtao.search.written_out import written_out
from cvxtao.sets.base import listing_of
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import UNKNOWN
from cvxtao.timeline.timeline import Timeline

#: The most schedules that are tried one by one, and the most numbers in all their tables.
MOST_SCHEDULES, _MOST_NUMBERS = 20_000, 1 << 24
# Where a solver must choose variables for each schedule, more than these are left to one search.
_FEW = 30


def by_enumeration(search: Search, rules: Rules) -> None:
    """Offer the schedules in the order of a bound on each, until the rest cannot be better."""
    timeline, model, deadline = rules.timeline, rules.timeline.model, search.after(3 / 4)
    derived = model.derived
    assert derived is not None
    if (actions := _every_schedule(timeline, derived.size)) is None:
        return
    tables = timeline.simulation.of(actions.reshape(-1, model.width)).reshape(
        *actions.shape[:2], -1
    )
    rows = tables[..., derived.rows]
    is_kept = np.isfinite(tables).all(axis=(1, 2)) & (
        (rows == 0) | ((rows < 0) & ~derived.equal)
    ).all(axis=(1, 2))
    tables, costs = tables[is_kept][..., : model.columns], np.zeros(is_kept.sum())
    if rules.switches is not None and len(tables):
        is_kept, costs = _switching(rules.switches, tables[..., : model.width], timeline.cyclic)
        tables, costs = tables[is_kept], costs[is_kept]
    floors = np.full(len(tables), -np.inf)
    peak = peak_of(rules) if model.has_ordinary else None
    if peak is None and (model.has_ordinary or rules.has_variables) and len(tables) > _FEW:
        # The plain program is far quicker, where it is exact.
        search.prove(solve(search, written_out(rules, tables[:1]), search.after(1 / 3)))
        if not search.is_done:
            search.prove(solve(search, _one_of(rules, tables), search.after(3 / 4)))
        return
    if (peak is not None or not model.has_ordinary) and len(tables):
        floors = _floors(search, timeline, tables, peak) + costs
    for number in np.argsort(floors, kind="stable").tolist():
        if floors[number] >= search.value - search.noise:
            break
        if clock.now() > deadline:
            search.prove(floors[number])
            return
        search.offer(tables[number])
    search.prove(search.value)


def _one_of(rules: Rules, tables: Array) -> Encoding:
    """Return the schedules as a tree of their first slots, with a binary variable a branch."""
    timeline, (each, cost), count = rules.timeline, rules.formulation, rules.timeline.count
    nodes, first = np.zeros((len(tables), count + 1), np.int64), 1
    for slot in range(count):
        own = np.unique(np.c_[nodes[:, slot], tables[:, slot]], axis=0, return_inverse=True)[
            1
        ].ravel()
        nodes[:, slot + 1], first = first + own, first + own.max() + 1
    schedules, slots = np.divmod(np.unique(nodes[:, 1:], return_index=True)[1], count)
    taken, branches = cp.Variable(first - 1, boolean=True), np.arange(first - 1)
    parents, is_inner = nodes[schedules, slots], np.r_[True, slots < count - 1]
    children = sp.csr_array((np.ones(first - 1), (parents, branches)), (first, first - 1))
    inflows = (children - sp.eye_array(first, first - 1, k=-1, format="csr"))[is_inner]
    places = (slots[:, None] * tables.shape[2] + np.arange(tables.shape[2])).ravel()
    entries = tables[schedules, slots].ravel(), (places, branches.repeat(tables.shape[2]))
    values = sp.csr_array(entries, (tables[0].size, first - 1))
    members = [
        inflows @ taken == np.eye(1, is_inner.sum())[0],
        cp.vec(rules.table, order="C") == values @ taken,
    ]
    ends = (np.tile(end(axis=(0, 1)), (count, 1)) for end in (tables.min, tables.max))
    lower, upper = map(timeline.as_flat, ends)
    return Encoding(
        rules.columns,
        (lower, upper),
        timeline.total().times(1 / count),
        members,
        lambda: (values @ taken.value.round()).reshape(count, -1),
        True,
        [constraint for _, constraints in each for constraint in constraints],
        cost / count,
        rules.ordinary,
    )


def _every_schedule(timeline: Timeline, columns: int) -> Array | None:
    model, count = timeline.model, timeline.count
    if (
        count > MOST_SCHEDULES
        or (members := Listing.joined(list(map(listing_of, model.sets))).every()) is None
    ):
        return None
    is_offered = np.ones((count, len(members)), bool)
    for sets, span in zip(model.slot_sets, model.decisions.spans, strict=True):
        for number, member in enumerate(members[:, span] if sets.signals else ()):
            is_offered[:, number] &= (
                sets.membership(timeline.data, np.tile(member, (count, 1))) > UNKNOWN
            )
    counts = is_offered.sum(axis=1)
    if np.log(counts).sum() > np.log(min(MOST_SCHEDULES, _MOST_NUMBERS / (count * columns))) + 1e-9:
        return None
    strides = np.cumprod(counts) // counts
    numbers = np.arange(counts.prod())[:, None] // strides % counts
    return np.asarray(
        members[np.argsort(~is_offered, axis=1, kind="stable")[np.arange(count), numbers]]
    )


def _switching(switches: Switches, actions: Array, cyclic: bool) -> tuple[Mask, Array]:
    """Say which schedules keep the `Runs`, and return their mean costs."""
    schedules, count = actions.shape[:2]
    levels = switches.of(actions.swapaxes(0, 1).reshape(schedules * count, -1)).reshape(count, -1)
    every, on = switches[np.tile(np.arange(len(switches)), schedules)], levels > 0.5
    status = automaton.statuses(every, on, cyclic)
    broken, costs = (
        automaton.excess(every, status, on).total + off_by(levels),
        automaton.cost(every, status, on),
    )
    broken, costs = (
        each.reshape(count, schedules, -1).sum(axis=(0, 2)) for each in (broken, costs)
    )
    return broken == 0, costs / count


def _floors(search: Search, timeline: Timeline, tables: Array, peak: Peak | None) -> Array:
    """Return each schedule's value, or infinity where it clearly misses a constraint."""
    total, program = timeline.total(), timeline.model.program
    order = timeline.as_flat(np.arange(tables[0].size).reshape(tables[0].shape)).astype(int)
    means = (
        (total.matrix @ tables.reshape(len(tables), -1)[:, order].T).T + total.offset
    ) / timeline.count
    if peak is not None:
        rows = (peak.rows.matrix @ tables.reshape(len(tables), -1).T).T + peak.rows.offset
        means = np.c_[means, rows.max(axis=1, initial=peak.least)]
    terms = np.array([program.terms(mean) for mean in means]) if program.atoms else means
    with np.errstate(invalid="ignore"):
        rows, sizes = program.rows.matrix @ terms.T, abs(program.rows.matrix) @ np.abs(terms.T)
        excess = program.excess(rows.T + program.rows.offset)
        room = 1e-6 * (sizes.T + np.abs(program.rows.offset))
        room = room + 1e-6 * search.tolerance.spread.rows[: len(program.rows)] * (sizes.T == 0)
        values = (program.objective.matrix @ terms.T)[0] + program.objective.offset[0]
    return np.where(
        (excess > room).any(axis=1), np.inf, np.where(np.isnan(values), -np.inf, values)
    )
