"""Ways to hold the actions of some slots."""

import contextlib
import os
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cvxtao.base import forking
from cvxtao.base.arrays import Array
from cvxtao.errors import Error

#: The most numbers in one block of slots.
BLOCK = 1 << 18
_HEADER, _IN_MEMORY = 8, 4 << 20


class Slots(Protocol):
    """The actions of some consecutive slots. They pickle compactly."""

    def blocks(self) -> Iterator[Array]:
        """Yield them in blocks, with one slot a row and the flat decisions side by side."""


class SlotStore:
    """Compressed blocks, in memory while they are few and then in a temporary file.

    One that `is_hurried` leaves dense decimals as they are, which take longer to compress than to
    read from a text file, and shrink little.
    """

    def __init__(self, width: int, *, is_hurried: bool = False) -> None:
        self._width, self._end, self._is_hurried = width, 0, is_hurried
        self._file = tempfile.SpooledTemporaryFile(max_size=_IN_MEMORY)  # noqa: SIM115
        self._lock = forking.Lock()
        weakref.finalize(self, _discard, self._file)

    def write(self, block: Array) -> None:
        """Add a block. If this fails, what was written before is still whole."""
        with np.errstate(invalid="ignore"):
            narrow = block.astype(np.int8)  # Most actions are small whole numbers.
        numbers = narrow if (narrow == block).all() else block
        is_kept = self._is_hurried and numbers is block and np.count_nonzero(block) > block.size / 4
        level = 0 if is_kept else 1
        packed = numbers.dtype.char.encode() + zlib.compress(numbers.tobytes(), level=level)
        self._append(len(packed).to_bytes(_HEADER) + packed)

    def _append(self, data: bytes) -> None:
        with self._lock:
            try:
                self._file.seek(self._end)
                self._file.write(data)
                self._file.flush()
            except OSError as error:
                raise Error(
                    f"The schedule could not be written to its temporary file: {error}. Free some "
                    "space, or point TMPDIR elsewhere."
                ) from error
            self._end += len(data)

    def read(self, count: int) -> Iterator[Array]:
        """Yield the first ``count`` slots, in blocks."""
        position = 0
        while count > 0:
            packed = self._bytes(position + _HEADER, int.from_bytes(self._bytes(position, _HEADER)))
            position += _HEADER + len(packed)
            numbers = np.frombuffer(zlib.decompress(packed[1:]), packed[:1].decode())
            block = numbers.reshape(-1, self._width)[:count].astype(float)
            count -= len(block)
            yield block

    def _bytes(self, position: int, count: int) -> bytes:
        if self._end > _IN_MEMORY and hasattr(os, "pread"):  # Forked processes share a position.
            return os.pread(self._file.fileno(), count, position)
        with self._lock:
            self._file.seek(position)
            return self._file.read(count)

    def __reduce__(self) -> tuple[Any, ...]:
        starts = range(0, self._end, _IN_MEMORY)
        data = b"".join(self._bytes(start, min(_IN_MEMORY, self._end - start)) for start in starts)
        return SlotStore, (self._width,), data

    def __setstate__(self, data: bytes) -> None:
        self._append(data)


def _discard(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    with contextlib.suppress(OSError):  # A full disk refuses the last flush too.
        file.close()


@dataclass(frozen=True)
class StoredSlots:
    """The first slots of a store."""

    store: SlotStore
    count: int

    def blocks(self) -> Iterator[Array]:
        """Yield the blocks."""
        return self.store.read(self.count)


@dataclass(frozen=True, eq=False)
class DenseSlots:
    """One array, with one slot a row. It is compressed only for a pickle."""

    table: Array

    def blocks(self) -> Iterator[Array]:
        """Yield the array, in blocks."""
        height = max(1, BLOCK // self.table.shape[1])
        return (self.table[start : start + height] for start in range(0, len(self.table), height))

    def __reduce__(self) -> tuple[Any, ...]:
        store = SlotStore(self.table.shape[1])
        for block in self.blocks():
            store.write(block)
        return StoredSlots, (store, len(self.table))


@dataclass(frozen=True)
class ChainedSlots:
    """Some runs of slots, one after another."""

    parts: tuple[Slots, ...]

    def blocks(self) -> Iterator[Array]:
        """Yield the blocks of each."""
        for part in self.parts:
            yield from part.blocks()


@dataclass(frozen=True, eq=False)
class LeadingColumns:
    """The first columns of wider slots."""

    slots: Slots
    width: int

    def blocks(self) -> Iterator[Array]:
        """Yield the blocks."""
        return (block[:, : self.width] for block in self.slots.blocks())
