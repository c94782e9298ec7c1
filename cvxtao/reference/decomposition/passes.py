"""Goes over batches on all cores. Sums keep their order, so the threads change no digit."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from cvxtao.base.threads import in_parallel

S = TypeVar("S")
T = TypeVar("T")


def each(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Apply a function to each item, in silence about floating point."""

    def quietly(item: S) -> T:
        with np.errstate(all="ignore"):
            return function(item)

    return list(map(quietly, items)) if len(items) < 4 else in_parallel(quietly, items)
