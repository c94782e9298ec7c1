"""The values that a schedule's states go through."""

import math

import numpy as np

from cvxtao.base.arrays import Array, spans
from cvxtao.results.records import Summary


def paths_of(summary: Summary, most: int) -> tuple[list[str], Array]:
    """Name some entries of each state. Return their values before each slot, and at the end."""
    if summary.wider is None:
        return [], np.zeros((0, 0))
    namings, first = summary.details.states, sum(d.average.size for d in summary.decisions)
    places, each = (
        spans(math.prod(naming.shape) for naming in namings),
        max(most // len(namings), 1),
    )
    chosen = [
        (naming.entry(entry), first + place.start + entry)
        for naming, place in zip(namings, places, strict=True)
        for entry in range(min(each, place.stop - place.start))
    ][:most]
    columns = np.array([column for _, column in chosen])
    blocks = [
        block[:, np.r_[columns, columns + places[-1].stop]] for block in summary.wider.blocks()
    ]
    before, after = np.hsplit(np.vstack(blocks), 2)
    return [name for name, _ in chosen], np.vstack([before, after[-1]])
