"""A linear or mixed-integer model in HiGHS that is built once and solved for many costs."""

import operator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxtao.base import forking
from cvxtao.base.arrays import Array, Mask, Sparse
from cvxtao.oracles.wide import defeats_tolerances, exact_totals, top_tier

#: By default HiGHS stops 0.01% short of the optimum, which would make every dual bound false.
EXACT = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "mip_heuristic_run_feasibility_jump": False,
}


#: Why there is no minimiser, beside HiGHS's own words.
NOT_WHOLE = "its answer is whole only within a tolerance; use a smaller big-M constant"

# The levels of branching beyond HiGHS's own.
_DEPTH = 6


@dataclass(frozen=True)
class Polyhedron:
    """``row_lower <= matrix @ x <= row_upper`` and ``lower <= x <= upper``, some x whole."""

    matrix: Sparse
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    is_integer: Mask | None = None

    def rules(self, total: cp.Expression, count: Any) -> list[cp.Constraint]:
        """Return constraints that put ``total`` in ``count`` times the relaxed polyhedron."""
        rules = []
        sides = (self.matrix, self.row_lower, self.row_upper), (None, self.lower, self.upper)
        for matrix, lower, upper in sides:
            fixed = lower == upper
            for chosen, end, relation in (
                (fixed, lower, operator.eq),
                (~fixed & np.isfinite(lower), lower, operator.ge),
                (~fixed & np.isfinite(upper), upper, operator.le),
            ):
                if chosen.any():
                    rows = total[chosen] if matrix is None else sp.csr_array(matrix)[chosen] @ total
                    rules.append(relation(rows, count * end[chosen]))
        return rules

    def inequalities(self) -> tuple[Sparse, Array]:
        """Return the relaxed polyhedron as ``normals @ x <= limits``."""
        rows = sp.vstack([self.matrix, sp.eye_array(self.lower.size)])
        limits = np.r_[self.row_upper, self.upper, -self.row_lower, -self.lower]
        finite = np.isfinite(limits)
        return sp.vstack([rows, -rows], format="csr")[finite], limits[finite]

    def rounded(self, point: Array, reach: float) -> Array | None:
        """Round a point that is this near to whole, if it still meets every row then."""
        if self.is_integer is None:
            return point
        rounded = np.where(self.is_integer, point.round(), point) + 0.0
        rows, room = self.matrix @ rounded, 1e-8 * (1 + abs(self.matrix) @ np.abs(rounded))
        is_met = (rows >= self.row_lower - room).all() and (rows <= self.row_upper + room).all()
        return rounded if is_met and np.abs(rounded - point).max() <= reach else None

    def load(self, **options: Any) -> Any:
        """Return a silent HiGHS instance that holds this model with zero costs."""
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        # By default one entry of 1e15 makes HiGHS leave out all the rows.
        for name, value in {"output_flag": False, "large_matrix_value": np.inf, **options}.items():
            highs.setOptionValue(name, value)
        rows, size = sp.csr_array(self.matrix), self.lower.size
        highs.addVars(size, self.lower, self.upper)
        highs.addRows(
            rows.shape[0], self.row_lower, self.row_upper,
            rows.nnz, rows.indptr[:-1], rows.indices, rows.data,
        )  # fmt: skip
        if self.is_integer is not None:
            highs.changeColsIntegrality(size, np.arange(size), self.is_integer.astype(np.uint8))
        return highs


class LinearOracle:
    """Minimises linear costs over a `Polyhedron`, to proven optimality."""

    def __init__(self, region: Polyhedron) -> None:
        self.region = region
        self._lock = forking.Lock()
        self._abandoned: list[Any] = []
        self._load()

    def _load(self) -> None:
        region = self.region
        self._relaxed = replace(region, is_integer=None).load(**EXACT, presolve="off")
        self._exact = None if region.is_integer is None else region.load(**EXACT)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearOracle, (self.region,)

    def solve(self, cost: Array, box: Array | None = None) -> Array | str:
        """Return a minimiser, or else HiGHS's word for why there is none.

        ``box`` holds lower and upper bounds on all points, where the region's own are looser.
        """
        point = self._uncovered(cost, box)
        if isinstance(point, str) or not defeats_tolerances(cost):
            return point
        other = self._by_tiers(cost)
        if isinstance(other, str):
            return point
        # Lower tiers may outweigh a higher one. Noise times a huge cost must not decide that.
        change = np.where(np.abs(other - point) > 1e-9, other - point, 0.0)
        return other if exact_totals(change[None], cost)[0] < 0 else point

    def _by_tiers(self, cost: Array) -> Array | str:
        """Minimise the largest costs, hold their total there, and go on to the next largest."""
        tier, rest = top_tier(cost)
        point, region = self._minimizer(tier), self.region
        if isinstance(point, str) or not rest.any():
            return point
        face = replace(
            region,
            matrix=sp.vstack([region.matrix, sp.csr_array(tier[None])], format="csr"),
            row_lower=np.append(region.row_lower, -np.inf),
            row_upper=np.append(region.row_upper, tier @ point),
        )
        return LinearOracle._by_tiers(LinearOracle(face), rest)

    def _uncovered(self, cost: Array, box: Array | None) -> Array | str:
        point = self._minimizer(cost)
        if isinstance(point, str):
            return point
        # A huge cost on an entry that is at its best bound hides the others below the tolerance.
        # If that entry stays there under a milder cost, the new point is the true minimiser.
        lower, upper = (self.region.lower, self.region.upper) if box is None else box
        best = np.where(cost > 0, lower, upper)
        while (level := np.abs(cost[np.abs(point - best) > 1e-9]).max(initial=0.0)) > 0:
            is_huge = np.abs(cost) / 1e6 > level
            if not is_huge.any():
                break
            milder = np.where(is_huge, 1e5 * level * np.sign(cost), cost)
            other = self._minimizer(milder)
            if isinstance(other, str) or (np.abs(other - best)[is_huge] > 1e-9).any():
                break
            point, cost = other, milder
        return point

    def _minimizer(self, cost: Array) -> Array | str:
        # HiGHS's tolerances are absolute, so the size of the cost must not depend on units.
        cost = cost * (1e3 / (np.abs(cost).max() or 1.0))
        with self._lock:
            if self._lock.was_abandoned:
                # A model that a fork caught in mid-solve is safe neither to use nor to free.
                self._abandoned += [self._relaxed, self._exact]
                self._load()
                self._lock.was_abandoned = False
            # Branching has a large fixed cost, and often the relaxation is whole already.
            point = self._rounded(_solved(self._relaxed, cost), 1e-13)
            if self._exact is not None and isinstance(point, str):
                point = self._branched(cost, self.region.lower, self.region.upper, _DEPTH)
        if isinstance(point, str):
            return point
        return np.asarray(np.clip(point, self.region.lower, self.region.upper) + 0.0)

    def _branched(self, cost: Array, lower: Array, upper: Array, depth: int) -> Array | str:
        """Ask HiGHS, and branch further where its tolerance lets a big-M leak."""
        region, columns = self.region, np.arange(cost.size)
        assert self._exact is not None
        assert region.is_integer is not None
        self._exact.changeColsBounds(cost.size, columns, lower, upper)
        raw = _solved(self._exact, cost)
        point = self._rounded(raw, 1e-8)
        if isinstance(raw, str) or not isinstance(point, str) or not depth:
            return point
        leaks = np.abs(raw - raw.round()) * region.is_integer * abs(region.matrix).sum(axis=0)
        is_split = columns == leaks.argmax()
        below, above = (
            np.where(is_split, f(raw), e) for f, e in ((np.floor, upper), (np.ceil, lower))
        )
        if not leaks.any() or (below < lower).any() or (above > upper).any():
            return point
        found = [self._branched(cost, a, b, depth - 1) for a, b in ((lower, below), (above, upper))]
        points = [each for each in found if not isinstance(each, str)]
        if not points or any(isinstance(each, str) and each != "Infeasible" for each in found):
            return point
        return min(points, key=lambda each: float(cost @ each))

    def _rounded(self, point: Array | str, reach: float) -> Array | str:
        rounded = point if isinstance(point, str) else self.region.rounded(point, reach)
        return NOT_WHOLE if rounded is None else rounded


def _solved(highs: Any, cost: Array) -> Array | str:
    highs.clearSolver()  # A kept basis would make ties depend on earlier calls.
    highs.changeColsCost(cost.size, np.arange(cost.size), cost)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return str(highs.modelStatusToString(highs.getModelStatus()))
    return np.array(highs.getSolution().col_value)
