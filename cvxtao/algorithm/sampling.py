"""Draws the scenarios of `run` and `solve`."""

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.sets.joint import Joint
from cvxtao.sets.scenarios import Scenarios, odds_of


class ScenarioSampler:
    """Independent draws for each decision over `Scenarios`. Any slot's can be had again.

    Attributes
    ----------
    positions : list of int
        Those decisions.
    """

    def __init__(self, actions: Joint, seed: int) -> None:
        self.seed = seed
        self.positions = [i for i, part in enumerate(actions.sets) if isinstance(part, Scenarios)]
        self._edges = [np.cumsum(odds_of(actions.sets[i])) for i in self.positions]

    def draws(self, start: int, count: int) -> Indices:
        """Return the scenarios of some slots, with a column for each decision under chance."""
        drawn = np.zeros((count, len(self.positions)), dtype=np.int64)
        if self.positions:
            source = np.random.PCG64(self.seed).advance(start * len(self.positions))
            uniform = np.random.Generator(source).random(drawn.shape)
            for column, edges in enumerate(self._edges):
                drawn[:, column] = np.searchsorted(edges / edges[-1], uniform[:, column], "right")
        return drawn
