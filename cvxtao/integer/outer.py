"""Solves a conic problem with whole columns: by HiGHS, with its cones replaced by cuts.

Each cut comes from the multipliers of a continuous problem, and so works for any cone. This is
the outer approximation of Coey, Lubin and Vielma (2020).
"""

from collections.abc import Iterator
from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Mask, Sparse, spans
from cvxtao.base.internals import ConicData
from cvxtao.convex.affine import placed
from cvxtao.convex.cone_program import clarabel_settings
from cvxtao.oracles.linear import EXACT, Polyhedron

#: The search is over when its bound is this near its best value.
GAP = 1e-7

# With more integer columns than these, a first solution is hard to find, and then very hard.
_MANY_WHOLE, _TO_DIVE = 200, 1500
# A proof is repeated only for a program of at most so many columns, which costs little.
_MOST_CONFIRMED = 1000
_PROVED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
_UNBOUNDED = highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible
_AT_TARGET = highspy.HighsModelStatus.kObjectiveTarget
_STOPPED = _AT_TARGET, highspy.HighsModelStatus.kTimeLimit


def _has_point(highs: Any) -> bool:
    return bool(highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)


class OuterApproximation:
    """The search, and what it has proved.

    Attributes
    ----------
    is_settled : bool
        Whether the best solution yielded is optimal or, if there was none, that none exists.
    bound : float
        No solution is better.
    is_late : bool
        Whether time ran out.
    enough : float
        The search stops at a solution that is as good as this.
    """

    def __init__(self, data: ConicData, is_integer: Mask, enough: float = -np.inf) -> None:
        self._data, self._is_integer, self.bound, self.enough = data, is_integer, -np.inf, enough
        self._linear = data.row_floor.size
        self._cones = spans([self._linear, *data.cone_sizes()])[1:]
        # One more column for each entry of a second-order cone lets a cut be exact in every entry.
        self._shares = spans([is_integer.size, *(size - 1 for size in data.second_order)])[1:]
        self._width = is_integer.size + sum(size - 1 for size in data.second_order)
        self._rows = placed(data.matrix, 0, self._width).matrix
        self._cuts: list[tuple[Sparse, Array]] = []
        for cone, shares in zip(self._cones, self._shares, strict=False):
            total = np.zeros((1, self._width))
            total[0, shares] = 1.0
            self._cuts.append(
                (self._rows[[cone.start]] + sp.csr_array(total), data.limits[[cone.start]])
            )
        self._best: Array | None = None
        self._value = np.inf
        self.is_settled = self.is_late = self._confirms = False

    def search(
        self, deadline: float, *, near_first: bool = True, dives: bool = False
    ) -> Iterator[Array]:
        """Yield better and better solutions until the time is up or the best is proved.

        If it ``dives``, it first rounds a vertex, which gives a large problem its first solution.
        """
        self._confirms = (
            not near_first and bool(self._is_integer.any()) and self._width <= _MOST_CONFIRMED
        )
        relaxed = self._continuous(None) if near_first or self._cones else None
        free = np.full(self._width, np.inf)
        floor = np.where(np.arange(self._width) < self._is_integer.size, -np.inf, 0.0)
        if relaxed is not None and near_first:
            # First look close to the continuous optimum, where good counts are and cuts are true.
            near = floor.copy(), free.copy()
            own = np.flatnonzero(self._is_integer)
            near[0][own], near[1][own] = (
                np.floor(relaxed[own] + 1e-6) - 1,
                np.ceil(relaxed[own] - 1e-6) + 1,
            )
            yield from self._within(*near, (clock.now() + deadline) / 2)
            self.bound = -np.inf
        if dives and not self._cones and self._is_integer.sum() > _TO_DIVE:
            yield from self._dive(floor, free, deadline)
        self.is_settled = False
        if self._best is None or self._value > self.enough:
            yield from self._within(floor, free, deadline)
        self.is_late = not self.is_settled and clock.now() >= deadline

    def _dive(self, lower: Array, upper: Array, deadline: float) -> Iterator[Array]:
        """Hold the columns that are whole at the linear optimum, or else just the nonzero ones."""
        highs = self._loaded(lower, upper, (deadline - clock.now()) / 2, is_linear=True)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return
        bound, point = (
            highs.getInfo().objective_function_value,
            np.array(highs.getSolution().col_value),
        )
        is_whole = self._is_integer & (np.abs(point - point.round()) < 1e-6)
        for held in (is_whole, is_whole & (point.round() != 0)):
            if self._best is None:
                box = np.where(held, point.round(), lower), np.where(held, point.round(), upper)
                self.bound = -np.inf
                yield from self._within(*box, (clock.now() + deadline) / 2)
        self.bound = bound

    def _within(self, lower: Array, upper: Array, deadline: float) -> Iterator[Array]:
        seen = set()
        while (left := deadline - clock.now()) > 0:
            seconds = left / 4 if self._cones and left > 0.2 else left
            point, bound = self._milp(lower, upper, seconds)
            if point is None and bound < np.inf and seconds < left and self._best is None:
                # Time is saved for more cuts, but without a point there are none.
                point, bound = self._milp(lower, upper, max(deadline - clock.now(), 0.0))
            is_new = point is not None and point[self._is_integer].tobytes() not in seen
            if point is not None and is_new:
                seen.add(point[self._is_integer].tobytes())
                exact = self._continuous(point) if self._cones else point
                if exact is not None and self._data.cost @ exact < self._value - 1e-10:
                    self._best, self._value = exact, float(self._data.cost @ exact)
                    yield exact
            self.bound = max(self.bound, bound)
            self.is_settled = self.bound >= self._value - GAP
            if self.is_settled or not is_new or self._value <= self.enough:
                return

    def _loaded(self, lower: Array, upper: Array, seconds: float, *, is_linear: bool) -> Any:
        """Return HiGHS with the linear rows, the cuts and the cost."""
        data, size = self._data, self._is_integer.size
        limits = np.concatenate([data.limits[: self._linear], *(cut[1] for cut in self._cuts)])
        highs = Polyhedron(
            sp.vstack([self._rows[: self._linear], *(cut[0] for cut in self._cuts)]),
            np.r_[data.row_floor, np.full(limits.size - self._linear, -np.inf)],
            limits,
            lower,
            upper,
            None if is_linear else np.r_[self._is_integer, np.zeros(self._width - size, bool)],
        ).load(**EXACT | {"time_limit": max(seconds, 0.0), "mip_abs_gap": 1e-8})
        highs.changeColsCost(size, np.arange(size), data.cost)
        return highs

    def _milp(self, lower: Array, upper: Array, seconds: float) -> tuple[Array | None, float]:
        """Return the best point found under the cuts, and a bound on the best that there is."""
        highs, size = self._loaded(lower, upper, seconds, is_linear=False), self._is_integer.size
        # Its fixed cost is repaid where a first plan is hard to find.
        is_wanted = self._best is None and self._is_integer.sum() > _MANY_WHOLE
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", bool(is_wanted))
        if np.isfinite(self.enough) and not self._cones:
            highs.setOptionValue("objective_target", self.enough)
        if self._best is not None:
            own = np.flatnonzero(self._is_integer)
            highs.setSolution(own.size, own.astype(np.int32), self._best[own])
        highs.run()
        if highs.getModelStatus() == _AT_TARGET and not _has_point(highs):
            # HiGHS reached the target in a presolved model, and could not carry the point back.
            highs.setOptionValue("objective_target", -np.inf)
            highs.run()
        if has_no_bound := highs.getModelStatus() in _UNBOUNDED:
            # The cuts so far leave the cost free to fall. Any point gives more of them.
            highs.changeColsCost(size, np.arange(size), np.zeros(size))
            highs.run()
        elif self._confirms and highs.getModelStatus() in _PROVED:
            highs = self._confirmed(highs, lower, upper, seconds)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status == highspy.HighsModelStatus.kInfeasible:
            return None, np.inf
        bound = -np.inf
        if status == highspy.HighsModelStatus.kOptimal and not has_no_bound:
            bound = info.objective_function_value
        elif status in _STOPPED and self._is_integer.any() and not has_no_bound:
            bound = info.mip_dual_bound if info.mip_node_count >= 0 else -np.inf
        if not _has_point(highs):
            return None, bound if bound < np.inf else -np.inf
        point = np.array(highs.getSolution().col_value)[:size]
        return np.where(self._is_integer, point.round(), point), bound

    def _confirmed(self, first: Any, lower: Array, upper: Array, seconds: float) -> Any:
        """Return a run without presolve if that refutes the first, as it can with HiGHS 1.16."""
        spent = first.getRunTime()
        second = self._loaded(lower, upper, min(seconds - spent, 2 * spent + 0.1), is_linear=False)
        second.setOptionValue("presolve", "off")
        claimed = np.inf
        if _has_point(first):
            second.setSolution(first.getSolution())
            claimed = first.getInfo().objective_function_value
        second.run()
        is_better = _has_point(second) and second.getInfo().objective_function_value < claimed - GAP
        return second if is_better else first

    def _continuous(self, held: Array | None) -> Array | None:
        """Solve with the whole columns held, or free. Add the cuts that its multipliers give."""
        data = self._data
        fixed = self._is_integer & (held is not None)
        point = np.where(fixed, 0.0 if held is None else held, 0.0)
        size = int((~fixed).sum())
        answer = clarabel.DefaultSolver(
            sp.csc_array((size, size)),
            data.cost[~fixed],
            data.matrix[:, ~fixed],
            data.limits - data.matrix @ point,
            data.clarabel_cones(),
            clarabel_settings(),
        ).solve()
        self._cut(np.array(answer.z))
        if answer.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        point[~fixed] = answer.x
        return point

    def _cut(self, duals: Array) -> None:
        """Any z in a cone's dual gives ``z @ (limits - rows @ x) >= 0``."""
        if not self._cones or not np.isfinite(duals).all():
            return
        entries: list[tuple[Any, Any, Any]] = []
        count, columns = 0, []
        for index, cone in enumerate(self._cones):
            z, own = duals[cone], np.r_[cone]
            if index < len(self._shares) and z[1:].any():
                # With u of length 1: share[i] >= 2 u[i] x[i] - u[i]**2 t.
                u, cuts = -z[1:] / np.linalg.norm(z[1:]), count + np.arange(z.size - 1)
                entries += [(cuts, own[1:], -2 * u), (cuts, np.full(u.size, own[0]), u * u)]
                columns.append(np.r_[self._shares[index]])
            elif z.any():
                entries.append((np.full(z.size, count), own, z / np.abs(z).max()))
                columns.append(np.array([-1]))
            else:
                continue
            count += columns[-1].size
        if count:
            cut, row, weight = (np.concatenate(part) for part in zip(*entries, strict=True))
            weights = sp.csr_array((weight, (cut, row)), (count, duals.size))
            shared = np.concatenate(columns)
            where = np.flatnonzero(shared >= 0)
            shares = sp.csr_array(
                (np.ones(where.size), (where, shared[where])), (count, self._width)
            )
            self._cuts.append((weights @ self._rows - shares, weights @ self._data.limits))
