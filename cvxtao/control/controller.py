"""The controller."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.files import FilePath
from cvxtao.base.parameters import is_computed
from cvxtao.base.returned import returned
from cvxtao.control import storage
from cvxtao.control.growth import GrowthAlarm
from cvxtao.control.offers import Offers
from cvxtao.control.pacer import Pace
from cvxtao.control.readings import Readings
from cvxtao.control.review import review
from cvxtao.control.state import State, rebuilt, restored
from cvxtao.control.stepper import Stepper
from cvxtao.errors import AccuracyWarning, ModelError, warn
from cvxtao.results.result import Result
from cvxtao.timeline.timeline import Timeline


@returned
class Controller:
    """Algorithm 1 for a live system, from `Problem.controller`. Use it from one thread at a time.

    A call that raises leaves it as it was.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._offers, self._readings = Offers(state, {}), Readings(state.stepper.model.statement)
        self._alarm, self._has_warned = GrowthAlarm(state), False

    @property
    def steps(self) -> int:
        """The slots so far."""
        return self._state.log.steps

    def __repr__(self) -> str:
        return f"<Controller after {self.steps:,} steps>"

    def step(self, offers: Mapping[Any, Any] | None = None) -> Mapping[Any, Any]:
        """Return this slot's decisions, keyed by decision or by name.

        Parameters
        ----------
        offers : mapping, optional
            For each `Signal`, its values in this slot. For a decision over `Scenarios`, the
            number of the one that came up. For any decision, a set within its Y that takes the
            place of its own for this slot.
        """
        state, log = self._state, self._state.log
        reading, offers = self._readings.split(offers)
        data = self._readings.data(reading)
        try:
            oracles, numbers = self._offers.read(offers, data)
        except ModelError:
            self._require_usable(reading, state.stepper)
            raise
        if log.steps >= self._alarm.due:
            self._alarm.inspect(state, self._offers, self._readings)
        is_brought, has_changed = min(numbers) < 0, not state.stepper.is_current()
        if has_changed or (is_brought and not state.stepper.options.is_wide):
            state = rebuilt(state, is_wide=is_brought, is_paced=is_brought)
        stepper, pacer, pace = state.stepper, state.pacer, state.pace
        if pacer is None:
            action = stepper.model.actions.argmin(stepper.step.prices(pace.multipliers), oracles)
        else:
            if not pacer.slot.price_reading(reading, data, pace.multipliers):
                self._require_usable(reading, stepper)
            sets = partial(self._offers.sets, numbers, data)
            action, pace = pacer.choose(pace, oracles, sets, log.steps, state.spent)
        if is_brought:
            for position, span in enumerate(stepper.model.decisions.spans):
                self._offers.require_within(action[span], position, "The set offered for")
        extended = self._settle(state, pace, action, log.steps)
        log.since = log.steps if has_changed else log.since
        log.add(extended, numbers, reading, state.pace.multipliers)
        return stepper.model.decisions.keyed(action)

    def _settle(self, state: State, pace: Pace, action: Array, steps: int) -> Array:
        """Move on from ``pace`` by an action, adopt the state, and return the extended action."""
        if (pacer := state.pacer) is None:
            following = Pace(state.stepper.step.after(action, pace.multipliers, state.V)[1])
        else:
            following, action = pacer.after(pace, steps), pacer.slot.extended
            state.spent = state.spent + pacer.slot.sums[pacer.slot.budgets]
        self._state, state.previous, state.pace = state, pace, following
        return action

    def _require_usable(self, reading: Array, stepper: Stepper) -> None:
        self._readings.require_finite(reading, self.steps)
        if reading.size:
            Timeline(stepper.model, self._readings.data(reading), 1, self.steps).require_usable()

    def taken(self, actions: Mapping[Any, Any]) -> None:
        """Report what was really done in the last slot, for the decisions where that differs.

        The multipliers and the schedule then follow that action, so later slots make up for it.
        It must be within Y. The first that was not on offer gives an `AccuracyWarning`.
        """
        state, log = self._state, self._state.log
        self._require_a_step("taken")
        data = self._readings.data(log.readings[log.last_row])
        action = self._offers.action(actions, log.last[: state.stepper.model.width])
        if not self._has_warned and (fault := self._offers.fault(action, log, data)):
            warn(
                AccuracyWarning,
                f"The action taken in slot {self.steps - 1:,} was not on offer: {fault}. It counts "
                "all the same, so the optimum may be no fair comparison. This is said only once.",
            )
            self._has_warned = True
        state = replace(state, pace=state.previous)
        if (pacer := state.pacer) is not None:
            pacer.take(state.pace, state.stepper.model.slot_map.features(data, 1)[0], action)
            state.spent = pacer.spent(log.total - log.last)
        elif not state.stepper.options.is_wide and not self._is_within_reach(action):
            state = rebuilt(state, is_wide=True, values=state.stepper.model.values)
        log.amend(self._settle(state, state.pace, action, log.steps - 1), state.pace.multipliers)

    def _is_within_reach(self, action: Array) -> bool:
        form, program = self._state.stepper.form, self._state.stepper.model.program
        y = form.coupling[form.priced :] @ action
        ends = (program.lower, program.upper, action), (form.program.lower, form.program.upper, y)
        return all(
            np.allclose(v, np.clip(v, low[: v.size], high[: v.size]), 1e-9, 0)
            for low, high, v in ends
        )

    def result(self, average: str = "staggered") -> Result:
        """Return the usual result for the recent slots, and change nothing.

        ``average="full"`` covers all the slots that are kept, and not just the staggered window.
        With signals, or without probabilities, the optimum is the best in hindsight for those
        slots. It is None if nothing on offer could have met the constraints.
        """
        self._require_a_step("result")
        if average not in ("staggered", "full"):
            raise ValueError(f'average must be "staggered" or "full", not {average!r}.')
        state = self._state
        window = state.log.kept(0) if average == "full" else state.log.window
        return review(state, window, self._offers, self._readings)

    def save(self, path: FilePath) -> None:
        """Write the state to one file, whole or not at all, for ``controller(resume=path)``."""
        storage.write(self._state.saved(), path)

    def __getstate__(self) -> dict[str, Any]:
        # An engine holds a solver, so it is built again, as it is for a saved file.
        stepper = self._state.stepper
        return {
            "statement": stepper.model.statement,
            "saved": self._state.saved(),
            "options": stepper.options,
            "brought": self._offers.brought(),
            "alarm": copy.copy(self._alarm),
            "has_warned": self._has_warned,
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Controller:
        statement = self._state.stepper.model.statement
        if any(map(is_computed, statement.parameters)):
            return copy.copy(self)  # A copied callback would still read the original parameters.
        other = object.__new__(Controller)
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine, solver = state["options"].engine, state["options"].solver
        self._state = restored(state["statement"], state["saved"], engine, solver, "The controller")
        self._offers = Offers(self._state, state["brought"])
        self._readings = Readings(state["statement"])
        self._alarm, self._has_warned = state["alarm"], state["has_warned"]

    def _require_a_step(self, call: str) -> None:
        if not self.steps:
            raise ValueError(f"There is no slot yet. Call step() before {call}().")
