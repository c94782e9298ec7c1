"""A decision set given by the user's own function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from cvxtao.base.arrays import Array, as_flag, as_shape
from cvxtao.base.labels import hidden, unlabelled
from cvxtao.errors import ModelError
from cvxtao.sets.base import DecisionSet, declare_inexact, matched_argument, read_bounds, read_point


class Oracle(DecisionSet):
    """Whatever a function returns.

    Parameters
    ----------
    argmin : callable
        Takes a cost array of the given shape and returns a member x that minimises
        ``sum(cost * x)``, for costs of either sign.
    shape : int or tuple of int
    bounds : (lower, upper), optional
        A box that holds every member. Without it, ``argmin`` is called twice for each entry.
    contains : callable, optional
        Says whether a point is a member.
    exact : bool
        False for a heuristic or a learner, which needs ``bounds``. Nothing is then certified:
        `Problem.solve` returns the best mixture of the answers, all of which the set remembers.

    Examples
    --------
    >>> import numpy as np
    >>> orders = Oracle(lambda cost: np.argsort(np.argsort(-cost)), 3)
    >>> orders.bounds()
    (array([0., 0., 0.]), array([2., 2., 2.]))
    """

    def __init__(
        self,
        argmin: Callable[[Array], Any],
        shape: Any,
        *,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        contains: Callable[[Array], bool] | None = None,
        exact: bool = True,
    ) -> None:
        if not callable(argmin) or not (contains is None or callable(contains)):
            raise TypeError("Oracle takes functions for argmin and contains.")
        self.shape = as_shape(shape)
        self._function = argmin
        self._is_member = contains
        axes = unlabelled(self.shape)
        self._box = None if bounds is None else read_bounds(bounds, self.shape, "the bounds")
        for end in bounds if isinstance(bounds, tuple | list) else ():
            axes = matched_argument(end, axes, "the bounds")[1]
        self._given_axes = tuple(map(hidden, axes))
        if not as_flag(exact, "exact"):
            if bounds is None:
                raise ModelError(
                    "An inexact oracle cannot find its own bounds. Give a box that holds every "
                    "answer, as in bounds=(0, 1)."
                )
            declare_inexact(self)

    def argmin(self, cost: Array) -> Any:
        """Return what the function returns for ``cost``."""
        return self._function(cost)

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds that were given, or else find them."""
        if self._box is None:
            return super().bounds()
        return self._box[0].reshape(self.shape), self._box[1].reshape(self.shape)

    def contains(self, point: ArrayLike) -> bool | None:
        """Ask the ``contains`` function, or else do what `argmin` allows."""
        if self._is_member is None:
            return super().contains(point)
        flat = read_point(self, point)
        return flat is not None and bool(self._is_member(flat.reshape(self.shape)))

    def __repr__(self) -> str:
        return f"Oracle({getattr(self._function, '__name__', 'function')}, {self.shape})"
