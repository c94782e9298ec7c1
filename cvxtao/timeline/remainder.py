"""The slots that are left, once the first ones of a timeline have happened."""

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.sets.entrywise import Box
from cvxtao.timeline.timeline import Timeline


class Remainder(Timeline):
    """Its extended actions are shrunk and shifted, so that their mean is that of all the slots.

    Attributes
    ----------
    past : array
        The completed actions that have happened.
    share : float
        Of all the slots, those that are left.
    """

    past: Array

    def __init__(self, whole: Timeline, actions: Array) -> None:
        model, done = whole.model, len(actions)
        rest = whole[done:]
        super().__init__(model, rest.data, rest.count, whole.first + done, whole.index)
        padded = np.vstack([actions[:, : model.width], rest.action_bounds[0]])
        self._whole, self.past = whole, whole.completed(padded)[:done]
        for slot in np.flatnonzero(~np.isfinite(self.past).all(axis=1))[:1]:
            raise ModelError(
                f"In {whole.name_of(slot)} of the past, an expression is outside its domain, so no "
                "plan can have a finite value. Mend that slot."
            )
        if model.derived is not None:
            self.starts, self.elapsed = self.past[-1, model.derived.nexts], done
        self.share = self.count / whole.count
        self._offset = whole[:done].extended(self.past).sum(axis=0) / whole.count
        if not whole[:done].allows(self.past):  # The mean may then be outside the sets.
            lower, upper = self.bounds()
            self.model = model.offering([Box(lower[at], upper[at]) for at in model.actions.spans])
        elif model.size > model.width:
            self.model = model.within(*self.bounds())

    @property
    def whole(self) -> Timeline:
        """These slots, with the past."""
        return self._whole

    def extended(self, actions: Array) -> Array:
        """Return the extended actions, given the completed action of each slot."""
        return np.asarray(self.share * super().extended(actions) + self._offset)

    def bounds(self) -> tuple[Array, Array]:
        """Return a box around every slot's extended actions."""
        lower, upper = (self.share * end + self._offset for end in super().bounds())
        return lower, upper

    def total(self, weights: Array | None = None) -> Affine:
        """Return the sum of the extended actions, as a map of the columns."""
        total = super().total(weights).times(self.share)
        return Affine(total.matrix, total.offset + self.count * self._offset)

    def costs(self, prices: Array) -> Array:
        """Return each slot's cost of its columns and of 1."""
        costs = self.share * super().costs(prices)
        costs[:, -1] += prices @ self._offset
        return costs
