"""One nonlinear atom or cone, cut loose from the expression that it stood in."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Shape, spans
from cvxtao.base.kinds import kind_of
from cvxtao.base.printing import atom_name

# Close enough to a pole to count as on it, and far enough that products stay finite.
_TINY = 1e-150


class Function:
    """An atom or a cone constraint, as a function of one flat vector of its varying arguments.

    Attributes
    ----------
    kind : str
        Its name, by `kind_of`.
    constants : list
        For each argument its value, or None if it varies.
    shapes : list of tuple
        The shapes of the varying arguments.
    floor : array
        The domain's least value of each entry of the flat vector.
    depth : int
        How many atoms deep its arguments go.
    """

    def __init__(self, item: Any, arguments: Sequence[cp.Expression], depth: int = 0) -> None:
        self.kind = kind_of(item)
        self.depth = depth
        self.constants = [part.value if part.is_constant() else None for part in arguments]
        self.shapes: list[Shape] = [part.shape for part in arguments if not part.is_constant()]
        self.spans = spans(math.prod(shape) for shape in self.shapes)
        self.width = sum(math.prod(shape) for shape in self.shapes)
        self.floor = np.full(self.width, -np.inf)
        self.symmetric: set[int] = set()
        self.semidefinite: set[int] = set()
        self.item = item
        if isinstance(item, cp.Expression):
            self.shape: Shape = item.shape
            self.size: int = item.size
            self._study()

    def _study(self) -> None:
        """Detach the atom from the user's variables, and read its curvature and domain."""
        holders = [cp.Variable(shape) for shape in self.shapes]
        self.item = internals.with_arguments(self.item, self._with_constants(holders))
        self.convex = bool(self.item.is_atom_convex())
        for holder, span in zip(holders, self.spans, strict=True):
            holder.value = np.arange(span.start, span.stop, dtype=float).reshape(holder.shape)
        position = {holder.id: index for index, holder in enumerate(holders)}
        for rule in self.item.domain:
            for holder in rule.variables():
                if kind_of(rule) == "Inequality":
                    least, entries = rule.args
                    self.floor[np.ravel(entries.value).astype(int)] = np.max(least.value)
                else:
                    self.symmetric.add(position[holder.id])
                    if kind_of(rule) == "PSD":
                        self.semidefinite.add(position[holder.id])

    @property
    def name(self) -> str:
        """The atom's name as users write it."""
        if self.kind == "quad_over_lin" and self.constants[1] is not None:
            return "sum_squares"
        return "norm (pnorm)" if self.kind == "pnorm" else atom_name(self.item)

    @property
    def has_domain(self) -> bool:
        """Whether some arguments are outside the domain."""
        return bool(self.symmetric) or bool(np.isfinite(self.floor).any())

    def pairs(self) -> tuple[Indices, Indices]:
        """Pair each entry of the one varying argument with the entry of the value that it feeds."""
        entries, outputs = np.arange(self.width).reshape(self.shapes[0]), np.arange(self.size)
        if internals.is_elementwise(self.item):
            return np.broadcast_to(entries, self.shape).ravel(), outputs
        kept = entries.sum(axis=internals.reduced_axis(self.item), keepdims=True).shape
        return entries.ravel(), np.broadcast_to(outputs.reshape(kept), entries.shape).ravel()

    def in_unit(self, unit: float) -> "Function":
        """Return the same function with its constant arguments divided by ``unit``."""
        scaled = copy.copy(self)
        scaled.constants = [None if value is None else value / unit for value in self.constants]
        return scaled

    def _with_constants(self, varying: Sequence[cp.Expression]) -> list[cp.Expression]:
        rest = iter(varying)
        return [next(rest) if value is None else cp.Constant(value) for value in self.constants]

    def unflatten(self, flat: Array) -> list[Any]:
        """Return the values of all arguments, constant ones included."""
        rest = (
            flat[span].reshape(shape) for span, shape in zip(self.spans, self.shapes, strict=True)
        )
        return [next(rest) if value is None else value for value in self.constants]

    def express(self, arguments: Sequence[cp.Expression]) -> tuple[Any, list[cp.Constraint]]:
        """Return the atom or cone on these varying arguments, and any constraints it needs."""
        return internals.with_arguments(self.item, self._with_constants(arguments)), []

    def evaluate(self, flat: Array, slack: Array | None = None) -> Array:
        """Return the flat value.

        With ``slack``, arguments further than that outside the domain give infinity. Without,
        they are moved into it, and the value is always finite.
        """
        worst = np.inf if self.convex else -np.inf
        if slack is not None and not self._in_domain(flat, slack):
            return np.full(self.size, worst)
        inside = np.maximum(flat, self.floor + (_TINY if slack is None else 0.0))
        for index in self.symmetric:  # Solvers see only the symmetric part; CVXPY takes no other.
            matrix = inside[self.spans[index]].reshape(self.shapes[index])
            inside[self.spans[index]] = np.ravel(matrix + matrix.mT) / 2
        value = np.ravel(self._numeric(self.unflatten(inside))).astype(float, copy=False)
        if np.isfinite(value).all():
            return value
        value = np.where(np.isnan(value), worst, value)
        return value if slack is not None else value.clip(-1 / _TINY, 1 / _TINY)

    def _numeric(self, values: list[Any]) -> Any:
        try:
            return internals.numeric(self.item, values)
        except (np.linalg.LinAlgError, ValueError):
            return np.full(self.size, np.nan)  # A singular or infinite matrix.

    def _in_domain(self, flat: Array, slack: Array) -> bool:
        if (flat < self.floor - slack).any():
            return False
        for index in self.symmetric:
            matrix = flat[self.spans[index]].reshape(self.shapes[index])
            room = matrix.shape[-1] * slack[self.spans[index]].max()
            if not np.abs(matrix - matrix.mT).max() <= room:
                return False
            if index in self.semidefinite and np.linalg.eigvalsh(matrix).min() < -room:
                return False
        return True


class OpaqueFunction(Function):
    """An expression that works only on its own variables, such as ``perspective``."""

    def _study(self) -> None:
        self.convex = bool(self.item.is_convex())

    def express(self, arguments: Sequence[cp.Expression]) -> tuple[Any, list[cp.Constraint]]:
        """Return the expression itself, with its variables tied to the arguments."""
        pairs = zip(self.item.variables(), arguments, strict=True)
        return self.item, [variable == argument for variable, argument in pairs]

    def _numeric(self, values: list[Any]) -> Any:
        variables = self.item.variables()
        points = {v.id: v.project(value) for v, value in zip(variables, values, strict=True)}
        # CVXPY cannot evaluate a perspective near s = 0, but it is homogeneous.
        scale = internals.perspective_scale(self.item)
        unit = 1.0 if scale is None else max(float(np.max(points[scale.id])), _TINY)
        try:
            for variable in variables:
                internals.assign(variable, points[variable.id] / unit)
            if scale is not None:
                internals.assign(scale, np.ones(scale.shape))
            return unit * self.item.value
        except (AssertionError, ValueError, cp.SolverError):
            return np.full(self.size, np.nan)  # How these atoms refuse a point off their domain.
