"""Each solver's own interface, loaded once with data of which only the linear cost changes."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array
from cvxtao.base.internals import ConicData
from cvxtao.convex.cone_program import clarabel_settings
from cvxtao.oracles.linear import Polyhedron

#: Takes the cost, and returns the point, its value and CVXPY's word for the status.
Backend = Callable[[Array], tuple[Any, float, str]]


def _status(code: Any, solved: Any, nearly: Any = None) -> str:
    if code == solved:
        return str(cp.OPTIMAL)
    return str(cp.OPTIMAL_INACCURATE if code == nearly else cp.SOLVER_ERROR)


def _clarabel(data: ConicData, options: dict[str, Any]) -> Backend:
    import clarabel

    # Clarabel refuses new data once presolve or a decomposition has changed the problem.
    fixed = {"presolve_enable": False, "chordal_decomposition_enable": False}
    settings = clarabel_settings(**options | fixed)
    upper = sp.triu(data.quadratic, format="csc")
    solver = clarabel.DefaultSolver(
        upper, np.ones(data.cost.size), data.matrix, data.limits, data.clarabel_cones(), settings
    )
    statuses = clarabel.SolverStatus

    def solve(cost: Array) -> tuple[Any, float, str]:
        solver.update(q=cost.tolist())
        answer = solver.solve()
        return (
            np.array(answer.x),
            answer.obj_val,
            _status(answer.status, statuses.Solved, statuses.AlmostSolved),
        )

    return solve


def _ecos(data: ConicData, options: dict[str, Any]) -> Backend:
    import ecos

    rows, split = sp.csr_array(data.matrix), data.equalities
    cones = {"l": data.inequalities, "q": data.second_order, "e": data.exponential}
    inside = sp.csc_matrix(rows[split:]), data.limits[split:].copy()
    equal = (sp.csc_matrix(rows[:split]), data.limits[:split].copy()) if split else (None, None)

    def solve(cost: Array) -> tuple[Any, float, str]:
        answer = ecos.solve(cost, *inside, cones, *equal, verbose=False, **options)
        info = answer["info"]
        if info["exitFlag"] == -4:
            raise KeyboardInterrupt  # ECOS, SCS and OSQP catch the signal themselves.
        return answer["x"], info["pcost"], _status(info["exitFlag"], 0, 10)

    return solve


def _scs(data: ConicData, options: dict[str, Any]) -> Backend:
    import scs

    given = {"A": data.matrix, "b": data.limits, "c": np.ones(data.cost.size)}
    if data.quadratic.nnz:
        given["P"] = sp.triu(data.quadratic, format="csc")
    solver = scs.SCS(given, data.scs_cones(), verbose=False, **options)
    is_warm = False

    def solve(cost: Array) -> tuple[Any, float, str]:
        nonlocal is_warm
        solver.update(c=cost)
        answer = solver.solve(warm_start=is_warm)
        code = answer["info"]["status_val"]
        if code == scs.SIGINT:
            raise KeyboardInterrupt
        is_warm = code == scs.SOLVED
        return answer["x"], answer["info"]["pobj"], _status(code, scs.SOLVED)

    return solve


def _osqp(data: ConicData, options: dict[str, Any]) -> Backend:
    import osqp

    solver = osqp.OSQP()
    upper = sp.csc_matrix(sp.triu(data.quadratic))
    cost = np.ones(data.cost.size)
    solver.setup(
        upper,
        cost,
        sp.csc_matrix(data.matrix),
        data.row_floor,
        data.limits,
        verbose=False,
        **options,
    )

    def solve(cost: Array) -> tuple[Any, float, str]:
        solver.update(q=cost)
        answer = solver.solve(raise_error=False)
        code = answer.info.status_val
        if code == osqp.SolverStatus.OSQP_SIGINT:
            raise KeyboardInterrupt
        return answer.x, answer.info.obj_val, _status(code, osqp.SolverStatus.OSQP_SOLVED)

    return solve


def _highs(data: ConicData, options: dict[str, Any]) -> Backend:
    import highspy

    size = data.cost.size
    free = np.full(size, np.inf)
    highs = Polyhedron(data.matrix, data.row_floor, data.limits, -free, free).load(**options)
    if data.quadratic.nnz:
        half = sp.tril(data.quadratic, format="csc")
        highs.passHessian(
            size, half.nnz, highspy.HessianFormat.kTriangular, half.indptr, half.indices, half.data
        )
    columns = np.arange(size, dtype=np.int32)

    def solve(cost: Array) -> tuple[Any, float, str]:
        highs.changeColsCost(size, columns, cost)
        highs.run()
        status = _status(highs.getModelStatus(), highspy.HighsModelStatus.kOptimal)
        return np.array(highs.getSolution().col_value), highs.getObjectiveValue(), status

    return solve


BACKENDS: dict[str, Callable[[ConicData, dict[str, Any]], Backend]] = {
    cp.CLARABEL: _clarabel,
    cp.ECOS: _ecos,
    cp.HIGHS: _highs,
    cp.OSQP: _osqp,
    cp.SCS: _scs,
}
