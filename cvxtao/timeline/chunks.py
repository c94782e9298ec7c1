"""A long recording that is gone through a chunk at a time, on threads or on Dask."""

import io
import itertools
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.base.dask_arrays import can_load, common_edges, is_dask, mapped
from cvxtao.base.signal import (
    Signal,
    dask_index_of,
    index_of,
    require_finite,
    require_one_index,
    source_of,
    without_recording,
)
from cvxtao.base.threads import in_parallel
from cvxtao.errors import Error, ModelError
from cvxtao.model.model import Model
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import Timeline

R = TypeVar("R")

# The terms in one part of a chunk. A part's arrays then stay in a processor's cache.
_PART = 1 << 19
_CHANGED = (
    "A signal on Dask gave other rows, or another order, than when it was first read. A shuffle, a "
    "merge or set_index can do that, and so can files that are rewritten. Write the data to "
    "Parquet or persist() it, and make the signal anew."
)


class Chunks:
    """Applies a function to each part of the recording, as a `Timeline` that knows its ``first``.

    A function must give the same answer each time, since Dask repeats the work of a lost worker.

    Parameters
    ----------
    beside : mapping, optional
        More arrays with one slot a row, such as a log, which a part has in its ``data``.
    """

    def __init__(self, model: Model, beside: Mapping[Any, Any] | None = None) -> None:
        self.model = model
        self._sources = {s.id: source_of(s) for s in model.statement.signals} | dict(beside or {})
        self.count = len(next(iter(self._sources.values())))
        self.is_on_dask = any(map(is_dask, self._sources.values()))
        # By its chunks' first slots, a checksum of the signals as they were first read.
        self._checksums: dict[int, int] = {}
        self.can_load = all(map(can_load, self._sources.values()))

    def beside(self, more: Mapping[Any, Any]) -> "Chunks":
        """Return the same recording, with further arrays."""
        other = Chunks(self.model, self._sources | dict(more))
        other._checksums = self._checksums
        return other

    def map(self, function: Callable[[Timeline], R]) -> list[R]:
        """Return the function of each part, in order. Of several errors, raise the earliest."""
        found: Any
        if self.is_on_dask:
            import dask

            sums, found = zip(*dask.compute(*self._delayed(_with_checksum, function)), strict=True)
            if not self._checksums:
                self._checksums.update(zip(self._edges, sums, strict=False))
            elif (sum(sums) - sum(self._checksums.values())) % 2**64:
                raise ModelError(_CHANGED)
        else:
            found = in_parallel(lambda at: _each_part(function, self.model, *at), self._in_memory)
        for error in (each for each in found if isinstance(each, Error)):
            raise error
        return list(itertools.chain.from_iterable(found))

    def checked_map(self, function: Callable[[Timeline], R]) -> list[R]:
        """Do the same, and first refuse a slot whose data is unusable."""
        return self.beside(self._indexes).map(partial(_checked, function))

    def require_index(self, name: str, index: Any) -> None:
        """Refuse a log's index, unless the signals have that one or none."""
        if self._indexes:
            self.beside(self._indexes | {("index", name): index}).map(_index_of)

    @property
    def _indexes(self) -> dict[Any, Any]:
        """The signals' indexes, by their names. In memory they have been compared already."""
        found = {}
        for signal in self.model.statement.signals if self.is_on_dask else ():
            if (index := dask_index_of(signal)) is not None:
                found["index", signal.name()] = index
            elif (index := index_of(signal)) is not None:
                found["index", signal.name()] = index.to_numpy()
        return found

    def slots(self, function: Callable[[Timeline], Array]) -> Slots:
        """Return the actions that a function gives each part. On Dask they stay unevaluated."""
        if self.is_on_dask:
            import dask.array as da

            pairs = zip(
                self._delayed(partial(_stacked, self._checksums), function),
                np.diff(self._edges),
                strict=True,
            )
            width, empty = self.model.width, np.zeros((0, 0))
            blocks = [da.from_delayed(own, (int(n), width), meta=empty) for own, n in pairs]
            return DaskSlots(da.concatenate(blocks))
        table = np.empty((self.count, self.model.width))

        def write(part: Timeline) -> None:
            table[part.first : part.first + part.count] = function(part)

        self.map(write)
        return DenseSlots(frozen(table))

    @cached_property
    def _edges(self) -> list[int]:
        """Where the chunks begin, and where the last ends."""
        if self.is_on_dask:
            return common_edges(list(filter(is_dask, self._sources.values())))
        return [*range(0, self.count, _height(self.model)), self.count]

    @property
    def _in_memory(self) -> Iterator[tuple[int, dict[Any, Any]]]:
        for start, stop in itertools.pairwise(self._edges):
            yield start, {key: values[start:stop] for key, values in self._sources.items()}

    def _delayed(self, apply: Callable[..., Any], function: Callable[[Timeline], Any]) -> list[Any]:
        task = partial(
            _on_a_worker, apply, list(self._sources), _dumped(function), _dumped(self.model)
        )
        return mapped(task, list(self._sources.values()), self._edges)


@dataclass(frozen=True, eq=False)
class DaskSlots:
    """A Dask array, with one slot a row."""

    array: Any

    def blocks(self) -> Iterator[Array]:
        """Compute one chunk at a time, and yield it in blocks."""
        for chunk in self.array.to_delayed().ravel():
            yield from DenseSlots(chunk.compute()).blocks()


def _height(model: Model) -> int:
    return max(1, _PART // model.slot_map.rows.size)


def _parts(model: Model, first: int, data: dict[Any, Any]) -> Iterator[Timeline]:
    count, height = len(next(iter(data.values()))), _height(model)
    for start in range(0, count, height):
        own = {key: values[start : start + height] for key, values in data.items()}
        yield Timeline(model, own, min(height, count - start), first + start)


def _each_part(function: Callable[[Timeline], R], *chunk: Any) -> list[R] | Error:
    try:
        with np.errstate(all="ignore"):
            return list(map(function, _parts(*chunk)))
    except Error as error:
        return error


def _checksum(model: Model, first: int, data: dict[Any, Any]) -> int:
    """Return a sum over the slots that depends on their order, and not on how they are chunked."""
    total = 0
    for signal in model.statement.signals:
        values = np.asarray(data[signal.id], float)
        rows = values.view(np.uint64).sum(axis=tuple(range(1, values.ndim)), dtype=np.uint64)
        rows ^= rows >> np.uint64(32)
        total += int(
            rows @ (2 * np.arange(first, first + len(rows), dtype=np.uint64) + np.uint64(1))
        )
    return total % 2**64


def _with_checksum(function: Callable[[Timeline], R], *chunk: Any) -> tuple[int, list[R] | Error]:
    return _checksum(*chunk), _each_part(function, *chunk)


def _stacked(
    checksums: dict[int, int], function: Callable[[Timeline], Array], *chunk: Any
) -> Array:
    if checksums.get(chunk[1]) != _checksum(*chunk):
        raise ModelError(_CHANGED)
    with np.errstate(all="ignore"):
        return np.vstack(list(map(function, _parts(*chunk))))


def _index_of(part: Timeline) -> None:
    """Give a part the index that all of its arrays must have."""
    data = dict[Any, Any](part.data)
    indexes = [(key[1], own) for key, own in data.items() if isinstance(key, tuple)]
    require_one_index(indexes, part.first)
    part.index = _IndexFrom(indexes[0][1], part.first) if indexes else None


def _checked(function: Callable[[Timeline], R], part: Timeline) -> R:
    _index_of(part)
    for signal in part.model.statement.signals:
        require_finite(signal, part.data[signal.id], part.first, part.index)
    part.require_usable()
    return function(part)


@dataclass(frozen=True)
class _IndexFrom:
    """The names of the slots from the ``first`` on, by their numbers in the whole recording."""

    names: Any
    first: int

    def __getitem__(self, slot: int) -> Any:
        return self.names[slot - self.first]


def _on_a_worker(
    apply: Callable[..., Any],
    keys: list[Any],
    function: bytes,
    model: bytes,
    first: int,
    data: Any,
) -> Any:
    return apply(pickle.loads(function), _model(model), first, dict(zip(keys, data, strict=True)))


_model = lru_cache(maxsize=4)(pickle.loads)


def _dumped(item: Any) -> bytes:
    """Pickle something for the workers, without the recordings of any signals in it."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, Signal):
                return object.__new__, (type(obj),), without_recording(obj)
            return super().reducer_override(obj)

    Pickler(file := io.BytesIO()).dump(item)
    return file.getvalue()
