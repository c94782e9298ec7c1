"""The problem that is left when most entries of the decisions are held at a point."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.convex.affine import Affine, picking
from cvxtao.model.model import Model, Substituted
from cvxtao.sets.base import DecisionSet


class Restricted(Substituted):
    """A model whose x is the entries ``free`` of another's, and is chosen from ``sets``."""

    def __init__(
        self, model: Model, point: Array, free: Indices, sets: Sequence[DecisionSet]
    ) -> None:
        width = model.program.width
        kept, held = np.r_[free, model.size : width], np.zeros(width)
        held[: model.size], held[free] = point, 0.0
        terms = Affine(sp.csr_array(picking(kept, width).matrix.T), held)
        super().__init__(model, sets, lambda rows: rows.after(terms))

    def row_labels(self, index: int) -> None:
        """Return none, as the entries are no longer those that have labels."""
