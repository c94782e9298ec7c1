"""Data that changes in every slot, and the time average of what depends on it."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Shape, as_array, as_flag, as_shape, frozen, is_real
from cvxtao.base.dask_arrays import as_dask_slots, is_dask, loaded
from cvxtao.base.labels import (
    Axes,
    Axis,
    by_position,
    entry_name,
    is_counting,
    unlabelled,
    unstacked,
    usable,
)
from cvxtao.errors import ModelError

_NUMBERS = itertools.count(1)


class Signal(cp.Parameter):  # type: ignore[misc]
    """One slot's data, such as prices or channel gains. Use it in `average`, a rule or a set.

    Parameters
    ----------
    values : array, memory map, Series or DataFrame, optional
        A recording, with one slot a row. A pandas index names the slots. A Dask array or DataFrame
        stays where it is, and must give the same rows each time that it is read.
    shape : int or tuple of int, optional
        That of one slot's data. It is needed only without a recording, and is then () by default.
    name : str, optional
    nonneg : bool
        Promise that it is never negative. CVXPY then knows that ``weight * cp.pos(...)`` is convex.
    late : bool
        Whether a controller learns it only after the slot's action, from `Controller.observe`.

    Examples
    --------
    >>> import cvxtao as tao
    >>> price, on = Signal([3, 1, 4, 2]), tao.Decision(tao.sets.Binary())
    >>> problem = tao.Problem(cp.Minimize(tao.average(price * on)), [on >= 0.5])
    >>> problem.plan().schedule[on]
    array([0., 1., 0., 1.])
    """

    _is_late = False
    _index: Any
    # Of a recording on Dask: a long index, and its slots once a call has needed them in memory.
    _dask_index: Any = None
    _loaded: Any = None

    def __init__(
        self,
        values: Any = None,
        *,
        shape: Any = None,
        name: str | None = None,
        nonneg: bool = False,
        late: bool = False,
    ) -> None:
        own = (
            getattr(values, "name", None)
            if hasattr(values, "index") or not is_dask(values)
            else None
        )
        name = own if name is None and isinstance(own, str) else name
        slots, index = values, getattr(values, "index", None) if hasattr(values, "iloc") else None
        if is_dask(values):
            what = f"The recording of {name or 'the signal'}"
            slots, index = as_dask_slots(values, what)
        slots = None if values is None else _as_slots(slots, name or "the signal")
        wanted = None if shape is None else as_shape(shape)
        if slots is not None and wanted is not None:
            is_other = slots.ndim > 2 and slots.shape[1:] != wanted
            if is_other or slots.size != len(slots) * np.prod(wanted):
                raise ModelError(f"Each slot has shape {slots.shape[1:]}, and not {wanted}.")
            slots = slots.reshape(len(slots), *wanted)
        shape = wanted or () if slots is None else slots.shape[1:]
        name = f"signal#{next(_NUMBERS)}" if name is None else name
        super().__init__(shape, name=name, nonneg=as_flag(nonneg, "nonneg"))
        self._slots, self._axes = slots, unlabelled(self.shape)
        self._is_late = as_flag(late, "late")
        self._index, self._dask_index = (None, index) if is_dask(index) else (index, None)
        if slots is not None and hasattr(values, "iloc") and values.ndim == 2:
            self._slots, self._axes = _by_columns(slots, values.columns)
        if slots is not None and not is_dask(slots):  # Chunks are checked when they are read.
            require_finite(self, self._slots, 0, index_of(self))

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(by_position(key, self._axes, self.name()))


def _by_columns(slots: Any, columns: Any) -> tuple[Any, Axes]:
    """Return a DataFrame's slots, laid out as its columns say, and the axes of one slot."""
    shape, axis = slots.shape[1:], usable(columns, len(columns))
    if (found := unstacked(columns, shape)) is not None:
        picked = slots.reshape(len(slots), -1)[:, np.ravel(found[0])]
        picked = picked.reshape(len(slots), *np.shape(found[0]))
        return picked if is_dask(picked) else frozen(np.ascontiguousarray(picked)), found[1]
    is_a_line = len(shape) == 1 or axis.length > 1
    return slots, tuple(axis if is_a_line and n == axis.length else Axis(n) for n in shape)


def _as_numbers(values: Any, name: str) -> Any:
    """Return pandas data as floats, with NaN where it has none. Text must spell a number."""
    columns = values.items() if getattr(values, "ndim", 1) == 2 else [(None, values)]
    for heading, column in columns:
        if column.dtype.kind in "biuf":
            continue
        for slot, (cell, is_missing) in enumerate(zip(column, column.isna(), strict=True)):
            if not (is_missing or is_real(cell) or _spells_a_number(cell)):
                where = slot_name(_shown(getattr(values, "index", None)), slot)
                where += "" if heading is None else f", column {heading!r}"
                raise TypeError(
                    f"The recording of {name} must hold only numbers, but has `{cell}` in {where}. "
                    "Replace it, or divide durations by a unit such as pd.Timedelta(hours=1)."
                )
        values = values.astype(object) if column.dtype.kind in "mM" else values
    return values.to_numpy(dtype=float, na_value=np.nan)


def _spells_a_number(cell: Any) -> bool:
    try:
        return isinstance(cell, str) and isinstance(float(cell), float)
    except ValueError:
        return False


def _as_slots(values: Any, name: str) -> Any:
    """Return a recording as an array. A memory map or a Dask array stays one, and is not copied."""
    if hasattr(values, "isna"):
        values = _as_numbers(values, name)
    if is_dask(values) or (isinstance(values, np.memmap) and values.dtype.kind in "biuf"):
        slots: Any = values
    elif np.ma.is_masked(values) and values.dtype.kind not in "mM":
        slots = np.ma.filled(values.astype(float), np.nan)
    else:
        slots = as_array(values, f"The recording of {name}", finite=None)
    if not slots.ndim or not slots.size:
        raise ModelError(f"The recording of {name} needs one row for each slot, and has none.")
    return slots


def require_finite(signal: Signal, slots: Any, first: int, index: Any = None) -> None:
    """Refuse some slots of a signal, from this number on, unless finite and rightly signed."""
    is_signed = signal.attributes["nonneg"]
    for start in range(0, len(slots), 1 << 14):
        block = slots[start : start + (1 << 14)]
        is_usable = np.isfinite(block) & (block >= 0) if is_signed else np.isfinite(block)
        for slot, entry in (
            () if is_usable.all() else np.argwhere(~is_usable.reshape(len(block), -1))[:1]
        ):
            name = entry_name(signal.name(), axes_of_signal(signal), entry)
            mend = "Fill it in, or leave the slot out."
            if np.isfinite(np.ravel(block[slot])[entry]):
                mend = "It was declared with nonneg=True, so mend the data or leave that out."
            raise ModelError(
                f"The signal `{name}` is {np.ravel(block[slot])[entry]} in "
                f"{slot_name(index, first + start + slot)}. {mend}"
            )


def require_recorded(signals: list[Signal], call: str) -> None:
    """Refuse a signal that is only known live."""
    for signal in signals:
        if source_of(signal) is None:
            raise ModelError(
                f"The signal `{signal.name()}` has no recording, which {call} needs. Give it "
                "values, or use controller(), which takes each slot's data as it comes."
            )


def require_aligned(signals: list[Signal]) -> None:
    """Refuse recordings that differ in length or in their index."""
    recorded = [signal for signal in signals if source_of(signal) is not None]
    for first, other in itertools.pairwise(recorded):
        if (count := len(source_of(first))) != (length := len(source_of(other))):
            raise ModelError(
                f"The signal `{other.name()}` has {length:,} slots and `{first.name()}` has "
                f"{count:,}, so slot {min(count, length):,} is in only one. Cut them to one length."
            )
    named = [
        (signal.name(), index_of(signal)) for signal in signals if index_of(signal) is not None
    ]
    for signal in signals if named and named[0][1].dtype.kind in "iuf" else ():
        # A default index names slots only beside one that has some of its numbers.
        if is_counting(index := signal._index) and named[0][1].isin(index).any():  # noqa: SLF001
            named.append((signal.name(), index))
    require_one_index(named)


def require_one_index(named: list[tuple[str, Any]], start: int = 0) -> None:
    """Refuse the indexes of some signals, from a slot on, unless they are the same."""
    for (first, ours), (other, theirs) in itertools.pairwise(named):
        if not (ours.equals(theirs) if hasattr(ours, "equals") else np.array_equal(ours, theirs)):
            pairs = enumerate(zip(ours, theirs, strict=True), start)
            for slot, (label, differing) in ((t, pair) for t, pair in pairs if pair[0] != pair[1]):
                raise ModelError(
                    f"Slot {slot:,} is {differing} in the signal `{other}`, but {label} in "
                    f"`{first}`. Give them one index."
                )


def _shown(index: Any) -> Any:
    return None if is_counting(index) else index


def slot_name(index: Any, slot: int) -> str:
    """Name a slot by its number, and by its entry in a pandas index if there is one."""
    return f"slot {slot:,}" + ("" if index is None else f" ({index[slot]})")


def source_of(signal: Signal) -> Any:
    """Return a signal's slots where they are, or None if it is only known live."""
    return signal._slots  # noqa: SLF001


def dask_index_of(signal: Signal) -> Any:
    """Return the index of a long Dask frame as a Dask array, or None."""
    return signal._dask_index  # noqa: SLF001


def recording_of(signal: Signal) -> Any:
    """Return a signal's slots in memory, or None if it is only known live."""
    if not is_dask(source := source_of(signal)):
        return source
    if signal._loaded is None:  # noqa: SLF001
        slots = loaded(source, f"The signal `{signal.name()}`")
        if (index := dask_index_of(signal)) is not None:
            signal._index = sys.modules["pandas"].Index(index.compute())  # noqa: SLF001
        require_finite(signal, slots, 0, index_of(signal))
        signal._loaded = frozen(slots)  # noqa: SLF001
    return signal._loaded  # noqa: SLF001


def without_recording(signal: Signal) -> dict[str, Any]:
    """Return what a pickle of a signal needs in a process that is sent the slots apart."""
    return vars(signal) | dict.fromkeys(("_slots", "_index", "_dask_index", "_loaded"))


def is_late(signal: Signal) -> bool:
    """Say whether a signal is known only after the slot's action."""
    return signal._is_late  # noqa: SLF001


def index_of(signal: Signal) -> Any:
    """Return the pandas index that names a signal's slots, or None."""
    return _shown(signal._index)  # noqa: SLF001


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

    def _renewed(self, new: Callable[[Any], Any]) -> Average:
        """Return the average of what ``new`` makes of its expression."""
        return Average(new(self.expression), self.name())


class Quantity(cp.Variable):  # type: ignore[misc]
    """What the actions so far fix in each slot. Outside a slot it stands for its time average."""

    _axes: Axes
    _renewed: Callable[..., Quantity]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(by_position(key, self._axes, self.name()))


def averaged(average: Average | Quantity) -> cp.Expression:
    """Return the expression of one slot that a variable is the time average of."""
    return average.expression if isinstance(average, Average) else average


def renewed(item: Average | Quantity, new: Callable[[Any], Any]) -> cp.Variable:
    """Return one of the same kind, with what ``new`` makes of its parts."""
    return item._renewed(new)  # noqa: SLF001


class PlainAverage(internals.Identity):
    """The time average of an expression without signals, which is that expression of averages.

    It stands apart only so that it cannot be taken for one slot's value.
    """

    set = property(lambda self: self.args[0].set)
    _axes = property(lambda self: getattr(self.args[0], "_axes", None))

    @property
    def value(self) -> Any:
        """That of its expression."""
        return self.args[0].value

    @value.setter
    def value(self, value: Any) -> None:
        self.args[0].value = value

    def name(self) -> str:
        """Return that of its expression, which means the same among averages."""
        return str(self.args[0].name())
