"""Multipliers at which a plan of the known slots just meets the constraints."""

from collections.abc import Callable

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control import scales
from cvxtao.control.chooser import Chooser
from cvxtao.control.foresight import Expectation
from cvxtao.control.offers import Offer
from cvxtao.control.outlook import Outlook
from cvxtao.control.pace import Pace
from cvxtao.control.stepper import Stepper
from cvxtao.convex.batched import SlotData
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.timeline import Timeline

# More rows than these are not balanced by so few plans.
_MOST_ROWS = 4
# The plans that are tried, and the factor by which a multiplier first moves.
_TRIES, _FACTOR = 14, 4.0


class Balancer:
    """Sets a controller's multipliers from the slots that it is given ahead."""

    @staticmethod
    def of(stepper: Stepper, chooser: Chooser, constants: Array) -> "Balancer | None":
        """Return one, if the multipliers are those of a few affine inequalities."""
        form = stepper.form
        is_plain = not form.program.rows[: form.count].matrix.nnz and (form.floor == 0).all()
        is_wanted = 0 < form.count <= _MOST_ROWS and not (stepper.options.V or stepper.backlogs)
        return Balancer(stepper, chooser, constants) if is_plain and is_wanted else None

    def __init__(self, stepper: Stepper, chooser: Chooser, constants: Array) -> None:
        self._stepper, self._chooser, self._constants = stepper, chooser, constants

    def balanced(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation
    ) -> Pace:
        """Take the multipliers from the known slots: at first, and if those reach the horizon."""
        form, left = self._stepper.form, (self._stepper.options.horizon or 0) - steps
        is_last, was_held = 0 < left <= expected.known + 1, pace.memory.held_until == steps > 0
        held = pace._replace(memory=pace.memory._replace(held_until=(steps + 1) * is_last))
        if is_last and was_held and not scales.is_due(left):
            return held
        if not is_last and (steps or pace.multipliers.any()):
            return pace
        if (planned_mean := self._planner(pace, offer, data, steps, expected)) is None:
            return pace
        seen = pace.seen.copy()
        owed = (seen["debt"][:-1] + steps * self._constants) / left if is_last else 0.0
        limits = self._constants + owed - 1e-12 * np.abs(self._constants)

        def rows_at(multipliers: Array) -> Array | None:
            mean = planned_mean(multipliers)
            return None if mean is None else form.coupling @ mean + limits

        natural = (seen["width"][-1] or 1.0) / np.where(seen["width"], seen["width"], 1.0)[:-1]
        found = _bisected(rows_at, np.where(pace.multipliers > 0, pace.multipliers, natural))
        if found is None:
            return pace
        seen["level"][:-1], seen["age"][:-1] = found, np.maximum(seen["age"][:-1], expected.known)
        self._chooser.slot.price_again(found)
        return held._replace(multipliers=found, statistics=seen.view(float))

    def _planner(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation
    ) -> Callable[[Array], Array | None] | None:
        """Return what gives the mean extended action of the known slots at some multipliers."""
        stepper, left = self._stepper, (self._stepper.options.horizon or 0) - steps
        if self._chooser.lookahead is not None:
            outlook = self._chooser.allowed(pace, offer, data, steps, expected)
            return outlook.planned_mean if isinstance(outlook, Outlook) else None
        if stepper.rules or any(isinstance(members, Scenarios) for members in stepper.model.sets):
            return None
        rows = expected.rows(expected.known + 1)[0][: left if left > 0 else None]
        slots = Timeline(stepper.model, stepper.readings.data(rows), len(rows), steps)
        slots.require_usable()
        return lambda own: slots.extended(slots.best(slots.costs(stepper.form.prices(own)))).mean(0)


def _bisected(rows_at: Callable[[Array], Array | None], start: Array) -> Array | None:
    """Bisect all the multipliers at once, from sizes above 0. Return the last that keep each row.

    ``rows_at`` says by how much the best plan at some multipliers misses each row.
    """
    if (rows := rows_at(0 * start)) is None or (rows <= 0).all():
        return None if rows is None else 0 * start
    point, steps, signs, kept = start, np.full(start.size, np.log(_FACTOR)), 0 * start, None
    for _ in range(_TRIES):
        if (rows := rows_at(point)) is None:
            return None
        ways, kept = np.where(rows > 0, 1.0, -1.0), point if (rows <= 0).all() else kept
        steps = np.where(ways * signs < 0, steps / 2, steps)
        point, signs = point * np.exp(ways * steps), ways
    return kept
