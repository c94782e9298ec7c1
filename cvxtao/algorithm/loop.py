"""The one loop that drives Algorithm 1, for `run` and `solve` alike."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxtao.algorithm.compiled import frame_maker
from cvxtao.algorithm.frame import Frame
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window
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
    """Runs frames that double in length, and measures their averages at log-spaced steps."""

    def __init__(self, context: Context, step: Step, first: Array, monitor: Monitor) -> None:
        self.context, self.step, self.monitor = context, step, monitor
        self.frames: list[Frame] = []
        self.bound = -np.inf
        self._first, self._make_frame = np.array(first), frame_maker(step)
        self._history: list[Checkpoint] = []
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

    def go(self, steps: int, last_status: str, *, split: int | None = None) -> Result:
        """Run at most ``steps`` slots. A frame also begins at the slot ``split``."""
        self._began = time.monotonic()
        bar = Progress(self.monitor.progress, steps if last_status == "completed" else None)
        try:
            status = self._loop(steps, split, bar) or last_status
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

    def _loop(self, steps: int, split: int | None, bar: Progress) -> str | None:
        stops = set(checkpoints(steps, 2 if self.context.evaluator.is_slow else 8))
        self.improve_bound(self._first)
        for stop in sorted(stops | ({split} if split else set())):
            now = self.steps
            if now & (now - 1) == 0 or now == split:
                self.frames.append(self._make_frame(now, *self.next_frame()))
            is_late = False
            while self.steps < stop and not is_late:
                self.frames[-1].advance(stop - self.steps)
                bar.reach(self.steps)
                is_late = time.monotonic() > self.monitor.deadline
            self.improve_bound(self.multipliers)
            self.improve_bound(self.measure(staggered_start(self.steps)).window.mean_multipliers)
            chosen = self.chosen()
            checkpoint = self._checkpoint(chosen)
            gap = (
                abs(checkpoint.value - checkpoint.bound)
                if checkpoint.gap is None
                else checkpoint.gap
            )
            bar.show(gap, checkpoint.violation)
            is_stopped = self.monitor.wants_to_stop(checkpoint)
            if chosen.verdict is not None and chosen.verdict.error <= 1:
                is_last = is_stopped or is_late or stop == steps
                if is_last or not self.can_gain(chosen.found, chosen.verdict):
                    return "converged"
            if is_stopped or is_late:
                return "interrupted" if is_stopped else "time_limit"
        return None

    def can_gain(self, found: Measurement, verdict: Verdict) -> bool:
        """Say whether to go on from an average that is within tolerance."""
        return False

    def improve_bound(self, multipliers: Array) -> None:
        """Evaluate the dual function, and keep the best value."""
        self.bound = max(self.bound, self.step.dual_value(multipliers))

    def _checkpoint(self, chosen: MeasuredWindow) -> Checkpoint:
        context = self.context
        averages = [
            context.snapshot(measured.window.slots.start, measured.found)
            for measured in (chosen, self.measure(0), self.measure(staggered_start(self.steps)))
        ]
        checkpoint = context.checkpoint(self.steps, averages, self.bound, self.multipliers)
        self._history.append(checkpoint)
        return checkpoint

    def _result(self, status: str) -> Result:
        chosen, reference = self.chosen(), self.context.reference
        if not self._history or self._history[-1].step < self.steps:
            self._checkpoint(chosen)
        solving = 0.0 if reference is None else reference.seconds
        slots = chosen.window.slots
        outcome = Outcome(
            status=status,
            window=slots,
            slots=chosen.window.actions(),
            found=chosen.found,
            duals=self.duals(chosen.window),
            draws=partial(self.step.sampler.draws, slots.start, len(slots)),
            bound=self.bound,
            verdict=chosen.verdict,
            history=self._history,
            seconds={
                "set-up": max(self._began - self.monitor.started - solving, 0.0),
                "reference": solving,
                "steps": time.monotonic() - self._began,
            },
        )
        return as_result(self.context, outcome)
