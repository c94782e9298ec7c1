"""Importance sampling of a recording's slots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.convex.affine import Affine
from cvxtao.model.model import Model
from cvxtao.timeline.timeline import Timeline


def shared_entries(model: Model) -> tuple[Mask, int]:
    """Return the entries of the extended action that tie slots together, and in how many rows."""
    program = model.program
    rows = Affine.stack([program.rows, program.arguments, program.cone_arguments])
    on_x = Affine(rows.columns(0, model.size), rows.offset)
    used = on_x.used()
    return used, min(int(np.count_nonzero(np.diff(on_x.matrix.indptr))), int(used.sum()))


def slot_bounds(part: Timeline) -> list[Array]:
    """Return each entry's least and greatest value, one slot a row, without copies where it can."""
    ends = [sets.bounds(part.data, part.count) for sets in part.model.slot_sets]
    height = max(len(lower) for lower, _ in ends)
    tables = (
        [np.broadcast_to(e, (height, e.shape[1])) for e in side] for side in zip(*ends, strict=True)
    )
    return [np.hstack(side) for side in tables]


def leverage(part: Timeline, features: Array, shared: Mask) -> Array:
    """Return how much each slot can move the shared entries, over how much the mean slot can.

    Each entry counts alike, so a slot that is one of few to move some entry has much leverage. Half
    of the whole is spread evenly.
    """
    (lower, upper), unsigned, sizes = slot_bounds(part), part.model.slot_map.unsigned, abs(features)
    widths = np.broadcast_to(upper - lower, (part.count, part.model.width))
    totals = unsigned.total(sizes, widths)
    each = unsigned.pulled(sizes, np.where(shared & (totals > 0), 1 / totals, 0.0))
    own = np.einsum("ij,ij->i", each[:, :-1], widths) + each[:, -1]
    return np.asarray(0.5 + 0.5 * (own / mean if (mean := own.mean()) > 0 else 1 + own))


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of the slots that are still open, and what the others add up to.

    Attributes
    ----------
    numbers, data, leverage, actions
        For each slot that was drawn. Its action is the one that it has unless it is changed.
    open : int
        How many slots it was drawn from.
    fixed : array
        The sum of the extended actions of all the others.
    """

    numbers: Indices
    data: dict[int, Array]
    leverage: Array
    actions: Sparse
    open: int
    fixed: Array

    @staticmethod
    def joined(parts: Sequence["Sample"]) -> "Sample":
        """Return the sample of a whole recording, given those of its parts."""
        return Sample(
            np.concatenate([part.numbers for part in parts]),
            {key: np.concatenate([part.data[key] for part in parts]) for key in parts[0].data},
            np.concatenate([part.leverage for part in parts]),
            sp.vstack([part.actions for part in parts], format="csr"),
            sum(part.open for part in parts),
            np.sum([part.fixed for part in parts], axis=0),
        )
