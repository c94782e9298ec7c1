"""The memory around an oracle that is slow and not exact."""

import hashlib
from collections.abc import Callable

import numpy as np

from cvxtao.base.arrays import Array

# Beyond so many numbers, the oldest answers are forgotten.
_MOST_NUMBERS, _MOST_COSTS = 20_000_000, 100_000


class RememberingOracle:
    """Never asks about one cost twice, and returns the cheapest of all the answers so far."""

    def __init__(self, ask: Callable[[Array], Array], size: int) -> None:
        self._ask, self._asked = ask, set[bytes]()
        #: The distinct answers, one a row.
        self.answers = np.zeros((0, size))

    def __call__(self, cost: Array) -> Array:
        # A cost's size changes no minimiser, and nor does a solver's noise in its last digits.
        direction = (cost / (np.abs(cost).max() or 1.0)).round(9) + 0.0
        if (key := hashlib.sha256(direction.tobytes()).digest()) not in self._asked:
            answer = self._ask(cost)
            if not (self.answers == answer).all(axis=1).any():
                self.answers = np.vstack([self.answers, answer])[-_MOST_NUMBERS // cost.size :]
            self._asked = self._asked if len(self._asked) < _MOST_COSTS else set()
            self._asked.add(key)
        best: Array = self.answers[(self.answers @ cost).argmin()]
        return best
