"""Reads measured states from a caller's mapping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array, has_shape
from cvxtao.base.matching import matched
from cvxtao.base.signal import Quantity
from cvxtao.model.keyed import Layout
from cvxtao.model.queue import Queue
from cvxtao.model.state import State, naming_of_state


class Measurements:
    """Those of some states, which lead an array."""

    def __init__(self, states: Sequence[State], *, are_copies: bool) -> None:
        self._namings = list(map(naming_of_state, states))
        self._layout = Layout.of(states, are_copies=are_copies)
        self._kind = Queue if states and isinstance(states[0], Queue) else Quantity

    def split(self, given: Any, states: Array) -> tuple[Array, Any]:
        """Return the states with those that were measured, and the rest of the mapping or None."""
        if not isinstance(given, Mapping):
            return states, given
        states, rest = states.copy(), {}
        for key, value in given.items():
            if isinstance(key, self._kind) or (type(key) is str and key in self._layout.keys.names):
                position = self._position(key)
                states[self._layout.spans[position]] = self._values(position, value)
            else:
                rest[key] = value
        return states, rest or None

    def _position(self, key: Any) -> int:
        try:
            return self._layout.keys.find(key)
        except KeyError as error:
            raise ValueError(
                f"step takes a measurement of a State, at the start of the slot. {error.args[0]}"
            ) from None

    def _values(self, position: int, given: Any) -> Array:
        naming = self._namings[position]
        what = f"The measured state `{naming.name}`"
        values = as_array(matched(given, naming.axes, what), what)
        if not has_shape(values, naming.shape):
            raise ValueError(f"{what} has shape {naming.shape}, not {values.shape}.")
        if self._kind is Queue and (values < 0).any():
            raise ValueError(f"{what} is a backlog, and cannot be below 0.")
        return np.ravel(values)
