"""Reads a schedule that is given as arrays, as tables or as a `Result`."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array
from cvxtao.base.dask_arrays import as_dask_slots, is_dask, loaded
from cvxtao.base.deferred import Deferred
from cvxtao.base.labels import Naming, texts_of
from cvxtao.base.signal import shared_index, source_of
from cvxtao.errors import ModelError
from cvxtao.model.model import Model
from cvxtao.results.records import SlotNames
from cvxtao.results.result import Result
from cvxtao.results.schedule import contents_of
from cvxtao.sets.entrywise import Box
from cvxtao.sets.scenarios import Scenarios
from cvxtao.tables.alignment import RecordedSlots, first_difference
from cvxtao.tables.columns import long_headings
from cvxtao.tables.csv_table import CsvTable
from cvxtao.tables.headings import Target, recogniser_of, schemes_of
from cvxtao.tables.layouts import blocks_of_table
from cvxtao.tables.log import LogBlock
from cvxtao.tables.matching import folded
from cvxtao.tables.memory_table import MemoryTable, is_pandas, table_of_frame
from cvxtao.tables.names import Names, numbered
from cvxtao.tables.ordering import Setting
from cvxtao.tables.table import Table
from cvxtao.tables.workbook import is_workbook, table_of_workbook
from cvxtao.timeline.chunks import Chunks, DaskSlots
from cvxtao.timeline.slots import BLOCK


def blocks_of(schedule: Any, model: Model, *, is_partial: bool = False) -> Iterator[LogBlock]:
    """Yield the slots of any kind of schedule that `Problem.evaluate` takes.

    If it ``is_partial``, it has only the first slots of the signals.
    """
    if isinstance(schedule, Result):
        return _of_a_result(schedule, model)
    if isinstance(schedule, Mapping):
        if any(map(is_dask, schedule.values())):
            own = map(_in_memory, _by_position(schedule, model))
            schedule = dict(zip((naming.name for naming in model.namings), own, strict=True))
    else:
        schedule = _in_memory(schedule)
    if not (signals := model.statement.signals):
        return _of_a_log(schedule, model, Setting())
    recorded = RecordedSlots(len(source_of(signals[0])), shared_index(signals), is_partial)
    return _of_a_log(schedule, model, Setting(recorded, meets_unnamed=recorded.index is None))


def _in_memory(slots: Any) -> Any:
    if not is_dask(slots):
        return slots
    what = "The schedule"
    return (
        slots.compute() if hasattr(slots, "index") else loaded(as_dask_slots(slots, what)[0], what)
    )


def arrays_of(schedule: Any, chunks: Chunks) -> list[Any] | None:
    """Return each decision's slots where they are, if all are plain arrays or on Dask."""
    model = chunks.model
    if isinstance(schedule, Result):
        layout, slots = contents_of(schedule.schedule)
        if not isinstance(slots, DaskSlots):
            return None
        return [slots.array[:, layout.spans[at]] for at in _positions_in(schedule, model)]
    if isinstance(schedule, Mapping):
        given = _by_position(schedule, model)
    elif len(model.namings) == 1 or _is_a_dask_frame(schedule):
        given = [schedule] * len(model.namings)
    else:
        return None
    pairs = list(zip(given, model.namings, strict=True))
    if not all(is_dask(own) or _is_numeric(own) for own in given):
        return None
    if any(own.ndim == 1 and math.prod(naming.shape) > 1 for own, naming in pairs):
        return None  # It names what was chosen.
    found = [_dask_table(*pair) if is_dask(pair[0]) else (_table(*pair), None) for pair in pairs]
    for (_, index), naming in zip(found, model.namings, strict=True):
        if index is not None and not is_dask(index):
            return None  # It is short enough to be put in order, as any table is.
        if index is not None and len(index) == chunks.count:
            chunks.require_index(naming.name, index)
    return [table for table, _ in found]


def _is_a_dask_frame(slots: Any) -> bool:
    return is_dask(slots) and hasattr(slots, "map_partitions") and slots.ndim == 2


def _is_numeric(slots: Any) -> bool:
    return type(slots) in (np.ndarray, np.memmap) and slots.dtype.kind in "biuf"


def _dask_table(slots: Any, naming: Naming) -> tuple[Any, Any]:
    """Return one decision's slots and their index. A frame's columns go by names or labels."""
    if _is_a_dask_frame(slots):
        size, own = math.prod(naming.shape), {str(heading): heading for heading in slots.columns}
        schemes = [[naming.entry(entry) for entry in range(size)]]
        schemes += [list(axis.texts) for axis in naming.axes if axis.length == size]
        if not (fitting := [names for names in schemes if own.keys() >= set(names)]):
            raise ValueError(
                f"The Dask frame needs a column for each entry of `{naming.name}`, such as "
                f"`{schemes[0][0]}`. Rename its columns, or give it as a Dask array."
            )
        slots = slots[[own[name] for name in fitting[0]]]
    table, index = as_dask_slots(slots, f"The schedule of `{naming.name}`")
    return _shaped(table, naming), index


def with_own_names(names: SlotNames | None, schedule: Any) -> SlotNames | None:
    """Add the objects of a frame's index, if the names of the slots are just their texts."""
    if isinstance(schedule, Mapping):
        schedule = next(filter(is_pandas, schedule.values()), None)
    if names is None or not is_pandas(schedule) or len(schedule) != names.encoded.size:
        return names
    return replace(names, originals=Deferred(partial(_in_order, schedule.index, names)))


def _in_order(index: Any, names: SlotNames) -> Any:
    places = {text: place for place, text in enumerate(texts_of(index))}
    order = [places.get(names[slot], -1) for slot in range(len(index))]
    return names if -1 in order else index[order]


def _of_a_log(schedule: Any, model: Model, setting: Setting) -> Iterator[LogBlock]:
    targets = [Target(*pair) for pair in zip(model.namings, model.sets, strict=True)]
    if isinstance(schedule, str | os.PathLike) or (is_pandas(schedule) and schedule.ndim == 2):
        return _of_a_table(_as_table(schedule, targets), targets, model, setting)
    if not isinstance(schedule, Mapping):
        if len(model.namings) > 1:
            raise TypeError(
                "The problem has several decisions, so give the schedule as a mapping from each "
                f"to its slots: {', '.join(model.decisions.keys.names)}."
            )
        schedule = {model.namings[0].name: schedule}
    given = _by_position(schedule, model)
    tables = [_table_of(slots, t, model) for slots, t in zip(given, targets, strict=True)]
    if len(tables) == 1 and tables[0] is not None:
        return blocks_of_table(tables[0], targets, setting)
    return _side_by_side(given, tables, targets, model, setting)


def _of_a_table(
    table: Table, targets: list[Target], model: Model, setting: Setting
) -> Iterator[LogBlock]:
    """Read past the states that a table shows, since the actions fix those."""
    states, namings = model.state_namings, [*model.namings, *model.state_namings]
    if not states or set(map(folded, table.headings[1:])) != set(
        map(folded, long_headings(namings)[1:])
    ):
        return blocks_of_table(table, targets, setting, states)
    every = targets + [Target(naming, Box(-1e300, 1e300, naming.shape)) for naming in states]
    blocks = blocks_of_table(table, every, setting)
    return (replace(block, actions=block.actions[:, : model.width]) for block in blocks)


def _as_table(source: Any, targets: list[Target]) -> Table:
    if is_pandas(source):
        return table_of_frame(source, [target.naming for target in targets])
    path = os.fsdecode(source)
    return (table_of_workbook if is_workbook(path) else CsvTable)(path, recogniser_of(targets))


def _table_of(slots: Any, target: Target, model: Model) -> Table | None:
    """Return one decision's slots as a table, unless they are an array of its entries."""
    naming = target.naming
    if is_pandas(slots) and slots.ndim == 1:
        if slots.name != naming.name and any(slots.name == n.name for n in model.namings):
            raise ValueError(f"The Series for `{naming.name}` is named `{slots.name}`. Rename it.")
        if math.prod(naming.shape) > 1 and not (target.choice_axes and len(naming.axes) == 1):
            return None
    if isinstance(slots, str | os.PathLike) or is_pandas(slots):
        return _as_table(slots, [target])
    if target.choice_axes and hasattr(slots, "to_numpy"):  # Such as a pandas Index.
        slots = np.asarray(slots)
    if not target.choice_axes or not isinstance(slots, list | tuple | np.ndarray):
        return None
    if not getattr(slots, "ndim", 1) or not len(slots):
        return None
    first = slots[0]
    if len(naming.axes) == 1:
        is_flat = isinstance(first, str | tuple) or not np.iterable(first)
        has_labels = naming.axes[0].labels and (naming.shape[0] > 1 or isinstance(first, str))
        if not (is_flat and has_labels) or _is_a_row(first, naming):
            return None
        headings, columns = [naming.name], [np.fromiter(slots, object)]
    elif isinstance(first, list | tuple | np.ndarray) and any(isinstance(c, str) for c in first):
        # Nothing here names the columns, so they are the rows of the decision, in order.
        headings = next(s for s in schemes_of(target, False) if s.axis is not None).headings
        cells = np.array(slots, dtype=object)
        if cells.shape[1:] != (len(headings),):
            raise ValueError(
                f"Each slot of `{naming.name}` needs {len(headings)} labels, one for each row."
            )
        columns = list(cells.T)
    else:
        return None
    return MemoryTable(f"The schedule of `{naming.name}`", headings, columns)


def _is_a_row(first: Any, naming: Naming) -> bool:
    """Tell a tuple of entries from a tuple that is a label, such as an edge."""
    return isinstance(first, tuple) and "-".join(map(str, first)) not in naming.axes[0].texts


def _side_by_side(
    given: list[Any],
    tables: list[Table | None],
    targets: list[Target],
    model: Model,
    setting: Setting,
) -> Iterator[LogBlock]:
    """Join the decisions. Tables that name their slots must name the same ones."""
    names, heading, owner, note = None, "slot", None, ""
    if not all(isinstance(slots, str | os.PathLike) or is_pandas(slots) for slots in given):
        setting = replace(setting, meets_unnamed=setting.meets_unnamed or not setting.recorded)
    for position, (table, target) in enumerate(zip(tables, targets, strict=True)):
        if table is None:
            continue
        blocks, parts, done = list(blocks_of_table(table, [target], setting)), [], 0
        if not blocks:
            raise ValueError(f"The schedule of `{target.naming.name}` has no slots.")
        for block in blocks:
            done, start = done + len(block.actions), done
            parts.append(numbered(start, done) if block.names is None else block.names)
        note = note or blocks[0].note
        is_listed = not (table.is_file or is_pandas(given[position]))
        given[position] = np.vstack([block.actions for block in blocks])
        if is_listed:
            continue
        own = Names([blocks[0].heading], [np.concatenate(parts)])
        if owner is None:
            owner = target.naming.name, own
        elif len(own) == len(owner[1]) and (slot := first_difference(own, owner[1])) is not None:
            raise ValueError(
                f"Slot {slot} is {owner[1].quoted(slot)} for `{owner[0]}`, but "
                f"{own.quoted(slot)} for `{target.naming.name}`. Give both the same slots."
            )
        if any(block.names is not None for block in blocks):
            names, heading = own.joined, own.heading
    done = 0
    for block in _of_arrays(given, model):
        done, start = done + len(block.actions), done
        own_names = None if names is None else names[start:done]
        yield replace(block, names=own_names, heading=heading, note=note)


def _by_position(schedule: Mapping[Any, Any], model: Model) -> list[Any]:
    keys = model.decisions.keys
    try:
        every = {model.scheduled.keys.find(key): key for key in schedule}
        given = {at: schedule[key] for at, key in every.items() if at < len(keys.names)}
    except KeyError as error:
        raise ValueError(error.args[0]) from None
    if missing := [name for position, name in enumerate(keys.names) if position not in given]:
        raise ValueError(f"The schedule has no slots for `{'`, `'.join(missing)}`.")
    return [given[position] for position in range(len(given))]


def _positions_in(result: Result, model: Model) -> list[int]:
    """Go by the decisions' names, so that a result of a like problem can be judged too."""
    layout, positions = contents_of(result.schedule)[0], []
    for naming in model.namings:
        if naming.name not in result.schedule:
            raise ValueError(f"The result has no decision `{naming.name}`.")
        positions.append(layout.keys.find(naming.name))
        if (shape := layout.shapes[positions[-1]]) != naming.shape:
            raise ValueError(
                f"`{naming.name}` has shape {naming.shape}, but {shape} in the result."
            )
    return positions


def _of_a_result(result: Result, model: Model) -> Iterator[LogBlock]:
    (layout, slots), positions = contents_of(result.schedule), _positions_in(result, model)
    pairs = zip(model.namings, model.sets, strict=True)
    by_chance = [naming.name for naming, members in pairs if isinstance(members, Scenarios)]
    draws, done = None, 0
    if by_chance and all(name in result.scenarios for name in by_chance):
        draws = np.column_stack([result.scenarios[name] for name in by_chance])
    for block in slots.blocks():
        actions = np.hstack([block[:, layout.spans[position]] for position in positions])
        yield LogBlock(actions, draws=None if draws is None else draws[done : done + len(block)])
        done += len(block)


def _of_arrays(given: list[Any], model: Model) -> Iterator[LogBlock]:
    tables = [_table(slots, naming) for slots, naming in zip(given, model.namings, strict=True)]
    if len({len(table) for table in tables}) > 1:
        pairs = zip(model.namings, tables, strict=True)
        counts = ", ".join(f"`{naming.name}` has {len(table):,}" for naming, table in pairs)
        raise ValueError(f"Every decision needs the same number of slots, but {counts}.")
    height = max(1, BLOCK // model.width)
    for start in range(0, len(tables[0]), height):
        pairs = zip(model.namings, tables, strict=True)
        yield LogBlock(
            np.hstack([finite_rows(t[start : start + height], n, start) for n, t in pairs])
        )


def _table(slots: Any, naming: Naming) -> Any:
    """Return one decision's slots, one a row. An array of numbers is not copied."""
    if not _is_numeric(slots):
        slots = as_array(slots, f"The schedule of `{naming.name}`", finite=False)
    return _shaped(slots, naming)


def _shaped(slots: Any, naming: Naming) -> Any:
    squeezed = [length for length in naming.shape if length != 1]
    if not slots.ndim or [n for n in slots.shape[1:] if n != 1] not in (
        squeezed,
        [math.prod(naming.shape)],
    ):
        raise ValueError(
            f"The schedule of `{naming.name}` has shape {slots.shape}. It needs one slot a row: "
            f"({', '.join(map(str, ('slots', *naming.shape)))})."
        )
    return slots


def finite_rows(slots: Any, naming: Naming, start: int) -> Array:
    """Return one decision's slots from ``start`` on as flat rows, or refuse one that is NaN."""
    flat = np.asarray(slots, dtype=float).reshape(len(slots), -1)
    for slot, entry in np.argwhere(~np.isfinite(flat))[:1]:
        raise ModelError(
            f"In slot {start + slot}, {naming.entry(entry)} is {flat[slot, entry]}. Fill in the "
            "action that was taken, or leave the slot out."
        )
    return flat
