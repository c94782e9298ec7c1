"""A slot without rules in one call of a kernel, which is most slots of most controllers."""

from typing import Any

import numpy as np

from cvxtao.algorithm.pacing_kernel import whole_slot
from cvxtao.base.arrays import Array
from cvxtao.control.chooser import Chooser
from cvxtao.control.pace import Pace
from cvxtao.control.stepper import Stepper
from cvxtao.oracles.recipe import Recipe
from cvxtao.sets.base import is_chance, is_varying
from cvxtao.sets.joint import Joint


class PlainStep:
    """Gives just what the general path gives, whenever it gives anything."""

    def __init__(self, chooser: Chooser, recipe: Recipe, rows: Any, settings: Any) -> None:
        terms, weights, values, cost, sums = chooser.slot.arrays
        self._width, size = cost.size - 1, max(recipe.room, cost.size)
        room = np.full(chooser.slot.budgets.stop, np.inf)
        slot = terms, weights, values, np.zeros(size), sums, room
        oracle = recipe.instructions, recipe.data, np.zeros(size)
        self._arrays = *slot, *oracle, rows, settings, chooser.budgets.limits
        vector = np.zeros(0)  # Every array of a `Pace` is contiguous too.
        self._kernel = whole_slot.for_types(*self._arrays, vector, vector, 0, *[vector] * 7)

    @staticmethod
    def of(stepper: Stepper, chooser: Chooser, rows: Any, settings: Any) -> "PlainStep | None":
        """Return it if every slot has the same set, and nothing but budgets links the slots."""
        model, budgets = stepper.model, chooser.budgets
        if stepper.rules or chooser.lookahead or stepper.backlogs or stepper.readings.has_late:
            return None
        if (budgets.limits < 0).any() or any(is_varying(s) or is_chance(s) for s in model.sets):
            return None
        recipe = Joint(model.sets).recipe(is_ill_scaled=True)
        return None if recipe is None else PlainStep(chooser, recipe, rows, settings)

    def __call__(
        self, pace: Pace, features: Array, convex: Array, steps: int
    ) -> tuple[Array, Pace] | None:
        """Return the action and the pace after it, or None if the slot needs the general path."""
        multipliers, before, slots, spent, *rest = pace
        after, following, total = (
            np.empty(before.size),
            np.empty(multipliers.size),
            np.empty(spent.size),
        )
        action = np.empty(self._width)
        if self._kernel(
            *self._arrays,
            features,
            convex,
            steps,
            before,
            multipliers,
            spent,
            after,
            following,
            total,
            action,
        ):
            return action, tuple.__new__(Pace, (following, after, slots + 1, total, *rest))
        return None
