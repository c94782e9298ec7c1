"""Picks one slot's action at given prices, within the rules and the hard budgets."""

from functools import partial

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control import commitments
from cvxtao.control.budgets import Budgets
from cvxtao.control.foresight import Expectation
from cvxtao.control.lookahead import Lookahead
from cvxtao.control.memory import Memory
from cvxtao.control.offers import Offer
from cvxtao.control.outlook import Outlook
from cvxtao.control.pace import Pace
from cvxtao.control.restriction import Offered, Restriction
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.stepper import Stepper
from cvxtao.convex.batched import SlotData
from cvxtao.dynamics import automaton
from cvxtao.errors import AccuracyWarning, InfeasibleError, ModelError, warn
from cvxtao.model.rules import name_of
from cvxtao.sets.base import DecisionSet, is_varying
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.timeline import Timeline

# So many combinations of scenarios keep what was worked out of their sets.
_MOST_OFFERS = 256


class Chooser:
    """Rules come before budgets, and those of the call before the problem's.

    Attributes
    ----------
    slot : SlotRows
        The caller prices it, and finds the action added up in it.
    excess : array or None
        By how much the last action broke each row of the rules on one slot, if there are any.
    warned : set of str
        The kinds of warning that were given.
    """

    def __init__(self, stepper: Stepper, warned: set[str]) -> None:
        self._model, self._switches, self._rules = stepper.model, stepper.switches, stepper.rules
        self._own, self._horizon = len(stepper.own_switches or ()), stepper.options.horizon or 0
        self.budgets = Budgets(self._model, stepper.options.hard, self._horizon, self._rules)
        self.slot, self.warned = SlotRows(stepper.form, self.budgets.matrix), warned
        self._room = np.full(self.slot.budgets.stop, np.inf)
        self._own_room = self._room[self.slot.budgets]
        self._can_commit = bool(self._switches and commitments.can_commit(self._switches).any())
        self.excess: Array | None = None
        self._offers: dict[tuple[int, ...], Offered] = {}
        sets = list(self._model.sets)
        if self._rules and not any(is_varying(s) or isinstance(s, Scenarios) for s in sets):
            self._offered(sets, (0,) * len(sets)).require_formulated()
        is_linked = self._model.derived is not None or self._switches is not None
        self.lookahead, self._readings = Lookahead(stepper) if is_linked else None, stepper.readings

    def can_have(self, memory: Memory) -> bool:
        """Say whether a plan and some values can be of this model."""
        plan, learnt = memory.plan, memory.learnt
        if plan is not None and plan.actions.shape[1] != self._model.width:
            return False
        if learnt is None or self.lookahead is None or (own := self.lookahead.values) is None:
            return learnt is None
        return learnt.values.table.shape == own.shape and learnt.values[2].size == len(own.limits)

    def choose(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation | None
    ) -> tuple[Array, Pace]:
        """Return the action, and the pace with what was found out in choosing it."""
        slot, left, allowed = self.slot, self._horizon - steps - 1, None
        extremes = expected.extremes() if expected and self._readings.has_late else []
        if self.lookahead is None and self._rules is None:
            action = slot.cheapest(offer.oracles)
        else:
            allowed = self.allowed(pace, offer, data, steps, expected)
            if pace.switches and self._switches and not isinstance(allowed, Outlook):
                slot.cost[:] += pace.switches.prices(self._switches)
            action, slot.completed = allowed.cheapest(slot.cost), allowed.completed
            if expected is not None and extremes and self._rules is not None:
                action = self._safest(action, pace, offer, steps, expected, extremes)
        if not pace.spent.size or left < 0:
            slot.add_up(action)
        else:
            for reading in extremes:  # A budget must hold however the late signals turn out.
                slot.price_reading(reading, self._readings.data(reading), pace.multipliers)
                if not slot.add_up(action, self._room_left(pace, steps)):
                    break
            action, pace = self._within_budgets(action, pace, offer, allowed, steps)
        if allowed is not None:
            self._check(action, pace, allowed, steps)
        if isinstance(allowed, Outlook):
            pace = pace._replace(memory=allowed.memory, is_on_plan=allowed.is_planned(action))
        elif pace.is_on_plan:
            pace = pace._replace(is_on_plan=False)
        return action, pace

    def _safest(
        self,
        action: Array,
        pace: Pace,
        offer: Offer,
        steps: int,
        expected: Expectation,
        extremes: list[Array],
    ) -> Array:
        """Keep the rules of this slot however its late signals turn out, if an action does."""
        cases = [
            self.allowed(pace, offer, self._readings.data(reading), steps, expected, reading)
            for reading in extremes
        ]

        def harms(action: Array) -> list[float]:
            return [float(case.excess(action[None]).sum()) for case in cases]

        pairs = zip(cases, harms(action), strict=True)
        others = [case.cheapest(self.slot.cost) for case, harm in pairs if harm]
        return min([action, *others], key=lambda each: sum(harms(each))) if others else action

    def take(self, pace: Pace, reading: Array, action: Array, steps: int, cause: str) -> None:
        """Add up an action after the fact: it was ``"taken"``, or met what was ``"observed"``."""
        if cause == "observed" and not (self.lookahead or self._rules or pace.spent.size):
            self.slot.add_up(action)
            return
        excess, columns, data = np.zeros(0), action, self._readings.data(reading)
        if self.lookahead is not None and self._model.derived is not None:
            slot = self.lookahead.slot(reading, pace.states, steps)
            table = slot.simulation.of(action[None])
            excess, columns = self.lookahead.excess(slot, table)[0], table[0, : self._model.columns]
            self._require_defined(columns, steps)
        elif self._rules is not None:
            coefficients = self._coefficients(data, steps)
            excess = self._rules.excess(coefficients, action[None], np.zeros(0), is_log=True)[0]
        self.excess = excess if self._rules else None
        if cause == "taken" and (rule := self._broken_rule(action, pace, excess)):
            self._warn_once(
                "taken",
                f"The action taken in slot {steps:,} breaks {rule}. It counts all the same, and "
                "result().breaches lists it.",
            )
        elif excess.any():
            self._warn_once(
                "rule",
                f"With its late signals, slot {steps:,} breaks "
                f"{self._broken_rule(action, pace, excess)}, and result().breaches lists it.",
            )
        if self.budgets.floors is not None and cause == "taken":
            self.budgets.floors.forget()
        is_within = self.slot.add_up(columns, self._room_left(pace, steps))
        if cause == "observed" and not is_within and steps < self._horizon:
            self._warn_once(
                "budget",
                f"With its late signals, slot {steps:,} exceeds the budget of "
                f"{self.budgets.name(int((self.slot.spent > self._own_room).argmax()))}.",
            )

    def _room_left(self, pace: Pace, steps: int) -> Array:
        self.budgets.room(pace.spent, steps, self._own_room)
        return self._room

    def _require_defined(self, columns: Array, steps: int) -> None:
        if not np.isfinite(columns).all():
            raise ModelError(
                f"In slot {steps:,}, a state or an expression of the problem has no finite value. "
                "Check the domains of its atoms against this slot's data. Nothing has changed."
            )

    def _offered(self, sets: list[DecisionSet], key: tuple[int, ...] | None) -> Offered:
        if key is None or (offered := self._offers.get(key)) is None:
            rules = self._rules if self._model.derived is None else None
            offered = Offered(sets, self._switches, self._own, rules, is_lasting=key is not None)
            if key is not None and len(self._offers) < _MOST_OFFERS:
                self._offers[key] = offered
        return offered

    def _coefficients(self, data: SlotData, steps: int) -> Array:
        assert self._rules is not None
        if not np.isfinite(features := self._rules.map.features(data, 1)).all():
            Timeline(self._model, data, 1, steps).require_finite(self._rules.map)
        return self._rules.coefficients(features)

    def allowed(
        self,
        pace: Pace,
        offer: Offer,
        data: SlotData,
        steps: int,
        expected: Expectation | None = None,
        guess: Array | None = None,
    ) -> Restriction:
        """Return the slot's actions. A ``guess`` is a reading other than the ``expected`` one."""
        barred, switches, lookahead = None, self._switches, self.lookahead
        if switches is not None and pace.switches is not None:
            barred = pace.switches.barred(switches, self._horizon - steps - 1)
        offered = self._offered(offer.sets, tuple(offer.numbers) if offer.is_lasting else None)
        coefficients = None if offered.rules is None else self._coefficients(data, steps)
        plain = Restriction(
            offered, partial(self.slot.cheapest, offer.oracles), barred, coefficients
        )
        if lookahead is None or expected is None or any(offer.numbers):
            return plain
        if not lookahead.serves(expected):
            return plain
        reading = expected.reading if guess is None else guess
        return Outlook(
            plain, lookahead, expected, pace, steps, cost=self.slot.cost, reading=reading
        )

    def _within_budgets(
        self, action: Array, pace: Pace, offer: Offer, allowed: Restriction | None, steps: int
    ) -> tuple[Array, Pace]:
        slot, budgets, switches, left = (
            self.slot,
            self.budgets,
            self._switches,
            self._horizon - steps - 1,
        )
        room = budgets.room(pace.spent, steps, self._own_room)
        if self._can_commit and switches and pace.switches and allowed:
            state = commitments.probed(switches, pace.switches, slot, allowed, pace.slots)
            pace, later = (
                pace._replace(switches=state),
                commitments.Commitments(switches, state, left),
            )
            slot.add_up(action)
            if (slot.spent + later(action) > room).any():
                action, _ = budgets.safest(slot, room, allowed, later.as_map())
        if slot.add_up(action, self._room) and budgets.floors is None:
            return action, pace
        allowed = allowed or self.allowed(pace, offer, {}, steps)  # Only rules need the data.
        if not slot.add_up(action, self._room):
            action, over = budgets.safest(slot, room, allowed)
            slot.add_up(action)
            # A floor that no action could reach is missed too, though this one does its best.
            over = np.r_[over, np.flatnonzero((slot.spent > room) & (budgets.limits < 0))]
            if over.size:
                self._warn_once(
                    "budget",
                    f"In slot {steps:,}, no action was found that keeps the budget of "
                    f"{budgets.name(over[0])}, so the least harmful is taken.",
                )
        action = budgets.with_floors(slot, pace.spent, left, allowed, action)
        slot.add_up(action)
        return action, pace

    def _check(self, action: Array, pace: Pace, allowed: Restriction, steps: int) -> None:
        """Hold the action to every rule by arithmetic."""
        broken, excess = allowed.broken(action), allowed.excess(action[None])[0]
        self.excess = excess if self._rules else None
        if self._model.derived is not None:
            self._require_defined(self.slot.columns, steps)
        if (switches := self._switches) is not None:
            switches.require_zero_or_one(switches.of(action[None]), f"in slot {steps:,}")
            if pace.switches is not None and broken[self._own :].any():
                held = pace.switches.barred(switches, self._horizon - steps - 1).any(axis=0)
                names = ", ".join(f"`{switches.names[s]}`" for s in np.flatnonzero(held)[:8])
                raise InfeasibleError(
                    f"In slot {steps:,}, no action on offer keeps the Runs of {names}: the nearest "
                    f"breaks that of `{switches.names[np.flatnonzero(broken)[-1]]}`. Nothing has "
                    "changed."
                )
        excess = excess * (not self._readings.has_late)  # Only `observe` can tell.
        if (broken.any() or excess.any()) and (rule := self._broken_rule(action, pace, excess)):
            self._warn_once(
                "rule",
                f"In slot {steps:,}, no action on offer keeps all the rules, now and later. The "
                f"one that breaks them least is taken: it breaks {rule}, and result().breaches "
                "lists it.",
            )

    def _broken_rule(self, action: Array, pace: Pace, excess: Array) -> str | None:
        if (switches := self._switches) is not None and pace.switches is not None:
            moves = automaton.excess(switches, pace.switches.status, switches.of(action) > 0.5)
            for switch in np.flatnonzero(moves.total):
                return f"the Runs of `{switches.names[switch]}`"
        pairs = zip(self._rules.rules, self._rules.places, strict=True) if self._rules else ()
        return next((name_of(rule) for rule, place in pairs if excess[place].any()), None)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            warn(AccuracyWarning, f"{message} This is said only once.")
            self.warned.add(kind)
