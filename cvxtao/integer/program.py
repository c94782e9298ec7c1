"""A convex program with whole inputs: scaled, canonicalized, and searched."""

import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock, internals
from cvxtao.base.arrays import Array, Mask
from cvxtao.convex import piecewise
from cvxtao.convex.expression import Expressed
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.minimize import minimize
from cvxtao.convex.program import Program
from cvxtao.convex.scaling import Scaled, rescale
from cvxtao.integer.incumbents import GAP, Incumbents
from cvxtao.integer.neighbourhoods import MANY_INTEGERS, Actions, FixAndSearch
from cvxtao.integer.outer import OuterApproximation
from cvxtao.integer.targets import avoid_small_costs
from cvxtao.oracles.linear import Polyhedron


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
    is_direct : bool
        Whether HiGHS may get the rows as they are. Else they are canonicalized, as `search` needs
        for ``near_first``.

    Attributes
    ----------
    bound : float
        After a search, no point is better by more than `precision`. It is infinite if none exists.
    is_settled, is_late : bool
        Whether that search closed its gap, and whether it ran out of time.
    """

    def __init__(
        self,
        program: Program,
        is_integer: Mask,
        typical: Box,
        size: float | None = None,
        *,
        is_direct: bool = True,
    ) -> None:
        self._scaled = scaled = rescale(program, typical, size, is_integer, keeps_units=is_direct)
        self.bound, self.precision = np.inf if scaled is None else -np.inf, 0.0
        self.is_settled, self.is_late = scaled is None, False
        if scaled is None:
            return
        # A solver needs a variable, even where bounds have fixed every input.
        self._data: internals.ConicData | None = None
        own, self._constant = scaled.program, scaled.constant
        own = own if own.inputs else own.beside(Program.box(np.zeros(1), np.ones(1)))
        if is_direct and piecewise.is_piecewise(own):
            form, self._columns = piecewise.linear_form(own), np.arange(scaled.program.inputs)
            matrix = sp.csr_array(
                (form.data, form.columns, form.starts), (form.limits.size, own.width)
            )
            region, self._cost = (
                Polyhedron(matrix, form.floors, form.limits, form.lower, form.upper),
                form.cost,
            )
        else:
            region = self._canonicalized(own, scaled)
        whole = np.zeros(self._cost.size, bool)
        whole[self._columns[scaled.inputs[is_integer].used()]] = True
        self._region, self.precision = replace(region, is_integer=whole), GAP * scaled.objective

    def _canonicalized(self, own: Program, scaled: Scaled) -> Polyhedron:
        inputs = cp.Variable(own.inputs)
        expressed = Expressed(own, inputs)
        problem = cp.Problem(cp.Minimize(expressed.scalar(own.objective)), expressed.constraints)
        self._data = data = internals.ConicData(problem, cp.CLARABEL, quadratic=False)
        self._columns, self._cost = data.columns(inputs)[: scaled.program.inputs], data.cost
        self._constant += data.offset * scaled.objective
        count, (lower, upper) = (
            data.row_floor.size,
            np.full((2, data.cost.size), [[-np.inf], [np.inf]]),
        )
        lower[data.columns(inputs)], upper[data.columns(inputs)] = own.lower, own.upper
        rows = sp.csr_array(data.matrix)[:count]
        return Polyhedron(rows, data.row_floor, data.limits[:count], lower, upper)

    def search(
        self,
        deadline: float,
        *,
        enough: float = -np.inf,
        near_first: bool = False,
        actions: Actions | None = None,
        start: Array | None = None,
        nodes: int | None = None,
    ) -> Iterator[Incumbent | None]:
        """Yield better and better points, until one is the best or as good as ``enough``.

        In between it yields None now and then, with `bound` brought up to date.

        Parameters
        ----------
        near_first : bool
            Begin close to the continuous optimum.
        actions : Actions, optional
            The inputs that a schedule is made of. With them, a second thread fixes and searches.
        start : array, optional
            Their values in a schedule to start from, which need not be feasible.
        nodes : int, optional
            The most that HiGHS may search. Without a deadline, the outcome is then always the same.
        """
        if (scaled := self._scaled) is None:
            return
        found = Incumbents((enough - self._constant) / scaled.objective)
        first, second = (
            OuterApproximation(self._region, self._cost, found, self._data) for _ in "12"
        )
        first.nodes, has_begun = nodes, threading.Event()
        if actions is not None:
            own = scaled.inputs[actions.columns]
            is_free = np.diff(own.matrix.indptr) > 0
            actions = actions.keeping(is_free, self._columns[own.matrix.indices])
            start = None if start is None else (start - own.offset)[is_free] / own.matrix.data

        def whole() -> None:
            try:
                if actions is not None and start is not None:
                    own = actions.is_discrete
                    first.holding(actions.columns[own], start[own], (clock.now() + deadline) / 2)
            finally:
                has_begun.set()
            if actions is not None and start is None and first.integers > MANY_INTEGERS:
                avoid_small_costs(first, deadline)
            first.search(deadline, near_first=near_first)
            if found.best is None or self._data is None:
                found.stop()

        def in_parts() -> None:
            assert actions is not None
            has_begun.wait()
            FixAndSearch(second, found, actions, start if found.best is None else None).run(
                deadline
            )

        tasks = [whole, *[in_parts] * bool(actions is not None and actions.is_discrete.any())]
        for solution in found.run(tasks, deadline):
            self.bound = found.bound * scaled.objective + self._constant
            if solution is None:
                yield None
            else:
                value = float(self._cost @ solution) * scaled.objective + self._constant
                yield Incumbent(scaled.point(solution[self._columns]), value)
        self.is_settled = found.is_settled
        self.is_late = not self.is_settled and clock.now() >= deadline - 0.01


def best_point(
    program: Program, is_integer: Mask, typical: Box, deadline: float = np.inf
) -> Array | None:
    """Return the best inputs that are found by the deadline, or None."""
    if not (is_integer & (program.lower < program.upper)).any():
        solution = minimize(program, typical, None)
        return None if solution is None else solution.point
    found = list(filter(None, IntegerProgram(program, is_integer, typical).search(deadline)))
    return found[-1].point if found else None
