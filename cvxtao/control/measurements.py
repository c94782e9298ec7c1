"""Reads measured states from a caller's mapping."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array, has_shape
from cvxtao.base.matching import matched
from cvxtao.base.signal import Quantity
from cvxtao.model.keyed import Layout
from cvxtao.model.model import Model


class Measurements:
    """Those of the states that the user declared."""

    def __init__(self, model: Model) -> None:
        statement, self._namings = model.statement, model.state_namings
        self._layout = Layout.of(statement.transitions.states, are_copies=statement.is_copy)

    def split(self, given: Any, states: Array) -> tuple[Array, Any]:
        """Return the states with those that were measured, and the rest of the mapping or None."""
        if not isinstance(given, Mapping):
            return states, given
        states, rest = states.copy(), {}
        for key, value in given.items():
            if isinstance(key, Quantity) or (type(key) is str and key in self._layout.keys.names):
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
        return np.ravel(values)
