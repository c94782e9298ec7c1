"""Reads the signals' values from a caller's mapping."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Mask, as_array, has_shape, spans
from cvxtao.base.labels import axes_of_data
from cvxtao.base.signal import Signal, is_late, require_finite
from cvxtao.base.tracing import Tracer
from cvxtao.convex.batched import SlotData
from cvxtao.model.keyed import Keys
from cvxtao.model.statement import Statement

_FLOAT = np.dtype(float)


class Readings:
    """A slot's *reading* is its signals' values, flat and end to end.

    Attributes
    ----------
    is_late : array of bool
        The entries that are known only after the slot's action.
    """

    def __init__(self, statement: Statement, backlogs: Sequence[Signal] = ()) -> None:
        """The ``backlogs`` are signals that the controller itself fills in."""
        self.signals, self._statement = statement.signals, statement
        self._keys = Keys(self.signals, are_copies=statement.is_copy)
        sizes = [signal.size for signal in self.signals]
        self.spans, self.size = spans(sizes), sum(sizes)
        self._shapes = [signal.shape for signal in self.signals]
        pairs = zip(self.signals, self.spans, strict=True)
        self._parts = [(signal.id, span, (-1, *signal.shape)) for signal, span in pairs]
        self._known: dict[Any, int] = {id(signal): n for n, signal in enumerate(self.signals)}
        self._known |= {signal.name(): n for n, signal in enumerate(self.signals)}
        self.is_late: Mask = np.repeat(list(map(is_late, self.signals)), sizes) > 0
        self._late = {n for n, signal in enumerate(self.signals) if is_late(signal)}
        own = {self._known[id(signal)] for signal in backlogs}
        self._early, self.has_late = set(range(len(sizes))) - self._late - own, bool(self._late)
        self._lone = self.signals[0] if self._early == {0} and len(sizes) == 1 else None
        self.has_signs = any(signal.is_nonneg() for signal in self.signals)

    def split(self, given: Any) -> tuple[Array, Any]:
        """Return the reading, without its late entries, and the rest of the mapping or None."""
        if not self.signals:
            return np.zeros(0), given
        if type(given) is dict and len(given) == 1 and self._lone is not None:
            ((key, value),) = given.items()
            is_plain = type(value) is np.ndarray and value.dtype is _FLOAT
            if key is self._lone and is_plain and value.shape == self._shapes[0]:
                return value.flatten(), None
        reading = np.zeros(self.size)
        return reading, self._fill(reading, given, self._early, "step") or None

    def observed(self, reading: Array, given: Any) -> Array:
        """Return a reading with its late entries."""
        for key in self._fill(reading := reading.copy(), given, self._late, "observe"):
            self.position(key, "observe")
        return reading

    def _fill(self, reading: Array, given: Any, wanted: set[int], call: str) -> dict[Any, Any]:
        if type(given) is not dict and not isinstance(given, Mapping | None):
            raise TypeError(
                f"{call} takes a mapping such as {{signal: values}}, not {type(given).__name__}."
            )
        rest, missing = {}, wanted.copy()
        for key, value in (given or {}).items():
            position = self._known.get(key if type(key) is str else id(key))
            if position is None and isinstance(key, Signal):
                position = self.position(key, call)
            if position is None:
                rest[key] = value
                continue
            if position not in wanted:
                raise ValueError(self._misplaced(self.signals[position]))
            if (
                type(value) is not np.ndarray
                or value.dtype != float
                or value.shape != self._shapes[position]
            ):
                value = self._as_values(self.signals[position], value)
            reading[self.spans[position]] = value.ravel()
            missing.discard(position)
        if missing:
            raise ValueError(
                f"Give this slot's values of the signal `{self.signals[min(missing)].name()}`, "
                f"as in {call}({{signal: values}})."
            )
        return rest

    @staticmethod
    def _misplaced(signal: Signal) -> str:
        if is_late(signal):
            return (
                f"The signal `{signal.name()}` is late, so it is not known before the action. Give "
                "it to observe() after this step."
            )
        return (
            f"The signal `{signal.name()}` is not late, so step() takes it. For observe(), declare "
            "it as Signal(..., late=True)."
        )

    def position(self, key: Any, call: str) -> int:
        """Return that of a signal, given as itself or by its name."""
        if (position := self._known.get(key if type(key) is str else id(key))) is not None:
            return position
        try:
            return self._keys.find(key)
        except KeyError as error:
            raise ValueError(f"{call} takes the problem's signals. {error.args[0]}") from None

    def rows(self, position: int, given: Any, first: int) -> Array:
        """Read one signal's values in the slots from ``first`` on, and return them flat."""
        signal = self.signals[position]
        what = f"What is ahead of the signal `{signal.name()}`"
        rows = as_array(given, what, finite=None)
        if not rows.size and rows.ndim:
            return np.zeros((0, signal.size))
        is_flat = rows.ndim == 2 and hasattr(given, "columns") and rows.shape[1] == signal.size
        if not (rows.ndim and (is_flat or has_shape(rows[0], signal.shape))):
            raise ValueError(
                f"{what} must have one row for each later slot, each of shape {signal.shape}. It "
                f"has shape {rows.shape}."
            )
        rows = rows.reshape(len(rows), -1)
        if is_flat and signal.size > 1:
            numbers = type(given.iloc[0])(range(signal.size), index=given.columns)
            rows = rows[:, self._as_values(signal, numbers).ravel().astype(np.int64)]
        require_finite(signal, rows, first)
        return rows

    def data(self, readings: Array) -> SlotData:
        """Return each signal's slots, given one reading or a row for each slot."""
        return {key: readings[..., span].reshape(shape) for key, span, shape in self._parts}

    def of(self, data: SlotData, start: int, stop: int) -> Array:
        """Undo `data`, for some of its slots."""
        found = np.empty((stop - start, self.size))
        for key, span, _ in self._parts:
            found[:, span] = data[key][start:stop].reshape(stop - start, span.stop - span.start)
        return found

    def require_finite(self, reading: Array, slot: int) -> None:
        """Refuse a reading with NaN or an infinity in it."""
        for signal, span in zip(self.signals, self.spans, strict=True):
            require_finite(signal, reading[None, span], slot)

    @cached_property
    def _tracer(self) -> Tracer:
        return self._statement.tracer()

    def _as_values(self, signal: Signal, given: Any) -> Array:
        what = f"The signal `{signal.name()}`"
        given = self._tracer.slot_values(signal, given, what) if axes_of_data(given) else given
        values = as_array(given, what, finite=None)
        if not has_shape(values, signal.shape):
            raise ValueError(f"{what} has shape {signal.shape} in a slot, not {values.shape}.")
        return values
