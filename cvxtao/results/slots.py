"""Stores slots compressed, in memory while they are few and then in a temporary file."""

import contextlib
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import Error

_HEADER = 8


class Tape:
    """Blocks of slots, written once and read in order."""

    def __init__(self, width: int) -> None:
        self._width, self._end = width, 0
        self._file = tempfile.SpooledTemporaryFile(max_size=4 << 20)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def write(self, block: Array) -> None:
        """Add a block. If this fails, what was written before is still whole."""
        packed = zlib.compress(block.tobytes(), level=1)
        with self._lock:
            try:
                self._file.seek(self._end)
                self._file.write(len(packed).to_bytes(_HEADER) + packed)
                self._file.flush()
            except OSError as error:
                raise Error(
                    f"The schedule could not be written to its temporary file: {error}. Free some "
                    "space, or point TMPDIR elsewhere."
                ) from error
            self._end += _HEADER + len(packed)

    def read(self, count: int) -> Iterator[Array]:
        """Yield the first ``count`` slots, in blocks."""
        position = 0
        while count > 0:
            with self._lock:
                self._file.seek(position)
                packed = self._file.read(int.from_bytes(self._file.read(_HEADER)))
            position += _HEADER + len(packed)
            block = np.frombuffer(zlib.decompress(packed)).reshape(-1, self._width)[:count]
            count -= len(block)
            yield block


def _discard(file: "tempfile.SpooledTemporaryFile[bytes]") -> None:
    with contextlib.suppress(OSError):  # A full disk refuses the last flush too.
        file.close()
