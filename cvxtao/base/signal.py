"""Data that changes in every slot, and the time average of what depends on it."""

from __future__ import annotations

import itertools
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Shape, as_array, as_shape
from cvxtao.base.labels import Axes, entry_name, is_counting, named_by
from cvxtao.errors import ModelError


class Signal(cp.Parameter):  # type: ignore[misc]
    """One slot's data, such as prices or channel gains. Use it inside `average`, or in a set.

    Parameters
    ----------
    values : array, memory map, Series or DataFrame, optional
        A recording, with one slot a row. A pandas index names the slots.
    shape : int or tuple of int, optional
        That of one slot's data. It is needed only without a recording, and is then () by default.
    name : str, optional

    Examples
    --------
    >>> import cvxtao as tao
    >>> price, on = Signal([3, 1, 4, 2]), tao.Decision(tao.sets.Binary())
    >>> problem = tao.Problem(cp.Minimize(tao.average(price * on)), [on >= 0.5])
    >>> problem.plan().schedule[on]
    array([0., 1., 0., 1.])
    """

    def __init__(self, values: Any = None, *, shape: Any = None, name: str | None = None) -> None:
        own = getattr(values, "name", None)
        name = own if name is None and isinstance(own, str) else name
        slots = None if values is None else _as_slots(values, name or "the signal")
        wanted = None if shape is None else as_shape(shape)
        if slots is not None and wanted is not None:
            if slots[0].size != np.prod(wanted) or (slots.ndim > 2 and slots.shape[1:] != wanted):
                raise ModelError(f"Each slot has shape {slots.shape[1:]}, and not {wanted}.")
            slots = slots.reshape(len(slots), *wanted)
        super().__init__(wanted or () if slots is None else slots.shape[1:], name=name)
        self._slots, index = slots, getattr(values, "index", None)
        self._index = index if hasattr(index, "equals") and not is_counting(index) else None
        self._axes = named_by(self.shape, values if self.ndim == 1 else None)
        if slots is not None:
            require_finite(self, slots, 0)


def _as_slots(values: Any, name: str) -> Any:
    """Return a recording as an array. A memory map stays one, and all else is copied."""
    if hasattr(values, "isna"):
        try:
            values = values.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"The recording of {name} must hold only numbers ({error}).") from None
    if isinstance(values, np.memmap) and values.dtype.kind in "biuf":
        slots: Any = values
    elif np.ma.is_masked(values):
        slots = np.ma.filled(values.astype(float), np.nan)
    else:
        slots = as_array(values, f"The recording of {name}", finite=None)
    if not slots.ndim or not slots.size:
        raise ModelError(f"The recording of {name} needs one row for each slot, and has none.")
    return slots


def require_finite(signal: Signal, slots: Any, first: int) -> None:
    """Refuse some slots of a signal, of which the first has this number, unless all is finite."""
    for start in range(0, len(slots), 1 << 14):
        block = slots[start : start + (1 << 14)]
        for slot, entry in np.argwhere(~np.isfinite(block.reshape(len(block), -1)))[:1]:
            name = entry_name(signal.name(), axes_of_signal(signal), entry)
            raise ModelError(
                f"The signal `{name}` is {np.ravel(block[slot])[entry]} in "
                f"{slot_name(index_of(signal) if len(slots) > 1 else None, first + start + slot)}. "
                "Fill it in, or leave the slot out."
            )


def require_aligned(signals: list[Signal]) -> None:
    """Refuse recordings that differ in length or in their index."""
    recorded = [signal for signal in signals if recording_of(signal) is not None]
    for first, other in itertools.pairwise(recorded):
        if (ours := len(recording_of(first))) != (theirs := len(recording_of(other))):
            raise ModelError(
                f"The signal `{other.name()}` has {theirs:,} slots and `{first.name()}` has "
                f"{ours:,}, so slot {min(ours, theirs):,} is in only one. Cut them to one length."
            )
    indexed = [signal for signal in signals if index_of(signal) is not None]
    for first, other in itertools.pairwise(indexed):
        if not index_of(first).equals(index_of(other)):
            pairs = enumerate(zip(index_of(first), index_of(other), strict=True))
            for slot, (ours, theirs) in ((t, pair) for t, pair in pairs if pair[0] != pair[1]):
                raise ModelError(
                    f"Slot {slot:,} is {theirs} in the signal `{other.name()}`, but {ours} in "
                    f"`{first.name()}`. Give them one index."
                )


def require_same_order(decisions: list[tuple[str, Axes]], signals: list[tuple[str, Axes]]) -> None:
    """Refuse a signal that has the labels of a decision or another signal, in another order."""
    seen: dict[frozenset[str], tuple[str, list[str]]] = {}
    for position, (name, axes) in enumerate([*decisions, *signals]):
        if len(axes) == 1 and axes[0].labels is not None:
            texts = axes[0].texts
            first, theirs = seen.setdefault(frozenset(texts), (name, texts))
            if texts != theirs and position >= len(decisions):
                entry = next(i for i, text in enumerate(texts) if text != theirs[i])
                raise ModelError(
                    f"Entry {entry} is {texts[entry]!r} in the signal `{name}`, but "
                    f"{theirs[entry]!r} in `{first}`. Entries meet by position, so put the "
                    "columns in one order."
                )


def slot_name(index: Any, slot: int) -> str:
    """Name a slot by its number, and by its entry in a pandas index if there is one."""
    return f"slot {slot:,}" + ("" if index is None else f" ({index[slot]})")


def recording_of(signal: Signal) -> Any:
    """Return a signal's slots, or None if it is only known live."""
    return signal._slots  # noqa: SLF001


def index_of(signal: Signal) -> Any:
    """Return the pandas index that names a signal's slots, or None."""
    return signal._index  # noqa: SLF001


def shared_index(signals: list[Signal]) -> Any:
    """Return the index of those signals that have one, or None."""
    return next((index_of(signal) for signal in signals if index_of(signal) is not None), None)


def axes_of_signal(signal: Signal) -> Axes:
    """Return the names of a signal's entries."""
    return signal._axes  # noqa: SLF001


class Average(cp.Variable):  # type: ignore[misc]
    """Stands for the time average of `expression`, as a decision does for that of its action."""

    def __init__(self, expression: cp.Expression, name: str) -> None:
        shape: Shape = expression.shape
        super().__init__(shape, name=name)
        self.expression = expression
