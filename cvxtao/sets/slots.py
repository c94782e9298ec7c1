"""A set that may depend on signals, in one slot and in many slots side by side."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from cvxtao.base.arrays import Array, as_shape, spans
from cvxtao.convex.batched import Batched, SlotData, batched
from cvxtao.errors import ModelError
from cvxtao.sets.base import (
    BuiltinSet,
    DecisionSet,
    choices_of,
    flat_bounds,
    is_builtin,
    is_varying,
    membership_of,
    signals_of,
)
from cvxtao.sets.combinators import Product, Union
from cvxtao.sets.membership import Membership
from cvxtao.sets.scenarios import Scenarios

# So many of the sets that were made for single slots are kept, as data often repeats.
_KEPT = 256


class SlotSets:
    """Gives a decision's set for the data of some slots."""

    def __init__(self, members: DecisionSet) -> None:
        self.members, self.signals = members, signals_of(members)
        self.size = math.prod(as_shape(members.shape))
        is_ours = isinstance(members, BuiltinSet) and (is_builtin(members) or bool(self.signals))
        self._own = members if is_ours and isinstance(members, BuiltinSet) else None
        arguments = self._own._varying if self._own else {}
        self._arguments: dict[str, Batched] = {
            name: batched(given) for name, given in arguments.items()
        }
        self._parts = [SlotSets(part) for part in self._own._parts] if self._own else []
        self._known: dict[bytes, DecisionSet] = {}

    def _values(self, data: SlotData) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            return {name: evaluate(data) for name, evaluate in self._arguments.items()}

    def at(self, data: SlotData, row: int = 0) -> DecisionSet:
        """Return the set of one row of the data."""
        if self._own is None or not self.signals:
            return self.members
        slot = {signal.id: data[signal.id][row : row + 1] for signal in self.signals}
        key = b"".join(np.asarray(values, dtype=float).tobytes() for values in slot.values())
        if key not in self._known:
            if len(self._known) >= _KEPT:
                self._known.clear()
            values = {name: value[0] for name, value in self._values(slot).items()}
            self._known[key] = self._own._given(values, [part.at(slot) for part in self._parts])
        return self._known[key]

    def over(self, data: SlotData, count: int) -> DecisionSet:
        """Return the set whose members are an action for each of so many slots, end to end."""
        return self._in_bulk(data, count) or product_of_slots(
            [self.at(data, row) for row in range(count)]
        )

    def enclosing(self, data: SlotData) -> DecisionSet | None:
        """Return one set that holds every slot's, if the signals only say what is allowed."""
        if self._own is None or not self.signals:
            return self.members
        values = self._values(data)
        if self._parts or values.keys() != {"allowed"}:
            return None
        return self._own._given({"allowed": values["allowed"].max(axis=0)}, [])

    def is_in_bulk(self, data: SlotData, count: int) -> bool:
        """Say whether these slots' sets are small independent choices, with no set for each."""
        bulk = self._in_bulk(data, count)
        return bulk is not None and (own := choices_of(bulk)) is not None and own.limits is None

    def _in_bulk(self, data: SlotData, count: int) -> DecisionSet | None:
        parts = [part._in_bulk(data, count) for part in self._parts]
        if self._own is None or None in parts:
            return None
        return self._own._repeated(count, self._values(data), list(filter(None, parts)))

    def bounds(self, data: SlotData, count: int) -> tuple[Array, Array]:
        """Return each entry's least and greatest value, in a row for each slot or one for all."""
        lower, upper = flat_bounds(self.over(data, count)) if self.signals else self._box
        return lower.reshape(-1, self.size), upper.reshape(-1, self.size)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return flat_bounds(self.members)

    def membership(self, data: SlotData, points: Array) -> Membership:
        """Check one flat point for each slot."""
        if not self.signals:
            return membership_of(self.members, points)
        if (
            self._own is not None
            and (found := self._own._contains_in(points, self._values(data))) is not None
        ):
            return found
        if isinstance(self._own, Product):
            pairs = zip(self._parts, spans(part.size for part in self._parts), strict=True)
            return reduce(np.minimum, (p.membership(data, points[:, at]) for p, at in pairs))
        if isinstance(self._own, Union):
            return reduce(np.maximum, (part.membership(data, points) for part in self._parts))
        table = np.hstack([data[signal.id].reshape(len(points), -1) for signal in self.signals])
        owners = np.unique(table, axis=0, return_inverse=True)[1].ravel()
        order, found = np.argsort(owners), np.empty(len(points), np.int8)
        for rows in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            found[rows] = membership_of(self.at(data, rows[0]), points[rows])
        return found

    def first_unusable(self, data: SlotData, count: int) -> tuple[int, ModelError] | None:
        """Find by bisection the first slot whose data leaves the set empty or without meaning."""

        def fault(stop: int) -> ModelError | None:
            try:
                self.over({key: values[:stop] for key, values in data.items()}, stop)
            except ModelError as error:
                return error
            return None

        if not is_varying(self.members) or fault(count) is None:
            return None
        low, high = 0, count
        while high - low > 1:
            low, high = (
                (low, (low + high) // 2) if fault((low + high) // 2) else ((low + high) // 2, high)
            )
        try:
            self.at(data, low)
        except ModelError as error:
            return low, error
        return None


def product_of_slots(sets: Sequence[DecisionSet]) -> DecisionSet:
    """Return the product of slots' sets, in which chance stands for the mean of its offers."""
    means = {id(part): part._mean() for part in sets if isinstance(part, Scenarios)}
    return Product([means.get(id(part), part) for part in sets])
