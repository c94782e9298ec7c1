"""The one loop that drives Algorithm 1, for `run` and `solve` alike."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxtao.algorithm.compiled import frame_maker
from cvxtao.algorithm.frame import Frame
from cvxtao.algorithm.outcome import Outcome, Setting, as_result
from cvxtao.algorithm.progress import Progress
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.trail import Trail
from cvxtao.algorithm.windows import Window, checkpoints, staggered_start
from cvxtao.arrays import Array
from cvxtao.errors import Error
from cvxtao.record import Checkpoint
from cvxtao.result import Result
from cvxtao.verdict.gauge import Measurement
from cvxtao.verdict.tolerance import Verdict


@dataclass(frozen=True)
class Watch:
    """How the caller follows and limits a call. Times are those of ``time.monotonic``."""

    progress: bool | None = None
    callback: Callable[[Checkpoint], object] | None = None
    started: float = 0.0
    deadline: float = np.inf


@dataclass(frozen=True)
class Look:
    """A window, measured."""

    window: Window
    found: Measurement
    verdict: Verdict | None = None


class Walk(ABC):
    """Runs frames that double in length, and looks at their averages at log-spaced steps."""

    def __init__(self, setting: Setting, step: Step, first: Array, watch: Watch) -> None:
        self.setting, self.step, self.watch = setting, step, watch
        self.frames: list[Frame] = []
        self.bound = -np.inf
        self._first, self._make_frame = np.array(first), frame_maker(step)
        self._history: list[Checkpoint] = []
        self._looks: dict[range, Look] = {}

    @property
    def steps(self) -> int:
        """The slots so far."""
        return self.frames[-1].stop if self.frames else 0

    @property
    def multipliers(self) -> Array:
        """The multipliers of the next slot."""
        return self.frames[-1].tally.multipliers if self.frames else self._first

    @abstractmethod
    def next_frame(self) -> tuple[Array, Array]:
        """Return the first multipliers of the frame that begins now, and the V of each."""

    @abstractmethod
    def chosen(self) -> Look:
        """Return the window that a result would hold now."""

    @abstractmethod
    def trail(self, window: Window) -> Trail:
        """Return the multipliers that a result would hold."""

    def look(self, start: int) -> Look:
        """Measure the slots from ``start``, which begins a frame, until now."""
        slots = range(start, self.steps)
        if slots not in self._looks:
            window = Window([frame for frame in self.frames if frame.start >= start])
            self._looks = {key: look for key, look in self._looks.items() if key.stop == slots.stop}
            self._looks[slots] = Look(window, self.setting.gauge.measure(window.average))
        return self._looks[slots]

    def go(self, steps: int, last_status: str, *, split: int | None = None) -> Result:
        """Run at most ``steps`` slots. A frame also begins at the slot ``split``."""
        self._began = time.monotonic()
        bar = Progress(self.watch.progress, steps if last_status == "completed" else None)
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
        stops = set(checkpoints(steps, 2 if self.setting.gauge.is_slow else 8))
        self.improve_bound(self._first)
        for stop in sorted(stops | ({split} if split else set())):
            now = self.steps
            if now & (now - 1) == 0 or now == split:
                self.frames.append(self._make_frame(now, *self.next_frame()))
            is_late = False
            while self.steps < stop and not is_late:
                self.frames[-1].advance(stop - self.steps)
                bar.reach(self.steps)
                is_late = time.monotonic() > self.watch.deadline
            self.improve_bound(self.multipliers)
            self.improve_bound(self.look(staggered_start(self.steps)).window.mean_multipliers)
            chosen = self.chosen()
            checkpoint = self._checkpoint(chosen)
            bar.show(checkpoint)
            is_stopped = self._call_back(checkpoint)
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

    def _call_back(self, checkpoint: Checkpoint) -> bool:
        try:
            if self.watch.callback is not None:
                self.watch.callback(checkpoint)
        except StopIteration:
            return True
        return False

    def _checkpoint(self, chosen: Look) -> Checkpoint:
        setting = self.setting
        averages = [
            setting.snapshot(look.window.slots.start, look.found)
            for look in (chosen, self.look(0), self.look(staggered_start(self.steps)))
        ]
        checkpoint = setting.checkpoint(self.steps, averages, self.bound, self.multipliers)
        self._history.append(checkpoint)
        return checkpoint

    def _result(self, status: str) -> Result:
        chosen, reference = self.chosen(), self.setting.reference
        if not self._history or self._history[-1].step < self.steps:
            self._checkpoint(chosen)
        solving = 0.0 if reference is None else reference._found.seconds
        slots = chosen.window.slots
        outcome = Outcome(
            status=status,
            slots=slots,
            blocks=chosen.window.blocks,
            found=chosen.found,
            trail=self.trail(chosen.window),
            draws=partial(self.step.chance.draws, slots.start, len(slots)),
            bound=self.bound,
            verdict=chosen.verdict,
            history=self._history,
            seconds={
                "set-up": max(self._began - self.watch.started - solving, 0.0),
                "reference": solving,
                "steps": time.monotonic() - self._began,
            },
        )
        return as_result(self.setting, outcome)
