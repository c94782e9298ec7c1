"""The problem of choosing an action for each slot of a recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, side_by_side
from cvxtao.convex.affine import Affine
from cvxtao.convex.program import MAPS
from cvxtao.model.keyed import Layout
from cvxtao.model.model import Model
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.joint import Joint
from cvxtao.timeline.timeline import Timeline


class Unrolled(Model):
    """A model whose one action is a whole pass: an action for each slot of a recording.

    Attributes
    ----------
    folded : Model
        The model of a single slot.
    mean : Affine
        Its x, as a map of this one's. That is ``(before + the slots' total) / horizon``.
    """

    def __init__(
        self,
        recording: Timeline,
        sets: Sequence[DecisionSet] | None = None,
        before: Array | None = None,
        horizon: float | None = None,
    ) -> None:
        model = recording.model
        vars(self).update(vars(model.varied(model.program)))  # Without what its program implies.
        self.recording, self.folded, self.slots_an_action = recording, model, recording.count
        total, horizon = recording.total(), horizon or recording.count
        total.matrix.data /= horizon
        self.mean = Affine(
            total.matrix, (total.offset + (0.0 if before is None else before)) / horizon
        )
        self.actions = Joint(recording.sets if sets is None else sets)
        self.size, program = self.actions.size, model.program
        (lower, upper), rest = self.actions.bounds(), slice(model.size, None)
        maps: dict[str, Any] = {name: self._pulled(getattr(program, name)) for name in MAPS}
        self.program = replace(
            program,
            lower=side_by_side([lower, program.lower[rest]]),
            upper=side_by_side([upper, program.upper[rest]]),
            **maps,
        )
        self.left, self.right = self._pulled(model.left), self._pulled(model.right)
        places = [
            slice(s.start + self.size - model.size, s.stop + self.size - model.size)
            for s in model.variables.spans
        ]
        self.variables = Layout(model.variables.keys, places, model.variables.shapes)

    def _pulled(self, rows: Affine) -> Affine:
        size = self.folded.size
        on_x = Affine(rows.columns(0, size), rows.offset).after(self.mean)
        on_x.matrix.eliminate_zeros()
        rest = rows.matrix[:, size:]
        if not rest.nnz:
            parts = on_x.matrix.data, on_x.matrix.indices, on_x.matrix.indptr
            return Affine(sp.csr_array(parts, (len(rows), self.size + rest.shape[1])), on_x.offset)
        return Affine(sp.hstack([on_x.matrix, rest], format="csr"), on_x.offset)

    def extended_box(self) -> tuple[Array, Array]:
        """Return the sets' own box."""
        return self.actions.bounds()

    def row_labels(self, index: int) -> list[str] | None:
        """Return a label for each row of a constraint, where that can be told."""
        return self.folded.row_labels(index)

    def fold(self, inputs: Array) -> Array:
        """Return the folded model's inputs at a point."""
        return np.concatenate([self.mean(inputs[: self.size]), inputs[self.size :]])
