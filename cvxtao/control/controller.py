"""The controller."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_positive
from cvxtao.base.files import FilePath
from cvxtao.base.parameters import is_computed
from cvxtao.base.returned import returned
from cvxtao.control import storage
from cvxtao.control.growth import GrowthAlarm
from cvxtao.control.offers import Offers
from cvxtao.control.pace import Pace
from cvxtao.control.readings import Readings
from cvxtao.control.review import review
from cvxtao.control.state import State, rebuilt, restored
from cvxtao.control.stepper import Stepper
from cvxtao.errors import AccuracyWarning, ModelError, warn
from cvxtao.results.result import Result
from cvxtao.search.optimum import SECONDS
from cvxtao.timeline.timeline import Timeline


@returned
class Controller:
    """Algorithm 1 for a live system, from `Problem.controller`. Use it from one thread at a time.

    A call that raises leaves it as it was.
    """

    def __init__(self, state: State) -> None:
        self._state = state
        self._offers = Offers(state.stepper.model, state.log, {})
        self._readings = Readings(state.stepper.model.statement)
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
        before = self._state
        try:
            self._state, action = self._stepped(before, offers)
            return action
        except BaseException:  # Ctrl-C may come even after the assignment.
            self._state = before
            raise

    def _stepped(self, state: State, offers: Any) -> tuple[State, Mapping[Any, Any]]:
        reading, offers = self._readings.split(offers)
        data, log = self._readings.data(reading), state.log
        try:
            offer = self._offers.read(offers, data)
        except ModelError:
            self._require_usable(reading, state.stepper)
            raise
        if log.steps >= self._alarm.due:
            self._alarm.inspect(state, self._offers, self._readings)
        is_brought, has_changed = min(offer.numbers) < 0, not state.stepper.is_current()
        if has_changed or (is_brought and not state.stepper.options.spans_Y):
            state = rebuilt(state, spans_Y=is_brought, is_paced=is_brought)
            log = log._replace(since=log.steps) if has_changed else log
        stepper, V, pace, _, _, pacer = state
        if pacer is None:
            prices = stepper.step.prices(pace.multipliers)
            extended = action = stepper.model.actions.argmin(prices, offer.oracles)
            following = Pace(stepper.step.after(action, pace.multipliers, V)[1])
        else:
            if not pacer.slot.price_reading(reading, data, pace.multipliers):
                self._require_usable(reading, stepper)
            action, pace, following = pacer.step(pace, offer, data, log.steps)
            extended = pacer.slot.extended
        if is_brought:
            for position, span in enumerate(stepper.model.decisions.spans):
                self._offers.require_within(action[span], position, "The set offered for")
        log = log.added(
            extended, offer.numbers, reading, pacer.chooser.excess if pacer else None, following
        )
        return State(stepper, V, following, pace, log, pacer), stepper.model.decisions.keyed(action)

    def _require_usable(self, reading: Array, stepper: Stepper) -> None:
        self._readings.require_finite(reading, self.steps)
        if reading.size:
            Timeline(stepper.model, self._readings.data(reading), 1, self.steps).require_usable()

    def taken(self, actions: Mapping[Any, Any]) -> None:
        """Report what was really done in the last slot, for the decisions where that differs.

        The multipliers and the schedule then follow that action, so later slots make up for it.
        It must be within Y. The first that was not on offer gives an `AccuracyWarning`, and so
        does the first that breaks a rule.
        """
        state, log = self._state, self._state.log
        self._require_a_step("taken")
        data = self._readings.data(log.readings[log.last_row])
        action = self._offers.action(actions, log.last[: state.stepper.model.width])
        fault = None if self._has_warned else self._offers.fault(action, log, data)
        if fault:
            warn(
                AccuracyWarning,
                f"The action taken in slot {self.steps - 1:,} was not on offer: {fault}. It counts "
                "all the same, so the optimum may be no fair comparison. This is said only once.",
            )
            self._has_warned = True
        following, row = state._replace(pace=state.previous), log.last_row
        before = log.actions[row].copy(), log.excess[row].copy()
        if (pacer := state.pacer) is not None:
            pace, action = (
                pacer.take(state.previous, data, action, log.steps - 1),
                pacer.slot.extended,
            )
        else:
            if not state.stepper.options.spans_Y and not self._is_within_reach(action):
                following = rebuilt(following, spans_Y=True, values=state.stepper.model.values)
            multipliers = following.pace.multipliers
            pace = Pace(following.stepper.step.after(action, multipliers, following.V)[1])
        amended = log.amended(action, pace)._replace(has_strayed=log.has_strayed or bool(fault))
        try:
            self._state = following._replace(pace=pace, previous=following.pace, log=amended)
            log.actions[row] = action
            if pacer is not None and pacer.chooser.excess is not None:
                log.excess[row] = pacer.chooser.excess
        except BaseException:
            self._state, (log.actions[row], log.excess[row]) = state, before
            raise

    def _is_within_reach(self, action: Array) -> bool:
        form, program = self._state.stepper.form, self._state.stepper.model.program
        y = form.coupling[form.priced :] @ action
        ends = (program.lower, program.upper, action), (form.program.lower, form.program.upper, y)
        return all(
            np.allclose(v, np.clip(v, low[: v.size], high[: v.size]), 1e-9, 0)
            for low, high, v in ends
        )

    def result(self, average: str = "staggered", *, time_limit: float = SECONDS) -> Result:
        """Return the usual result for the recent slots, and change nothing.

        ``average="full"`` covers all the slots that are kept, and not just the staggered window.
        With signals, or without probabilities, the optimum is the best in hindsight for those
        slots. It is None if nothing on offer could have met the constraints. Under the problem's
        rules, the search for it gets ``time_limit`` seconds.
        """
        self._require_a_step("result")
        if average not in ("staggered", "full"):
            raise ValueError(f'average must be "staggered" or "full", not {average!r}.')
        state, seconds = self._state, as_positive(time_limit, "time_limit")
        window = state.log.kept(0) if average == "full" else state.log.window
        return review(state, window, self._offers, self._readings, seconds)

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
            "warned": set(self._state.pacer.chooser.warned if self._state.pacer else ()),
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
        self._offers = Offers(self._state.stepper.model, self._state.log, state["brought"])
        self._readings = Readings(state["statement"])
        self._alarm, self._has_warned = state["alarm"], state["has_warned"]
        if (pacer := self._state.pacer) is not None:
            pacer.chooser.warned |= state["warned"]

    def _require_a_step(self, call: str) -> None:
        if not self.steps:
            raise ValueError(f"There is no slot yet. Call step() before {call}().")
