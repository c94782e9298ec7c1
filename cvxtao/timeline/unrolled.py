"""The problem of choosing an action for each slot of a recording."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.model.model import Substituted
from cvxtao.sets.base import DecisionSet
from cvxtao.timeline.timeline import Timeline


class Unrolled(Substituted):
    """A model whose one action is a whole pass: an action for each slot of a recording.

    Attributes
    ----------
    folded : Model
        The model of a single slot.
    mean : Affine
        Its x, as a map of this one's. That is ``(before + the slots' total) / horizon``.
        In a sample, each slot counts in that total by its weight.
    """

    def __init__(
        self,
        recording: Timeline,
        sets: Sequence[DecisionSet] | None = None,
        before: Array | None = None,
        horizon: float | None = None,
        weights: Array | None = None,
    ) -> None:
        model = recording.model
        self.recording, self.folded, self.slots_an_action = recording, model, recording.count
        total, horizon = recording.total(weights), horizon or recording.count
        self.horizon = horizon
        total.matrix.data /= horizon
        self.mean = Affine(
            total.matrix, (total.offset + (0.0 if before is None else before)) / horizon
        )
        super().__init__(model, recording.sets if sets is None else sets, self._pulled)

    def _pulled(self, rows: Affine) -> Affine:
        size = self.folded.size
        on_x = Affine(rows.columns(0, size), rows.offset).after(self.mean)
        on_x.matrix.eliminate_zeros()
        rest = rows.matrix[:, size:]
        if not rest.nnz:
            parts = on_x.matrix.data, on_x.matrix.indices, on_x.matrix.indptr
            return Affine(sp.csr_array(parts, (len(rows), self.size + rest.shape[1])), on_x.offset)
        return Affine(sp.hstack([on_x.matrix, rest], format="csr"), on_x.offset)

    def row_labels(self, index: int) -> list[str] | None:
        """Return a label for each row of a constraint, where that can be told."""
        return self.folded.row_labels(index)

    def fold(self, inputs: Array) -> Array:
        """Return the folded model's inputs at a point."""
        return np.concatenate([self.mean(inputs[: self.size]), inputs[self.size :]])
