"""Reads ``ahead=``: what a caller knows of later slots, live or in a backtest."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array, as_count, frozen
from cvxtao.base.signal import Signal, is_late
from cvxtao.control.readings import Readings
from cvxtao.errors import ModelError
from cvxtao.timeline.timeline import Timeline

#: By the position of a signal, its flat values in some slots, one slot a row.
Ahead = Mapping[int, Array]


def _by_position(readings: Readings, given: Any, example: str) -> dict[int, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"ahead takes a mapping such as {example}, not {type(given).__name__}.")
    return {readings.position(key, "ahead"): value for key, value in given.items()}


def read_ahead(readings: Readings, given: Any, first: int) -> Ahead:
    """Return the rows that a step was given for the slots from ``first`` on."""
    pairs = _by_position(readings, given, "{signal: rows}").items()
    return {position: readings.rows(position, rows, first) for position, rows in pairs}


class RecordedAhead:
    """What a backtest lets its controller know in each slot of a recording."""

    def __init__(self, readings: Readings, recording: Timeline, given: Any) -> None:
        self._readings, self._count = readings, recording.count
        self._ways: dict[int, Callable[[int], Array]] = {}
        for position, how in _by_position(readings, given, "{signal: 24}").items():
            signal = readings.signals[position]
            slots = recording.data[signal.id]
            if callable(how):
                self._ways[position] = partial(self._forecast, position, how, frozen(slots.view()))
            else:
                self._ways[position] = partial(_known, slots, self._lengths(signal, how))

    def at(self, slot: int) -> Ahead:
        """Return the rows that follow those which are known in a slot."""
        return {position: way(slot) for position, way in self._ways.items()}

    def _forecast(self, position: int, how: Callable[[Array], Any], slots: Any, slot: int) -> Array:
        known = slot + (not is_late(self._readings.signals[position]))
        return self._readings.rows(position, how(slots[:known]), known)

    def _lengths(self, signal: Signal, how: Any) -> Array:
        what = f"The slots that are known ahead of `{signal.name()}`"
        if np.ndim(how) == 0:
            lengths = np.full(self._count, float(as_count(how, what, least=0)))
        elif (lengths := as_array(how, what)).shape != (self._count,):
            raise ValueError(
                f"{what} must be one number, or one for each of the {self._count:,} slots, not an "
                f"array of shape {lengths.shape}. For a forecast, give a function instead."
            )
        elif ((lengths < 0) | (lengths % 1 != 0)).any():
            raise ValueError(
                f"{what} must be whole numbers of at least 0. For a forecast, give a function of "
                "the rows so far."
            )
        if is_late(signal) and lengths.any():
            raise ModelError(
                f"The signal `{signal.name()}` is late, so no slot of it is known ahead. Give a "
                "function that forecasts it, or leave out late=True."
            )
        return lengths


def _known(slots: Any, lengths: Array, slot: int) -> Array:
    rows = slots[slot + 1 : slot + 1 + int(lengths[slot])]
    return np.asarray(rows, float).reshape(len(rows), slots[0].size)
