"""Takes the slots of a table of either layout, and yields them checked and in their order."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.errors import warn
from cvxtao.tables.alignment import RecordedSlots
from cvxtao.tables.chronology import chronology_of
from cvxtao.tables.instants import UNITS, readings_of
from cvxtao.tables.log import LogBlock
from cvxtao.tables.matching import folded
from cvxtao.tables.names import Names, Texts, heading_of, numbered
from cvxtao.tables.table import Table
from cvxtao.tables.totals import totals_row

# Slots are sorted in batches of at least so many numbers, and in at most so many batches.
_BATCH, _BATCHES = 1 << 21, 16
_IN_MEMORY = 4 << 20


@dataclass(frozen=True, eq=False)
class ReadSlots:
    """Some slots as a layout found them, with the line or row at which each starts.

    `names` has a column for each heading. It is None if the names just count from 0. Slots that
    the layout itself has numbered, with none missing, have no `places` and need no check.
    """

    actions: Array
    names: list[Texts] | None
    places: Sequence[int]


@dataclass(frozen=True)
class Setting:
    """What a table's slots are to meet: signals, or other decisions' slots that have no names."""

    recorded: RecordedSlots | None = None
    meets_unnamed: bool = False


def ordered(
    table: Table, headings: list[str], parts: Iterable[ReadSlots], setting: Setting
) -> Iterator[LogBlock]:
    """Yield the slots. Those with names wait in a temporary file until the last name is known."""
    heading, recorded = heading_of(headings), setting.recorded
    may_stream = recorded is None or folded(heading) not in UNITS
    columns, places, streamed, count = list[list[Texts]](), list[Sequence[int]](), 0, 0
    with contextlib.closing(_Spool()) as spool:
        for part in parts:
            start, count = count, count + len(part.actions)
            places.append(part.places)
            if recorded is None and not part.places:
                streamed = count
                yield LogBlock(part.actions, part.names[0] if part.names else None, heading)
            elif part.names is None and may_stream and start == streamed:
                streamed = count
                yield LogBlock(part.actions, None, heading)
            else:
                spool.write(part.actions)
                columns.append(part.names or [numbered(start, count)])
        if streamed == count:
            return
        columns[:0] = [[numbered(0, streamed)]] * bool(streamed)
        names = Names(headings, [np.concatenate(own) for own in zip(*columns, strict=True)])
        columns.clear()
        order, texts = _order(table, names, places, spool, setting), names.joined[streamed:]
        if order is not None:  # Any slots that were streamed count from 0, and so come first.
            order = order[order >= streamed] - streamed
            texts = texts[order]
        done = 0
        for actions in spool.blocks() if order is None else spool.sorted(order):
            yield LogBlock(actions, texts[done : (done := done + len(actions))], heading)


def _order(
    table: Table, names: Names, places: list[Sequence[int]], spool: "_Spool", setting: Setting
) -> Indices | None:
    """Return the row of each slot, or None if the rows are in order."""

    def place(row: int) -> int:
        return next(itertools.islice(itertools.chain.from_iterable(places), row, None))

    recorded = None if setting.recorded is None else setting.recorded.met_by(len(names))
    if recorded is not None and recorded.are_named(names):
        return None
    readings = readings_of(names)
    if recorded is not None and (order := recorded.match(names, readings)) is not None:
        return order
    if (row := totals_row(names, readings, lambda: spool.blocks(len(names)))) is not None:
        what = names.quoted(row) if names[row] else "a row without a name"
        cause = f"{what} is taken for a row that sums up others, and is no slot."
        way_out = "Remove the row. If it is a slot, name all slots by times or by numbers."
        raise table.error(f"{cause} {way_out}", place(row))
    found = chronology_of(names, readings)
    if found.fault is not None:
        warn(UserWarning, f"{table.where(place(found.fault[0]))}: {found.fault[1]}")
    if found.order is not None and setting.meets_unnamed:
        row = int(found.order[0])
        warn(
            UserWarning,
            f"{table.where(place(row))}: the rows are put in time order, from {names.quoted(row)} "
            "on, but the signals or slots that they meet have no times, and stay as they are. "
            "Give those the same index, or sort the rows.",
        )
    return found.order if recorded is None else recorded.by_position(names, readings, found.order)


class _Spool:
    """Blocks of slots, in memory while they are few and then in a temporary file."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._blocks: list[tuple[int, int, str]] = []
        self._starts, self._width = [0], 0

    def close(self) -> None:
        self._file.close()

    def write(self, block: Array) -> None:
        with np.errstate(invalid="ignore"):
            is_small = (block[:1].astype(np.int8) == block[:1]).all()
            is_small = is_small and ((narrow := block.astype(np.int8)) == block).all()
        kept = np.ascontiguousarray(narrow if is_small else block)
        self._blocks.append((self._file.tell(), kept.nbytes, kept.dtype.char))
        self._file.write(kept.data)
        self._starts.append(self._starts[-1] + len(block))
        self._width = block.shape[1]

    def _read(self, number: int) -> Array:
        position, size, kind = self._blocks[number]
        self._file.seek(position)
        self._file.readinto(block := np.empty(size, np.uint8).data)
        return np.frombuffer(block, kind).reshape(-1, self._width)

    def blocks(self, count: int = 0) -> Iterator[Array]:
        """Yield the blocks, after as many rows of zeros as make ``count`` rows."""
        if count > self._starts[-1]:
            yield np.zeros((count - self._starts[-1], 1))
        yield from (np.asarray(self._read(number), float) for number in range(len(self._blocks)))

    def sorted(self, order: Indices) -> Iterator[Array]:
        """Yield the rows in an order. Each batch reads only the blocks that it needs."""
        height, batch = max(np.diff(self._starts)), _BATCH // self._width
        kind = np.result_type(*{kind for _, _, kind in self._blocks})
        for start in range(0, order.size, batch := max(batch, 1 + order.size // _BATCHES)):
            targets = np.argsort(rows := order[start : start + batch], kind="stable")
            cuts = np.searchsorted(rows[targets], self._starts)
            actions = np.empty((rows.size, self._width), kind)
            for number in np.flatnonzero(np.diff(cuts)).tolist():
                own = targets[cuts[number] : cuts[number + 1]]
                actions[own] = self._read(number)[rows[own] - self._starts[number]]
            for top in range(0, rows.size, height):
                yield np.asarray(actions[top : top + height], float)
