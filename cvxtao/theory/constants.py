"""The Slater margin, and the constants C, M and D."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.kinds import kind_of
from cvxtao.convex.affine import picking
from cvxtao.convex.minimize import minimize
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.statement import Statement
from cvxtao.reference.optimum import CertifiedOptimum, find_reference
from cvxtao.sets.entrywise import EntrywiseSet
from cvxtao.theory.enclosure import Enclosure, NoConstantError, enclose
from cvxtao.theory.figure import BOUND, EXACT, NOT_APPLICABLE, UNKNOWN, Figure
from cvxtao.verdict.evaluator import Evaluator

# The bounding box of a Y that is given by constraints takes two solves for each entry.
_MOST_SOLVED = 50


@dataclass(frozen=True)
class Constants:
    """The figures that need no multipliers."""

    slater_margin: Figure
    C: Figure
    M: Figure
    D: Figure


def constants_of(form: Form) -> Constants:
    """Work them out for a form as printed, whose model has only decisions and plain rows."""
    model, margin = form.model, _slater_margin(form.model)
    is_a_box = bool(np.isfinite(model.extended_box()).all())
    try:
        lower, upper = model.extended_box() if is_a_box else _bounding_box(form)
        terms = enclose(model.program, lower, upper)
    except NoConstantError as obstacle:
        kind = NOT_APPLICABLE if obstacle.is_certain and is_a_box else UNKNOWN
        missing = Figure(None, kind, f"{obstacle} The paper's bounds all need that.")
        return Constants(margin, missing, missing, missing)
    f, g = terms.through(model.program.objective), terms.through(model.program.rows)
    C = _C(model, g, lower, upper, is_a_box)
    largest = float(np.r_[f.lipschitz, g.lipschitz].max())
    M = Figure(
        largest, BOUND if model.program.atoms else EXACT, "f and each g are M-Lipschitz on Y."
    )
    if model.program.equal.any():
        D = Figure(None, NOT_APPLICABLE, "An equality leaves no Slater point.")
    elif not is_a_box:
        D = Figure(None, UNKNOWN, "It is worked out only where Y is a box.")
    else:
        D = _D(model, f, float(g.lipschitz.max(initial=0.0)), C.value)
    return Constants(margin, C, M, D)


def _bounding_box(form: Form) -> tuple[Array, Array]:
    if form.links > _MOST_SOLVED:
        raise NoConstantError("Y is too large to enclose in a box.", is_certain=False)
    ends = np.empty((2, form.links))
    for entry in range(form.links):
        for side, sign in enumerate((1.0, -1.0)):
            cost = picking([entry], form.program.width).times(sign)
            found = minimize(replace(form.kept, objective=cost), form.typical, None)
            if found is None:
                raise NoConstantError("Y seems to be unbounded.", is_certain=False)
            ends[side, entry] = sign * found.floor
    return ends[0], ends[1]


def _C(model: Model, g: Enclosure, lower: Array, upper: Array, is_a_box: bool) -> Figure:
    least, greatest = model.actions.bounds()
    apart = float((np.maximum(greatest - lower, upper - least) ** 2).sum())
    value = max(apart, float((np.maximum(-g.lower, g.upper) ** 2).sum()))
    program = model.program
    reached = [float((program.rows(program.terms(corner)) ** 2).sum()) for corner in (lower, upper)]
    reached.append(apart * all(isinstance(part, EntrywiseSet) for part in model.actions.sets))
    kind = EXACT if is_a_box and max(reached) >= value * (1 - 1e-12) else BOUND
    return Figure(value, kind, "It bounds |g(y)|^2 and |x - y|^2.")


def _deepest(model: Model, depth: cp.Variable, weight: float, more: list[Any]) -> CertifiedOptimum:
    """Maximise a depth by which every inequality, times a weight, still holds."""
    rules = list(more)
    for constraint in model.statement.constraints:
        kind = kind_of(constraint)
        if kind in ("Equality", "Zero"):
            rules.append(constraint)
        else:
            left, right = constraint.args if kind == "Inequality" else (constraint.args[0], 0)
            left, right = (0, left) if kind == "NonNeg" else (left, right)
            rules.append(left + weight * depth <= right)
    every = [cp.sum(0 * decision) for decision in model.statement.decisions]
    deeper = Model(Statement(cp.Maximize(depth + sum(every)), rules))
    return find_reference(lifted(deeper), Evaluator(deeper, None), None, 1e-4)


def _slater_margin(model: Model) -> Figure:
    varies = ~model.program.equal & (model.program.rows.largest() > 0)
    if not varies.any():
        return Figure(None, NOT_APPLICABLE, "There are no inequalities.")
    try:
        found = _deepest(model, cp.Variable(), 1.0, [])
    except (InfeasibleError, SolverError):
        return Figure(None, UNKNOWN, "No solver gave an answer that passes the checks.")
    if found.is_zero:
        return Figure(0.0, EXACT, "No average meets every inequality strictly.")
    return Figure(found.value, EXACT, "Some average meets every inequality with this to spare.")


def _D(model: Model, f: Enclosure, slope: float, C: float) -> Figure:
    """With a ball of radius η in Y on which every g is below -η, d(λ) <= max f - η |λ|."""
    lower, upper = model.extended_box()
    free = np.flatnonzero(lower < upper)
    radius, found = cp.Variable(nonneg=True), None
    x = cp.hstack([cp.vec(decision, order="C") for decision in model.statement.decisions])
    if free.size:
        inside = [x[free] >= lower[free] + radius, x[free] <= upper[free] - radius]
        try:
            found = _deepest(model, radius, 1 + slope, inside)
        except (InfeasibleError, SolverError):
            return Figure(None, UNKNOWN, "No solver gave an answer that passes the checks.")
    if found is None or found.is_zero:
        return Figure(None, NOT_APPLICABLE, "No Slater point lies in the interior of Y.")
    value = (C + float(f.upper[0] - f.lower[0])) / (0.999 * found.value) + np.sqrt(2 * C)
    return Figure(float(value), BOUND, "From zero and with V >= 1, |lambda(t)| never exceeds it.")
