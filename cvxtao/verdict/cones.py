"""Reads a cone constraint as rows ``left <= right``, like any other constraint."""

import math

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array
from cvxtao.convex.function import Function
from cvxtao.convex.solvers import options_for


def row_count(cone: Function) -> int:
    """Return how many rows `cone_sides` gives."""
    if cone.kind == "SOC":
        return int(cone.item.args[0].size)
    return math.prod(cone.item.args[0].shape[:-2]) if cone.kind == "PSD" else 1


def cone_sides(cone: Function, flat: Array, solver: str | None) -> tuple[Array, Array, Array]:
    """Return the left sides, the right sides and the sizes of a cone's rows.

    They are ``norm(X) <= t`` for a second-order cone, ``0 <= least eigenvalue`` for a
    semidefinite one, and ``distance to the cone <= 0`` for any other.
    """
    count = row_count(cone)
    if not np.isfinite(flat).all():
        return np.full(count, np.inf), np.zeros(count), np.zeros(count)
    values = cone.unflatten(flat)
    if cone.kind == "SOC":
        limits, vectors = np.ravel(values[0]), np.atleast_1d(values[1])
        axis = internals.reduced_axis(cone.item) if vectors.ndim > 1 else 0
        norms = np.ravel(np.linalg.norm(vectors, axis=axis))
        return norms, limits, np.maximum(norms, np.abs(limits))
    if cone.kind == "PSD":
        matrix = np.asarray(values[0])
        spectra = np.linalg.eigvalsh((matrix + matrix.mT) / 2).reshape(count, -1)
        return np.zeros(count), spectra[:, 0], np.abs(spectra).max(axis=1)
    size = max(float(np.abs(value).max()) for value in values) or 1.0
    distance = size * _distance(cone.in_unit(size), flat / size, solver or cp.CLARABEL)
    return np.array([distance]), np.zeros(1), np.array([size])


def _distance(cone: Function, flat: Array, solver: str) -> float:
    # The move has one spare entry, so that a cone of constants has a variable too.
    move = cp.Variable(cone.width + 1)
    parts = zip(cone.spans, cone.shapes, strict=True)
    constraint, _ = cone.express(
        [cp.reshape(flat[span] + move[span], shape, order="C") for span, shape in parts]
    )
    problem = cp.Problem(cp.Minimize(cp.norm(move)), [constraint])
    _, distance = internals.solve(problem, solver, options_for(solver))
    return max(distance, 0.0) if np.isfinite(distance) else np.inf
