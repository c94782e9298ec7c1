"""The small problem: the convex side, against a model of how the choices answer to prices."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.convex.affine import placed
from cvxtao.convex.cone_program import solved_by_clarabel
from cvxtao.convex.expression import Expressed
from cvxtao.convex.program import Program
from cvxtao.convex.scaling import rescale
from cvxtao.model.form import Form


class StalledError(Exception):
    """The decomposition can go no further."""


@dataclass(frozen=True, eq=False)
class FreeOptions:
    """Options whose shares the master chooses, with their costs at the present prices."""

    cost: Array
    effects: Sparse
    owners: Indices

    @property
    def sums(self) -> Sparse:
        """The matrix that adds up each choice's shares."""
        count = self.owners.size
        shape = int(self.owners.max(initial=-1)) + 1, count
        return sp.csc_array((np.ones(count), self.owners, np.arange(count + 1)), shape)


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """One solution.

    Attributes
    ----------
    prices : array
    step : array
        The same change of the prices, from the primal side. The modelled choices must follow it.
    dual_value : float
        The convex side's share of the dual function at `prices`.
    rows, inputs, shares : array
        What the choices are to add to the shared rows; the convex side's inputs; the free shares.
    """

    prices: Array
    step: Array
    dual_value: float
    rows: Array
    inputs: Array
    shares: Array


class Master:
    """Canonicalizes the convex side once, with a variable for what the choices add to each row.

    ``sizes`` are those of the rows, and ``unit`` is that of the objective.
    """

    def __init__(self, small: Form, links: slice, sizes: Array, unit: float) -> None:
        self._floor, self._sizes, self._unit = small.floor, sizes, unit
        program, count = small.program, small.count
        # A bound on y that held at the optimum would take a share of z.
        padding = np.zeros(program.inputs)
        padding[links] = (program.upper - program.lower)[links]
        program = replace(program, lower=program.lower - padding, upper=program.upper + padding)
        self._inputs, free = program.inputs, np.full(count + 1, np.inf)
        # One more input, in no row, leaves CVXPY a variable whatever the form is.
        wider = program.beside(Program.box(np.r_[-free[1:], 0.0], np.r_[free[1:], 1.0]))
        added = placed(sp.eye_array(len(wider.rows), count), program.inputs, wider.width)
        typical = np.r_[small.typical[0], np.zeros(count + 1)], np.r_[small.typical[1], sizes, 1.0]
        scaled = rescale(replace(wider, rows=wider.rows + added), typical)
        if scaled is None:
            raise StalledError
        self._scaled, inputs = scaled, cp.Variable(scaled.program.inputs)
        expressed = Expressed(scaled.program, inputs)
        objective = cp.Minimize(expressed.scalar(scaled.program.objective))
        self._data = internals.ConicData(cp.Problem(objective, expressed.constraints), cp.CLARABEL)
        self._columns = self._data.columns(inputs)
        self._added = self._columns[-count - 1 : -1]
        self._matrix, self._quadratic = map(sp.coo_array, (self._data.matrix, self._data.quadratic))

    def solve(
        self, prices: Array, rows: Array, hessian: Array, free: FreeOptions | None = None
    ) -> MasterSolution:
        """Let the modelled choices add ``rows - hessian @ δ`` when the prices change by δ.

        With ``hessian = L @ L.T``, a change ``L @ ξ`` of the rows costs them ``ξ @ ξ / 2`` more
        than it does at the prices.
        """
        import clarabel

        data, sizes, unit, count = self._data, self._sizes, self._unit, prices.size
        free = free or FreeOptions(np.zeros(0), sp.csr_array((0, count)), np.zeros(0, np.int64))
        root = _cholesky(hessian * unit / np.outer(sizes, sizes))
        weight, width, shares = self._scaled.objective / unit, data.cost.size, free.cost.size
        cost = np.r_[weight * data.cost, np.zeros(count), free.cost / unit]
        cost[self._added] -= prices * sizes / unit
        effects, each, options = free.effects, np.arange(count), np.arange(shares)
        first, choices = width + count, int(free.owners.max(initial=-1)) + 1
        top, (below, beside) = count + choices, np.nonzero(root)
        moved = first + np.repeat(options, np.diff(effects.indptr))
        matrix = _assembled(
            (top + shares + data.limits.size, cost.size),
            (np.ones(count), each, self._added),
            (-root[below, beside], below, width + beside),
            (-effects.data / sizes[effects.indices], effects.indices, moved),
            (np.ones(shares), count + free.owners, first + options),
            (-np.ones(shares), top + options, first + options),
            (self._matrix.data, top + shares + self._matrix.row, self._matrix.col),
        )
        quadratic = _assembled(
            (cost.size, cost.size),
            (weight * self._quadratic.data, self._quadratic.row, self._quadratic.col),
            (np.ones(count), width + each, width + each),
        )
        answer = solved_by_clarabel(
            quadratic,
            cost,
            matrix,
            np.r_[rows / sizes, np.ones(choices), np.zeros(shares), data.limits],
            [
                clarabel.ZeroConeT(top),
                clarabel.NonnegativeConeT(shares),
                *data.clarabel_cones(),
            ],
        )
        if answer is None:
            raise StalledError
        own, moves, chosen = np.split(answer[0], [width, width + count])
        following = np.maximum(prices - answer[1][:count] * unit / sizes, self._floor)
        value = float(data.cost @ own + own @ (data.quadratic @ own) / 2 + data.offset)
        reached = own[self._added] * sizes
        return MasterSolution(
            prices=following,
            step=-scipy.linalg.solve_triangular(root.T, moves) * unit / sizes if count else moves,
            dual_value=value * self._scaled.objective
            + self._scaled.constant
            - float(following @ reached),
            rows=reached,
            inputs=self._scaled.point(own[self._columns])[: self._inputs],
            shares=np.maximum(chosen, 0.0),
        )


def _assembled(shape: tuple[int, int], *blocks: tuple[Any, Any, Any]) -> Sparse:
    """Join blocks given as values, rows and columns. SciPy's own way takes longer than a solve."""
    values, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
    return sp.csc_array((values, (rows, columns)), shape)


def _cholesky(matrix: Array) -> Array:
    """Factor a matrix that only rounding keeps from being definite."""
    diagonal = np.maximum(np.abs(matrix.diagonal()), 1e-30)
    for ridge in (1e-14, 1e-10, 1e-6, 1e-2):
        try:
            return np.asarray(
                np.linalg.cholesky(matrix + np.diag(ridge * diagonal + 1e-30)), dtype=float
            )
        except np.linalg.LinAlgError:
            continue
    raise StalledError
