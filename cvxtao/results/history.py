"""When averages are measured, and the history that those measurements make."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.results.context import Context
from cvxtao.results.records import Checkpoint, Snapshot
from cvxtao.timeline.slots import Slots


def staggered_start(steps: int) -> int:
    """Return the largest power of two that is at most ``steps / 2``, or 0 for a single step."""
    return (1 << steps.bit_length()) >> 2


def checkpoints(steps: int, per_octave: int) -> Iterator[int]:
    """Yield log-spaced step counts up to ``steps``, every power of two among them."""
    last, index = 0, 0
    while last < steps:
        octave, part = divmod(index, per_octave)
        step = min(int((1 << octave) * 2 ** (part / per_octave)) if part else 1 << octave, steps)
        if step > last:
            yield (last := step)
        index += 1


def running_totals(slots: Slots, steps: Sequence[int]) -> dict[int, Array]:
    """Return the sum of the actions before each of these rising steps, in one pass."""
    totals, total, done = {}, np.zeros(1), 0
    for block in slots.blocks():
        inside = [step - done for step in steps if done < step < done + len(block)]
        for part in np.split(block, inside):
            total, done = total + part.sum(axis=0), done + len(part)
            if done in steps:
                totals[done] = total
    return totals


def running_costs(costs: Array | None) -> Array | None:
    """Return the sum of the slots' costs before each step."""
    return None if costs is None else np.r_[0.0, np.cumsum(costs)]


def shown_history(
    context: Context,
    slots: Slots,
    count: int,
    bound: float,
    monitor: Monitor,
    costs: Array | None = None,
) -> list[Checkpoint]:
    """Measure the running average along a plan, and show it to the callback until that stops."""
    totals = running_totals(slots, list(checkpoints(count, 4)))
    history = history_of(context, totals, bound, costs=running_costs(costs))
    for checkpoint in history:
        if monitor.wants_to_stop(checkpoint):
            break
    return history


def history_of(
    context: Context,
    totals: Mapping[int, Array],
    bound: float,
    *,
    is_staggered: bool = False,
    multipliers: Mapping[int, Array] | None = None,
    costs: Any = None,
) -> list[Checkpoint]:
    """Measure running totals by step, which must be there for each power of two.

    ``costs`` gives the total cost of switching by step, if there is any.
    """
    history, last = [], max(totals)

    def measured(start: int, step: int) -> Snapshot:
        total = totals[step] - totals[start] if start else totals[step]
        cost = 0.0 if costs is None else costs[step] - (costs[start] if start else 0.0)
        found = context.evaluator.measure(total / (step - start), float(cost) / (step - start))
        return context.snapshot(start, found)

    for step in sorted(totals):
        if context.evaluator.is_slow and step & (step - 1) and step < last:
            continue
        full, start = measured(0, step), staggered_start(step)
        staggered = measured(start, step) if start else full
        averages = staggered if is_staggered else full, full, staggered
        state = np.zeros(0) if multipliers is None else multipliers[step]
        history.append(context.checkpoint(step, averages, bound, state))
    return history


def settling_step(history: Sequence[Checkpoint]) -> int | None:
    """Return the checkpoint from which the multipliers stay near their last value, if they do.

    Near is within a tenth of their largest length, or twice their wandering in the last octave.
    """
    if len(history) < 8 or not history[-1].multipliers.size:
        return None
    path = np.array([np.append(entry.multipliers, entry.multiplier_norm) for entry in history])
    steps = np.array([entry.step for entry in history])
    distances, size = np.linalg.norm(path - path[-1], axis=1), np.linalg.norm(path, axis=1).max()
    wandering = distances[steps >= steps[-1] / 2].max()
    if wandering > 0.2 * size:
        return None
    away = np.flatnonzero(distances > max(0.1 * size, 2 * wandering))
    return int(steps[away[-1] + 1]) if away.size else 0
