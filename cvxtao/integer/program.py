"""A convex program with whole inputs: scaled, canonicalized, and searched."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.expression import Expressed
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.minimize import minimize
from cvxtao.convex.program import Program
from cvxtao.convex.scaling import rescale
from cvxtao.integer.outer import GAP, OuterApproximation


class Incumbent(NamedTuple):
    """A solver's inputs and their value. Both are claims, still to be checked."""

    point: Array
    value: float


class IntegerProgram:
    """All that it takes and gives is in the program's own units.

    Parameters
    ----------
    size : float, optional
        That of the objective near its best, if it is known.

    Attributes
    ----------
    bound : float
        After a search, no point is better by more than `precision`. It is infinite if none exists.
    is_settled, is_late : bool
        Whether that search closed its gap, and whether it ran out of time.
    """

    def __init__(
        self, program: Program, is_integer: Mask, typical: Box, size: float | None = None
    ) -> None:
        self._scaled = scaled = rescale(program, typical, size, is_integer)
        self.bound, self.precision = np.inf if scaled is None else -np.inf, 0.0
        self.is_settled, self.is_late = scaled is None, False
        if scaled is None:
            return
        # A solver needs a variable, even where bounds have fixed every input.
        own = scaled.program
        own = own if own.inputs else own.beside(Program.box(np.zeros(1), np.ones(1)))
        inputs = cp.Variable(own.inputs)
        expressed = Expressed(own, inputs)
        problem = cp.Problem(cp.Minimize(expressed.scalar(own.objective)), expressed.constraints)
        self._data = internals.ConicData(problem, cp.CLARABEL, quadratic=False)
        self._columns = self._data.columns(inputs)[: scaled.program.inputs]
        self._is_integer: Mask = np.zeros(self._data.cost.size, bool)
        self._is_integer[self._columns[scaled.inputs[is_integer].used()]] = True
        self.precision = GAP * scaled.objective

    def search(
        self,
        deadline: float,
        *,
        enough: float = -np.inf,
        near_first: bool = False,
        dives: bool = False,
    ) -> Iterator[Incumbent]:
        """Yield better and better points, until one is the best or as good as ``enough``.

        With ``near_first``, it begins close to the continuous optimum. If it ``dives``, it begins
        by rounding that.
        """
        if (scaled := self._scaled) is None:
            return
        data, constant = self._data, scaled.constant + self._data.offset * scaled.objective
        search = OuterApproximation(data, self._is_integer, (enough - constant) / scaled.objective)
        for solution in search.search(deadline, near_first=near_first, dives=dives):
            value = float(data.cost @ solution) * scaled.objective + constant
            yield Incumbent(scaled.point(solution[self._columns]), value)
        self.bound = search.bound * scaled.objective + constant
        self.is_settled, self.is_late = search.is_settled, search.is_late


def best_point(
    program: Program, is_integer: Mask, typical: Box, deadline: float = np.inf
) -> Array | None:
    """Return the best inputs that are found by the deadline, or None."""
    if not (is_integer & (program.lower < program.upper)).any():
        solution = minimize(program, typical, None)
        return None if solution is None else solution.point
    found = list(IntegerProgram(program, is_integer, typical).search(deadline))
    return found[-1].point if found else None
