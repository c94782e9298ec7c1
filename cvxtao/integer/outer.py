"""Solves a conic problem with whole columns: by HiGHS, with its cones replaced by cuts.

Each cut comes from the multipliers of a continuous problem, and so works for any cone. This is
the outer approximation of Coey, Lubin and Vielma (2020).
"""

from dataclasses import replace
from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Sparse, spans
from cvxtao.base.internals import ConicData
from cvxtao.convex.affine import placed
from cvxtao.convex.cone_program import clarabel_settings
from cvxtao.convex.magnitudes import Box
from cvxtao.integer.incumbents import GAP, Incumbents
from cvxtao.oracles.linear import EXACT, Polyhedron

# With more integer columns than these, a first solution is hard to find.
_MANY_WHOLE = 200
# A proof is repeated only for a program of at most so many columns, which costs little.
_MOST_CONFIRMED = 1000
# Fix and search keeps only the cuts of so many of its latest solutions.
_MOST_CUTS = 12
# A solution is far from a bound at this share of its value.
_FAR = 0.1
_PROVED = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
_UNBOUNDED = highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible
_AT_TARGET = highspy.HighsModelStatus.kObjectiveTarget
_AT_THE_CENTRE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kUnknown
_INTERIOR = {
    "solver": "ipm",
    "run_crossover": "off",
    "primal_feasibility_tolerance": 1e-7,
    "dual_feasibility_tolerance": 1e-7,
}
_STOPPED = _AT_TARGET, highspy.HighsModelStatus.kTimeLimit


def _has_point(highs: Any) -> bool:
    return bool(highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible)


class OuterApproximation:
    """What one thread searches with. The solutions and the bound go to ``found``.

    The problem is a polyhedron and a cost, and then any further cones of ``data``.

    Attributes
    ----------
    nodes : int or None
        If it is set, a search ends after so many nodes, or near the optimum, and proves nothing.
    """

    nodes: int | None = None

    def __init__(
        self, region: Polyhedron, cost: Array, found: Incumbents, data: ConicData | None = None
    ) -> None:
        assert region.is_integer is not None
        self._cost, self._found, self._is_integer, self._data = cost, found, region.is_integer, data
        #: The cost of each column, unless there are cones.
        self.linear_cost = cost if data is None or not data.cone_sizes() else None
        self.integers, self._confirms = int(self._is_integer.sum()), False
        sizes, second_order = ([], []) if data is None else (data.cone_sizes(), data.second_order)
        self._cones = spans([region.row_upper.size, *sizes])[1:]
        # One more column for each entry of a second-order cone lets a cut be exact in every entry.
        self._shares = spans([cost.size, *(size - 1 for size in second_order)])[1:]
        more = sum(size - 1 for size in second_order)
        self._width = cost.size + more
        self._region = replace(
            region,
            matrix=placed(region.matrix, 0, self._width).matrix,
            lower=np.pad(region.lower, (0, more)),
            upper=np.pad(region.upper, (0, more), constant_values=np.inf),
            is_integer=np.pad(self._is_integer, (0, more)),
        )
        self._cuts: list[tuple[Sparse, Array]] = []
        if data is not None and self._cones:
            self._rows = placed(data.matrix, 0, self._width).matrix
            for cone, shares in zip(self._cones, self._shares, strict=False):
                total = np.zeros((1, self._width))
                total[0, shares] = 1.0
                rows = self._rows[[cone.start]] + sp.csr_array(total)
                self._cuts.append((rows, data.limits[[cone.start]]))

    def search(self, deadline: float, *, near_first: bool) -> None:
        """Search the whole problem, until the time is up or the best solution is proved."""
        self._confirms = not near_first and self.integers > 0 and self._width <= _MOST_CONFIRMED
        self._confirms &= self.nodes is None
        relaxed = self._continuous(None) if near_first or self._cones else None
        if relaxed is not None and near_first:
            # First look close to the continuous optimum, where good counts are and cuts are true.
            (lower, upper), own = self.box(), np.flatnonzero(self._is_integer)
            lower[own], upper[own] = (
                np.floor(relaxed[own] + 1e-6) - 1,
                np.ceil(relaxed[own] - 1e-6) + 1,
            )
            self._within(lower, upper, (clock.now() + deadline) / 2)
        self._within(*self.box(), deadline, is_whole=True)

    def box(self) -> Box:
        """Return the columns' bounds."""
        return self._region.lower.copy(), self._region.upper.copy()

    def holding(self, columns: Indices, values: Array, deadline: float) -> bool:
        """Search with some columns held at these values. Say whether that search ended."""
        lower, upper = self.box()
        lower[columns] = upper[columns] = values.clip(lower[columns], upper[columns])
        if self._cones and len(self._cuts) <= len(self._shares):
            self._continuous(self._found.best)
        del self._cuts[len(self._shares) + 1 : -_MOST_CUTS]
        return self._within(lower, upper, deadline)

    def find_any(
        self, columns: Indices, near: Array | None, deadline: float, box: Box | None = None
    ) -> None:
        """Look for a solution whatever it costs, or for one that is ``near`` in some columns.

        With a ``box``, it must be within that, and an earlier solution does not end the search.
        """
        (lower, upper), cost = box or self.box(), np.zeros(self._cost.size)
        if near is not None:
            sides = np.sign(lower[columns] + upper[columns] - 2 * near)
            cost[columns] = np.nan_to_num(sides / (upper - lower)[columns], posinf=0.0, neginf=0.0)
        highs = self._loaded(lower, upper, deadline - clock.now(), cost)
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", near is None)
        patience = clock.now() + (near is not None) * (deadline - clock.now()) / 5

        def is_enough(event: Any) -> None:
            has_one = box is None and self._found.best is not None
            has_one = has_one or event.data_out.mip_primal_bound < np.inf
            event.interrupt(self._found.is_over or (has_one and clock.now() > patience))

        highs.cbMipInterrupt.subscribe(is_enough)
        highs.run()
        if _has_point(highs):
            whole = np.flatnonzero(self._is_integer)
            point = np.array(highs.getSolution().col_value)[whole].round()
            self.holding(whole, point, max(deadline, clock.now() + 0.1 + 0.4 * bool(box)))

    def centre(self, deadline: float) -> Array | None:
        """Return a point amid all the linear optima, in which only what must be 0 is 0."""
        highs = self._loaded(*self.box(), deadline - clock.now(), is_linear=True)
        for name, value in _INTERIOR.items():
            highs.setOptionValue(name, value)
        highs.cbIpmInterrupt.subscribe(lambda event: event.interrupt(self._found.is_over))
        highs.run()
        is_found = highs.getModelStatus() in _AT_THE_CENTRE and highs.getSolution().value_valid
        return np.array(highs.getSolution().col_value) if is_found else None

    def dive(self, deadline: float, latest: float) -> None:
        """Hold the columns that are whole at the linear optimum, or else just the nonzero ones.

        It may go on until the ``latest`` if the best solution is far from that optimum.
        """
        if self._cones:
            return
        highs = self._loaded(*self.box(), (latest - clock.now()) * 0.7, is_linear=True)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return
        point, before = np.array(highs.getSolution().col_value), self._found.value
        self._found.prove(highs.getInfo().objective_function_value)
        deadline = latest if self._is_far else deadline
        is_whole = self._is_integer & (np.abs(point - point.round()) < 1e-6)
        for held in map(np.flatnonzero, (is_whole, is_whole & (point.round() != 0))):
            if self._found.value == before or self._is_far:
                self.holding(held, point[held].round(), deadline)

    @property
    def _is_far(self) -> bool:
        return not self._found.value - self._found.bound < _FAR * abs(self._found.value)

    def _within(
        self, lower: Array, upper: Array, deadline: float, *, is_whole: bool = False
    ) -> bool:
        found, seen = self._found, set()
        while (left := deadline - clock.now()) > 0 and not found.is_over:
            seconds = left / 4 if self._cones and left > 0.2 else left
            point, bound = self._milp(lower, upper, seconds, is_whole)
            if point is None and bound < np.inf and seconds < left and found.best is None:
                # Time is saved for more cuts, but without a point there are none.
                point, bound = self._milp(lower, upper, deadline - clock.now(), is_whole)
            is_new = point is not None and point[self._is_integer].tobytes() not in seen
            if point is not None and is_new:
                seen.add(point[self._is_integer].tobytes())
                if (exact := self._continuous(point) if self._cones else point) is not None:
                    found.post(exact, float(self._cost @ exact))
            if is_whole:
                found.prove(bound)
            if bound >= found.value - GAP or not (is_new and self._cones):
                return bound >= found.value - GAP
        return False

    def _loaded(
        self,
        lower: Array,
        upper: Array,
        seconds: float,
        cost: Array | None = None,
        *,
        is_linear: bool = False,
    ) -> Any:
        """Return HiGHS with the linear rows, the cuts and the cost."""
        region = replace(self._region, lower=lower, upper=upper)
        if self._cuts:
            limits = np.concatenate([cut[1] for cut in self._cuts])
            region = replace(
                region,
                matrix=sp.vstack([region.matrix, *(cut[0] for cut in self._cuts)]),
                row_lower=np.r_[region.row_lower, np.full(limits.size, -np.inf)],
                row_upper=np.r_[region.row_upper, limits],
            )
        options = EXACT | {"time_limit": max(seconds, 0.0), "mip_abs_gap": 1e-8, "threads": 1}
        if self.nodes is not None:
            options |= {"mip_max_nodes": self.nodes, "mip_rel_gap": 1e-4}
        highs = (replace(region, is_integer=None) if is_linear else region).load(**options)
        size = self._cost.size
        highs.changeColsCost(size, np.arange(size), self._cost if cost is None else cost)
        if is_linear or not self.integers:
            highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(self._found.is_over))
        return highs

    def _connect(self, highs: Any, is_whole: bool) -> None:
        """Let a run be stopped, and trade solutions and bounds with the other thread as it goes."""
        found, given = self._found, [self._found.value]

        def look(event: Any) -> None:
            if is_whole and not self._confirms and event.data_out.mip_dual_bound < np.inf:
                found.prove(min(event.data_out.mip_dual_bound, event.data_out.mip_primal_bound))
            event.interrupt(found.is_over)

        def post(event: Any) -> None:
            point = self._rounded(event.data_out.mip_solution)
            if found.post(point, value := float(self._cost @ point)):
                given[0] = value

        def take(event: Any) -> None:
            if found.value < given[0]:
                given[0] = found.value
                event.data_in.setSolution(found.best)

        highs.cbMipInterrupt.subscribe(look)
        if is_whole and not (self._cones or self._confirms):
            highs.cbMipImprovingSolution.subscribe(post)
            highs.cbMipUserSolution.subscribe(take)

    def _rounded(self, values: Any) -> Array:
        point = np.array(values)[: self._cost.size]
        return np.where(self._is_integer, point.round(), point)

    def _milp(
        self, lower: Array, upper: Array, seconds: float, is_whole: bool
    ) -> tuple[Array | None, float]:
        """Return the best point found under the cuts, and a bound on the best that there is."""
        highs, size, best = self._loaded(lower, upper, seconds), self._cost.size, self._found.best
        # Its fixed cost is repaid where a first plan is hard to find.
        is_wanted = best is None and self.integers > _MANY_WHOLE
        highs.setOptionValue("mip_heuristic_run_feasibility_jump", is_wanted)
        if np.isfinite(self._found.enough) and not self._cones:
            highs.setOptionValue("objective_target", self._found.enough)
        if (
            best is not None
            and ((lower[:size] - 1e-9 <= best) & (best <= upper[:size] + 1e-9)).all()
        ):
            own = np.flatnonzero(self._is_integer | (not self._cones))
            highs.setSolution(own.size, own.astype(np.int32), best[own])
        for costly in () if is_whole else ("mip_allow_restart", "mip_detect_symmetry"):
            highs.setOptionValue(costly, False)
        self._connect(highs, is_whole)
        highs.run()
        if highs.getModelStatus() == _AT_TARGET and not _has_point(highs):
            # HiGHS reached the target in a presolved model, and could not carry the point back.
            highs.setOptionValue("objective_target", -np.inf)
            highs.run()
        if has_no_bound := highs.getModelStatus() in _UNBOUNDED:
            # The cuts so far leave the cost free to fall. Any point gives more of them.
            highs.clearCallbacks()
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
        elif status in _STOPPED and self.integers and not has_no_bound:
            bound = info.mip_dual_bound if info.mip_node_count >= 0 else -np.inf
        if not _has_point(highs):
            return None, bound if bound < np.inf else -np.inf
        return self._rounded(highs.getSolution().col_value), bound

    def _confirmed(self, first: Any, lower: Array, upper: Array, seconds: float) -> Any:
        """Return a run without presolve if that refutes the first, as it can with HiGHS 1.16."""
        spent = first.getRunTime()
        second = self._loaded(lower, upper, min(seconds - spent, 2 * spent + 0.1))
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
        assert data is not None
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
        if self._data is None or not self._cones or not np.isfinite(duals).all():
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
