"""Drift-plus-penalty with real backlogs, in which a multiplier and a backlog share each price."""

from functools import cached_property, partial

import numpy as np

from cvxtao.algorithm import queue_kernel
from cvxtao.algorithm.queue_kernel import ENTRY, LIMIT, QUEUEING, Listed, Wiring
from cvxtao.base.arrays import Array, Indices, Mask, dense, join, spans
from cvxtao.base.parameters import Freezer, leaves
from cvxtao.base.signal import Signal
from cvxtao.control import scales
from cvxtao.control.foresight import Expectation
from cvxtao.control.offers import Offer
from cvxtao.control.pace import Pace
from cvxtao.control.pacer import Pacer
from cvxtao.control.restriction import Offered, Restriction
from cvxtao.control.stepper import Stepper
from cvxtao.convex.batched import SlotData
from cvxtao.errors import ModelError
from cvxtao.model.backlogs import has_backlog
from cvxtao.model.queue import flows_of, mean_flows_of, stability_of
from cvxtao.model.state import limits_of
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.sets.base import FlatOracle, listing_of
from cvxtao.sets.listing import UNLISTED, Listing

# The share of `rtol` that a short delay may cost. Under a limit on the backlog it is far less, so
# that the limit is what binds.
_GAP, _GAP_UNDER_A_LIMIT = 0.6, 0.03
# At a patience of 0, a backlog of so many slots' service adds a multiplier's size to its price.
_SLOTS = 2.0
# A multiplier and an objective count as at least these shares of their natural sizes.
_LEAST_PRICE, _LEAST_OBJECTIVE = 0.02, 0.01
# Until it is learnt, over about so many slots, a multiplier counts as this share.
_LEARNING, _FIRST_PRICE = 256, 0.5
# With more members than these in a part, the set's own oracle is quicker than the kernel.
_FEW = 256


def pacer_of(stepper: Stepper, warned: set[str]) -> Pacer:
    """Return the one that a model needs."""
    pacer = QueuePacer(stepper, warned) if stepper.backlogs else Pacer(stepper, warned)
    pacer.warm_up()
    return pacer


class QueuePacer(Pacer):
    """A pace's ``queues`` hold an `ENTRY` for each backlog, and then the records of `LIMIT`.

    They end with the columns of the last action that the multipliers alone would have picked.
    """

    def __init__(self, stepper: Stepper, warned: set[str]) -> None:
        super().__init__(stepper, warned)
        model, form, options = stepper.model, stepper.form, stepper.options
        self.places = spans(signal.size for signal in stepper.backlogs)
        self._count, self._wiring = self.places[-1].stop, self._wired()
        has_goal = form.links or self.slot.moves(form.count)
        self._learns = bool(has_goal and options.V is None)
        gap = options.rtol * (_GAP_UNDER_A_LIMIT if self._wiring.limits.size else _GAP)
        is_network = any(flows_of(q)[0].variables() for q in stepper.statement.rules.queues)
        own = self._learns, gap, 0.0, options.horizon or 0, options.V or 0, is_network
        self._queueing, self._unqueued = np.array([own], QUEUEING), np.zeros(self.slot.sums.size)
        self._set_prices, self._settle = (
            queue_kernel.set_prices.compiled(),
            queue_kernel.settle.compiled(),
        )
        given, ids = model.statement.rules.constraints, {s.id for s in stepper.backlogs}
        others = [rule for rule in given if ids.isdisjoint(s.id for s in leaves([rule], Signal))]
        self._is_held_back = len(others) < len(given) and model.derived is None
        self._other_rules = SlotRules(model, others) if others and self._is_held_back else None
        self._offered: Offered | None = None

    def _wired(self) -> Wiring:
        stepper, slot = self.stepper, self.slot
        model, statement, layout = stepper.model, stepper.statement, stepper.model.extended
        queues, numbers = statement.rules.queues, np.cumsum(model.priced) - 1
        pairs = list(zip(statement.constraints, model.places, strict=True))
        own = {constraint.id: place for constraint, place in pairs}
        rows = join(numbers[own[stability_of(queue).id]] for queue in queues)
        flows = [
            slot.budgets.stop + join(np.r_[layout.spans[layout.keys.find(m)]] for m in means)
            for means in zip(*map(mean_flows_of, queues), strict=True)
        ]
        limits: list[int] = []
        for index, (constraint, place) in enumerate(pairs):
            if has_backlog(constraint):
                if not isinstance(place, slice) or not self._is_plain(place):
                    raise self._unkept(model.describe(index))
                limits += numbers[place].tolist()
        shares = self._effects()[[*limits, stepper.form.count]]
        for number in np.flatnonzero((shares[:-1] < 0).any(axis=1)):
            raise self._unkept(model.describe_row(int(stepper.form.origin[limits[number]])))
        features = join(slot.features_of(signal) for signal in stepper.backlogs)
        entries = np.column_stack([rows, *flows, features]).astype(np.int64)
        return Wiring(entries, np.array(limits, np.int64), np.ascontiguousarray(shares))

    def _is_plain(self, place: slice) -> bool:
        program = self.stepper.model.program
        is_curved = program.rows.matrix[place][:, self.stepper.model.size :].nnz
        return not (is_curved or program.equal[place].any())

    @staticmethod
    def _unkept(name: str) -> ModelError:
        return ModelError(
            f"A controller keeps only affine upper limits on a mean backlog, and {name} is not "
            "one. Write it as `queue <= limit` or `cp.sum(queue) <= limit`."
        )

    def _effects(self) -> Array:
        """Return what a unit of each backlog adds to each row, from a backlog that is very long."""
        slot, readings, long = self.slot, self.stepper.readings, 2.0**20
        found, none = [], np.zeros(self.stepper.form.count)
        for entry in [None, *np.flatnonzero(self._is_backlog)]:
            reading = np.where(np.arange(readings.size) == entry, long, ~self._is_backlog)
            slot.price_reading(reading, readings.data(reading), none)
            slot.add_up(np.zeros(slot.columns.size))
            found.append(np.nan_to_num(slot.sums))
        order = np.argsort(np.argsort(self.positions))
        return np.asarray((np.array(found[1:]) - found[0])[order].T / long)

    @cached_property
    def positions(self) -> Indices:
        """Where each backlog is in a reading."""
        readings = self.stepper.readings
        places = (readings.spans[readings.position(s, "step")] for s in self.stepper.backlogs)
        return join(np.r_[place] for place in places).astype(np.int64)

    @cached_property
    def _is_backlog(self) -> Mask:
        return np.isin(np.arange(self.stepper.readings.size), self.positions)

    def first(self, multipliers: Array) -> Pace:
        """Return what is known before the first slot."""
        pace, freezer = super().first(multipliers), Freezer(self.stepper.model.values)
        entries, limits = (
            np.zeros(self._count, ENTRY),
            np.zeros(self._wiring.limits.size + 1, LIMIT),
        )
        entries["backlog"] = join(
            np.broadcast_to(
                dense(freezer.frozen(limits_of(q)[0], "a queue").value), q.shape
            ).ravel()
            for q in self.stepper.statement.rules.queues
        )
        parts = entries.view(float), limits.view(float), np.zeros(self.slot.columns.size)
        return pace._replace(queues=np.concatenate(parts))

    def backlogs(self, pace: Pace) -> Array:
        """Return a view of them."""
        return pace.queues[: 4 * self._count : 4]

    def with_backlogs(self, pace: Pace, backlogs: Array) -> Pace:
        """Return the pace with others."""
        pace = pace._replace(queues=pace.queues.copy())
        self.backlogs(pace)[:] = backlogs
        return pace

    def _probed(self, pace: Pace, oracle: FlatOracle) -> Pace:
        """Also size the price of a unit of backlog, alike for the entries of one queue."""
        pace = super()._probed(pace, oracle)
        seen, queues = pace.seen[self._wiring.entries[:, 0]], pace.queues.copy()
        unit, widths = pace.seen["width"][-1] + self._convex_range or 1.0, np.ones(self._count)
        for place in self.places:
            own = seen["width"][place]
            widths[place] = own[own > 0].mean() if own.any() else 1.0
        least = unit * max(_FIRST_PRICE / (1 + self._learns * pace.slots / _LEARNING), _LEAST_PRICE)
        price = max(self._learns * float((seen["level"] * widths).mean()), least)
        weights, costs = price / (_SLOTS * widths**2), self._wiring.shares[-1]
        if costs.all() and not self._learns:
            weights = weights * costs / costs.mean()
        queues[: 4 * self._count].view(ENTRY)["weight"] = weights
        return pace._replace(queues=queues)

    def _prepare(self, seen: Array) -> None:
        super()._prepare(seen)
        self._queueing["least"] = max(
            _LEAST_OBJECTIVE * self._settings["unit"][0], self._convex_range
        )

    def _choose(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation | None
    ) -> tuple[Array, Pace]:
        slot, queues, own = self.slot, pace.queues, pace.multipliers
        if (state := pace.switches) is not None:
            # A price that follows a backlog has no spikes, so a run would else never end.
            typical = np.maximum(state.typical, state.status.length / 2)
            pace = pace._replace(switches=state._replace(typical=typical))
        if self._learns:
            queues = queues.copy()
            queues[-slot.columns.size :] = self._without_backlogs(
                pace, offer, data, steps, expected
            )
        prices = np.empty(own.size)
        self._set_prices(
            *self._wiring[:2], self._queueing, steps, pace.statistics, queues, own, prices
        )
        slot.price_again(prices)
        action, pace = self.chooser.choose(Pace(prices, *pace[1:]), offer, data, steps, expected)
        return action, Pace(own, *pace[1:-1], queues)

    def _without_backlogs(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation | None
    ) -> Array:
        """Return the columns of the action that the multipliers alone pick, whatever is queued."""
        slot, rules = self.slot, self._other_rules
        if not self._is_held_back and (self.chooser.lookahead or self.stepper.rules):
            allowed = self.chooser.allowed(pace, offer, data, steps, expected)
            return allowed.completed(allowed.cheapest(slot.cost))
        if rules is None:
            return slot.cheapest(offer.oracles)
        if self._offered is None or not offer.is_lasting or any(offer.numbers):
            offered = Offered(offer.sets, None, 0, rules, is_lasting=offer.is_lasting)
            self._offered = None if any(offer.numbers) else offered
        coefficients = rules.coefficients(rules.map.features(data, 1))
        free = partial(slot.cheapest, offer.oracles)
        return Restriction(self._offered or offered, free, None, coefficients).cheapest(slot.cost)

    def _following(self, pace: Pace, convex: Array, steps: int) -> Pace:
        slot, queues, wiring = self.slot, pace.queues.copy(), self._wiring
        if self._learns:
            slot.add_up_into(queues[-slot.columns.size :], self._unqueued)
        if (state := pace.switches) is not None and (switches := self.stepper.switches) is not None:
            action = slot.columns[: self.stepper.model.width]
            slot.sums[pace.multipliers.size] += state.after(switches, action).paid - state.paid
        fixed, before = (self._queueing, steps), (pace.statistics, pace.multipliers)
        self._settle(
            *wiring, self._rows, *fixed, *before, convex, self._unqueued, slot.sums, queues
        )
        pace = super()._following(pace, convex, steps)
        if not self._learns:
            own = pace.multipliers
            self._set_prices(*wiring[:2], fixed[0], steps + 1, pace.statistics, queues, own, own)
        return Pace(*pace[:-1], queues)

    @cached_property
    def _listed(self) -> Listed | None:
        """The members, if a kernel can make the steps between two probes."""
        stepper, ids = self.stepper, {signal.id for signal in self.stepper.backlogs}
        is_plain = self._is_constant and not (self.looks or stepper.rules or stepper.switches)
        is_plain &= not (stepper.options.hard or any(s.signals for s in stepper.model.slot_sets))
        for feature in stepper.model.slot_map.expressions:
            is_plain &= isinstance(feature, Signal) or ids.isdisjoint(
                signal.id for signal in leaves([feature], Signal)
            )
        listing = Listing.joined(list(map(listing_of, stepper.model.sets))) if is_plain else None
        if listing is None or (listing.parts == UNLISTED).any() or len(listing.members) > _FEW:
            return None
        costs = np.empty((len(listing.members), listing.counts.size))
        return Listed(
            np.array(listing.members, order="C"), np.array(listing.parts, np.int64), costs
        )

    def advance(self, pace: Pace, features: Array, steps: int, actions: Array) -> Pace | None:
        """Fill in the actions of the first few slots at once, unless a step must be made alone."""
        count = min(scales.until_due(pace.slots), len(features))
        if (listed := self._listed) is None or not count:
            return None
        state = pace.multipliers.copy(), pace.statistics.copy(), pace.queues.copy()
        fixed = self._rows, self._settings, self._queueing, self.constants
        room, slots = (np.empty(state[0].size), self._unqueued), (features[:count], actions[:count])
        queue_kernel.run_slots(
            self.slot.arrays, listed, self._wiring, fixed, steps, state, room, *slots
        )
        return pace._replace(
            multipliers=state[0], statistics=state[1], slots=pace.slots + count, queues=state[2]
        )
