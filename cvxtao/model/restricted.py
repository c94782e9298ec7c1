"""The problem that is left when most entries of the decisions are held at a point."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices
from cvxtao.convex.affine import Affine, picking
from cvxtao.model.model import Model
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.joint import Joint


class Restricted(Model):
    """A model whose x is the entries ``free`` of another's, and is chosen from ``sets``."""

    def __init__(
        self, model: Model, point: Array, free: Indices, sets: Sequence[DecisionSet]
    ) -> None:
        vars(self).update(vars(model.varied(program := model.program)))
        self.actions, self.size = Joint(sets), free.size
        kept, held = np.r_[free, model.size : program.width], np.zeros(program.width)
        held[: model.size], held[free] = point, 0.0
        terms = Affine(sp.csr_array(picking(kept, program.width).matrix.T), held)
        (lower, upper), rest = self.actions.bounds(), slice(model.size, None)
        self.program = program.mapped(
            terms, lower=np.r_[lower, program.lower[rest]], upper=np.r_[upper, program.upper[rest]]
        )
        self.left, self.right = model.left.after(terms), model.right.after(terms)

    def extended_box(self) -> tuple[Array, Array]:
        """Return the sets' own box."""
        return self.actions.bounds()

    def row_labels(self, index: int) -> None:
        """Return none, as the entries are no longer those that have labels."""
