"""By how much a rule may seem to be broken, because its numbers are not exact."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.model.model import Model
from cvxtao.sets.base import listing_of

# HiGHS is given 1e-9 of each entry's range, in every row and bound that the entry passes through.
_OF_THE_RANGE = 1e-8
# A log may hold six digits, a solver's answer holds more, and a whole number is exact.
_OF_A_LOG, _OF_A_DECIMAL, _OF_A_WHOLE = 1e-6, 2e-9, 1e-14
# A coefficient with a fraction may be rounded, but a big-M with a fraction must excuse no unit.
_OF_A_COEFFICIENT, _MOST_OF_A_COEFFICIENT = 2e-9, 1e-3


def possible_errors(values: Array, ranges: Array, *, is_log: bool) -> Array:
    """Return how far each value may be off, given the range over which a solver chose it."""
    sizes = np.abs(values)
    decimal = (_OF_A_LOG if is_log else _OF_A_DECIMAL) * sizes + _OF_THE_RANGE * ranges
    return np.asarray(np.where(values == np.rint(values), _OF_A_WHOLE * sizes, decimal))


def coefficient_errors(coefficients: Array) -> Array:
    """Return how far each of a rule's own numbers may be off."""
    errors = np.minimum(_OF_A_COEFFICIENT * np.abs(coefficients), _MOST_OF_A_COEFFICIENT)
    return np.asarray(errors * (coefficients != np.rint(coefficients)))


def narrowed(ranges: Array, used: Array) -> Array:
    """Return the ranges that count. A bound far beyond the sizes in use excuses little."""
    return np.asarray(np.clip(1e3 * used, 1e-4 * ranges, ranges))


class Ranges:
    """The ranges of an action's entries. One whose members are listed is exact, and has none."""

    def __init__(self, model: Model) -> None:
        is_listed = np.concatenate([listing_of(members).parts >= 0 for members in model.sets])
        self._reach = np.abs(model.actions.bounds()).max(axis=0)[: model.width] * ~is_listed
        self.is_exact = not self._reach.any()
        self._firsts = [span.start for span in model.decisions.spans]
        self._sizes = np.diff([*self._firsts, model.width])

    def around(self, slots: Array, *, is_log: bool = False) -> Array:
        """Return them for the columns of some slots."""
        found, (actions, derived) = self._reach, np.hsplit(slots, [self._reach.size])
        if self._reach.any():
            used = np.maximum.reduceat(np.abs(actions).max(axis=0), self._firsts)
            found = narrowed(self._reach, used.repeat(self._sizes))
        # A state adds up the errors of the actions, which are like a random walk if there are any.
        growth = (np.sqrt(len(slots)) if self._reach.any() else 0.1) * (100 if is_log else 1)
        sizes = np.abs(derived).max(axis=0, where=np.isfinite(derived), initial=0.0)
        return np.concatenate([found, growth * sizes])
