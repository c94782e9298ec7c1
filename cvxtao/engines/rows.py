"""Evaluates g(y) at every step, with none of the work that one step does not need."""

from collections.abc import Callable

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, compact
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.program import Program


class RowEvaluator:
    """An affine map of a program's terms, as a function of its inputs."""

    def __init__(self, program: Program, rows: Affine) -> None:
        needed = rows.used()
        self._atoms = []
        for atom, taken, given in reversed(program.layout):
            if needed[given].any():
                arguments = program.arguments[taken]
                needed |= arguments.used()
                self._atoms.append(
                    (_numeric(atom), compact(arguments.matrix), arguments.offset, given)
                )
        self._atoms.reverse()
        self._terms = np.zeros(program.width)
        self._matrix = compact(rows.matrix if self._atoms else rows.matrix[:, : program.inputs])
        self._offset = rows.offset

    def __call__(self, inputs: Array) -> Array:
        terms = inputs
        if self._atoms:
            terms = self._terms
            terms[: inputs.size] = inputs
            with np.errstate(all="ignore"):
                for evaluate, matrix, offset, given in self._atoms:
                    terms[given] = evaluate(matrix.dot(terms) + offset)
        rows: Array = self._matrix.dot(terms) + self._offset
        return rows


def _numeric(atom: Function) -> Callable[[Array], Array]:
    if atom.kind == "log_sum_exp" and internals.reduced_axis(atom.item) is None:
        return np.logaddexp.reduce  # SciPy's function takes longer than a small solve.
    return atom.evaluate
