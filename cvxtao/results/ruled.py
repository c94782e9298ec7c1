"""What is known of the best schedule under a problem's rules."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.reference.optimum import NEARLY_CLOSED
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Optimum


@dataclass(frozen=True, eq=False)
class RuledOptimum:
    """A bracket, whose ends are to be minimised.

    Attributes
    ----------
    lower : float
        No schedule that keeps the rules and the constraints is better. It is infinite if none does.
    best : Measurement or None
        Of the best such schedule that is known.
    noise : float
        How far the two may be apart by rounding alone.
    multipliers : array or None
        Those of the best Lagrangian bound, for the lifted form of one slot.
    has_levels : bool
        Whether the later levels of any leximin objective are proved too.
    value : float
        With queues there is no `best`, and this is the upper end.
    """

    lower: float
    best: Measurement | None = None
    noise: float = 0.0
    multipliers: Array | None = None
    has_levels: bool = True
    value: float = np.inf

    @property
    def upper(self) -> float:
        """The value of the best schedule that is known, or infinity."""
        return self.value if self.best is None else self.best.value

    @property
    def accuracy(self) -> float:
        """The bracket's width over its upper end."""
        if self.upper == np.inf or self.upper - self.lower <= self.noise:
            return np.inf if self.upper == np.inf else 0.0
        return (self.upper - self.lower) / abs(self.upper) if self.upper else np.inf

    @property
    def is_known(self) -> bool:
        """Whether the best schedule counts as the optimum."""
        return self.accuracy <= NEARLY_CLOSED

    @property
    def target(self) -> float | None:
        """What a gap is measured from: the optimum, or else a finite bound."""
        target = self.upper if self.is_known else self.lower
        return target if np.isfinite(target) else None

    @property
    def size(self) -> float:
        """The least that the optimum can be in size, so that no relative gap is understated."""
        size = abs(self.upper) if self.is_known else max(self.lower, -self.upper, 0.0)
        return size if self.noise < size < np.inf else 0.0

    def as_optimum(self, found: Measurement) -> Optimum | None:
        """Return the target for a tolerance. ``found`` sizes the rows if no schedule is known."""
        return (
            None if self.target is None else Optimum(self.best or found, self.target, self.target)
        )
