"""Frames whose whole loop is compiled. They store no actions, since a replay gives the same."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxtao.algorithm.frame import Frame, RunningSums, StoredFrame
from cvxtao.algorithm.kernel import advance
from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array
from cvxtao.base.columns import columns_of
from cvxtao.engines.compiled.engine import CompiledEngine
from cvxtao.errors import Error
from cvxtao.oracles.recipe import Recipe
from cvxtao.oracles.wide import defeats_tolerances
from cvxtao.timeline.slots import BLOCK, Slots

# About a twentieth of a second. Python sees Ctrl-C only between calls of the kernel.
_OPERATIONS_A_CALL = 30_000_000


def frame_maker(step: Step) -> Callable[[int, Array, Array], Frame]:
    """Return what makes a frame from its first slot, its multipliers and its V."""
    if isinstance(step.engine, CompiledEngine) and step.is_plain:
        recipe = step.form.model.actions.recipe(is_ill_scaled=defeats_tolerances(step.form.cost))
        if recipe is not None:
            return partial(ReplayedFrame, step, CompiledLoop(step, step.engine, recipe))
    return partial(StoredFrame, step)


class CompiledLoop:
    """The plain arrays on which the kernel runs one form."""

    def __init__(self, step: Step, engine: CompiledEngine, recipe: Recipe) -> None:
        form = step.form
        self._sampler, self._limits = step.sampler, (form.floor, step.cap)
        self._oracle = recipe, form.cost.copy(), columns_of(form.coupling)
        self._tables = engine.tables
        self._sizes = recipe.room, recipe.room, form.program.width, form.program.width, form.count
        self._operations = engine.operations + 2 * form.coupling.nnz + 6 * recipe.room + recipe.work
        self.steps_a_call = max(1, _OPERATIONS_A_CALL // self._operations)

    def __call__(
        self, sums: RunningSums, V: Array, start: int, steps: int, record: Array | None = None
    ) -> RunningSums:
        """Return the sums, of a frame that began at ``start``, after some more steps."""
        multipliers = np.array(sums.multipliers)
        actions, (total, jitter) = np.zeros_like(sums.action_sum), np.zeros((2, V.size))
        advance.for_work(steps * self._operations)(
            self._sampler.draws(start + sums.count, steps),
            self._oracle,
            self._tables,
            (V, *self._limits),
            (multipliers, actions, total, jitter),
            tuple(map(np.empty, self._sizes)),  # type: ignore[arg-type]
            np.empty((0, 0)) if record is None else record,
        )
        return sums.plus(steps, multipliers, actions, total, jitter)


class ReplayedFrame(Frame):
    """Keeps only its first multipliers, and runs again when its actions are wanted."""

    def __init__(self, step: Step, loop: CompiledLoop, start: int, first: Array, V: Array) -> None:
        super().__init__(step, start, first, V)
        self._loop, self._beginning = loop, self.sums

    def advance(self, most: int) -> None:
        """Make at least one step and at most ``most``."""
        self.sums = self._loop(self.sums, self.V, self.start, min(most, self._loop.steps_a_call))

    def actions(self, sums: RunningSums) -> Slots:
        """Return the slots that these sums of the frame cover."""
        return _Replay(self._loop, self.V, self.start, self._beginning, sums)


@dataclass(frozen=True, eq=False)
class _Replay:
    """Slots that are made again when they are wanted, so that any number of them take no room."""

    loop: CompiledLoop
    V: Array
    start: int
    beginning: RunningSums
    end: RunningSums

    def blocks(self) -> Iterator[Array]:
        sums, size = self.beginning, self.end.action_sum.size
        while sums.count < self.end.count:
            rows = min(self.end.count - sums.count, max(1, BLOCK // size), self.loop.steps_a_call)
            block = np.empty((rows, size))
            sums = self.loop(sums, self.V, self.start, rows, block)
            # Another machine's logarithm may round differently, and then the path may fork.
            moved = np.abs(sums.multipliers - self.end.multipliers)
            if sums.count == self.end.count and (moved > 1e-9 * np.abs(sums.multipliers)).any():
                raise Error(
                    "This schedule cannot be replayed here, as it was made on a machine or release "
                    "that rounds differently. Send `schedule[x]` or a CSV file from there instead."
                )
            yield block
