"""Solves a piecewise-linear `Program` in HiGHS, since canonicalizing would take far longer."""

from typing import Any

import cvxpy as cp
import highspy
import numpy as np

from cvxtao.base.arrays import Array, Indices, dense, join
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.program import Program

# Each of these atoms is the largest, or the least, of its arguments times these signs.
_SIGNS = {
    **dict.fromkeys(("max", "min", "maximum", "minimum"), (1.0,)),
    **dict.fromkeys(("abs", "norm_inf"), (1.0, -1.0)),
}
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: cp.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: cp.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: cp.UNBOUNDED,
}


def is_piecewise(program: Program) -> bool:
    """Say whether `solve` can write the program as a linear one."""
    return not program.cones and all(atom.kind in _SIGNS and atom.shapes for atom in program.atoms)


def solve(program: Program, options: dict[str, Any]) -> tuple[str, float, Array, Array]:
    """Return CVXPY's word for the status, the value, the inputs, and the rows' multipliers.

    Every term is a variable, and an atom's is held beyond each of its pieces. The DCP rules make
    that exact.
    """
    endless = np.full(program.width - program.inputs, np.inf)
    lower, upper = join([program.lower, -endless]), join([program.upper, endless])
    rows, cost = program.rows, program.objective.matrix.toarray()[0]
    # A row without terms may be off by rounding, which HiGHS's tolerance would not allow.
    holds = program.excess(rows.offset) <= 1e-7
    limits = np.where(holds & (np.diff(rows.matrix.indptr) == 0), 0.0, -rows.offset)
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    floors = np.where(program.equal, limits, -np.inf)
    answers = [
        highs.addVars(cost.size, lower, upper),
        highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost),
        _add(highs, floors, limits, rows.matrix.indptr, rows.matrix.indices, rows.matrix.data),
    ]
    for atom, taken, given in program.layout:
        answers += _bound_atom(highs, atom, program.arguments[taken], given.start)
    # HiGHS leaves out what it refuses, and would then solve another problem.
    status = cp.SOLVER_ERROR
    if highspy.HighsStatus.kError not in answers and np.isfinite(cost).all():
        highs.run()
        status = _STATUSES.get(highs.getModelStatus(), cp.SOLVER_ERROR)
    if status != cp.OPTIMAL:
        return status, np.nan, np.zeros(0), np.zeros(0)
    found = highs.getSolution()
    return (
        status,
        float(highs.getObjectiveValue() + program.objective.offset[0]),
        np.array(found.col_value)[: program.inputs],
        0.0 - np.array(found.row_dual)[: len(rows)],
    )


def _add(
    highs: Any, floors: Array, limits: Array, starts: Indices, columns: Indices, data: Array
) -> Any:
    if np.isnan(limits).any() or not np.isfinite(data).all():
        return highspy.HighsStatus.kError
    return highs.addRows(limits.size, floors, limits, data.size, starts[:-1], columns, data)


def _bound_atom(highs: Any, atom: Function, arguments: Affine, first: int) -> list[Any]:
    """Hold the terms from ``first`` above a convex atom's pieces, or below a concave one's."""
    side, answers = 1.0 if atom.convex else -1.0, []
    entries, outputs = _pieces(atom)
    pieces = arguments[entries]
    matrix, ends = pieces.matrix, pieces.matrix.indptr[1:]
    starts = matrix.indptr + np.arange(len(pieces) + 1)
    columns = np.insert(matrix.indices, ends, first + outputs)
    for sign in _SIGNS[atom.kind]:
        data, limits = (
            np.insert(side * sign * matrix.data, ends, -side),
            -side * sign * pieces.offset,
        )
        answers.append(_add(highs, np.full(limits.size, -np.inf), limits, starts, columns, data))
    if constants := [
        np.broadcast_to(dense(c), atom.shape) for c in atom.constants if c is not None
    ]:
        edge, free = (
            side * np.max(side * np.array(constants), axis=0).ravel(),
            np.full(atom.size, np.inf),
        )
        terms = np.arange(first, first + atom.size, dtype=np.int32)
        bounds = (edge, free) if atom.convex else (-free, edge)
        answers.append(highs.changeColsBounds(atom.size, terms, *bounds))
    return answers


def _pieces(atom: Function) -> tuple[Indices, Indices]:
    """Pair each entry of the varying arguments with each entry of the value that it feeds."""
    if len(atom.shapes) == 1:
        return atom.pairs()
    entries = [
        np.broadcast_to(np.arange(span.start, span.stop).reshape(shape), atom.shape).ravel()
        for span, shape in zip(atom.spans, atom.shapes, strict=True)
    ]
    return np.concatenate(entries), np.tile(np.arange(atom.size), len(entries))
