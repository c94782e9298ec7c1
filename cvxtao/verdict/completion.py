"""Chooses the ordinary variables that go best with a given average."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.held import HeldProgram
from cvxtao.convex.magnitudes import Box, completed_box
from cvxtao.convex.minimize import minimize
from cvxtao.convex.relaxation import relax
from cvxtao.model.model import Model

_FEW = 4

# A least slack of this many units is far beyond a solver's error.
_CLEARLY_INFEASIBLE = 1e-4


class Completion:
    """Minimises over the ordinary variables u, with the decisions held at an average."""

    def __init__(self, model: Model, solver: str | None) -> None:
        whole = model.program
        self._solver, self._size, self._calls = solver, model.size, 0
        self._was_infeasible = False
        self._program = whole.keeping(~model.priced, whole.cones_touching(model.ordinary_terms))
        on_decisions = whole.dependents(np.ones(model.size, bool))
        self._relaxed = relax(
            self._program, model.typical, self._program.rows.touches(on_decisions)
        )
        self._typical = completed_box(whole, model.typical)
        # Where u is not in the objective, any u that violates least is as good as another.
        self._is_indifferent = not whole.objective.touches(model.ordinary_terms).any()

    def __call__(self, average: Array) -> Array:
        """Return all inputs. Where no u is feasible, take the best of those that violate least."""
        self._calls += 1
        # A solver that the user named must serve every solve, and a few calls repay no set-up.
        if (
            self._solver is None
            and self._calls > _FEW
            and (found := self._resolved(average)) is not None
        ):
            return found
        return self._afresh(average)

    @cached_property
    def _plain(self) -> HeldProgram:
        return HeldProgram(self._program, self._typical, self._size)

    @cached_property
    def _least_violation(self) -> HeldProgram:
        return HeldProgram(self._relaxed.program, self._soft_typical, self._size)

    @cached_property
    def _best_within(self) -> HeldProgram:
        program = replace(self._relaxed.program, objective=self._relaxed.objective)
        return HeldProgram(program, self._soft_typical, self._size)

    @cached_property
    def _soft_typical(self) -> Box:
        ends, inputs = zip(self._typical, self._relaxed.typical, strict=True), self._program.inputs
        least, greatest = (np.r_[own, slack[inputs:]] for own, slack in ends)
        return least, greatest

    def _resolved(self, average: Array) -> Array | None:
        """Use programs that are canonicalized once. Their units may not suit every average."""
        inputs = self._program.inputs
        # Averages come in runs. After an infeasible one, the least violation may settle the matter.
        nearest = self._least_violation.solve(average) if self._was_infeasible else None
        if nearest is None or not nearest[inputs:].max(initial=0.0) > _CLEARLY_INFEASIBLE:
            found = self._plain.solve(average)
            self._was_infeasible = found is None
            if found is not None:
                return found
            nearest = self._least_violation.solve(average) if nearest is None else nearest
        if nearest is None or not nearest[inputs:].max(initial=0.0) > 1e-7:
            return None
        if self._is_indifferent:
            return nearest[:inputs]
        found = self._best_within.solve(average, nearest[inputs:] * (1 + 1e-6) + 1e-9)
        return None if found is None else found[:inputs]

    def _afresh(self, average: Array) -> Array:
        inputs = self._program.inputs
        unknown, held = np.full(inputs, np.inf), self._program.bounded(average, average)
        for typical in ((-unknown, unknown), self._typical):
            found = minimize(held, typical, self._solver)
            if found is not None:
                return found.point
        soft = self._relaxed.program.bounded(average, average)
        nearest = minimize(soft, self._soft_typical, self._solver)
        if nearest is None:
            return np.asarray(np.clip(0.0, held.lower, held.upper))
        if self._is_indifferent:
            return nearest.point[:inputs]
        room = np.r_[held.upper, nearest.point[inputs:] * (1 + 1e-6) + 1e-9]
        best = replace(soft, upper=room, objective=self._relaxed.objective)
        return (minimize(best, self._soft_typical, self._solver) or nearest).point[:inputs]
