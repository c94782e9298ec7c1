"""The value that each entry of a leximin objective should have."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Mask


@dataclass(frozen=True)
class Levels:
    """For each entry its level, how far that may be off, and the size that a tolerance goes by.

    An entry with ordinary variables `may_exceed` its level, as it is for a solver to pick those.
    """

    values: Array
    doubts: Array
    sizes: Array
    may_exceed: Mask

    @staticmethod
    def of(
        values: Array, doubts: Array, is_zero: Mask, may_exceed: Mask, spread: float
    ) -> "Levels":
        """Give a level of zero the size of the smallest other one, or else the entries' spread."""
        sizes, is_zero = np.abs(values), is_zero | (values == 0)
        stand_in = spread if is_zero.all() else sizes[~is_zero].min()
        return Levels(values, doubts, np.where(is_zero, stand_in, sizes), may_exceed)

    @property
    def accuracy(self) -> float:
        """The greatest doubt over its level's size. It is infinite if a level was not found."""
        return float((self.doubts / self.sizes).max())

    def tolerances(self, rtol: float, atol: float) -> Array:
        """Return how far each entry may be from its level."""
        return np.maximum(atol, rtol * self.sizes)

    def distances(self, entries: Array) -> Array:
        """Return how far each entry may be off its level."""
        short = self.values - entries
        return np.where(self.may_exceed, np.maximum(short, 0.0), np.abs(short)) + self.doubts

    def error(self, entries: Array, tolerances: Array) -> float:
        """Return the worst distance from a level, over its tolerance."""
        worst = float((self.distances(entries) / tolerances).max())
        return np.inf if np.isnan(worst) else worst
