"""Solves one `Program` once: scale, call a solver, and scale back."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import clock, internals
from cvxtao.base.arrays import Array
from cvxtao.convex import piecewise
from cvxtao.convex.affine import Affine
from cvxtao.convex.expression import Expressed
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.program import Program
from cvxtao.convex.scaling import Scaled, rescale
from cvxtao.convex.solvers import (
    attempts,
    candidates,
    cannot_express,
    error_of,
    options_for,
    time_option,
)

# A larger linear program takes too much memory to keep, and its set-up is little beside its solve.
_MOST_KEPT = 100_000


@dataclass(frozen=True)
class Solution:
    """A solver's answer in the program's own units. It is a claim, still to be checked.

    Attributes
    ----------
    error : float
        How far the true optimum is taken to lie from `value`.
    rows, cones
        The multipliers.
    residuals : array
        Each row's violation, in the units in which it was solved.
    reach : float
        The largest input, in those units. Far above 1, they were the wrong units.
    basis : Basis or None
        That of a small linear program.
    """

    point: Array
    value: float
    error: float
    rows: Array
    cones: list[Any]
    residuals: Array
    reach: float
    solver: str
    basis: "Basis | None" = None

    @property
    def floor(self) -> float:
        """A value that the optimum is not below."""
        return self.value - self.error


def minimize(
    program: Program,
    typical: Box,
    solver: str | None,
    *,
    objective_size: float | None = None,
    order: list[str] | None = None,
    seconds: float = np.inf,
) -> Solution | None:
    """Return the first accurate solution, else the first inaccurate one, else None.

    ``order`` lists solvers to try where the user has named none. All get so many ``seconds``.
    """
    scaled, deadline = rescale(program, typical, objective_size), clock.now() + seconds
    if scaled is None:
        return None
    if not (scaled.program.atoms or scaled.program.cones or scaled.program.rows.matrix.nnz):
        return _over_a_box(scaled, solver)
    if not scaled.program.inputs:
        # Only cones of constants are left, and a solver needs a variable to look at them.
        idle = scaled.program.beside(Program.box(np.zeros(1), np.ones(1)))
        fixed = Affine(Affine.zero(program.inputs, 1).matrix, scaled.inputs.offset)
        scaled = replace(scaled, program=idle, inputs=fixed)
    solvers = order if order and solver is None else candidates(scaled.program, solver)
    if solver is None and solvers[0] == cp.HIGHS and piecewise.is_piecewise(scaled.program):
        options = options_for(cp.HIGHS) | time_option(cp.HIGHS, seconds)
        status, found = _by_simplex(scaled, piecewise.Simplex(scaled.program, options))
        if found is not None or status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return found
        solvers = solvers[1:]
    return _through_cvxpy(program, scaled, solvers, deadline, is_named=solver is not None)


def _by_simplex(scaled: Scaled, simplex: piecewise.Simplex) -> tuple[str, Solution | None]:
    status, value, point, rows = simplex.solve()
    if not (np.isfinite(value) and np.isfinite(point).all()):
        return status, None
    found = _scaled_back(scaled, (rows, []), point, value, cp.HIGHS, error_of(cp.HIGHS, status))
    is_kept = scaled.program.rows.matrix.nnz <= _MOST_KEPT
    return status, replace(found, basis=Basis(scaled, simplex)) if is_kept else found


class Basis:
    """A linear program as it was last solved. It can be used once, and a copy of it not at all."""

    def __init__(self, scaled: Scaled, simplex: piecewise.Simplex) -> None:
        self._unused = [(scaled, simplex)]

    def __getstate__(self) -> dict[str, Any]:
        return {"_unused": []}

    def solve(self, change: Array) -> Solution | None:
        """Solve again after the constants of the leading rows have changed by so much."""
        try:
            scaled, simplex = self._unused.pop()
        except IndexError:
            return None
        rows, moved = scaled.program.rows, np.flatnonzero(change)
        offset = rows.offset.copy()
        offset[moved] += change[moved] / scaled.rows[moved]
        simplex.move(moved, offset[moved])
        program = replace(scaled.program, rows=Affine(rows.matrix, offset))
        return _by_simplex(replace(scaled, program=program), simplex)[1]


def _through_cvxpy(
    program: Program, scaled: Scaled, solvers: list[str], deadline: float, *, is_named: bool
) -> Solution | None:
    inputs = cp.Variable(scaled.program.inputs)
    expressed = Expressed(scaled.program, inputs)
    objective = cp.Minimize(expressed.scalar(scaled.program.objective))
    problem = cp.Problem(objective, expressed.constraints)
    rough = None
    for name, options, roughness in attempts(solvers):
        if (rough is not None and name == cp.SCS) or clock.now() > deadline:
            break  # It would take long to do better.
        try:
            internals.canonicalize(problem, name, options)
        except cp.SolverError:
            if not is_named:
                continue
            raise cannot_express(name, program) from None
        status, value = internals.solve(
            problem, name, options | time_option(name, deadline - clock.now())
        )
        if status in (cp.INFEASIBLE, cp.UNBOUNDED):
            break
        if np.isfinite(value) and np.isfinite(inputs.value).all():
            error = roughness * error_of(name, status)
            duals = expressed.row_multipliers(), expressed.cone_multipliers()
            found = _scaled_back(scaled, duals, inputs.value, value, name, error)
            if status == cp.OPTIMAL:
                return found
            rough = rough or found
    return rough


def _scaled_back(
    scaled: Scaled,
    duals: tuple[Array, list[Any]],
    point: Array,
    value: float,
    solver: str,
    error: float,
) -> Solution:
    program = scaled.program
    terms = program.terms(np.clip(point, program.lower, program.upper))
    rows = program.rows(terms)
    magnitude = program.objective.magnitude(np.minimum(np.abs(terms), 1e6))[0]
    magnitude += largest_curved(program, terms) ** 2
    cones = zip(duals[1], scaled.objective / scaled.cones, strict=True)
    return Solution(
        point=scaled.point(point),
        value=value * scaled.objective + scaled.constant,
        error=float(error * (1 + magnitude) * scaled.objective),
        rows=duals[0] * scaled.objective / scaled.rows,
        cones=[_times(dual, factor) for dual, factor in cones],
        residuals=np.maximum(program.excess(rows), 0.0),
        reach=float(np.abs(point).max()),
        solver=solver,
    )


def largest_curved(program: Program, terms: Array) -> float:
    """Return the largest value of a curved atom, in scaled units, or a tenth if it has no pole.

    A solver's tolerances are relative to its largest variable. So where an atom that costs little
    is large, as near a pole or at a high power, its value is too high by much more than they say.
    """
    used = program.objective.used() | program.rows.used() | program.arguments.used()
    sizes = [
        float(np.abs(terms[given]).max()) / (1 if atom.has_domain else 10)
        for atom, _, given in program.layout
        if used[given].any() and not atom.item.is_pwl()
    ]
    return min(max(sizes, default=0.0), 1e6)


def _times(dual: Any, factor: float) -> Any:
    if isinstance(dual, list):
        return [_times(part, factor) for part in dual]
    return None if dual is None else dual * factor


def _over_a_box(scaled: Scaled, solver: str | None) -> Solution | None:
    """Minimise a linear function under bounds alone, which needs no solver."""
    program = scaled.program
    cost, rows = program.objective.matrix.toarray()[0], program.rows.offset
    rest = np.clip(0.0, program.lower, program.upper)
    point = np.where(cost > 0, program.lower, np.where(cost < 0, program.upper, rest))
    residuals = np.maximum(program.excess(rows), 0.0)
    if not np.isfinite(point).all() or (residuals > 1e-7).any():
        return None
    return Solution(
        point=scaled.point(point),
        value=float(cost @ point) * scaled.objective + scaled.constant,
        error=1e-15 * float(np.abs(cost) @ np.abs(point)) * scaled.objective,
        rows=np.zeros(rows.size),
        cones=[],
        residuals=residuals,
        reach=0.0,
        solver=solver or "none needed",
    )
