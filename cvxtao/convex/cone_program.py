"""Calls Clarabel on conic data that was put together without CVXPY."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse
from cvxtao.base.forking import clarabel_options


def clarabel_settings(**options: Any) -> Any:
    """Return silent settings with these options, which a forked process can use too."""
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in (options | {"verbose": False} | clarabel_options()).items():
        setattr(settings, name, value)
    return settings


def solved_by_clarabel(
    quadratic: Sparse, cost: Array, matrix: Sparse, limits: Array, cones: list[Any]
) -> tuple[Array, Array] | None:
    """Return the primal and the dual point, as accurate as can be had. They are not checked."""
    import clarabel

    if not all(np.isfinite(part).all() for part in (cost, matrix.data, limits)):
        return None
    upper, statuses = sp.triu(quadratic, format="csc"), clarabel.SolverStatus
    for tolerance in (1e-11, 1e-8):
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        settings = clarabel_settings(**tight)
        answer = clarabel.DefaultSolver(upper, cost, matrix, limits, cones, settings).solve()
        if answer.status in (statuses.Solved, statuses.AlmostSolved):
            return np.array(answer.x), np.array(answer.z)
        if answer.status in (statuses.PrimalInfeasible, statuses.DualInfeasible):
            break
    return None
