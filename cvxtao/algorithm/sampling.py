"""Draws the scenarios of `run` and `solve`."""

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.sets.joint import Joint
from cvxtao.sets.scenarios import Scenarios


class ScenarioSampler:
    """Independent draws for each decision over `Scenarios`. Any slot's can be had again.

    Attributes
    ----------
    sets : dict
        Those decisions' sets, by position.
    """

    def __init__(self, actions: Joint, seed: int) -> None:
        self._actions, self._seed = actions, seed
        self.sets = {i: part for i, part in enumerate(actions.sets) if isinstance(part, Scenarios)}

    def draws(self, start: int, count: int) -> Indices:
        """Return the scenarios of some slots, with a column for each decision under chance."""
        drawn = np.zeros((count, len(self.sets)), dtype=np.int64)
        if self.sets:
            source = np.random.PCG64(self._seed).advance(start * len(self.sets))
            uniform = np.random.Generator(source).random(drawn.shape)
            for column, part in enumerate(self.sets.values()):
                edges = np.cumsum(part._odds)
                drawn[:, column] = np.searchsorted(edges / edges[-1], uniform[:, column], "right")
        return drawn

    def argmin(self, cost: Array, drawn: Indices) -> Array:
        """Return the cheapest action of a slot with these scenarios."""
        if not self.sets:
            return self._actions.argmin(cost)
        oracles = list(self._actions.oracles)
        for (position, part), scenario in zip(self.sets.items(), drawn, strict=True):
            oracles[position] = part._joint.oracles[scenario]
        return self._actions.argmin(cost, oracles)
