"""What the engines that call a numerical solver share: scaling, g(y), and a second try."""

from abc import ABC, abstractmethod

import numpy as np

from cvxtao.arrays import Array, compact
from cvxtao.convex.minimize import minimize
from cvxtao.convex.solvers import error_of
from cvxtao.errors import SolverError
from cvxtao.model.form import Form
from cvxtao.model.scaling import rescale

# An interior-point method stops just short of a bound. Left there, y would break the ties in z.
_SNAP = 3e-6

_NO_SOLUTION = (
    "The y-subproblem has no solution that {} could find. Check that every ordinary variable and "
    "any extended set is bounded, and that cones and constraints on ordinary variables can be met."
)


class NoRoomError(SolverError):
    """The subproblem has no solution, whatever the multipliers."""


class NumericEngine(ABC):
    """Solves the scaled subproblem, whose costs are divided by the largest of them."""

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
        self._needs_atoms = bool(rows.used()[program.inputs :].any())
        self._rows = compact(rows.matrix if self._needs_atoms else rows.matrix[:, : program.inputs])
        self._offset = rows.offset
        least, greatest = form.program.lower, form.program.upper
        # Only Y's own bounds, since an atom may be infinite on the edge of its domain.
        free = scaled.inputs.matrix.tocsc().indices
        near = _SNAP * (not program.cones and len(program.rows) == count)
        self._near_lower = program.lower + near * (scaled.bounds[0] == least)[free]
        self._near_upper = program.upper - near * (scaled.bounds[1] == greatest)[free]
        for atom, taken, _ in program.layout:
            if atom.has_domain:
                inside = program.arguments[taken].used()[: program.inputs]
                self._near_lower[inside] = program.lower[inside]
                self._near_upper[inside] = program.upper[inside]

    @abstractmethod
    def _solve(
        self, multipliers: Array, costs: Array, weight: float
    ) -> tuple[Array, float, str] | None:
        """Minimise ``weight * costs @ terms``. Return the inputs, the value and the status."""

    def _weighted(self, multipliers: Array) -> tuple[Array, float]:
        costs = self._objective + self._costs @ multipliers
        return costs, 1.0 / (np.abs(costs).max(initial=0.0) or 1.0)

    def minimize(self, multipliers: Array) -> Array:
        """Return the rows (g(y), -y) at a minimiser y."""
        program = self._scaled.program
        answer = self._solve(multipliers, *self._weighted(multipliers))
        if answer is None or error_of(self.solver or "", answer[2]) == np.inf:
            return self._solve_afresh(multipliers)
        point = answer[0]
        point = np.where(point < self._near_lower, program.lower, point)
        point = np.where(point > self._near_upper, program.upper, point)
        rows: Array = (
            self._rows @ (program.terms(point) if self._needs_atoms else point) + self._offset
        )
        return rows

    def _solve_afresh(self, multipliers: Array) -> Array:
        """Scale for these very multipliers, and let any solver try unless the user named one."""
        form = self._form
        found = minimize(form.subproblem(multipliers), form.typical, self._named)
        if found is None:
            raise NoRoomError(_NO_SOLUTION.format(self._named or "any solver"))
        return form.program.rows(form.program.terms(found.point))[: form.count]

    def least_value(self, multipliers: Array) -> float:
        """Return the solver's optimal value, less the error that it may have."""
        costs, weight = self._weighted(multipliers)
        answer = self._for_bounds()._solve(multipliers, costs, weight)
        if answer is None or not np.abs(answer[0]).max(initial=0.0) < 1e5:
            return -np.inf
        point, value, status = answer
        scaled = self._scaled
        terms = scaled.program.terms(np.clip(point, scaled.program.lower, scaled.program.upper))
        magnitude = 1 / weight + np.abs(costs) @ np.minimum(np.abs(terms), 1e6)
        least = value / weight - (
            error_of(self.solver or "", status) * magnitude if costs.any() else 0
        )
        return float(least * scaled.objective + scaled.constant + multipliers @ self._offset)

    def _for_bounds(self) -> "NumericEngine":
        """Return an engine whose solves leave no trace in this one's."""
        return self
