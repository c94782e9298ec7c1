"""The clock of time limits. It stands still while Numba compiles a kernel that a search needs."""

import contextlib
import time
from collections.abc import Iterator

_PAUSES = [0.0]


def now() -> float:
    """Return seconds from an arbitrary start."""
    return time.monotonic() - _PAUSES[0]


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Do not count the time inside."""
    began = now()
    try:
        yield
    finally:
        _PAUSES[0] += now() - began
