"""Warns of signals whose dates do not follow each other, where one slot leads to the next."""

from typing import Any

import numpy as np

from cvxtao.base.signal import Signal, index_of
from cvxtao.errors import AccuracyWarning, warn
from cvxtao.tables.alignment import RecordedSlots
from cvxtao.tables.chronology import chronology_of


def warn_of_uneven_times(signals: list[Signal]) -> None:
    """Slots are linked in the order of their rows, whatever their dates say."""
    for signal in signals:
        if (index := index_of(signal)) is not None and index.dtype.kind == "M":
            if fault := _fault(index):
                warn(AccuracyWarning, f"In the signal `{signal.name()}`, {fault}")
            return  # All signals have one index.


def _fault(index: Any) -> str | None:
    if (index[1:] - index[:-1]).nunique() < 2 and index.is_monotonic_increasing:
        return None
    for slot in np.flatnonzero(index[1:] < index[:-1])[:1]:
        return (
            f"{index[slot + 1]} comes after {index[slot]}. States and runs follow the order of the "
            "rows, so sort the data by time, as with sort_index()."
        )
    slots = RecordedSlots(len(index), index)
    if (gap := chronology_of(slots.names, slots.readings).gap) is None:
        return None
    return (
        f"slots are missing between {index[gap[0]]} and {index[gap[1]]}. States and "
        "runs go from one row to the next as if no time had passed, so fill them in."
    )
