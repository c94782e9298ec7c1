"""The one loop that makes and measures the slots of `run` and `solve`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxtao.algorithm.compiled import frame_maker
from cvxtao.algorithm.frame import Frame
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window
from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.base.monitor import Monitor
from cvxtao.base.progress import Progress
from cvxtao.errors import Error
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, staggered_start
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import Checkpoint
from cvxtao.results.result import Result
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Verdict


@dataclass(frozen=True)
class MeasuredWindow:
    """A window, measured."""

    window: Window
    found: Measurement
    verdict: Verdict | None = None


class Loop(ABC):
    """Makes slots and measures them at log-spaced steps, until there is a reason to stop."""

    #: The checkpoints in each doubling of the steps, and the slots that no deadline cuts short.
    per_octave, fewest = 2, 0

    def __init__(self, context: Context, monitor: Monitor) -> None:
        self.context, self.monitor, self.history = context, monitor, list[Checkpoint]()

    @property
    @abstractmethod
    def steps(self) -> int:
        """The slots so far."""

    @abstractmethod
    def advance(self, most: int) -> None:
        """Make at least one slot and at most ``most``, and come back soon."""

    @abstractmethod
    def review(self) -> tuple[Measurement, Verdict | None]:
        """Add a checkpoint to the history, and return its measurement and verdict."""

    @abstractmethod
    def outcome(self, status: str) -> Outcome:
        """Return what a result would hold now."""

    def can_gain(self, found: Measurement, verdict: Verdict) -> bool:
        """Say whether to go on from an average that is within tolerance."""
        return False

    def go(self, steps: int, last_status: str, *, split: int | None = None) -> Result:
        """Run at most ``steps`` slots. The slot ``split`` is one more checkpoint."""
        self._began, self._split = clock.now(), split
        bar = Progress(self.monitor.progress, steps if last_status == "completed" else None)
        try:
            status = self._loop(steps, bar) or last_status
        except KeyboardInterrupt:
            if not self.steps:
                raise
            status = "interrupted"
        except Error as error:
            if self.steps:
                error.partial = self._result("interrupted")
            raise
        finally:
            bar.close()
        return self._result(status)

    def _loop(self, steps: int, bar: Progress) -> str | None:
        stops = set(checkpoints(steps, self.per_octave))
        for stop in sorted(stops | ({self._split} if self._split else set())):
            is_late = False
            while self.steps < stop and not is_late:
                self.advance(stop - self.steps)
                bar.reach(self.steps)
                is_late = clock.now() > self.monitor.deadline and self.steps >= self.fewest
            (found, verdict), last = self.review(), self.history[-1]
            bar.show(abs(last.value - last.bound) if last.gap is None else last.gap, last.violation)
            is_stopped = self.monitor.wants_to_stop(last)
            if verdict is not None and verdict.error <= 1:
                is_last = is_stopped or is_late or stop == steps
                if is_last or not self.can_gain(found, verdict):
                    return "converged"
            if is_stopped or is_late:
                return "interrupted" if is_stopped else "time_limit"
        return None

    def _result(self, status: str) -> Result:
        outcome, reference = self.outcome(status), self.context.reference
        solving = 0.0 if reference is None else reference.seconds
        seconds = {
            "set-up": max(self._began - self.monitor.started - solving, 0.0),
            "reference": solving,
            "steps": clock.now() - self._began,
        }
        return as_result(self.context, replace(outcome, history=self.history, seconds=seconds))


class FrameLoop(Loop):
    """Algorithm 1, in frames that double in length. A frame also begins at the slot ``split``."""

    def __init__(self, context: Context, step: Step, first: Array, monitor: Monitor) -> None:
        super().__init__(context, monitor)
        self.step, self.bound, self.frames = step, -np.inf, list[Frame]()
        self.per_octave = 2 if context.evaluator.is_slow else 8
        self._first, self._make_frame = np.array(first), frame_maker(step)
        self._measured: dict[range, MeasuredWindow] = {}

    @property
    def steps(self) -> int:
        """The slots so far."""
        return self.frames[-1].stop if self.frames else 0

    @property
    def multipliers(self) -> Array:
        """The multipliers of the next slot."""
        return self.frames[-1].sums.multipliers if self.frames else self._first

    @abstractmethod
    def next_frame(self) -> tuple[Array, Array]:
        """Return the first multipliers of the frame that begins now, and the V of each."""

    @abstractmethod
    def chosen(self) -> MeasuredWindow:
        """Return the window that a result would hold now."""

    @abstractmethod
    def duals(self, window: Window) -> DualState | None:
        """Return the multipliers that a result would hold, or None for the reference's."""

    def measure(self, start: int) -> MeasuredWindow:
        """Measure the slots from ``start``, which begins a frame, until now."""
        slots = range(start, self.steps)
        if slots not in self._measured:
            window = Window([frame for frame in self.frames if frame.start >= start])
            self._measured = {
                key: measured for key, measured in self._measured.items() if key.stop == slots.stop
            }
            self._measured[slots] = MeasuredWindow(
                window, self.context.evaluator.measure(window.average)
            )
        return self._measured[slots]

    def advance(self, most: int) -> None:
        """Make some steps, in a new frame if one begins here."""
        if not (now := self.steps):
            self.improve_bound(self._first)
        if now & (now - 1) == 0 or now == self._split:
            self.frames.append(self._make_frame(now, *self.next_frame()))
        self.frames[-1].advance(most)

    def review(self) -> tuple[Measurement, Verdict | None]:
        """Improve the bound, and choose a window."""
        self.improve_bound(self.multipliers)
        self.improve_bound(self.measure(staggered_start(self.steps)).window.mean_multipliers)
        self._checkpoint(chosen := self.chosen())
        return chosen.found, chosen.verdict

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, and keep the best value."""
        self.bound = max(self.bound, self.step.dual_value(multipliers))

    def _checkpoint(self, chosen: MeasuredWindow) -> None:
        context = self.context
        averages = [
            context.snapshot(measured.window.slots.start, measured.found)
            for measured in (chosen, self.measure(0), self.measure(staggered_start(self.steps)))
        ]
        self.history.append(context.checkpoint(self.steps, averages, self.bound, self.multipliers))

    def outcome(self, status: str) -> Outcome:
        """Return the chosen window."""
        chosen = self.chosen()
        if not self.history or self.history[-1].step < self.steps:
            self._checkpoint(chosen)
        window, slots = chosen.window, chosen.window.slots
        parts = window.actions(), chosen.found, self.duals(window), self.bound, chosen.verdict
        draws = partial(self.step.sampler.draws, slots.start, len(slots))
        return Outcome(status, slots, *parts, draws=draws)
