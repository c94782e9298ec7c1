"""The ``cvxpy`` engine: one parametrized problem, canonicalized once. It defines the others."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.expression import Expressed
from cvxtao.convex.program import Program
from cvxtao.convex.solvers import candidates, cannot_express, options_for
from cvxtao.engines.numeric import Answer, NumericEngine, length
from cvxtao.engines.protocol import CannotServeError
from cvxtao.model.form import Form

#: CVXPY's memory grows with the square of the number of parameters: 1.7 GB at 10,000.
MAX_MULTIPLIERS = 5000


@dataclass(frozen=True)
class Parametrized:
    """``minimise f(y) + w @ g(y) + w_eq @ h(y) - z @ y``, and which rows each parameter prices."""

    problem: cp.Problem
    parameters: list[tuple[cp.Parameter, Mask]]

    def price(self, multipliers: Array) -> None:
        """Set the parameters."""
        for parameter, rows in self.parameters:
            parameter.value = multipliers[rows].reshape(parameter.shape)


def parametrize(
    form: Form,
    program: Program,
    inputs: cp.Expression,
    weight: cp.Parameter | float = 1.0,
    shape: tuple[int, ...] | None = None,
) -> Parametrized:
    """Write the subproblem of a form's program, or of a scaled copy. ``shape`` is that of z."""
    expressed = Expressed(program, inputs, priced=form.count)
    rows, equal = program.rows[: form.count], program.equal[: form.count]
    is_link = np.arange(form.count) >= form.priced
    objective = expressed.scalar(program.objective)
    objective = weight * objective if isinstance(weight, cp.Parameter) else objective
    parameters = []
    # `w @ g(y)` is DPP only when w is known to be nonnegative.
    for name, chosen in (("w", ~equal), ("w_eq", equal & ~is_link), ("z", is_link)):
        if chosen.any():
            size = shape if name == "z" and shape is not None else int(chosen.sum())
            parameter = cp.Parameter(size, name=name, nonneg=name == "w", value=np.zeros(size))
            objective = objective + cp.vec(parameter, order="C") @ expressed.vector(rows[chosen])
            parameters.append((parameter, chosen))
    return Parametrized(cp.Problem(cp.Minimize(objective), expressed.constraints), parameters)


def inspectable(form: Form) -> cp.Problem:
    """Return the subproblem in the user's units, with y and z shaped like a lone decision."""
    shapes = form.model.decisions.shapes
    shape = shapes[0] if len(shapes) == 1 and not form.model.statement.averages else (form.links,)
    inputs = cp.vec(cp.Variable(shape, name="y"), order="C")
    if form.program.inputs > form.links:
        inputs = cp.hstack([inputs, cp.Variable(form.program.inputs - form.links, name="u")])
    return parametrize(form, form.program, inputs, shape=shape).problem


class CvxpyEngine(NumericEngine):
    """Re-solves the parametrized problem through CVXPY."""

    name = "cvxpy"

    def __init__(self, form: Form, named: str | None) -> None:
        if form.count > MAX_MULTIPLIERS:
            raise CannotServeError(
                f"it has {form.count:,} multipliers, and CVXPY needs gigabytes for a problem with "
                f"more than {MAX_MULTIPLIERS:,} parameters"
            )
        super().__init__(form, named)
        program = self._scaled.program
        self.solver = self._solver = solver = candidates(program, named)[0]
        if not program.inputs:
            return
        self._inputs, self._weight = cp.Variable(program.inputs), cp.Parameter(nonneg=True, value=1)
        self.subproblem = parametrize(form, program, self._inputs, self._weight)
        try:
            internals.canonicalize(self.subproblem.problem, solver, options_for(solver))
        except cp.SolverError:
            raise cannot_express(solver, form.program) from None

    def _solve(self, multipliers: Array) -> Answer | None:
        weight = 1 / length(self._term_costs(multipliers))
        scaled = weight * self._to_scaled * multipliers
        self._weight.value = weight
        self.subproblem.price(scaled)
        status, value = internals.solve(
            self.subproblem.problem, self._solver, options_for(self._solver)
        )
        if not np.isfinite(value):
            return None
        return (
            np.array(self._inputs.value),
            (value - float(scaled @ self._priced.offset)) / weight,
            status,
        )
