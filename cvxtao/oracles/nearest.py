"""The point of a hull nearest to a target, as a mixture of members (Wolfe's algorithm, 1976)."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from cvxtao.base.arrays import Array

_ROUNDING = 1e-13


def nearest_mixture(
    argmin: Callable[[Array], Array], target: Array, widths: Array, enough: float = _ROUNDING
) -> tuple[Array, Array]:
    """Return affinely independent members, and weights whose mean is nearest to ``target``.

    Distance is measured in units of ``widths``. Because it projects, a target that a solver
    left slightly outside the hull does no harm.
    """
    free = widths > 0
    unit = widths[free]

    def ask(direction: Array) -> tuple[Array, Array]:
        cost = np.zeros_like(target)
        cost[free] = direction / unit
        member = argmin(cost)
        return member, np.append(1.0, (member - target)[free] / unit)

    member, column = ask(np.zeros(unit.size))
    members, columns, weights = [member], column[:, None], np.ones(1)
    q, r = scipy.linalg.qr(columns, mode="economic")
    distance = np.inf
    while len(members) <= unit.size:
        error = columns[1:] @ weights
        previous, distance = distance, float(np.linalg.norm(error))
        if distance <= enough or distance >= previous:
            break
        member, column = ask(error / distance)
        if (error - column[1:]) @ error <= _ROUNDING * distance:
            break
        try:
            q, r = scipy.linalg.qr_insert(q, r, column, len(members), which="col", rcond=1e-12)
        except np.linalg.LinAlgError:
            break  # The member is in the affine span of the others, to rounding.
        members.append(member)
        columns, weights = np.column_stack([columns, column]), np.append(weights, 0.0)
        while True:
            # The nearest point of the affine span. Loop towards it until a weight hits zero.
            affine = scipy.linalg.solve_triangular(r, q[0])
            affine /= affine.sum()
            if (affine > _ROUNDING).all():
                weights = affine
                break
            falling = np.flatnonzero(affine <= _ROUNDING)
            reach = weights[falling] / np.maximum(weights[falling] - affine[falling], _ROUNDING)
            drop = int(falling[reach.argmin()])
            weights = np.delete(weights + min(reach.min(), 1.0) * (affine - weights), drop)
            columns = np.delete(columns, drop, axis=1)
            del members[drop]
            q, r = scipy.linalg.qr_delete(q, r, drop, which="col")
            q, r = q[:, : len(members)], r[: len(members)]
    return np.array(members), weights / weights.sum()
