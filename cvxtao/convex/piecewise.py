"""Solves a piecewise-linear `Program` in HiGHS, since canonicalizing would take far longer."""

from typing import Any, NamedTuple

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
# HiGHS gets so many seconds, and so many more for each entry: far more than it needs.
_PATIENCE, _SECONDS_AN_ENTRY = 10.0, 1e-3
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: cp.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: cp.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: cp.UNBOUNDED,
}


def is_piecewise(program: Program) -> bool:
    """Say whether `Simplex` can write the program as a linear one."""
    return not program.cones and all(atom.kind in _SIGNS and atom.shapes for atom in program.atoms)


class LinearForm(NamedTuple):
    """``floors <= rows <= limits`` on all the terms, compressed. The program's rows lead."""

    cost: Array
    lower: Array
    upper: Array
    floors: Array
    limits: Array
    starts: Indices
    columns: Indices
    data: Array


def linear_form(program: Program) -> LinearForm:
    """Make every term a variable, and hold an atom's beyond its pieces. DCP makes that exact."""
    endless = np.full(program.width - program.inputs, np.inf)
    lower, upper = join([program.lower, -endless]), join([program.upper, endless])
    rows = program.rows
    # A row without terms may be off by rounding, which HiGHS's tolerance would not allow.
    holds = program.excess(rows.offset) <= 1e-7
    own = np.where(holds & (np.diff(rows.matrix.indptr) == 0), 0.0, -rows.offset)
    parts = [(own, np.diff(rows.matrix.indptr), rows.matrix.indices, rows.matrix.data)]
    for atom, taken, given in program.layout:
        parts += _atom_rows(atom, program.arguments[taken], given.start)
        if constants := [
            np.broadcast_to(dense(c), atom.shape) for c in atom.constants if c is not None
        ]:
            edge, pick = (lower, np.max) if atom.convex else (upper, np.min)
            edge[given] = pick(constants, axis=0).ravel()
    limits, counts, columns, data = (np.concatenate(part) for part in zip(*parts, strict=True))
    floors = np.r_[np.where(program.equal, own, -np.inf), np.full(limits.size - own.size, -np.inf)]
    cost, starts = program.objective.matrix.toarray()[0], np.r_[0, np.cumsum(counts)]
    return LinearForm(cost, lower, upper, floors, limits, starts, columns, data)


class Simplex:
    """A program loaded into HiGHS, which keeps its basis from one solution to the next."""

    def __init__(self, program: Program, options: dict[str, Any]) -> None:
        cost, lower, upper, floors, limits, starts, columns, data = linear_form(program)
        self._program, self._highs = program, None
        if np.isnan(limits).any() or not (np.isfinite(data).all() and np.isfinite(cost).all()):
            return
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        # HiGHS can stall for ever on a small program. The next solver then takes over.
        own = {"output_flag": False, "time_limit": _PATIENCE + data.size * _SECONDS_AN_ENTRY}
        for name, value in (own | options).items():
            highs.setOptionValue(name, value)
        answers = [
            highs.addVars(cost.size, lower, upper),
            highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost),
            highs.addRows(limits.size, floors, limits, data.size, starts[:-1], columns, data),
        ]
        # HiGHS leaves out what it refuses, and would then solve another problem.
        self._highs = None if highspy.HighsStatus.kError in answers else highs

    def move(self, rows: Indices, offset: Array) -> None:
        """Give some of the program's rows new constants, once it has been solved."""
        assert self._highs is not None
        for row, own in zip(rows.tolist(), offset.tolist(), strict=True):
            self._highs.changeRowBounds(row, -own if self._program.equal[row] else -np.inf, -own)

    def solve(self) -> tuple[str, float, Array, Array]:
        """Return CVXPY's word for the status, the value, the inputs, and the rows' multipliers."""
        highs, program, status = self._highs, self._program, cp.SOLVER_ERROR
        if highs is not None:
            highs.run()
            status = _STATUSES.get(highs.getModelStatus(), cp.SOLVER_ERROR)
        if highs is None or status != cp.OPTIMAL:
            return status, np.nan, np.zeros(0), np.zeros(0)
        found = highs.getSolution()
        return (
            status,
            float(highs.getObjectiveValue() + program.objective.offset[0]),
            np.array(found.col_value)[: program.inputs],
            0.0 - np.array(found.row_dual)[: len(program.rows)],
        )


def _atom_rows(atom: Function, arguments: Affine, first: int) -> list[tuple[Any, ...]]:
    """Hold the terms from ``first`` above a convex atom's pieces, or below a concave one's."""
    side, (entries, outputs) = 1.0 if atom.convex else -1.0, _pieces(atom)
    pieces = arguments[entries]
    matrix, ends = pieces.matrix, pieces.matrix.indptr[1:]
    counts, columns = np.diff(matrix.indptr) + 1, np.insert(matrix.indices, ends, first + outputs)
    return [
        (
            -side * sign * pieces.offset,
            counts,
            columns,
            np.insert(side * sign * matrix.data, ends, -side),
        )
        for sign in _SIGNS[atom.kind]
    ]


def _pieces(atom: Function) -> tuple[Indices, Indices]:
    """Pair each entry of the varying arguments with each entry of the value that it feeds."""
    if len(atom.shapes) == 1:
        return atom.pairs()
    entries = [
        np.broadcast_to(np.arange(span.start, span.stop).reshape(shape), atom.shape).ravel()
        for span, shape in zip(atom.spans, atom.shapes, strict=True)
    ]
    return np.concatenate(entries), np.tile(np.arange(atom.size), len(entries))
