"""Chooses the ordinary variables that go best with a given average."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.magnitudes import completed_box
from cvxtao.convex.minimize import minimize
from cvxtao.convex.relaxation import relax
from cvxtao.model.model import Model


class Completion:
    """Minimises over the ordinary variables u, with the decisions held at an average."""

    def __init__(self, model: Model, solver: str | None) -> None:
        whole = model.program
        self._solver = solver
        self._program = whole.keeping(~model.priced, whole.cones_touching(model.ordinary_terms))
        on_decisions = whole.dependents(np.ones(model.size, bool))
        self._relaxed = relax(
            self._program, model.typical, self._program.rows.touches(on_decisions)
        )
        self._typical = completed_box(whole, model.typical)

    def __call__(self, average: Array) -> Array:
        """Return all inputs. Where no u is feasible, take the best of those that violate least."""
        inputs = self._program.inputs
        unknown, held = np.full(inputs, np.inf), self._program.bounded(average, average)
        for typical in ((-unknown, unknown), self._typical):
            found = minimize(held, typical, self._solver)
            if found is not None:
                return found.point
        soft = self._relaxed.program.bounded(average, average)
        ends = zip(self._typical, self._relaxed.typical, strict=True)
        least, greatest = (np.r_[own, slack[inputs:]] for own, slack in ends)
        nearest = minimize(soft, (least, greatest), self._solver)
        if nearest is None:
            return np.asarray(np.clip(0.0, held.lower, held.upper))
        room = np.r_[held.upper, nearest.point[inputs:] * (1 + 1e-6) + 1e-9]
        best = replace(soft, upper=room, objective=self._relaxed.objective)
        return (minimize(best, (least, greatest), self._solver) or nearest).point[:inputs]
