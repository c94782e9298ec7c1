"""The linear relaxation of a set that HiGHS searches. It bounds an optimum, and is no answer."""

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Shape
from cvxtao.errors import OracleError
from cvxtao.sets.base import BuiltinSet
from cvxtao.sets.formulation import Formulation, Request
from cvxtao.sets.projection import Projection


class LinearRelaxation(BuiltinSet):
    """The values of a projection with its integers let go, within the set's own box."""

    def __init__(self, values: Projection, box: tuple[Array, Array], shape: Shape) -> None:
        self.shape, self._box, self._values = shape, np.array(box), values.relaxed(np.array(box))

    def bounds(self) -> tuple[Array, Array]:
        """Return the box."""
        return self._box[0].reshape(self.shape), self._box[1].reshape(self.shape)

    def _argmin(self, cost: Array) -> Array:
        point = self._values.minimizer(cost, self._box)
        if isinstance(point, str):
            raise OracleError(f"HiGHS could not minimise over a set's relaxation: {point}.")
        return point

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation:
        return Formulation(self._values.rules(total, request.count))
