"""`solve` from the optimal point itself, where steps at its multipliers would cost too much.

The choices that are whole at that point stay so. The others are Algorithm 1 with y held at the
optimum: the oracle of their face gets the running sum of x - y as its cost. Where the point is a
known mixture, its members stand in for the oracle.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxtao.algorithm.loop import Loop
from cvxtao.base.arrays import Array, Indices, compact, units_of
from cvxtao.base.monitor import Monitor
from cvxtao.oracles.mixtures import Mixed
from cvxtao.results.context import Context
from cvxtao.results.outcome import Outcome
from cvxtao.results.result import Result
from cvxtao.sets.base import DecisionSet, FlatOracle, face_of, oracle_of
from cvxtao.sets.entrywise import Box
from cvxtao.sets.joint import Joint
from cvxtao.timeline.slots import BLOCK, Slots, SlotStore, StoredSlots
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Tolerance, Verdict


@dataclass(frozen=True, eq=False)
class FaceSlots:
    """Slots that differ from one point, stored as a single slot, only in the entries `free`."""

    point: Slots
    free: Indices
    varying: Slots | None
    count: int

    def blocks(self) -> Iterator[Array]:
        """Yield the slots."""
        (point,) = self.point.blocks()
        height = max(1, BLOCK // point.size)
        for part in self.varying.blocks() if self.varying else [np.zeros((self.count, 0))]:
            for start in range(0, len(part), height):
                block = np.repeat(point, len(part[start : start + height]), axis=0)
                block[:, self.free] = part[start : start + height]
                yield block


class _Turns:
    """The oracle of a mixture: the cheapest member that is not ahead of its share of the calls."""

    def __init__(self, members: Array, weights: Array) -> None:
        self._members, self._weights, self._lead = members, weights, np.zeros(weights.size)
        self._sparse = compact(sp.csr_array(members))

    def __call__(self, cost: Array) -> Array:
        self._lead -= self._weights
        best = np.where(self._lead < 0, self._sparse.dot(cost), np.inf).argmin()
        self._lead[best] += 1
        member: Array = self._members[best]
        return member


class Tracker:
    """Makes slots whose running mean follows a point of the hull."""

    def __init__(self, actions: Joint, point: Array, mixtures: Mapping[int, Mixed]) -> None:
        self._point, self.steps = point.copy(), 0
        free, parts, self._oracles = [], [], list[FlatOracle]()
        part: DecisionSet | None
        for index, (own, span) in enumerate(zip(actions.sets, actions.spans, strict=True)):
            if index in mixtures:
                members, weights = mixtures[index]
                self._point[span] = weights @ members
                entries, part = np.arange(members.shape[1]), Box(members.min(0), members.max(0))
            else:
                entries, part = face_of(own, point[span])
            free.append(span.start + entries)
            if part is not None:
                parts.append(part)
                self._oracles.append(
                    _Turns(*mixtures[index]) if index in mixtures else oracle_of(part)
                )
        self._free = np.concatenate(free)
        self._face, self._store = Joint(parts) if parts else None, SlotStore(self._free.size)
        self._target, self._total = self._point[self._free], np.zeros(self._free.size)
        if self._face is not None:
            widths = units_of(*self._face.bounds())
            self._weights = widths**-2.0
            # Each entry turns at its own phase, so that roundings cancel in a sum over many.
            self._phase = widths * (np.arange(widths.size) ** 2 * 0.6180339887498949 % 1 - 0.5)

    def advance(self, most: int) -> None:
        """Make at least one slot and at most ``most``."""
        if self._face is None:
            self.steps += most
            return
        middle = np.mean(self._face.bounds(), axis=0)
        block, total = (
            np.empty((max(1, min(most, BLOCK // self._free.size, 1024)), self._free.size)),
            self._total,
        )
        for row in range(len(block)):
            behind = (self.steps + row + 1) * self._target - total - middle + self._phase
            block[row] = self._face.argmin(-behind * self._weights, self._oracles)
            total = total + block[row]
        self._store.write(block)
        self._total, self.steps = total, self.steps + len(block)

    def mean(self) -> Array:
        """Return the mean of the slots so far."""
        mean = self._point.copy()
        mean[self._free] = self._total / self.steps
        return mean

    def slots(self) -> Slots:
        """Return the slots so far."""
        whole, point = SlotStore(self._point.size), self._point.copy()
        point[self._free] = 0.0
        whole.write(point[None, :])
        varying = None if self._face is None else StoredSlots(self._store, self.steps)
        return FaceSlots(StoredSlots(whole, 1), self._free, varying, self.steps)


def rounded(actions: Joint, point: Array, mixtures: Mapping[int, Mixed], count: int) -> Array:
    """Return so many slots, one a row, whose mean is near to a point of the hull."""
    tracker = Tracker(actions, point, mixtures)
    while tracker.steps < count:
        tracker.advance(count - tracker.steps)
    return np.vstack(list(tracker.slots().blocks()))


class TrackingLoop(Loop):
    """Follows the reference's point, until the mean of all the slots is within tolerance."""

    def __init__(self, context: Context, monitor: Monitor, rtol: float, atol: float) -> None:
        super().__init__(context, monitor)
        optimum, model = context.reference, context.evaluator.model
        assert optimum is not None
        self._optimum, self._tolerance = optimum, Tolerance(context.evaluator, rtol, atol, optimum)
        mixtures = {index: columns.mixture() for index, columns in optimum.columns.items()}
        self._tracker = Tracker(model.actions, optimum.at.inputs[: model.size], mixtures)
        # One slow call of an oracle may have used up the time, but a mixture is quickly played.
        self.fewest = min(1024, BLOCK // model.size) if mixtures else 0
        self._reviewed: dict[int, tuple[Measurement, Verdict]] = {}

    @property
    def steps(self) -> int:
        """The slots so far."""
        return self._tracker.steps

    def advance(self, most: int) -> None:
        """Make at least one slot and at most ``most``."""
        self._tracker.advance(most)

    def review(self) -> tuple[Measurement, Verdict]:
        """Measure the mean of all the slots, once for each number of them."""
        context, optimum, steps = self.context, self._optimum, self.steps
        if steps not in self._reviewed:
            found = context.evaluator.measure(self._tracker.mean())
            averages = [context.snapshot(0, found)] * 3  # There is no transient phase to leave out.
            last = context.checkpoint(steps, averages, optimum.lower, optimum.multipliers)
            self._reviewed = {steps: (found, self._tolerance.judge(found, optimum.lower, 0.0))}
            self.history.append(last)
        return self._reviewed[steps]

    def outcome(self, status: str) -> Outcome:
        """Return all the slots."""
        (found, verdict), slots = self.review(), self._tracker.slots()
        return Outcome(status, range(self.steps), slots, found, None, self._optimum.lower, verdict)


def track(context: Context, monitor: Monitor, rtol: float, atol: float, max_steps: int) -> Result:
    """Make slots until their mean is within tolerance."""
    return TrackingLoop(context, monitor, rtol, atol).go(max_steps, "step_limit")
