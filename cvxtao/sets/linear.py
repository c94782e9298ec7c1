"""A linear or mixed-integer model in HiGHS that is built once and solved for many costs."""

import threading
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxtao.arrays import Array, Mask, Sparse


@dataclass(frozen=True)
class Polyhedron:
    """``row_lower <= matrix @ x <= row_upper`` and ``lower <= x <= upper``, some x whole."""

    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    whole: Mask | None = None

    def load(self, **options: Any) -> highspy.Highs:
        """Return a silent HiGHS instance that holds this model with zero costs."""
        highs = highspy.Highs()
        for name, value in {"output_flag": False, **options}.items():
            highs.setOptionValue(name, value)
        rows, size = sp.csr_array(self.matrix), self.lower.size
        highs.addVars(size, self.lower, self.upper)
        highs.addRows(
            rows.shape[0], self.row_lower, self.row_upper,
            rows.nnz, rows.indptr[:-1], rows.indices, rows.data,
        )  # fmt: skip
        if self.whole is not None:
            highs.changeColsIntegrality(size, np.arange(size), self.whole.astype(np.uint8))
        return highs


class LinearOracle:
    """Minimises linear costs over a `Polyhedron`, to proven optimality."""

    def __init__(self, region: Polyhedron) -> None:
        self.region = region
        self._lock = threading.Lock()
        self._highs = region.load(
            mip_rel_gap=0.0,
            mip_abs_gap=0.0,
            mip_feasibility_tolerance=1e-9,
            primal_feasibility_tolerance=1e-9,
            dual_feasibility_tolerance=1e-9,
            mip_heuristic_run_feasibility_jump=False,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearOracle, (self.region,)

    def solve(self, cost: Array) -> Array | str:
        """Return a minimiser, or else HiGHS's word for why there is none."""
        # HiGHS's tolerances are absolute, so the size of the cost must not depend on units.
        cost = cost * (1e3 / (np.abs(cost).max() or 1.0))
        with self._lock:
            self._highs.clearSolver()  # A kept basis would make ties depend on earlier calls.
            self._highs.changeColsCost(cost.size, np.arange(cost.size), cost)
            self._highs.run()
            status = self._highs.getModelStatus()
            if status != highspy.HighsModelStatus.kOptimal:
                return str(self._highs.modelStatusToString(status))
            point = np.array(self._highs.getSolution().col_value)
        if self.region.whole is not None:
            point = np.where(self.region.whole, point.round(), point)
        return np.clip(point, self.region.lower, self.region.upper) + 0.0
