"""Reaches the true hull of each set: by its exact constraints, or by column generation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.reference.limits import Limits
from cvxtao.reference.master import (
    Block,
    Candidate,
    Rescaling,
    column_block,
    hull_block,
    solve_master,
)
from cvxtao.reference.pool import Pool
from cvxtao.reference.relaxed import mixtures_near, realised, relaxation_of
from cvxtao.sets.base import FlatOracle, answers_of, has_own_hull, program_of
from cvxtao.sets.joint import Joint

#: Master problems that one reference may solve.
MAX_ROUNDS = 2000

# The share of the best multipliers so far in those that the oracle is asked about (Wentges, 1997).
_SMOOTHING = (0.7, 0.0)

# A round brings one more column for every so many multipliers, up to a limit.
_ROWS_A_COLUMN, _MOST_COLUMNS = 10, 40

# The step between those columns, over the length of the multipliers.
_STEP = 0.2

# An inexact oracle gets so many more tries before the search ends.
_NEARBY = 3


class Hulls:
    """The hulls of a model's sets. It keeps the columns that it finds, for later attempts."""

    def __init__(
        self, actions: Joint, limits: Limits | None = None, *, trust_users: bool = True
    ) -> None:
        self._actions, self.limits, self._trusts_users = actions, limits or Limits(), trust_users
        self.rounds, self._work = 0, 0
        # Whether to try the optimum of the relaxations first. One miss ends that.
        self._may_aim = True
        self._aimed_for: Form | None = None

    @cached_property
    def _exact(self) -> list[Block | None]:
        sets = self._actions.sets
        return [hull_block(s) if self._trusts_users or has_own_hull(s) else None for s in sets]

    @cached_property
    def _pools(self) -> dict[int, Pool]:
        pools, actions = {}, self._actions
        for index, (part, span) in enumerate(zip(actions.sets, actions.spans, strict=True)):
            if self._exact[index] is None:
                pools[index] = Pool(span.stop - span.start, program_of(part))
                pools[index].extend(answers_of(part))
        return pools

    @cached_property
    def _quick(self) -> list[FlatOracle]:
        """Oracles that may be inexact, where that saves branch and bound."""
        pairs = zip(map(program_of, self._actions.sets), self._actions.oracles, strict=True)
        return [partial(_or_else, own.heuristic(), exact) if own else exact for own, exact in pairs]

    @property
    def method(self) -> str:
        """How the hulls are reached."""
        return "column generation" if self._pools else "exact hull"

    @property
    def users_hulls(self) -> list[int]:
        """The sets whose hull constraints were written by the user."""
        sets = enumerate(self._actions.sets)
        return [index for index, part in sets if not has_own_hull(part) and self._exact[index]]

    @property
    def is_spent(self) -> bool:
        """Whether column generation has used up its rounds or its time."""
        is_late = self.limits.are_columns_late and bool(self.rounds)
        return is_late or self.rounds >= MAX_ROUNDS or self._work > self.limits.most_work

    def solve(
        self, form: Form, rescaling: Rescaling, solver: str | None, rtol: float
    ) -> Candidate | None:
        """Solve a form over the hulls, as accurately as the budget allows."""
        if not self._pools:
            return solve_master(form, self._blocks(), rescaling, solver)
        # An interior-point method gives central multipliers, which find better columns, and a
        # central point, which is the likeliest to be in the hull.
        rescaling = replace(rescaling, order=rescaling.order or [cp.CLARABEL, cp.SCS])
        if self._may_aim and form is not self._aimed_for and (blocks := self._relaxed_blocks):
            self._aimed_for, relaxed = form, solve_master(form, blocks, rescaling, solver)
            if relaxed is None:
                return None
            if (reached := self._realised(relaxed)) is not None:
                return reached
        if not all(len(pool.points) for pool in self._pools.values()):
            self._ask(form.cost, self._quick)
        found = None
        for weight in (1e1, 1e3, 1e5, 1e7):
            penalty = weight * form.ranges.objective / form.ranges.rows
            found = self._generate(form, rescaling, solver, rtol, penalty)
            if found is None or found.slack <= 1e-8 or self.is_spent:
                break
        return found

    @cached_property
    def _relaxed_blocks(self) -> list[Block]:
        """The blocks with a relaxation for each pool, or none if some pool's set has none."""
        relaxed = {index: relaxation_of(self._actions.sets[index]) for index in self._pools}
        blocks = {index: hull_block(part) for index, part in relaxed.items() if part is not None}
        found = list(filter(None, (own or blocks.get(i) for i, own in enumerate(self._exact))))
        return found if len(found) == len(self._exact) else []

    def _realised(self, relaxed: Candidate) -> Candidate | None:
        """Return a point of the relaxations as a mixture of members, if they can be found."""
        mixtures = mixtures_near(self._actions, relaxed.inputs, self.limits.columns_deadline)
        for index, mixture in mixtures.items():
            if mixture is not None:
                self._pools[index].extend(mixture[0])
        found = realised(self._actions, relaxed, mixtures)
        self._may_aim &= found is not None
        return found

    def _generate(
        self, form: Form, rescaling: Rescaling, solver: str | None, rtol: float, penalty: Array
    ) -> Candidate | None:
        """Add columns until the master's value meets the best dual bound."""
        limits = np.maximum(-penalty, form.floor), penalty
        best, centre, centre_convex, found = -np.inf, np.zeros(form.count), 0.0, None
        # A dive's answer proves no bound, so the exact oracle has the last word.
        passes = [self._quick] * any(map(program_of, self._actions.sets)) + [self._actions.oracles]
        while True:
            latest = solve_master(form, self._blocks(), rescaling, solver, limits)
            self.rounds += 1
            self._work += form.count * sum(len(p.points) for p in self._pools.values()) ** 2
            self.limits.count_round()
            if latest is None:
                return found
            columns = {i: pool.weighted(latest.blocks[i]) for i, pool in self._pools.items()}
            found, value = replace(latest, columns=columns), latest.solution.value
            x, prices = found.inputs[: form.model.size], form.prices(found.multipliers)
            # By the master's own duality this is the convex side's share of the dual function.
            convex = value - float(prices @ x)
            enough = max(
                0.1 * rtol * abs(value), 1e-10 * (rescaling.objective_size or form.ranges.objective)
            )
            for index, pool in self._pools.items():
                pool.prune(found.blocks[index], 2 * form.count + 50)
            for oracles in passes:
                best, improves = best if oracles is passes[0] else -np.inf, False
                for share in _SMOOTHING if np.isfinite(best) else (0.0,):
                    asked = share * centre + (1 - share) * found.multipliers
                    column, is_new = self._ask(cost := form.prices(asked), oracles)
                    at_least = share * centre_convex + (1 - share) * convex  # It is concave.
                    if (bound := at_least + float(cost @ column)) > best:
                        best, centre, centre_convex = bound, asked, at_least
                    improves = is_new and float(prices @ (x - column)) > enough
                    if improves:
                        break
                if not (improves or self._actions.is_exact):
                    improves = self._tries_nearby(form, found, enough)
                is_done = not improves or (value - best <= enough and self._actions.is_exact)
                if not is_done or self.is_spent:
                    break
            found = replace(found, multipliers=centre)
            if is_done or self.is_spent:
                return found
            if self._actions.is_exact:
                self._add_more(form, asked, column, x)

    def _tries_nearby(self, form: Form, found: Candidate, enough: float) -> bool:
        """Ask an inexact oracle about other multipliers, and say whether it found better."""
        x, prices = found.inputs[: form.model.size], form.prices(found.multipliers)
        for change in np.random.default_rng(0).uniform(-0.2, 0.2, (_NEARBY, form.count)):
            if self.is_spent:
                break
            column, is_new = self._ask(form.prices(found.multipliers * (1 + change)), self._quick)
            if is_new and float(prices @ (x - column)) > enough:
                return True
        return False

    def _add_more(self, form: Form, multipliers: Array, column: Array, x: Array) -> None:
        """Take steps of Algorithm 1 with y held, whose actions make up for each other."""
        units = form.ranges.rows
        length = _STEP * float(np.linalg.norm(multipliers * units))
        for _ in range(min(form.count // _ROWS_A_COLUMN, _MOST_COLUMNS)):
            residual = form.coupling @ (column - x) / units
            if self.limits.are_columns_late or np.abs(residual).max() < 1e-6:
                return
            step = length / np.linalg.norm(residual) * residual / units
            multipliers = np.maximum(multipliers + step, form.floor)
            column = self._ask(form.prices(multipliers), self._quick)[0]

    def _blocks(self) -> list[Block]:
        return [own or column_block(self._pools[i].points) for i, own in enumerate(self._exact)]

    def _ask(self, cost: Array, oracles: list[FlatOracle]) -> tuple[Array, bool]:
        """Add the oracles' answer to the pools. Return its column, and whether any part is new."""
        member = self._actions.argmin(cost, oracles)
        column, is_new = member.copy(), False
        for index, pool in self._pools.items():
            span = self._actions.spans[index]
            column[span] = pool.column_of(member[span], cost[span])
            is_new |= pool.add(column[span], member[span])
        return column, is_new


def _or_else(quick: Callable[[Array], Array | None], exact: FlatOracle, cost: Array) -> Array:
    member = quick(cost)
    return exact(cost) if member is None else member
