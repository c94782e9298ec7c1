"""Writes the subproblem so that the multipliers change only its linear cost."""

import copy
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxtao.arrays import Array
from cvxtao.convex.expression import Expressed
from cvxtao.convex.solvers import candidates, cannot_express, options_for
from cvxtao.engines.direct.backends import BACKENDS
from cvxtao.engines.numeric import NumericEngine
from cvxtao.engines.protocol import CannotServeError
from cvxtao.model import internals
from cvxtao.model.form import Form


class DirectEngine(NumericEngine):
    """Gives each priced atom an epigraph variable, and updates the solver's cost in place."""

    name = "direct"

    def __init__(self, form: Form, named: str | None) -> None:
        if named is not None and named not in BACKENDS:
            raise CannotServeError(f"it cannot call the solver {named}")
        super().__init__(form, named)
        program = self._scaled.program
        if not program.inputs:
            raise CannotServeError("its subproblem has nothing to choose")
        inputs = cp.Variable(program.inputs)
        expressed = Expressed(program, inputs, priced=form.count, exposed=self._priced.used())
        self._is_variable = np.flatnonzero(expressed.is_variable)
        problem = cp.Problem(
            cp.Minimize(expressed.scalar(program.objective)), expressed.constraints
        )
        self.solver = solver = named or self._fastest(problem)
        # HiGHS and OSQP take what Clarabel does, if it has no cones.
        layout = solver if solver in (cp.ECOS, cp.SCS) else cp.CLARABEL
        try:
            self._data = internals.ConicData(problem, layout)
        except cp.SolverError:
            raise cannot_express(solver, form.program) from None
        if solver in (cp.HIGHS, cp.OSQP) and self._data.has_cones:
            raise cannot_express(solver, form.program)
        self._columns = np.concatenate([self._data.columns(v) for v in expressed.leaves])
        self._inputs = self._columns[: program.inputs]
        self._is_quadratic = bool(self._data.quadratic.nnz)
        self._backend = BACKENDS[solver](self._data, options_for(solver))

    def _fastest(self, problem: cp.Problem) -> str:
        return candidates(self._scaled.program, None)[0]

    def _solve(
        self, multipliers: Array, costs: Array, weight: float
    ) -> tuple[Array, float, str] | None:
        cost = self._data.cost.copy()
        cost[self._columns] += (costs - self._objective)[self._is_variable]
        # The quadratic part stays as it was loaded, so the rest cannot be weighted either.
        used = 1.0 if self._is_quadratic else weight
        point, value, status = self._backend(used * cost)
        if status == cp.SOLVER_ERROR:
            return None
        return point[self._inputs], weight * (value / used + self._data.offset), status

    @cached_property
    def _twin(self) -> "DirectEngine":
        twin, solver = copy.copy(self), self.solver or ""
        twin._backend = BACKENDS[solver](self._data, options_for(solver))
        return twin

    def _for_bounds(self) -> NumericEngine:
        return self._twin
