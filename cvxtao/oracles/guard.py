"""The guard that stands around a user's own oracle."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cvxtao.base.arrays import Array, as_array, as_shape, has_shape, units_of
from cvxtao.errors import ModelError, OracleError


class Minimizer(Protocol):
    """What the guard needs of a user's set."""

    shape: Any

    def argmin(self, cost: Array) -> Any:
        """Return a member of least cost."""


class GuardedOracle:
    """Calls a user's ``argmin`` on a copy of the cost, copies the answer, and checks it.

    Every dual bound rests on the oracle being exact, so each answer is also compared with the
    last few: one that is beaten by an earlier one proves that it is not. An oracle that does not
    claim to be exact is spared that.
    """

    _REMEMBERED = 16

    def __init__(
        self,
        members: Minimizer,
        bounds: Callable[[], tuple[Array, Array] | None],
        *,
        is_exact: bool = True,
    ) -> None:
        self._members, self._known_bounds = members, bounds
        self._shape, self._is_exact = as_shape(members.shape), is_exact
        self._earlier = np.zeros((0, math.prod(self._shape)))

    def __call__(self, cost: Array) -> Array:
        point = self._ask(cost)
        self._check_bounds(point)
        if not self._is_exact:
            return point
        differences = point - self._earlier
        excess = differences @ cost
        if (excess > 0).any():
            rounding = 1e-12 * (np.abs(point) @ np.abs(cost))
            worse = excess > 1e-7 * (np.abs(differences) @ np.abs(cost)) + rounding
            if worse.any():
                raise self._error(
                    f"returned a point of cost {point @ cost:.9g}, but one that it returned "
                    f"before costs {excess.max():.3g} less. It must return an exact minimiser "
                    "(not a maximiser), from a set that does not change. For a heuristic or a "
                    "learner, use Oracle(..., exact=False)."
                )
        if differences.any(axis=1).all():
            self._earlier = np.vstack([point, self._earlier[: self._REMEMBERED - 1]])
        return point

    def probe(self, lower: Array, upper: Array) -> None:
        """Ask about opposite costs. A run may never do so, and nothing else exposes a maximiser."""
        cost = np.sqrt(np.arange(2.0, lower.size + 2)) / units_of(lower, upper)
        cost[1::2] *= -1
        self(cost)
        self(-cost)

    def _ask(self, cost: Array) -> Array:
        try:
            answer = self._members.argmin(cost.reshape(self._shape).copy())
        except Exception as error:
            raise self._error(f"raised {type(error).__name__}: {error}") from error
        try:
            point = as_array(answer, "The answer")
        except (ModelError, TypeError) as error:
            raise self._error(f"must return an array of finite numbers. {error}") from None
        if not has_shape(point, self._shape):
            raise self._error(
                f"returned shape {point.shape}. Return one member, of shape {self._shape}."
            )
        return point.ravel()

    def _check_bounds(self, point: Array) -> None:
        known = self._known_bounds()
        if known is None:
            return
        lower, upper = known
        beyond = np.maximum(lower - point, point - upper)
        if beyond.max() > 0:
            outside = beyond > 1e-7 * np.maximum(np.abs(lower), np.abs(upper)).max()
            if outside.any():
                entry = int(outside.argmax())
                raise self._error(
                    f"returned {point[entry]:g} in entry {entry}, outside its bounds "
                    f"[{lower[entry]:g}, {upper[entry]:g}]. Check that it minimises, and widen "
                    "any bounds that you gave."
                )

    def _error(self, fault: str) -> OracleError:
        return OracleError(f"The oracle of {self._members!r} {fault}")
