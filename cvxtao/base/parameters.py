"""Finds every parameter of an expression, and freezes it at a value without assigning to it."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import cvxpy as cp

from cvxtao.base import internals
from cvxtao.base.signal import Average, Quantity, Signal, renewed
from cvxtao.errors import ModelError

#: Values by the id of their parameter.
Values = Mapping[int, Any]


def leaves(items: Iterable[Any], kind: Any) -> list[Any]:
    """Return the leaves of a class, including those that CVXPY's own methods do not list."""
    seen, pending = {}, list(items)[::-1]
    while pending:
        if id(item := pending.pop()) not in seen:
            seen[id(item)] = item
            pending += internals.parts(item)[::-1]
    return [item for item in seen.values() if isinstance(item, kind)]


def has_parameters(item: Any) -> bool:
    """Say whether there is a parameter, other than a signal, anywhere in an item."""
    return any(not isinstance(leaf, Signal) for leaf in leaves([item], cp.Parameter))


def signals_in(item: Any) -> list[Signal]:
    """Return the signals in an expression or constraint. Plain data has none."""
    return leaves([item], Signal) if isinstance(item, cp.Expression | cp.Constraint) else []


def is_computed(parameter: cp.Parameter) -> bool:
    """Say whether a parameter works out its own value, as a ``CallbackParam`` does."""
    return type(parameter).value is not cp.Parameter.value


def value_of(parameter: cp.Parameter) -> Any:
    """Return a parameter's present value, or None."""
    if not is_computed(parameter):
        return parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
    try:
        return parameter.value
    except Exception as error:
        raise ModelError(
            f"The value of the parameter `{parameter.name()}` could not be computed "
            f"({type(error).__name__}: {error}). Set the parameters that its callback reads."
        ) from error


class Freezer:
    """Rewrites expressions and constraints with constants in the place of their parameters.

    Parameters
    ----------
    values : mapping
        A parameter that is not among them keeps its present value, and a signal stays a signal.
    renews : callable
        Says which variables to replace by new ones. `originals` leads back from those.
    keeps_kinds : bool
        Whether a new average or state is one too, and no plain variable.
    """

    def __init__(
        self,
        values: Values,
        renews: Callable[[cp.Variable], bool] = lambda _: False,
        *,
        keeps_kinds: bool = False,
    ) -> None:
        self._values, self._renews, self._keeps_kinds = values, renews, keeps_kinds
        self._done: dict[int, tuple[Any, Any]] = {}
        self.originals: dict[int, cp.Variable] = {}

    def frozen(self, item: Any, name: str) -> Any:
        """Return the item, or a rewritten copy. ``name`` says where it stands, for an error."""
        self._name = name
        return self._new(item)

    def alias(self, leaf: Any, other: Any, name: str) -> None:
        """Treat a leaf as if it were another from now on."""
        self._done[id(leaf)] = leaf, self.frozen(other, name)

    def _new(self, item: Any) -> Any:
        if id(item) not in self._done:
            self._done[id(item)] = item, self._rewritten(item)  # Holding it keeps its id its own.
        return self._done[id(item)][1]

    def _rewritten(self, item: Any) -> Any:
        if isinstance(item, Signal) and item.id not in self._values:
            return item
        if isinstance(item, cp.Parameter):
            value = self._values[item.id] if item.id in self._values else value_of(item)
            if value is None:
                raise ModelError(
                    f"The parameter `{item.name()}` in {self._name} has no value. "
                    "Set its `.value` before this call."
                )
            return internals.known_definite(item, cp.Constant(value))
        if isinstance(item, cp.Variable):
            if not self._renews(item):
                return item
            if isinstance(item, Average | Quantity) and self._keeps_kinds:
                return renewed(item, self._new)
            variable = internals.like(item, self._new)
            self.originals[variable.id] = item
            return variable
        if all(self._new(part) is part for part in internals.parts(item)):
            return item
        if internals.is_support(item):  # CVXPY canonicalizes its set at once, so that must be new.
            own = partial(Freezer({}, lambda _: True).frozen, name=self._name)
            return internals.rebuilt_support(item, self._new(item.args[0]), own)
        return internals.rebuilt(item, self._new)
