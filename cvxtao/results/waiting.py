"""How long what passes through a schedule's queues waits, and whether they are stable."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.model.queue import mean_flows_of, stability_of
from cvxtao.model.state import naming_of_state
from cvxtao.results.records import Waits
from cvxtao.timeline.slots import Slots
from cvxtao.timeline.timeline import ExtendedSlots, Timeline
from cvxtao.verdict.evaluator import Evaluator, Measurement

# A backlog grows if it gains this share of the arrivals, and ends at so many times its mean.
_GAINED, _ABOVE_ITS_MEAN = 0.02, 1.5
# So many slots' arrivals may be left in any case.
_RECENT = 8


def stability_rows(evaluator: Evaluator) -> Mask:
    """Say which scalar rows the queues added."""
    model, found = evaluator.model, np.zeros(evaluator.row_count, bool)
    added = {stability_of(queue).id for queue in model.statement.rules.queues}
    for constraint, rows in zip(model.statement.constraints, evaluator.rows, strict=True):
        found[rows] = constraint.id in added
    return found


def with_stable_rows(evaluator: Evaluator, found: Measurement, allowed: Array) -> Measurement:
    """Count a stability row as kept if it is missed by no more than is ``allowed``."""
    is_kept = stability_rows(evaluator) & (found.violations <= allowed)
    return replace(found, violations=np.where(is_kept, 0.0, found.violations))


def waits_in(timeline: Timeline, slots: Slots) -> tuple[Waits, ...]:
    """Follow each queue through some completed slots."""
    layout, found = timeline.model.extended, []
    for queue in timeline.model.statement.rules.queues:
        keys = queue, queue.next, mean_flows_of(queue)[0]
        columns = np.concatenate([np.r_[layout.spans[layout.keys.find(key)]] for key in keys])
        table = np.vstack([block[:, columns] for block in ExtendedSlots(slots, timeline).blocks()])
        before, after, arrivals = np.hsplit(table, 3)
        gained, total = after[-1] - before[0], arrivals.sum(axis=0)
        grows = gained - arrivals[-_RECENT:].clip(min=0).sum(axis=0) > _GAINED * total
        grows &= after[-1] > _ABOVE_ITS_MEAN * (after.mean(axis=0) - before[0]) + before[0]
        amounts = [_by_wait(*each) for each in zip(before.T, after.T, arrivals.T, strict=True)]
        ends = before[0].copy(), before.mean(axis=0), after[-1].copy()
        found.append(Waits(naming_of_state(queue), *ends, grows, amounts))
    return tuple(found)


def _by_wait(before: Array, after: Array, arrivals: Array) -> Array:
    """Return how much waited for each number of slots, first in first out.

    The first backlog came one slot before the first, and the last leaves one slot after the last.
    """
    found = np.r_[before[1:] - after[:-1], 0.0]  # By a measurement.
    came = np.cumsum(np.r_[before[0], arrivals + found.clip(min=0)].clip(min=0))
    left = np.maximum.accumulate(np.r_[came[:-1] - (after - arrivals), came[-1]].clip(0, came[-1]))
    edges = np.union1d(0.0, np.r_[came, left])
    middles, amounts = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    waits = np.searchsorted(left, middles) - np.searchsorted(came, middles) + 1
    is_real = amounts > 1e-12 * came[-1]
    return np.bincount(waits[is_real].clip(min=0), amounts[is_real]).astype(float)
