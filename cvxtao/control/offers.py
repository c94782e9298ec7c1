"""Reads what a caller says of a slot: what is on offer, and what was done."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices, as_array, as_count, as_shape, has_shape
from cvxtao.base.matching import matched
from cvxtao.control.log import Log
from cvxtao.convex.batched import SlotData
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision
from cvxtao.model.model import Model
from cvxtao.sets.base import (
    DecisionSet,
    FlatOracle,
    fault_of,
    flat_bounds,
    has_labels,
    in_order_of,
    is_builtin,
    is_varying,
    membership_of,
    oracle_of,
    parts_of,
)
from cvxtao.sets.membership import OUTSIDE, are_within
from cvxtao.sets.scenarios import Drawn, Scenarios, alternatives

#: So many of the sets that a caller brings are remembered, for the comparison in hindsight.
MOST_BROUGHT = 256


class Offer(NamedTuple):
    """For each decision in one slot: its set, that set's oracle, and the number of the offer.

    ``is_lasting`` says whether later slots are likely to have these very sets.
    """

    sets: list[DecisionSet]
    oracles: list[FlatOracle]
    numbers: list[int]
    is_lasting: bool


class Offers:
    """Turns a caller's mapping into oracles, and a record of offers into sets with odds."""

    def __init__(self, model: Model, log: Log, brought: Mapping[int, DecisionSet]) -> None:
        least_number = min(int(log.offers.min()), *brought, 0)
        self._layout, self._sets, self._slot_sets = model.decisions, model.sets, model.slot_sets
        self._varying = [i for i, sets in enumerate(model.slot_sets) if sets.signals]
        self._namings, self._statement = model.namings, model.statement
        self._oracles: list[list[Any]] = [
            [None if is_varying(part) else oracle_of(part) for part in alternatives(members)]
            for members in self._sets
        ]
        self._required = [
            i for i, members in enumerate(self._sets) if isinstance(members, Scenarios)
        ]
        self._drawn = {i: s for i, s in enumerate(self._sets) if isinstance(s, Drawn)}
        firsts = [each[0] for each in self._oracles]
        self._plain = Offer(list(self._sets), firsts, [0] * len(self._sets), is_lasting=True)
        # By the number of their offer, and the one that was offered last comes last.
        self._brought = {number: (s, oracle_of(s)) for number, s in brought.items()}
        self._numbers_by_id = {id(s): number for number, s in brought.items()}
        self._matched: dict[tuple[int, int], tuple[DecisionSet, DecisionSet]] = {}
        self._numbers = itertools.count(least_number - 1, -1)
        self.lower, self.upper = model.reach()
        for position in self._varying:
            span = self._layout.spans[position]
            self.lower[span], self.upper[span] = -np.inf, np.inf

    def _entries(self, given: Any, call: str) -> list[tuple[int, Any]]:
        if not isinstance(given, Mapping):
            raise TypeError(f"{call} takes a mapping such as {{x: 0}}, not {type(given).__name__}.")
        try:
            return [(self._layout.keys.find(key), value) for key, value in given.items()]
        except KeyError as error:
            raise ValueError(error.args[0]) from None

    def _name(self, position: int) -> str:
        return f"`{self._layout.keys.names[position]}`"

    def with_draws(self, given: Any) -> Any:
        """Return a caller's mapping, with the draws of `Drawn` sets as their signals' values."""
        if not self._drawn or not isinstance(given, Mapping | None):
            return given
        found, draws = self._split(given or {}, "step")
        self._require_draws(self._drawn.keys() - draws.keys())
        for position, offer in draws.items():
            self._require_no_set(position, offer)
            found[self._drawn[position].signal] = self._scenario(position, offer)
        return found

    def with_later_draws(self, ahead: Any) -> Any:
        """Return the same for a mapping that has a row for each later slot."""
        if not self._drawn or not isinstance(ahead, Mapping):
            return ahead
        found, draws = self._split(ahead, "ahead")
        for position, later in draws.items():
            found[self._drawn[position].signal] = [self._scenario(position, n) for n in later]
        return found

    def _split(self, given: Mapping[Any, Any], call: str) -> tuple[dict[Any, Any], dict[int, Any]]:
        """Take out what is said of the `Drawn` sets, by their positions."""
        rest, draws, names = dict(given), {}, self._layout.keys.names
        for key, value in given.items():
            if isinstance(key, Decision) or (type(key) is str and key in names):
                ((position, _),) = self._entries({key: value}, call)
                if position in self._drawn:
                    draws[position] = rest.pop(key)
        return rest, draws

    def _require_draws(self, missing: Iterable[int]) -> None:
        for position in missing:
            raise ValueError(
                f"Say which scenario came up for {self._name(position)}, as in step({{x: 0}})."
            )

    def read(self, given: Any, data: SlotData) -> Offer:
        """Return what this slot offers."""
        if given is None and not self._required and not self._varying:
            return self._plain
        plain = self._plain
        sets, oracles, numbers = list(plain.sets), list(plain.oracles), list(plain.numbers)
        entries = self._entries({} if given is None else given, "step")
        for position, offer in entries:
            if isinstance(offer, DecisionSet):
                sets[position], oracles[position], numbers[position] = self._own(position, offer)
            else:
                numbers[position] = number = self._scenario(position, offer)
                sets[position] = alternatives(self._sets[position])[number]
                oracles[position] = self._oracles[position][number]
        self._require_draws(set(self._required).difference(entry[0] for entry in entries))
        for position in self._varying:
            if numbers[position] >= 0:
                sets[position] = self.on_offer(position, numbers[position], data)
                oracles[position] = oracle_of(sets[position])
        return Offer(sets, oracles, numbers, not self._varying and min(numbers) >= 0)

    def on_offer(self, position: int, number: int, data: SlotData, row: int = 0) -> Any:
        """Return the set of an offer in one row of some data, or None if it is forgotten."""
        if number < 0:
            return self._brought[number][0] if number in self._brought else None
        return alternatives(self._slot_sets[position].at(data, row))[number]

    def _scenario(self, position: int, offer: Any) -> int:
        if position not in self._required and position not in self._drawn:
            raise TypeError(
                f"{self._name(position)} has no Scenarios. Offer it a decision set, or nothing."
            )
        count = len(parts_of(self._sets[position]))
        if type(offer) is not int or offer < 0:
            offer = as_count(
                int(offer) if isinstance(offer, bool | np.bool_) else offer,
                "A scenario's number",
                least=0,
            )
        if offer >= count:
            raise ValueError(
                f"{self._name(position)} has the scenarios 0 to {count - 1}, not {offer}."
            )
        return int(offer)

    def _require_no_set(self, position: int, offer: Any) -> None:
        if isinstance(offer, DecisionSet) and self._statement.rules.has_derived:
            raise ModelError(
                f"A controller that keeps {self._statement.first_rule} plans with the set of "
                f"{self._name(position)}, and takes no other. Write what varies as a Signal."
            )

    def _own(self, position: int, members: DecisionSet) -> tuple[DecisionSet, FlatOracle, int]:
        self._require_no_set(position, members)
        shape = self._layout.shapes[position]
        if isinstance(members, Scenarios) or as_shape(members.shape) != shape:
            raise ModelError(
                f"Offer {self._name(position)} one set of shape {shape}, not {members!r}."
            )
        if is_varying(members):
            raise ModelError(f"Offer {self._name(position)} a set without signals in it.")
        what = f"The set offered for {self._name(position)}"
        members = self._in_order(members, position, what)
        if is_builtin(members):  # A user's own set may be slow to bound, so its answer is checked.
            for end in flat_bounds(members):
                self.require_within(end, position, "The set offered for")
        number = self._numbers_by_id.get(id(members), 0)
        known = self._brought.pop(number, None)
        if known is None or known[0] is not members:
            known, number = (members, oracle_of(members)), next(self._numbers)
        self._brought[number], self._numbers_by_id[id(members)] = known, number
        if len(self._brought) > MOST_BROUGHT:
            oldest, _ = self._brought.pop(next(iter(self._brought)))
            self._numbers_by_id.pop(id(oldest), None)
        return *known, number

    def _in_order(self, members: DecisionSet, position: int, what: str) -> DecisionSet:
        """Match a set to a decision's labels, with the same outcome at each offer."""
        if not has_labels(members):
            return members
        if (known := self._matched.get(key := (id(members), position))) is None:
            if len(self._matched) >= MOST_BROUGHT:
                del self._matched[next(iter(self._matched))]
            # Holding the set keeps its id its own.
            known = members, in_order_of(members, self._namings[position].axes, what)
            self._matched[key] = known
        return known[1]

    def require_within(self, point: Array, position: int, what: str) -> None:
        """Refuse a decision's point that is outside Y, which y could never follow."""
        span = self._layout.spans[position]
        lower, upper = self.lower[span], self.upper[span]
        outside = ~are_within(point, lower, upper)
        if outside.any():
            entry = int(outside.argmax())
            naming = self._namings[position]
            is_named = any(axis.labels for axis in naming.axes)
            place = naming.entry(entry) if is_named else f"entry {entry}"
            raise ModelError(
                f"{what} {self._name(position)} reaches {point[entry]:g} in {place}, outside "
                f"[{lower[entry]:g}, {upper[entry]:g}]. Give the Decision a wider `extended`."
            )

    def action(self, given: Any, advised: Array) -> Array:
        """Return the advised action, with the caller's in the place of some decisions."""
        action = advised.copy()
        for position, value in self._entries(given, "taken"):
            what, shape = "The action taken", self._layout.shapes[position]
            point = as_array(matched(value, self._namings[position].axes, what), what)
            if not has_shape(point, shape):
                raise ValueError(f"{self._name(position)} has shape {shape}, not {point.shape}.")
            self.require_within(point.ravel(), position, "The action taken for")
            span = self._layout.spans[position]
            action[span] = np.clip(point.ravel(), self.lower[span], self.upper[span])
        return action

    def brought(self) -> dict[int, DecisionSet]:
        """Return the caller's own sets that are remembered, by the number of their offer."""
        return {number: members for number, (members, _) in self._brought.items()}

    def _known(self, position: int) -> dict[int, DecisionSet]:
        return self.brought() | dict(enumerate(alternatives(self._sets[position])))

    def fault(self, action: Array, log: Log, data: SlotData) -> str | None:
        """Say why an action in the last slot's place was not on offer then, if that is known."""
        numbers = log.offers[log.last_row].tolist()
        for position, (span, naming) in enumerate(
            zip(self._layout.spans, self._namings, strict=True)
        ):
            members, point = self.on_offer(position, numbers[position], data), action[span]
            if members is None or np.array_equal(point, log.last[span]):
                continue
            if membership_of(members, point[None, :])[0] == OUTSIDE:
                return fault_of(members, point, naming.name, naming.axes)
        return None

    def seen(self, offers: Indices) -> list[DecisionSet] | None:
        """Return each decision's set at the frequencies of these slots, unless one is forgotten."""
        sets = []
        for position, column in enumerate(offers.T):
            known, (numbers, counts) = self._known(position), np.unique(column, return_counts=True)
            if not known.keys() >= set(numbers.tolist()):
                return None
            parts = [known[number] for number in numbers]
            sets.append(parts[0] if len(parts) == 1 else Scenarios(parts, counts / column.size))
        return sets
