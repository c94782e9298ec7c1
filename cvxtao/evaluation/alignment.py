"""Holds the names that a log gives its slots against those of the signals."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxtao.errors import ModelError, warn
from cvxtao.evaluation.log import LogBlock
from cvxtao.evaluation.matching import folded
from cvxtao.evaluation.names import encoded, numbered
from cvxtao.report.columns import SLOT
from cvxtao.results.recorded import texts_of


def aligned(blocks: Iterable[LogBlock], count: int, index: Any) -> Iterator[LogBlock]:
    """Yield a log that is to meet ``count`` recorded slots by position, unless its names differ."""
    parts, done, heading = list[NDArray[np.bytes_] | tuple[int, int]](), 0, None
    for block in blocks:
        start, done = done, done + len(block.actions)
        parts.append((start, done) if block.names is None else block.names)
        heading = heading if block.names is None else block.heading
        yield block
    if heading is not None:
        names = np.concatenate([numbered(*p) if isinstance(p, tuple) else p for p in parts])
        _check(names, heading, count, index)


def _check(names: NDArray[np.bytes_], heading: str, count: int, index: Any) -> None:
    own = None if index is None else encoded(texts_of(index).tolist(), 0)
    own = numbered(0, count) if own is None else own
    differing = np.flatnonzero(names != np.resize(own, names.size))
    first = _first_number(names)
    if not differing.size or (first is not None and first % count == 0):
        return
    misplaced = differing[np.isin(names[differing], own)]
    if first == 1 and (index is None or not misplaced.size):
        return
    slot = int(misplaced[0] if misplaced.size else differing[0])
    found = (
        f"Slot {slot:,} is {names[slot].decode(errors='replace')!r} in the log, but "
        f"{own[slot % count].decode(errors='replace')!r} in the signals."
    )
    if misplaced.size or (first is not None and folded(heading) == SLOT):
        raise ModelError(
            f"{found} Give both the same slots in the same order. To judge a run that starts in "
            "the middle of the recording, pass its Result."
        )
    if index is not None and index.nlevels == 1:
        warn(UserWarning, f"{found} The slots are matched by their position.")


def _first_number(names: NDArray[np.bytes_]) -> int | None:
    """Return the first name, if the names count up from it."""
    if not names[0].isdigit() or len(names[0]) > 15:
        return None
    first = int(names[0])
    return first if (names == numbered(first, first + names.size)).all() else None
