"""What the page of an optimum or of a mixture shows, and the draw that a seed gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, as_count
from cvxtao.base.labels import Naming
from cvxtao.results.records import ScalarRows
from cvxtao.sets.quotas import Quotas


@dataclass(frozen=True, eq=False)
class OptimumRecord:
    """The figures of a `Reference`. Without a point it has no `rows`."""

    objective: str
    value: float | None
    bound: float
    accuracy: float
    method: str
    rows: ScalarRows | None


@dataclass(frozen=True, eq=False)
class Lottery:
    """By decision: the flat averages, the members one a row, and the set's own limits.

    An optimum over signals or under rules has no members, and then no `weights`.
    """

    title: str | None
    namings: tuple[Naming, ...]
    averages: list[Array]
    members: list[Array]
    weights: Array
    quotas: list[Quotas | None]
    optimum: OptimumRecord | None = None
    seed: int | None = None


def ticket_of(seed: Any) -> float:
    """Return ``numpy.random.default_rng(seed).random()``, from a stream that NumPy keeps fixed."""
    bits = np.random.PCG64(as_count(seed, "seed", least=0)).random_raw()
    return (int(bits) >> 11) / 2**53


def thresholds(weights: Array) -> Array:
    """Return where each member's share of the tickets from 0 to 1 ends."""
    return np.asarray(weights.cumsum() / weights.sum())


def drawn(weights: Array, seed: Any) -> int:
    """Return the member that holds a seed's ticket."""
    return min(
        int(np.searchsorted(thresholds(weights), ticket_of(seed), "right")), weights.size - 1
    )
