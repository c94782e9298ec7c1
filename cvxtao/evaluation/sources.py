"""Reads a schedule that is given as arrays or as a `Result`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_array
from cvxtao.base.labels import Naming
from cvxtao.errors import ModelError
from cvxtao.evaluation.log import LogBlock
from cvxtao.model.model import Model
from cvxtao.results.result import Result
from cvxtao.results.schedule import contents_of
from cvxtao.results.slots import BLOCK
from cvxtao.sets.scenarios import Scenarios


def blocks_of(schedule: Any, model: Model) -> Iterator[LogBlock]:
    """Yield the slots of any kind of schedule that `Problem.evaluate` takes."""
    if isinstance(schedule, Result):
        return _of_a_result(schedule, model)
    if not isinstance(schedule, Mapping):
        if len(model.namings) > 1:
            raise TypeError(
                "The problem has several decisions, so give the schedule as a mapping from each "
                f"to its slots: {', '.join(model.decisions.keys.names)}."
            )
        schedule = {model.namings[0].name: schedule}
    return _of_arrays(_by_position(schedule, model), model)


def _by_position(schedule: Mapping[Any, Any], model: Model) -> list[Any]:
    keys = model.decisions.keys
    try:
        given = {keys.find(key): schedule[key] for key in schedule}
    except KeyError as error:
        raise ValueError(error.args[0]) from None
    if missing := [name for position, name in enumerate(keys.names) if position not in given]:
        raise ValueError(f"The schedule has no slots for `{'`, `'.join(missing)}`.")
    return [given[position] for position in range(len(given))]


def _of_a_result(result: Result, model: Model) -> Iterator[LogBlock]:
    """Go by the decisions' names, so that a result of a like problem can be judged too."""
    layout, slots = contents_of(result.schedule)
    positions = []
    for naming in model.namings:
        if naming.name not in result.schedule:
            raise ValueError(f"The result has no decision `{naming.name}`.")
        positions.append(layout.keys.find(naming.name))
        if (shape := layout.shapes[positions[-1]]) != naming.shape:
            raise ValueError(
                f"`{naming.name}` has shape {naming.shape}, but {shape} in the result."
            )
    pairs = zip(model.namings, model.actions.sets, strict=True)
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
    height = max(1, BLOCK // model.size)
    for start in range(0, len(tables[0]), height):
        pairs = zip(model.namings, tables, strict=True)
        yield LogBlock(np.hstack([_finite(t[start : start + height], n, start) for n, t in pairs]))


def _table(slots: Any, naming: Naming) -> Any:
    """Return one decision's slots, one a row. An array of numbers is not copied."""
    if type(slots) not in (np.ndarray, np.memmap) or slots.dtype.kind not in "biuf":
        slots = as_array(slots, f"The schedule of `{naming.name}`", finite=False)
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


def _finite(slots: Any, naming: Naming, start: int) -> Array:
    flat = np.asarray(slots, dtype=float).reshape(len(slots), -1)
    for slot, entry in np.argwhere(~np.isfinite(flat))[:1]:
        raise ModelError(
            f"In slot {start + slot}, {naming.entry(entry)} is {flat[slot, entry]}. Fill in the "
            "action that was taken, or leave the slot out."
        )
    return flat
