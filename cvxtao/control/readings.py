"""Reads the signals' values in one slot from a caller's mapping."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array, has_shape, spans
from cvxtao.base.labels import axes_of_data
from cvxtao.base.signal import Signal, require_finite
from cvxtao.base.tracing import Tracer
from cvxtao.convex.batched import SlotData
from cvxtao.model.keyed import Keys
from cvxtao.model.statement import Statement


class Readings:
    """A slot's *reading* is its signals' values, flat and end to end."""

    def __init__(self, statement: Statement) -> None:
        self._signals, self._keys = (
            statement.signals,
            Keys(statement.signals, are_copies=statement.is_copy),
        )
        self._statement = statement
        self._spans = spans(signal.size for signal in self._signals)
        self.size = sum(signal.size for signal in self._signals)
        self._shapes = [signal.shape for signal in self._signals]
        pairs = zip(self._signals, self._spans, strict=True)
        self._parts = [(signal.id, span, (-1, *signal.shape)) for signal, span in pairs]
        self._known: dict[Any, int] = {id(signal): n for n, signal in enumerate(self._signals)}
        self._known |= {signal.name(): n for n, signal in enumerate(self._signals)}

    def split(self, given: Any) -> tuple[Array, Any]:
        """Return the reading, and the rest of the mapping or None."""
        if not self._signals:
            return np.zeros(0), given
        if type(given) is not dict and not isinstance(given, Mapping | None):
            raise TypeError(
                f"step takes a mapping such as {{signal: values}}, not {type(given).__name__}."
            )
        reading, rest, missing = np.empty(self.size), {}, set(range(len(self._signals)))
        for key, value in (given or {}).items():
            position = self._known.get(key if type(key) is str else id(key))
            if position is None and isinstance(key, Signal):
                position = self._position_of_a_copy(key)
            if position is None:
                rest[key] = value
                continue
            if (
                type(value) is not np.ndarray
                or value.dtype != float
                or value.shape != self._shapes[position]
            ):
                value = self._as_values(self._signals[position], value)
            reading[self._spans[position]] = value.ravel()
            missing.discard(position)
        if missing:
            raise ValueError(
                f"Give this slot's values of the signal `{self._signals[min(missing)].name()}`, "
                "as in step({signal: values})."
            )
        return reading, rest or None

    def _position_of_a_copy(self, key: Signal) -> int:
        try:
            return self._keys.find(key)
        except KeyError as error:
            raise ValueError(error.args[0]) from None

    def data(self, readings: Array) -> SlotData:
        """Return each signal's slots, given one reading or a row for each slot."""
        return {key: readings[..., span].reshape(shape) for key, span, shape in self._parts}

    def require_finite(self, reading: Array, slot: int) -> None:
        """Refuse a reading with NaN or an infinity in it."""
        for signal, span in zip(self._signals, self._spans, strict=True):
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
