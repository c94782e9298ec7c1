"""Reads Dask's arrays and frames as slots. Dask is imported only once a user has given one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base.arrays import MAX_DENSE
from cvxtao.errors import ModelError

# Chunks are merged up to this multiple of the longest, to get boundaries that all arrays have.
_MERGED = 3
# The index of a frame of up to so many rows is brought into memory, and names the slots.
_MOST_NAMED = 1_000_000


def is_dask(values: Any) -> bool:
    """Say whether this is a Dask array, DataFrame or Series."""
    return hasattr(values, "__dask_graph__") and hasattr(values, "ndim")


def as_dask_slots(values: Any, what: str) -> tuple[Any, Any]:
    """Return a Dask array of floats in chunks of whole slots, and their index or None.

    A long index is a Dask array too.
    """
    is_frame = hasattr(values, "map_partitions")
    kinds = values.dtypes.items() if is_frame and values.ndim == 2 else [(None, values.dtype)]
    for heading, dtype in kinds:
        if dtype.kind not in "biuf":
            where = "it" if heading is None else f"its column {heading!r}"
            raise TypeError(
                f"{what} must hold only numbers, but {where} has the type {dtype}. Leave that "
                "out, or convert it with astype(float)."
            )
    if not values.ndim or 0 in values.shape[1:]:
        raise ModelError(f"{what} needs one row for each slot, and has none.")
    if is_frame:
        return _of_a_frame(values)
    if np.isnan(values.shape).any():
        values = values.copy().compute_chunk_sizes()
    return values.astype(float).rechunk(dict.fromkeys(range(1, values.ndim), -1)), None


def _of_a_frame(frame: Any) -> tuple[Any, Any]:
    """Dask merges partitions as it sees fit, so only those of an optimized graph can be counted."""
    import dask
    import dask.array as da

    parts = frame.to_delayed()
    lengths, firsts = zip(*dask.compute(*map(dask.delayed(_extent), parts)), strict=True)

    def stacked(read: Callable[[Any], Any], shape: tuple[int, ...], kind: type) -> Any:
        pairs = zip(map(dask.delayed(read), parts), lengths, strict=True)
        return da.concatenate([da.from_delayed(own, (n, *shape), kind) for own, n in pairs])

    slots, starts = stacked(_numbers, frame.shape[1:], float), np.cumsum([0, *lengths])
    # Rows are counted through the whole frame, or anew in each file.
    if all(
        first in (0, start) or not n
        for first, start, n in zip(firsts, starts, lengths, strict=False)
    ):
        return slots, None
    if len(slots) > _MOST_NAMED:
        return slots, stacked(_names, (), object)
    first, *others = dask.compute(*(part.index for part in parts))
    return slots, first.append(others)


def _extent(part: Any) -> tuple[int, int | None]:
    """Return a partition's length, and its first number if its index just counts rows."""
    index = part.index
    if not len(index) or index.dtype.kind not in "iu" or index.name is not None:
        return len(index), None
    return len(index), int(index[0]) if (np.diff(index) == 1).all() else None


def _numbers(part: Any) -> Any:
    return part.to_numpy(dtype=float, na_value=np.nan)


def _names(part: Any) -> Any:
    return part.index.to_numpy()


def can_load(slots: Any) -> bool:
    """Say whether slots are in memory already, or few enough to be brought there."""
    return not is_dask(slots) or slots.size <= MAX_DENSE


def loaded(slots: Any, what: str) -> Any:
    """Bring a Dask array into memory, for a call that cannot work chunk by chunk."""
    if not can_load(slots):
        raise ModelError(
            f"{what} has {slots.size:,} numbers on Dask, and this call would need them all in "
            f"memory, where it takes at most {MAX_DENSE:,}. Only reference(), plan() and "
            "evaluate() work chunk by chunk, and only without rules, Leximin, start= or past=, on "
            "sets whose actions can be listed. Simplify the problem, or cut the recording."
        )
    return np.ascontiguousarray(slots.compute())


def common_edges(arrays: list[Any]) -> list[int]:
    """Return slots at which all the arrays have a boundary, or else the boundaries of the first."""
    each = [{0, *map(int, np.cumsum(array.chunks[0]))} for array in arrays]
    common, longest = sorted(set.intersection(*each)), max(max(a.chunks[0]) for a in arrays)
    return common if np.diff(common).max() <= _MERGED * longest else sorted(each[0])


def mapped(function: Callable[[int, Any], Any], arrays: list[Any], edges: list[int]) -> list[Any]:
    """Return for each run of slots the delayed function of its first slot and the arrays' values.

    Dask would read each array on any worker, and then send them all to one. So if the runs share no
    work, the task that uses a run also reads it.
    """
    import dask
    import dask.array as da
    from dask.optimization import cull

    lengths, columns = tuple(np.diff(edges).tolist()), []
    for array in arrays:
        chunks = (lengths, *[-1] * (array.ndim - 1))
        own = array.rechunk(chunks) if is_dask(array) else da.from_array(array, chunks, name=False)
        columns.append(own.to_delayed().ravel().tolist())
    graph = {key: task for column in columns for key, task in column[0].dask.items()}
    runs: list[Any] = list(zip(*columns, strict=True))
    readers, seen = [], set[Any]()
    for keys in ([chunk.key for chunk in run] for run in runs):
        part = cull(graph, keys)[0]
        # What is not a task is data, or a future whose data is on some worker already.
        needs = {key for task in part.values() for key in getattr(task, "dependencies", ())}
        is_whole = all(map(_is_work, part.values())) and {*keys, *needs} <= part.keys()
        if not (is_whole and seen.isdisjoint(part)):
            break
        readers.append(_Reader(part, keys))
        seen.update(part)
    else:
        runs = readers
    task = dask.delayed(partial(_applied, function))
    return list(map(task, edges, runs))


def _is_work(task: Any) -> bool:
    import dask

    return bool(dask.istask(task)) and not hasattr(task, "client")


class _Reader:
    """A graph that Dask does not look into."""

    def __init__(self, graph: dict[Any, Any], keys: list[Any]) -> None:
        self.graph, self.keys = graph, keys


def _applied(function: Callable[[int, Any], Any], first: int, run: Any) -> Any:
    import dask

    return function(first, dask.get(run.graph, run.keys) if isinstance(run, _Reader) else run)
