"""Writes a `Program` as CVXPY expressions."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.program import Program


class Expressed:
    """The variables and constraints of a program, and any affine map of its terms.

    An atom that feeds another atom or a cone gets an epigraph variable. The others are written
    where they are used, so that a quadratic objective stays one.

    Parameters
    ----------
    inputs : cp.Expression
        A vector that stands for the program's inputs.
    priced : int
        So many leading rows are left to the caller, and do not become constraints.
    exposed : array of bool, optional
        Marks terms that must have an epigraph variable in any case.
    """

    def __init__(
        self, program: Program, inputs: cp.Expression, priced: int = 0, exposed: Mask | None = None
    ) -> None:
        self._program = program
        self.constraints: list[cp.Constraint] = []
        inner = program.arguments.used() | program.cone_arguments.used()
        inner = inner if exposed is None else inner | exposed
        self.is_variable = np.arange(program.width) < program.inputs
        for atom, _, given in program.layout:
            self.is_variable[given] = inner[given].any() or atom.kind == "cumsum"
        extra = int(self.is_variable.sum()) - program.inputs
        self.leaves = [inputs, cp.Variable(extra)] if extra else [inputs]
        self.variables = cp.hstack(self.leaves) if extra else inputs
        self._outer: list[tuple[Function, slice, cp.Expression]] = []
        self._write_atoms()
        self._write_bounds(inputs)
        self._rows = self._write_rows(priced)
        self._cones = [
            self._apply(cone, program.cone_arguments[taken]) for cone, taken in program.cone_layout
        ]
        self.constraints += self._cones

    def _linear(self, rows: Affine) -> cp.Expression:
        matrix = rows.matrix[:, self.is_variable]
        product = matrix @ self.variables
        return product + rows.offset if rows.offset.any() else product

    def _apply(self, function: Function, arguments: Affine) -> Any:
        parts = zip(function.spans, function.shapes, strict=True)
        item, ties = function.express(
            [cp.reshape(self._linear(arguments[span]), shape, order="C") for span, shape in parts]
        )
        self.constraints += ties
        return item

    def _write_atoms(self) -> None:
        program = self._program
        used = program.objective.used() | program.rows.used() | self.is_variable
        position = np.cumsum(self.is_variable) - 1
        for atom, taken, given in program.layout:
            if not used[given].any() and not atom.has_domain:
                continue
            expression = self._apply(atom, program.arguments[taken])
            flat = cp.vec(expression, order="C")
            if self.is_variable[given.start]:
                level = self.variables[position[given.start] :][: atom.size]
                beyond = flat <= level if atom.convex else flat >= level
                self.constraints.append(flat == level if atom.kind == "cumsum" else beyond)
            elif used[given].any():
                self._outer.append((atom, given, flat))
            else:
                self.constraints += expression.domain

    def _write_bounds(self, inputs: cp.Expression) -> None:
        for sign, end in ((-1.0, self._program.lower), (1.0, self._program.upper)):
            finite = np.flatnonzero(np.isfinite(end))
            if finite.size:
                part = inputs if finite.size == end.size else inputs[finite]
                self.constraints.append(part <= end[finite] if sign > 0 else part >= end[finite])

    def _write_rows(self, priced: int) -> list[tuple[Mask, cp.Constraint]]:
        rows, equal = self._program.rows, self._program.equal
        # A row without terms that holds says nothing, and some solvers choke on it.
        holds = self._program.excess(rows.offset) <= 1e-7
        wanted = (np.arange(len(rows)) >= priced) & ~(holds & (rows.largest() == 0))
        written = []
        for chosen in (wanted & ~equal, wanted & equal):
            if chosen.any():
                side = self.vector(rows[chosen])
                written.append((chosen, side == 0 if equal[chosen][0] else side <= 0))
                self.constraints.append(written[-1][1])
        return written

    def vector(self, rows: Affine) -> cp.Expression:
        """Return an affine map of the terms."""
        total, used = self._linear(rows), rows.used()
        for convex in (True, False):
            group = [(g, e) for a, g, e in self._outer if a.convex == convex and used[g].any()]
            if group:
                columns = np.r_[tuple(given for given, _ in group)]
                total = total + rows.matrix[:, columns] @ cp.hstack([flat for _, flat in group])
        return total

    def scalar(self, row: Affine) -> cp.Expression:
        """Return a map with one row, in the shape that CVXPY recognises as a quadratic."""
        weights = row.matrix.toarray()[0]
        parts = [weights[self.is_variable] @ self.variables + row.offset[0]]
        parts += [weights[given] @ flat for _, given, flat in self._outer if weights[given].any()]
        return _balanced_sum(parts)

    def row_multipliers(self) -> Array:
        """Return the multiplier of each row after a solve."""
        multipliers = np.zeros(len(self._program.rows))
        for chosen, constraint in self._rows:
            if constraint.dual_value is not None:
                multipliers[chosen] = constraint.dual_value
        return multipliers

    def cone_multipliers(self) -> list[Any]:
        """Return each cone's ``dual_value`` after a solve."""
        return [cone.dual_value for cone in self._cones]


def _balanced_sum(parts: Sequence[cp.Expression]) -> cp.Expression:
    """Add in halves: one by one takes CVXPY quadratic time."""
    half = len(parts) // 2
    return _balanced_sum(parts[:half]) + _balanced_sum(parts[half:]) if half else parts[0]
