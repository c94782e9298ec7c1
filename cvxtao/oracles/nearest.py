"""The point of a hull nearest to a target, as a mixture of members (Wolfe's algorithm, 1976)."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from cvxtao.base.arrays import Array

_ROUNDING = 1e-13


def nearest_mixture(
    argmin: Callable[[Array], Array | None], target: Array, widths: Array, enough: float = _ROUNDING
) -> tuple[Array, Array]:
    """Return affinely independent members, and weights whose mean is nearest to ``target``.

    Distance is measured in units of ``widths``. Because it projects, a target that a solver
    left slightly outside the hull does no harm. An ``argmin`` that returns None ends the search.
    """
    free = widths > 0
    unit = widths[free]

    def ask(direction: Array) -> tuple[Array, Array] | None:
        cost = np.zeros_like(target)
        cost[free] = direction / unit
        member = argmin(cost)
        return None if member is None else (member, np.append(1.0, (member - target)[free] / unit))

    if (answer := ask(np.zeros(unit.size))) is None:
        return np.zeros((0, target.size)), np.zeros(0)
    members, weights = [answer[0]], np.ones(1)
    q, r = scipy.linalg.qr(answer[1][:, None], mode="economic")
    # Rows to spare, since copying all members for each new one would cost more than the rest.
    errors = answer[1][None, 1:].copy()
    distance = np.inf
    while len(members) <= unit.size:
        error = weights @ errors[: weights.size]
        previous, distance = distance, float(np.linalg.norm(error))
        if distance <= enough or distance >= previous:
            break
        if (answer := ask(error / distance)) is None:
            break
        member, column = answer
        if (error - column[1:]) @ error <= _ROUNDING * distance:
            break
        try:
            q, r = scipy.linalg.qr_insert(
                q, r, column, len(members), which="col", rcond=1e-12, check_finite=False
            )
        except np.linalg.LinAlgError:
            break  # The member is in the affine span of the others, to rounding.
        if len(errors) == len(members):
            errors = np.vstack([errors, errors])
        errors[len(members)], weights = column[1:], np.append(weights, 0.0)
        members.append(member)
        while True:
            # The nearest point of the affine span. Loop towards it until a weight hits zero.
            affine = scipy.linalg.solve_triangular(r, q[0], check_finite=False)
            affine /= affine.sum()
            if (affine > _ROUNDING).all():
                weights = affine
                break
            falling = np.flatnonzero(affine <= _ROUNDING)
            reach = weights[falling] / np.maximum(weights[falling] - affine[falling], _ROUNDING)
            drop = int(falling[reach.argmin()])
            weights = np.delete(weights + min(reach.min(), 1.0) * (affine - weights), drop)
            errors[drop : weights.size] = errors[drop + 1 : weights.size + 1]
            del members[drop]
            q, r = scipy.linalg.qr_delete(q, r, drop, which="col", check_finite=False)
            q, r = q[:, : len(members)], r[: len(members)]
    return np.array(members), weights / weights.sum()


def nearest_among(members: Array, target: Array) -> tuple[Array, Array]:
    """Return the nearest mixture of these members, one a row."""

    def cheapest(cost: Array) -> Array:
        best: Array = members[(members @ cost).argmin()]
        return best

    return nearest_mixture(cheapest, target, np.ptp(members, axis=0), 1e-10)
