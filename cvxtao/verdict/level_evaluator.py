"""Measures averages under a leximin objective whose entries hang on ordinary variables."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.model.leximin import entry_rows
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.levels import Levels


class LevelEvaluator(Evaluator):
    """Takes the ordinary variables that leave no entry far below its level.

    Those that are best for the least entry alone would leave the others anywhere.
    """

    def __init__(self, plain: Evaluator, levels: Levels, tolerances: Array) -> None:
        super().__init__(plain.model, plain._solver, of_members=plain._of_members)  # noqa: SLF001
        program, rows = self.model.program, entry_rows(self.model.program)
        shifts, factors = np.zeros(len(program.arguments)), np.ones(len(program.arguments))
        shifts[rows], factors[rows] = levels.values, tolerances.min() / tolerances
        relative = Affine(program.arguments.matrix, program.arguments.offset - shifts)
        shifted = self.model.varied(replace(program, arguments=relative.times(factors)))
        self._plain, self._relative = plain, plain.of_another(shifted)
        self._levels, self._tolerances = levels, tolerances

    def measure(self, average: Array, cost: float = 0.0) -> Measurement:
        """Measure an average. The least entry comes first, if the levels are out of reach."""
        near = self.at(self._relative.measure(average).inputs, cost=cost)
        if self._levels.error(near.entries, self._tolerances) <= 1:
            return near
        plain = self._plain.measure(average, cost)
        return plain if plain.value < near.value - self._tolerances.min() else near


def evaluator_for(plain: Evaluator, levels: Levels | None, rtol: float, atol: float) -> Evaluator:
    """Return what measures averages against these levels, if there are any."""
    if levels is None or not plain.model.has_ordinary:
        return plain
    return LevelEvaluator(plain, levels, levels.tolerances(rtol, atol))
