"""What the algorithm asks of an engine."""

from typing import Protocol

from cvxtao.base.arrays import Array


class Engine(Protocol):
    """Minimises the convex side of a form, for any multipliers λ = (w, z)."""

    name: str
    solver: str | None

    def minimize(self, multipliers: Array) -> Array:
        """Return the rows (g(y), -y) at a minimiser y."""

    def least_value(self, multipliers: Array) -> float:
        """Return a lower bound on the minimum. It must not affect what `minimize` returns."""


class CannotServeError(Exception):
    """An engine is not exact for this form. The message names what is in the way."""
