"""How a schedule's data and its spending go over time, in a bounded number of points."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.labels import entry_name
from cvxtao.base.signal import axes_of_signal
from cvxtao.model.model import Model
from cvxtao.timeline.slots import BLOCK, Slots
from cvxtao.timeline.timeline import Timeline

#: Longer schedules are shown as means over so many runs of slots.
POINTS = 400
#: Of more entries than these, only the mean and the range are kept.
MOST_LINES = 6
_MOST_SIGNALS, _MOST_BUDGETS = 4, 2000


@dataclass(frozen=True, eq=False)
class Trace:
    """A quantity over runs of slots.

    Attributes
    ----------
    entries : list of str
        The name of each line. It is empty if the one line is the mean of many entries.
    means : array
        A row for each run, and a column for each line.
    least, greatest : array
        Of any entry in any slot of each run.
    """

    name: str
    entries: list[str]
    means: Array
    least: Array
    greatest: Array


@dataclass(frozen=True, eq=False)
class Course:
    """The signals, and for some of the model's rows the total of their varying side so far."""

    signals: list[Trace]
    rows: Indices
    totals: Array


def edges_of(count: int) -> Indices:
    """Return where each run of so many slots begins, and where the last one ends."""
    runs = min(count, POINTS)
    return np.arange(runs + 1) * count // runs


def binned(blocks: Iterable[Array], count: int) -> tuple[Array, Array, Array]:
    """Return the sum of each column over each run, and the run's least and greatest number."""
    edges, start, sums = edges_of(count), 0, np.zeros(0)
    least, greatest = np.full(edges.size - 1, np.inf), np.full(edges.size - 1, -np.inf)
    for block in blocks:
        sums = sums if start else np.zeros((least.size, block.shape[1]))
        first = int(np.searchsorted(edges, start, "right")) - 1
        runs = slice(first, int(np.searchsorted(edges, start + len(block))))
        at, start = np.maximum(edges[runs] - start, 0), start + len(block)
        sums[runs] += np.add.reduceat(block, at)
        least[runs] = np.minimum(least[runs], np.minimum.reduceat(block.min(axis=1), at))
        greatest[runs] = np.maximum(greatest[runs], np.maximum.reduceat(block.max(axis=1), at))
    return sums, least, greatest


def trace_of(name: str, entries: list[str], blocks: Iterable[Array], count: int) -> Trace:
    """Return the trace of flat slots. Without ``entries`` it has only their mean."""
    sums, least, greatest = binned(blocks, count)
    means = sums / np.diff(edges_of(count))[:, None]
    return Trace(name, entries, means if entries else means.mean(1, keepdims=True), least, greatest)


def course_of(model: Model, recording: Timeline, first: int, slots: Slots, count: int) -> Course:
    """Go through some slots, with their derived columns, that met a recording from ``first`` on."""
    traces = []
    for signal in [s for s in model.statement.signals if s.id in recording.data][:_MOST_SIGNALS]:
        values, height = recording.data[signal.id], max(1, BLOCK // signal.size)
        rows = (np.arange(at, min(at + height, count)) + first for at in range(0, count, height))
        blocks = (np.reshape(values[at % recording.count], (at.size, -1)) + 0.0 for at in rows)
        axes, few = axes_of_signal(signal), range(signal.size * (signal.size <= MOST_LINES))
        names = [entry_name(signal.name(), axes, entry) for entry in few]
        traces.append(trace_of(signal.name(), names, blocks, count))
    program = model.program
    others = np.arange(program.width) >= model.size
    is_fixed = [np.diff(side.matrix.indptr) == 0 for side in (model.left, model.right)]
    is_budget = (is_fixed[0] != is_fixed[1]) & ~program.rows.touches(others)
    own = np.flatnonzero(is_budget & (program.rows.offset != 0))[:_MOST_BUDGETS]
    own = own[np.isfinite(model.left.offset[own] + model.right.offset[own])]
    if not own.size or math.prod((count, own.size)) > 10**9:
        return Course(traces, own[:0], np.zeros((0, 0)))
    varying = (model.left + model.right)[own].columns(0, model.size)
    constant = np.where(is_fixed[0], model.right.offset, model.left.offset)[own]

    def spending() -> Iterable[Array]:
        start = first
        for block in slots.blocks():
            part, start = recording.cycled(start, len(block)), start + len(block)
            yield part.extended(block[:, : model.columns]) @ varying.T + constant

    return Course(traces, own, binned(spending(), count)[0].cumsum(axis=0))
