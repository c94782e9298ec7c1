"""The controller."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_flag, as_positive
from cvxtao.base.files import FilePath
from cvxtao.base.parameters import is_computed
from cvxtao.base.returned import returned
from cvxtao.base.signal import is_late
from cvxtao.control import storage
from cvxtao.control.ahead import read_ahead
from cvxtao.control.foresight import Sight
from cvxtao.control.growth import GrowthAlarm
from cvxtao.control.measurements import Measurements
from cvxtao.control.offers import Offers
from cvxtao.control.pace import Pace
from cvxtao.control.queue_pacer import QueuePacer
from cvxtao.control.queue_review import review_queues, run_in_the_log
from cvxtao.control.review import review
from cvxtao.control.state import State, rebuilt, restored
from cvxtao.control.stepper import Stepper
from cvxtao.convex.batched import SlotData
from cvxtao.errors import AccuracyWarning, ModelError, warn
from cvxtao.results.result import Result
from cvxtao.search.optimum import SECONDS
from cvxtao.sets.base import DecisionSet
from cvxtao.timeline.timeline import Timeline

_NO_DATA: SlotData = {}


@returned
class Controller:
    """Algorithm 1 for a live system, from `Problem.controller`. Use it from one thread at a time.

    A call that raises leaves it as it was.
    """

    def __init__(self, state: State) -> None:
        self._begin(state, {})
        self._alarm, self._has_warned = GrowthAlarm(state), False

    def _begin(self, state: State, brought: Mapping[int, DecisionSet]) -> None:
        self._state, model = state, state.stepper.model
        self._offers, self._readings = Offers(model, state.log, brought), state.stepper.readings
        statement, pacer = state.stepper.statement, state.pacer
        is_plain = (
            pacer is not None and pacer.slot.is_linear and not (pacer.looks or statement.rules)
        )
        self._needs_data = not is_plain or any(sets.signals for sets in model.slot_sets)
        self._measurements, self._of_queues = (
            Measurements(states, are_copies=statement.is_copy) if is_wanted else None
            for states, is_wanted in (
                (model.statement.transitions.states, model.derived is not None),
                (statement.rules.queues, statement.rules.queues),
            )
        )

    @property
    def steps(self) -> int:
        """The slots so far."""
        return self._state.log.steps

    def __repr__(self) -> str:
        return f"<Controller after {self.steps:,} steps>"

    def step(
        self, offers: Mapping[Any, Any] | None = None, *, ahead: Mapping[Any, Any] | None = None
    ) -> Mapping[Any, Any]:
        """Return this slot's decisions, keyed by decision or by name.

        Parameters
        ----------
        offers : mapping, optional
            For each `Signal` that is not late, its values in this slot. For a `State`, its measured
            value, which replaces the computed one. For a decision over `Scenarios`, the number of
            the one that came up. For any decision, a set within its Y that takes the place of its
            own for this slot.
        ahead : mapping, optional
            For any `Signal`, what is known or forecast of the slots after this one, one slot a
            row. Beyond that, the controller forecasts for itself. With states or queues, it also
            takes the later scenarios of a decision.
        """
        before = self._state
        try:
            self._state, action = self._stepped(before, offers, ahead)
            return action
        except BaseException:  # Ctrl-C may come even after the assignment.
            self._state = before
            raise

    def _stepped(self, state: State, offers: Any, ahead: Any) -> tuple[State, Mapping[Any, Any]]:
        readings, log = self._readings, state.log
        if log.awaits:
            self._require_observed("the next step")
        reading, offers = readings.split(self._offers.with_draws(offers))
        if ahead is not None:
            ahead = read_ahead(readings, self._offers.with_later_draws(ahead), log.steps + 1)
        if not state.stepper.is_current():
            state, log = rebuilt(state, spans_Y=False), log._replace(since=log.steps)
        stepper, V, pace, _, _, pacer = state
        if pacer and pacer.slot.is_direct and not (offers or ahead or log.steps >= self._alarm.due):
            (features := pacer.slot.features)[1:] = reading
            if found := pacer.plain_step(pace, features, log.steps):
                action, following = found
                log = log.added(pacer.slot.extended, None, reading, following, awaits=False)
                state = tuple.__new__(State, (stepper, V, following, pace, log, pacer))
                return state, stepper.model.decisions.keyed(action)
        if self._of_queues is not None and isinstance(pacer := state.pacer, QueuePacer):
            if offers is not None:
                backlogs, offers = self._of_queues.split(offers, pacer.backlogs(state.pace))
                state = state._replace(pace=pacer.with_backlogs(state.pace, backlogs))
            reading[pacer.positions] = pacer.backlogs(state.pace)
        if self._measurements is not None and offers is not None:
            states, offers = self._measurements.split(offers, state.pace.states)
            if not np.array_equal(states, state.pace.states):
                state = state._replace(pace=state.pace._replace(states=states, is_on_plan=False))
        data = readings.data(reading) if self._needs_data else _NO_DATA
        try:
            offer = self._offers.read(offers, data)
        except ModelError:
            self._require_usable(reading, state.stepper)
            raise
        if log.steps >= self._alarm.due:
            self._alarm.inspect(self._state, self._offers, readings)
        if (is_brought := min(offer.numbers) < 0) and not state.stepper.options.spans_Y:
            state = rebuilt(state, spans_Y=True, is_paced=True)
        stepper, V, pace, _, _, pacer = state
        if pacer is None:
            prices = stepper.step.prices(pace.multipliers)
            extended = action = stepper.model.actions.argmin(prices, offer.oracles)
            following = Pace(stepper.step.after(action, pace.multipliers, V)[1])
        else:
            sight = None
            if ahead or pacer.looks:
                sight = Sight(reading, log.history, ahead or {}, pace.memory.foretold)
            if sight and readings.has_late:
                readings.require_finite(reading, log.steps)
            elif not pacer.slot.price_reading(reading, data, pace.multipliers):
                self._require_usable(reading, stepper)
            action, pace, following = pacer.step(pace, offer, data, log.steps, sight)
            extended = pacer.slot.extended
        if is_brought:
            for position, span in enumerate(stepper.model.decisions.spans):
                self._offers.require_within(action[span], position, "The set offered for")
        log = log.added(extended, offer.numbers, reading, following, awaits=readings.has_late)
        if pacer is not None and (pacer.looks or stepper.rules):
            log.note(pacer.chooser.excess, pacer.slot.columns)
        return State(stepper, V, following, pace, log, pacer), stepper.model.decisions.keyed(action)

    def observe(self, signals: Mapping[Any, Any]) -> None:
        """Give the last slot's values of every late `Signal`, before the next step.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> got, send = tao.Signal(late=True), tao.Decision(tao.sets.Binary())
        >>> controller = tao.Problem(cp.Maximize(tao.average(got * send) - send / 2)).controller()
        >>> for _ in range(8):
        ...     action = controller.step()
        ...     controller.observe({got: 1})
        >>> float(action[send])
        1.0
        """
        log = self._state.log
        if not self._readings.has_late:
            raise ValueError("No signal is late. Declare one as Signal(..., late=True).")
        if not log.awaits:
            raise ValueError("There is no slot to observe. Call observe() once after each step().")
        reading = self._readings.observed(log.readings[log.last_row], signals)
        if not np.isfinite(reading).all() or self._readings.has_signs:
            self._readings.require_finite(reading, self.steps - 1)
        self._amend(log.last[: self._state.stepper.model.width].copy(), reading, "observed")

    def _require_observed(self, before: str) -> None:
        if self._state.log.awaits:
            names = " and ".join(f"`{s.name()}`" for s in self._readings.signals if is_late(s))
            raise ValueError(
                f"Slot {self.steps - 1:,} still lacks its late signals. Give {names} to observe() "
                f"before {before}. Nothing has changed."
            )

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
        self._amend(action, log.readings[log.last_row].copy(), "taken", has_strayed=bool(fault))

    def _amend(
        self, action: Array, reading: Array, cause: str, *, has_strayed: bool = False
    ) -> None:
        """Do the last slot again, with this action and this reading."""
        state, log = self._state, self._state.log
        following, row = state._replace(pace=state.previous), log.last_row
        is_noted = state.pacer is not None and bool(state.pacer.looks or state.stepper.rules)
        rings = (log.actions, log.readings, log.excess, log.derived)[: 4 if is_noted else 2]
        before = [ring[row].copy() for ring in rings]
        if (pacer := state.pacer) is not None:
            pace = pacer.take(state.previous, reading, action, log.steps - 1, cause)
            action = pacer.slot.extended
        else:
            if not state.stepper.options.spans_Y and not self._is_within_reach(action):
                following = rebuilt(following, spans_Y=True, values=state.stepper.model.values)
            multipliers = following.pace.multipliers
            pace = Pace(following.stepper.step.after(action, multipliers, following.V)[1])
        amended = log.amended(action, pace, has_strayed, awaits=log.awaits and cause == "taken")
        try:
            self._state = State(*following[:2], pace, following.pace, amended, following.pacer)
            log.actions[row], log.readings[row] = action, reading
            if pacer is not None and is_noted:
                log.note(pacer.chooser.excess, pacer.slot.columns)
        except BaseException:
            self._state = state
            for ring, own in zip(rings, before, strict=True):
                ring[row] = own
            raise

    def _is_within_reach(self, action: Array) -> bool:
        form, program = self._state.stepper.form, self._state.stepper.model.program
        y = form.coupling[form.priced :] @ action
        ends = (program.lower, program.upper, action), (form.program.lower, form.program.upper, y)
        return all(
            np.allclose(v, np.clip(v, low[: v.size], high[: v.size]), 1e-9, 0)
            for low, high, v in ends
        )

    def result(
        self, average: str = "staggered", *, reference: bool = True, time_limit: float = SECONDS
    ) -> Result:
        """Return the usual result for the recent slots, and change nothing.

        ``average="full"`` covers all the slots that are kept, and not just the staggered window.
        With signals, or without probabilities, the optimum is the best in hindsight for those
        slots. It is None if nothing on offer could have met the constraints. Under the problem's
        rules, the search for it gets ``time_limit`` seconds. ``reference=False`` skips it.
        """
        self._require_a_step("result")
        self._require_observed("result()")
        if average not in ("staggered", "full"):
            raise ValueError(f'average must be "staggered" or "full", not {average!r}.')
        state, seconds = self._state, as_positive(time_limit, "time_limit")
        window = state.log.kept(0) if average == "full" else state.log.window
        seconds *= as_flag(reference, "reference")
        if state.stepper.backlogs:
            run = run_in_the_log(state, window, self._offers)
            return review_queues(state, run, seconds, None, {})
        return review(state, window, self._offers, seconds)

    def save(self, path: FilePath) -> None:
        """Write the state to one file, whole or not at all, for ``controller(resume=path)``."""
        storage.write(self._state.saved(), path)

    def __getstate__(self) -> dict[str, Any]:
        # An engine holds a solver, so it is built again, as it is for a saved file.
        stepper = self._state.stepper
        return {
            "statement": stepper.statement,
            "saved": self._state.saved(),
            "options": stepper.options,
            "brought": self._offers.brought(),
            "alarm": copy.copy(self._alarm),
            "has_warned": self._has_warned,
            "warned": set(self._state.pacer.chooser.warned if self._state.pacer else ()),
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Controller:
        statement = self._state.stepper.statement
        if any(map(is_computed, statement.parameters)):
            return copy.copy(self)  # A copied callback would still read the original parameters.
        other = object.__new__(Controller)
        other.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine, solver = state["options"].engine, state["options"].solver
        own = restored(state["statement"], state["saved"], engine, solver, "The controller")
        self._begin(own, state["brought"])
        self._alarm, self._has_warned = state["alarm"], state["has_warned"]
        if (pacer := self._state.pacer) is not None:
            pacer.chooser.warned |= state["warned"]

    def _require_a_step(self, call: str) -> None:
        if not self.steps:
            raise ValueError(f"There is no slot yet. Call step() before {call}().")
