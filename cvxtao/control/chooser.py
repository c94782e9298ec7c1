"""Picks one slot's action at given prices, within the rules and the hard budgets."""

from functools import partial

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control import commitments
from cvxtao.control.budgets import Budgets
from cvxtao.control.offers import Offer
from cvxtao.control.pace import Pace
from cvxtao.control.restriction import Offered, Restriction
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.stepper import Stepper
from cvxtao.convex.batched import SlotData
from cvxtao.dynamics import automaton
from cvxtao.errors import AccuracyWarning, InfeasibleError, warn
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

    def choose(self, pace: Pace, offer: Offer, data: SlotData, steps: int) -> tuple[Array, Pace]:
        """Return the action, and the pace with what was found out in choosing it."""
        slot, left, allowed = self.slot, self._horizon - steps - 1, None
        if self._switches is None and self._rules is None:
            action = slot.cheapest(offer.oracles)
        else:
            if self._switches is not None and pace.switches is not None:
                slot.cost[:] += pace.switches.prices(self._switches)
            allowed = self._allowed(pace, offer, data, steps)
            action = allowed.cheapest(slot.cost)
        if not pace.spent.size or left < 0:
            slot.add_up(action)
        else:
            action, pace = self._within_budgets(action, pace, offer, allowed, steps)
        if allowed is not None:
            self._check(action, pace, allowed, steps)
        return action, pace

    def take(self, pace: Pace, data: SlotData, action: Array, steps: int) -> None:
        """Add up an action that was not chosen here."""
        excess = np.zeros(0)
        if self._rules is not None:
            excess = self._rules.excess(
                self._coefficients(data, steps), action[None], np.zeros(0), is_log=True
            )[0]
            self.excess = excess
        if rule := self._broken_rule(action, pace, excess):
            self._warn_once(
                "taken",
                f"The action taken in slot {steps:,} breaks {rule}. It counts all the same, and "
                "result().breaches lists it.",
            )
        if self.budgets.floors is not None:
            self.budgets.floors.forget()
        self.slot.add_up(action)

    def _offered(self, sets: list[DecisionSet], key: tuple[int, ...] | None) -> Offered:
        if key is None or (offered := self._offers.get(key)) is None:
            offered = Offered(
                sets, self._switches, self._own, self._rules, is_lasting=key is not None
            )
            if key is not None and len(self._offers) < _MOST_OFFERS:
                self._offers[key] = offered
        return offered

    def _coefficients(self, data: SlotData, steps: int) -> Array:
        assert self._rules is not None
        if not np.isfinite(features := self._rules.map.features(data, 1)).all():
            Timeline(self._model, data, 1, steps).require_finite(self._rules.map)
        return self._rules.coefficients(features)

    def _allowed(self, pace: Pace, offer: Offer, data: SlotData, steps: int) -> Restriction:
        barred, switches = None, self._switches
        if switches is not None and pace.switches is not None:
            barred = pace.switches.barred(switches, self._horizon - steps - 1)
        return Restriction(
            self._offered(offer.sets, tuple(offer.numbers) if offer.is_lasting else None),
            partial(self.slot.cheapest, offer.oracles),
            barred,
            None if self._rules is None else self._coefficients(data, steps),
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
        allowed = allowed or self._allowed(pace, offer, {}, steps)  # Only rules need the data.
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
