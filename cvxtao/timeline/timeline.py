"""The slots that a call is about, and what their actions add up to."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, spans
from cvxtao.base.labels import texts_of
from cvxtao.base.printing import quoted
from cvxtao.base.signal import recording_of, require_recorded, shared_index, slot_name
from cvxtao.base.text import printable
from cvxtao.convex.affine import Affine
from cvxtao.convex.batched import SlotData
from cvxtao.errors import ModelError
from cvxtao.model.model import Model
from cvxtao.model.slot_map import SlotMap
from cvxtao.model.transitions import When
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.joint import Joint
from cvxtao.sets.membership import UNKNOWN
from cvxtao.timeline.simulation import Edges, Simulation
from cvxtao.timeline.slots import Slots

# The most terms that are worked on at once.
_BLOCK = 1 << 19


class Timeline:
    """The data of `count` slots. Without signals, they are simply so many slots.

    Attributes
    ----------
    first : int
        The number of the first slot, for messages.
    index : pandas.Index or None
        The slots' own names.
    cyclic : bool
        Whether the first slot follows the last.
    is_endless : bool
        Whether the slots may be anywhere in a long schedule, so that states have no start or end.
    starts : array or None
        The states before the first slot, if those are not the model's own.
    elapsed : int
        The slots before the first, as far as `previous` may reach.
    has_end : bool
        Whether the last slot is the one after which the states' ``end`` holds.
    past : array or None
        The slots before the first, if it is the remainder of a `whole`.
    """

    starts: Array | None = None
    past: Array | None = None
    elapsed, has_end, share = 0, True, 1.0

    def __init__(
        self,
        model: Model,
        data: SlotData,
        count: int,
        first: int = 0,
        index: Any = None,
        cyclic: bool = False,
        *,
        is_endless: bool = False,
    ) -> None:
        self.cyclic, self.is_endless = cyclic, is_endless
        self.model, self.data, self.count, self.first, self.index = model, data, count, first, index

    @property
    def whole(self) -> "Timeline":
        """These slots, with any past."""
        return self

    @property
    def last_rules(self) -> When:
        """The last kind of rule that holds on these slots."""
        if self.is_endless or not self.has_end:
            return When.ALWAYS
        return When.LAST_OF_A_CYCLE if self.cyclic else When.LAST

    @property
    def unknown(self) -> Mask:
        """For the first few slots, the derived columns that reach before all that is known."""
        if (derived := self.model.derived) is None:
            return np.zeros((0, 0), bool)
        return derived.unknown[self.elapsed : 0 if self.cyclic else None]

    def following(self, starts: Array, elapsed: int, *, has_end: bool) -> "Timeline":
        """Return these slots as they come after so many others, which left these states."""
        other = Timeline(self.model, self.data, self.count, self.first, self.index)
        other.starts, other.elapsed, other.has_end = starts, elapsed, has_end
        return other

    @staticmethod
    def of(model: Model, call: str) -> "Timeline":
        """Return the recordings of a model's signals, which must all have one."""
        signals = model.statement.signals
        require_recorded(signals, call)
        data = {signal.id: recording_of(signal) for signal in signals}
        recording = Timeline(
            model, data, len(recording_of(signals[0])), index=shared_index(signals)
        )
        recording.require_usable()
        return recording

    def __getitem__(self, slots: Any) -> "Timeline":
        """Return some of the slots, given as a slice or by their numbers."""
        count = len(range(self.count)[slots]) if isinstance(slots, slice) else len(slots)
        return Timeline(
            self.model, {key: values[slots] for key, values in self.data.items()}, count
        )

    def cycled(self, start: int, count: int) -> "Timeline":
        """Return so many slots from ``start`` on, of the recording played over and over."""
        start %= self.count
        is_whole = start + count <= self.count
        return self[
            slice(start, start + count)
            if is_whole
            else np.arange(start, start + count) % self.count
        ]

    def parts(self, slot_map: SlotMap | None = None) -> Iterator[tuple[slice, "Timeline"]]:
        """Yield the slots in runs that are short enough for a map, by default the model's."""
        height = max(1, _BLOCK // (slot_map or self.model.slot_map).rows.size)
        for start in range(0, self.count, height):
            yield (slots := slice(start, start + height)), self[slots]

    def features(self) -> Array:
        """Return the features of the model's `SlotMap`."""
        return self.model.slot_map.features(self.data, self.count)

    def require_finite(self, slot_map: SlotMap) -> None:
        """Refuse a slot in which a coefficient of a map is not finite."""
        for slots, part in self.parts(slot_map):
            for slot, feature in np.argwhere(
                ~np.isfinite(slot_map.features(part.data, part.count))
            )[:1]:
                raise ModelError(
                    f"`{quoted(slot_map.expression_of(feature))}` is not finite in "
                    f"{self.name_of(slots.start + slot)}. Mend the signal there, or the expression."
                )

    def require_usable(self) -> None:
        """Refuse a slot in which a coefficient is not finite, or in which nothing is allowed."""
        self.require_finite(self.model.slot_map)
        for naming, sets in zip(self.model.namings, self.model.slot_sets, strict=True):
            if (found := sets.first_unusable(self.data, self.count)) is not None:
                names = " and ".join(f"`{signal.name()}`" for signal in sets.signals)
                cause = f"signals {names} leave" if sets.signals[1:] else f"signal {names} leaves"
                raise ModelError(
                    f"In {self.name_of(found[0])}, the {cause} `{naming.name}` no action. "
                    f"{found[1]}"
                )

    def name_of(self, slot: int) -> str:
        """Name a slot by its number, and by its own name if it has one."""
        return slot_name(self.index, self.first + slot)

    def when(self, slot: int) -> str:
        """Say when a slot is, as in "on 2027-01-06"."""
        if self.index is None:
            return f"in slot {self.first + slot:,}"
        text = printable(texts_of(self.index)[self.first + slot], 40)
        return f"{'on' if self.index.dtype.kind == 'M' else 'in slot'} {text}"

    @cached_property
    def action_bounds(self) -> tuple[Array, Array]:
        """Each entry's least and greatest value, one slot a row."""
        lower, upper = np.empty((2, self.count, self.model.width))
        for sets, span in zip(self.model.slot_sets, self.model.decisions.spans, strict=True):
            lower[:, span], upper[:, span] = sets.bounds(self.data, self.count)
        return lower, upper

    @cached_property
    def simulation(self) -> Simulation:
        """What works out the derived columns, which the model must have."""
        derived = self.model.derived
        assert derived is not None
        if not np.isfinite(features := derived.map.features(self.data, self.count)).all():
            self.require_finite(derived.map)
        start = derived.start if self.starts is None else self.starts
        edges = Edges(start, self.unknown, self.last_rules, self.cyclic, self.is_endless)
        return Simulation(derived, features, self.action_bounds, edges)

    def allows(self, actions: Array) -> bool:
        """Say whether each slot's action is surely in its set."""
        pairs = zip(self.model.slot_sets, self.model.decisions.spans, strict=True)
        return all((s.membership(self.data, actions[:, at]) > UNKNOWN).all() for s, at in pairs)

    def completed(self, actions: Array) -> Array:
        """Return a schedule's actions with any derived columns beside them."""
        if (model := self.model).derived is None:
            return actions
        return self.simulation.of(actions[:, : model.width])[:, : model.columns]

    def extended(self, actions: Array) -> Array:
        """Return the extended actions, given the completed action of each slot."""
        if not self.model.statement.averages:
            return actions[:, : self.model.width]
        slot_map = self.model.slot_map
        return np.vstack(
            [slot_map.extended(part.features(), actions[slots]) for slots, part in self.parts()]
        )

    def bounds(self) -> tuple[Array, Array]:
        """Return a box around every slot's extended actions."""
        slot_map, ends = self.model.slot_map, []
        whole = None if self.model.derived is None else self.simulation.finite_bounds
        for slots, part in self.parts():
            own = part.action_bounds if whole is None else (end[slots] for end in whole)
            lower, upper = (np.c_[end, np.ones(part.count)][:, slot_map.columns] for end in own)
            values = slot_map.coefficients(part.features())
            least, greatest = values * lower, values * upper
            ends.append(
                [
                    slot_map.added(np.minimum(least, greatest)).min(axis=0),
                    slot_map.added(np.maximum(least, greatest)).max(axis=0),
                ]
            )
        return np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))

    @cached_property
    def sets(self) -> list[DecisionSet]:
        """For each decision, the set of its actions in all the slots."""
        return [sets.over(self.data, self.count) for sets in self.model.slot_sets]

    def total(self, weights: Array | None = None) -> Affine:
        """Return the sum of the extended actions, as a map of the members of `sets`, end to end.

        The slots of any derived columns follow those. Each slot may have a weight in the sum.
        """
        slot_map, count = self.model.slot_map, self.count
        places = [*self.model.decisions.spans, slice(self.model.width, self.model.columns)]
        values = np.vstack([slot_map.coefficients(part.features()) for _, part in self.parts()]).T
        if weights is not None:
            values *= weights
        is_constant = slot_map.columns == slot_map.width
        offset = np.bincount(
            slot_map.rows[is_constant], values[is_constant].sum(axis=1), slot_map.size
        )
        columns = slot_map.columns[~is_constant]
        kind: Any = np.int32 if values.size + count * slot_map.width < 2**31 else np.int64
        owners = np.searchsorted([span.stop for span in places], columns, "right")
        starts, stops = (
            np.array([getattr(span, end) for span in places])[owners] for end in ("start", "stop")
        )
        indices = np.outer((stops - starts).astype(kind), np.arange(count, dtype=kind))
        indices += (count * starts + columns - starts).astype(kind)[:, None]
        pointers = (
            count * np.searchsorted(slot_map.rows[~is_constant], np.arange(slot_map.size + 1))
        ).astype(kind)
        matrix = sp.csr_array(
            (values[~is_constant].ravel(), indices.ravel(), pointers),
            (slot_map.size, count * slot_map.width),
        )
        return Affine(matrix, offset.astype(float))

    def as_slots(self, flat: Any) -> Array:
        """Return one slot a row, given members of `sets` end to end, or several such rows."""
        places = spans(self.count * sets.size for sets in self.model.slot_sets)
        pairs = zip(places, self.model.slot_sets, strict=True)
        return np.hstack([flat[..., place].reshape(-1, sets.size) for place, sets in pairs])

    def as_flat(self, slots: Any) -> Array:
        """Undo `as_slots`. Any further columns come last."""
        places = [*self.model.decisions.spans, slice(self.model.width, None)]
        return np.concatenate([slots[:, span].ravel() for span in places])

    def costs(self, prices: Array) -> Array:
        """Return each slot's cost of its columns and of 1, given the cost of an extended action."""
        return np.vstack(
            [self.model.slot_map.pulled(part.features(), prices) for _, part in self.parts()]
        )

    def best(self, costs: Array) -> Array:
        """Return each slot's cheapest action."""
        return self.as_slots(Joint(self.sets).argmin(self.as_flat(costs[:, : self.model.width])))

    def least_mean_cost(self, prices: Array) -> float:
        """Return the least cost of the mean extended action."""
        costs = self.costs(prices)
        return float((self.best(costs) * costs[:, :-1]).sum() + costs[:, -1].sum()) / self.count

    def regret_floor(self, prices: Array, start: int, blocks: Iterator[Array]) -> Array:
        """Return what must be taken from ``prices @ x`` to leave each slot's regret.

        The slots are those from ``start`` on, of the recording played over and over.
        """
        width, found, costs = self.model.width, [], self.costs(prices)[:, :-1]
        best = self.best(costs)
        for block in blocks:
            rows: Indices = np.arange(start, start := start + len(block)) % self.count
            found.append(
                block @ prices[:width] - np.einsum("ij,ij->i", costs[rows], block - best[rows])
            )
        return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class ExtendedSlots:
    """Completed actions that met a recording's slots from ``start`` on, as extended actions."""

    slots: Slots
    recording: Timeline
    start: int = 0

    def blocks(self) -> Iterator[Array]:
        """Yield the blocks."""
        start = self.start
        for block in self.slots.blocks():
            has_data = bool(self.recording.data or self.recording.model.derived)
            yield self.recording.cycled(start, len(block)).extended(block) if has_data else block
            start += len(block)
