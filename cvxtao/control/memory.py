"""What a controller has worked out of its data: a forecast's fit, and a plan or states' values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control.saved import Saved
from cvxtao.dynamics.values import POINTS, Values
from cvxtao.timeline.forecast import SAMPLES, Entries, Fit


class Plan(NamedTuple):
    """The `actions` from the slot `first` on, for these `readings` and `multipliers`.

    ``made`` is the slot of the last plan that did not begin from an earlier one.
    """

    made: int
    first: int
    actions: Array
    readings: Array
    multipliers: Array


class Learnt(NamedTuple):
    """The states' values, as found in a `slot` at some `multipliers`."""

    slot: int
    multipliers: Array
    values: Values


class Memory(NamedTuple):
    """It changes only while an action is chosen.

    Attributes
    ----------
    foretold : array or None
        What the last step's ``ahead`` said of the next slot's late signals, and elsewhere NaN.
    held_until : int
        Before this slot the multipliers stay, as they are those of a plan up to the horizon.
    """

    fit: Fit | None = None
    fitted_at: int = 0
    foretold: Array | None = None
    plan: Plan | None = None
    learnt: Learnt | None = None
    held_until: int = 0

    def arrays(self) -> dict[str, Any]:
        """Return its arrays for a file."""
        found: dict[str, Any] = {}
        if (fit := self.fit) is not None:
            found["fit_slots"] = np.array([self.fitted_at, fit.period, self.held_until])
            found["fit"] = np.vstack([*fit.entries, fit.samples])
        if self.foretold is not None:
            found["foretold"] = np.vstack([np.nan_to_num(self.foretold), ~np.isnan(self.foretold)])
        if (plan := self.plan) is not None:
            found["plan_slots"], found["plan_multipliers"] = np.array(plan[:2]), plan.multipliers
            found["plan_actions"], found["plan_readings"] = plan.actions, plan.readings
        if (learnt := self.learnt) is not None:
            found["value_slot"], found["value_multipliers"] = np.array(learnt[:1]), learnt[1]
            found["value_table"], found["value_grid"], found["value_prices"] = learnt.values
        return found

    @staticmethod
    def restored(saved: Saved) -> "Memory":
        """Undo `arrays`."""
        memory = Memory()
        if saved.fit_slots.size:
            (at, period, held), (entries, samples) = (
                saved.fit_slots.tolist(),
                np.split(saved.fit, _ROWS),
            )
            memory = Memory(Fit(period, Entries(*entries), samples), at, held_until=held)
        if saved.foretold.size:
            memory = memory._replace(
                foretold=np.where(saved.foretold[1], saved.foretold[0], np.nan)
            )
        if saved.plan_slots.size:
            made, first = saved.plan_slots.tolist()
            rest = saved.plan_actions, saved.plan_readings, saved.plan_multipliers
            memory = memory._replace(plan=Plan(made, first, *rest))
        if saved.value_slot.size:
            values = Values(saved.value_table, saved.value_grid, saved.value_prices)
            learnt = Learnt(int(saved.value_slot[0]), saved.value_multipliers, values)
            memory = memory._replace(learnt=learnt)
        return memory


# In a file, the samples follow so many rows.
_ROWS = [len(Entries._fields)]


def fits(saved: Saved) -> bool:
    """Say whether the memory's arrays in a file fit the others."""
    size, grid = saved.readings.shape[1], saved.value_grid
    has_fit = saved.fit_slots.size == 3 and saved.fit.shape == (_ROWS[0] + SAMPLES, size)
    has_plan = (
        saved.plan_slots.size == 2
        and saved.plan_readings.shape == (len(saved.plan_actions), size)
        and saved.plan_multipliers.shape == saved.multipliers.shape
    )
    has_values = (
        saved.value_slot.size == 1
        and saved.value_table.shape[::2] == (len(grid), POINTS)
        and saved.value_multipliers.shape == saved.multipliers.shape
    )
    return bool(
        grid.shape[1] == 3
        and (has_fit or not saved.fit_slots.size)
        and (has_plan or not saved.plan_slots.size)
        and (has_values or not saved.value_slot.size)
        and (saved.foretold.shape == (2, size) or not saved.foretold.size)
    )


def possible(saved: Saved) -> Mapping[str, Any]:
    """Say for each of them which values a controller can have saved."""
    shares, grid = saved.fit[1:3], saved.value_grid
    return {
        "fit_slots": (saved.fit_slots >= 0).all() and (saved.fit_slots[:1] <= saved.steps).all(),
        "fit": (shares >= 0) & (shares <= 1),
        "plan_slots": np.diff(saved.plan_slots, prepend=0, append=saved.steps) >= 0,
        "value_grid": (grid[:, 1] > 0) & np.isin(grid[:, 2], range(2, POINTS + 1)),
    }
