"""What the engines that call a numerical solver share: scaling, g(y), and a second try."""

import math
from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, compact
from cvxtao.convex.minimize import largest_curved, minimize
from cvxtao.convex.scaling import rescale
from cvxtao.convex.solvers import error_of
from cvxtao.engines.rows import RowEvaluator
from cvxtao.errors import SolverError
from cvxtao.model.form import Form

# An interior-point method stops short of a bound, by as much as this if the slope there is zero.
# Left so, y would break the ties in z that Algorithm 1 starts from.
_SNAP = 1e-3

_NO_SOLUTION = (
    "The y-subproblem has no solution that {} could find. Check that every ordinary variable and "
    "any extended set is bounded, and that cones and constraints on ordinary variables can be met."
)


#: A solver's scaled inputs, their value, and its status.
Answer = tuple[Array, float, str]


def length(costs: Array) -> float:
    """Return what to divide costs by, since solvers' tolerances are absolute."""
    return math.sqrt(costs.dot(costs)) or 1.0


class NoRoomError(SolverError):
    """The subproblem has no solution, whatever the multipliers."""


class NumericEngine(ABC):
    """Solves the scaled subproblem."""

    name: str
    solver: str | None

    def __init__(self, form: Form, named: str | None) -> None:
        scaled = rescale(form.program, form.typical)
        if scaled is None:
            raise NoRoomError(_NO_SOLUTION.format("any solver"))
        self._form, self._named, self._scaled = form, named, scaled
        program, count = scaled.program, form.count
        self._to_scaled = scaled.rows[:count] / scaled.objective
        self._priced = program.rows[:count]
        self._objective = program.objective.matrix.toarray()[0]
        self._costs = compact(self._priced.times(self._to_scaled).matrix.T)
        rows = self._priced.times(scaled.rows[:count])
        self._rows, self._offset = RowEvaluator(program, rows), rows.offset
        near = np.full(program.inputs, _SNAP * (not program.cones and len(program.rows) == count))
        for atom, taken, _ in program.layout:
            if atom.has_domain:  # It may be infinite on the bound.
                near[program.arguments[taken].used()[: program.inputs]] = 0.0
        self._near_lower, self._near_upper = program.lower + near, program.upper - near

    @abstractmethod
    def _solve(self, multipliers: Array) -> Answer | None:
        """Minimise the scaled terms' costs."""

    def _answer(self, multipliers: Array, *, for_a_bound: bool = False) -> Answer | None:
        if not self._scaled.program.inputs:  # A lifted linear model leaves nothing to choose.
            return np.zeros(0), 0.0, cp.OPTIMAL
        engine = self._for_bounds() if for_a_bound else self
        return engine._solve(multipliers)  # noqa: SLF001

    def _term_costs(self, multipliers: Array) -> Array:
        costs: Array = self._objective + self._costs.dot(multipliers)
        return costs

    def minimize(self, multipliers: Array) -> Array:
        """Return the rows (g(y), -y) at a minimiser y."""
        answer = self._answer(multipliers)
        if answer is None or error_of(self.solver or "", answer[2]) == np.inf:
            return self._solve_afresh(multipliers)
        return self._rows(self._snapped(answer[0], multipliers))

    def _snapped(self, point: Array, multipliers: Array) -> Array:
        """Move a point onto the bounds that it is near, unless that makes it worse."""
        program, snapped = self._scaled.program, point.copy()
        np.putmask(snapped, point < self._near_lower, program.lower)
        np.putmask(snapped, point > self._near_upper, program.upper)
        move = snapped - point
        if move.dot(move) < 1e-14:
            return snapped
        point = np.clip(point, program.lower, program.upper)
        change = self._term_costs(multipliers) @ (program.terms(snapped) - program.terms(point))
        return snapped if change <= 0 else point

    def _solve_afresh(self, multipliers: Array) -> Array:
        """Scale for these very multipliers, and let any solver try unless the user named one."""
        form = self._form
        found = minimize(form.subproblem(multipliers), form.typical, self._named)
        if found is None:
            raise NoRoomError(_NO_SOLUTION.format(self._named or "any solver"))
        return form.program.rows(form.program.terms(found.point))[: form.count]

    def least_value(self, multipliers: Array) -> float:
        """Return the solver's optimal value, less the error that it may have."""
        costs, answer = self._term_costs(multipliers), self._answer(multipliers, for_a_bound=True)
        if answer is None or not np.abs(answer[0]).max(initial=0.0) < 1e5:
            return -np.inf
        point, value, status = answer
        scaled = self._scaled
        terms = scaled.program.terms(np.clip(point, scaled.program.lower, scaled.program.upper))
        magnitude = length(costs) * (1 + largest_curved(scaled.program, terms) ** 2)
        magnitude += np.abs(costs) @ np.minimum(np.abs(terms), 1e6)
        least = value - error_of(self.solver or "", status) * magnitude if costs.any() else 0.0
        return float(least * scaled.objective + scaled.constant + multipliers @ self._offset)

    def _for_bounds(self) -> "NumericEngine":
        """Return an engine whose solves leave no trace in this one's."""
        return self
