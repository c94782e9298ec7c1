"""Writes the subproblem so that the multipliers change only its linear cost."""

import copy
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, compact
from cvxtao.convex.affine import picking
from cvxtao.convex.expression import Expressed
from cvxtao.convex.solvers import candidates, cannot_express, options_for, step_options
from cvxtao.engines.direct.backends import BACKENDS
from cvxtao.engines.numeric import Answer, NumericEngine, length
from cvxtao.engines.protocol import CannotServeError
from cvxtao.model.form import Form


class DirectEngine(NumericEngine):
    """Gives each priced atom an epigraph variable, and updates the solver's cost in place."""

    name = "direct"

    def __init__(self, form: Form, named: str | None) -> None:
        if named is not None and named not in BACKENDS:
            raise CannotServeError(f"it cannot call the solver {named}")
        super().__init__(form, named)
        program = self._scaled.program
        self.solver = None
        if not program.inputs:
            return
        inputs = cp.Variable(program.inputs)
        expressed = Expressed(program, inputs, priced=form.count, exposed=self._priced.used())
        problem = cp.Problem(
            cp.Minimize(expressed.scalar(program.objective)), expressed.constraints
        )
        self.solver = solver = candidates(program, named)[0]
        # HiGHS and OSQP take what Clarabel does, if it has no cones.
        layout = solver if solver in (cp.ECOS, cp.SCS) else cp.CLARABEL
        try:
            self._data = internals.ConicData(problem, layout)
        except cp.SolverError:
            raise cannot_express(solver, form.program) from None
        if solver in (cp.HIGHS, cp.OSQP) and self._data.has_cones:
            raise cannot_express(solver, form.program)
        columns = np.concatenate([self._data.columns(leaf) for leaf in expressed.leaves])
        self._inputs = columns[: program.inputs]
        to_columns = picking(columns, self._data.cost.size).matrix.T
        priced = self._priced.times(self._to_scaled).matrix[:, expressed.is_variable]
        self._solver_costs = compact(to_columns @ priced.T)
        self._is_quadratic = bool(self._data.quadratic.nnz)
        self._backend = BACKENDS[solver](self._data, step_options(solver))

    def _solve(self, multipliers: Array) -> Answer | None:
        cost = self._data.cost + self._solver_costs.dot(multipliers)
        # The quadratic part stays as it was loaded, so then the rest cannot be scaled either.
        unit = 1.0 if self._is_quadratic else length(cost)
        point, value, status = self._backend(cost / unit)
        if status == cp.SOLVER_ERROR:
            return None
        return point[self._inputs], value * unit + self._data.offset, status

    @cached_property
    def _twin(self) -> "DirectEngine":
        twin, solver = copy.copy(self), self.solver or ""
        twin._backend = BACKENDS[solver](self._data, options_for(solver))  # noqa: SLF001
        return twin

    def _for_bounds(self) -> NumericEngine:
        return self._twin
