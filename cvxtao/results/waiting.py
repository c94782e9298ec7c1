"""How long what passes through a schedule's queues waits, and whether they are stable."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.model.queue import mean_flows_of, stability_of
from cvxtao.model.state import naming_of_state
from cvxtao.results.records import Waits
from cvxtao.timeline.slots import Slots
from cvxtao.timeline.timeline import ExtendedSlots, Timeline
from cvxtao.verdict.evaluator import Evaluator, Measurement

# A backlog grows if it gains this share of the arrivals, beyond those of so many last slots.
_GAINED, _RECENT = 0.02, 8


def with_stable_rows(
    evaluator: Evaluator, found: Measurement, last: Array, rtol: float, atol: float = 0.0
) -> Measurement:
    """Count a stability row as kept if it is within tolerance of the arrivals.

    ``last`` is the last slot's share of the mean extended action. What came then cannot have left.
    """
    model, violations = evaluator.model, found.violations.copy()
    positions = {constraint.id: at for at, constraint in enumerate(model.statement.constraints)}
    for queue in model.statement.rules.queues:
        rows = evaluator.rows[positions[stability_of(queue).id]]
        came = model.extended.spans[model.extended.keys.find(mean_flows_of(queue)[0])]
        allowed = np.maximum(rtol * np.abs(found.inputs[came]), atol) + last[came].clip(min=0)
        violations[rows] *= violations[rows] > allowed + found.noise[rows]
    return replace(found, violations=violations)


def waits_in(timeline: Timeline, slots: Slots, rtol: float) -> tuple[Waits, ...]:
    """Follow each queue through some completed slots."""
    layout, found = timeline.model.extended, []
    for queue in timeline.model.statement.rules.queues:
        keys = queue, queue.next, mean_flows_of(queue)[0]
        columns = np.concatenate([np.r_[layout.spans[layout.keys.find(key)]] for key in keys])
        table = np.vstack([block[:, columns] for block in ExtendedSlots(slots, timeline).blocks()])
        before, after, arrivals = np.hsplit(table, 3)
        gained = after[-1] - before[0] - arrivals[-_RECENT:].clip(min=0).sum(axis=0)
        grows = gained > max(_GAINED, rtol) * arrivals.sum(axis=0)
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
