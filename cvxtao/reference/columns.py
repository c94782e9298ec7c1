"""Reaches the true hull of each set: by its exact constraints, or by column generation."""

from dataclasses import replace
from functools import cached_property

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
from cvxtao.sets.base import has_own_hull
from cvxtao.sets.joint import Joint

#: Master problems that one reference may solve.
MAX_ROUNDS = 2000

# The share of the best multipliers so far in those that the oracle is asked about (Wentges, 1997).
_SMOOTHING = (0.7, 0.0)


class Hulls:
    """The hulls of a model's sets. It keeps the columns that it finds, for later attempts."""

    def __init__(
        self, actions: Joint, limits: Limits | None = None, *, trust_users: bool = True
    ) -> None:
        self._actions, self.limits, self._trusts_users = actions, limits or Limits(), trust_users
        self.rounds = 0

    @cached_property
    def _exact(self) -> list[Block | None]:
        sets = self._actions.sets
        return [hull_block(s) if self._trusts_users or has_own_hull(s) else None for s in sets]

    @cached_property
    def _pools(self) -> dict[int, Array]:
        pairs = enumerate(zip(self._actions.spans, self._exact, strict=True))
        return {i: np.zeros((0, span.stop - span.start)) for i, (span, own) in pairs if own is None}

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
        return self.rounds >= MAX_ROUNDS or (self.limits.is_late and bool(self.rounds))

    def solve(
        self, form: Form, rescaling: Rescaling, solver: str | None, rtol: float
    ) -> Candidate | None:
        """Solve a form over the hulls, as accurately as the budget allows."""
        if not self._pools:
            return solve_master(form, self._blocks(), rescaling, solver)
        if not self.rounds:
            self._add(self._actions.argmin(form.cost))
        # An interior-point method gives central multipliers, which find better columns.
        rescaling = replace(rescaling, order=rescaling.order or [cp.CLARABEL, cp.SCS])
        found = None
        for weight in (1e1, 1e3, 1e5, 1e7):
            penalty = weight * form.ranges.objective / form.ranges.rows
            found = self._generate(form, rescaling, solver, rtol, penalty)
            if found is None or found.slack <= 1e-8 or self.is_spent:
                break
        return found

    def _generate(
        self, form: Form, rescaling: Rescaling, solver: str | None, rtol: float, penalty: Array
    ) -> Candidate | None:
        """Add columns until the master's value meets the best dual bound."""
        limits = np.maximum(-penalty, form.floor), penalty
        best, centre, centre_convex, found = -np.inf, np.zeros(form.count), 0.0, None
        while True:
            latest = solve_master(form, self._blocks(), rescaling, solver, limits)
            self.rounds += 1
            self.limits.count_round()
            if latest is None:
                return found
            found, value = replace(latest, columns=dict(self._pools)), latest.solution.value
            x, prices = found.inputs[: form.model.size], form.prices(found.multipliers)
            # By the master's own duality this is the convex side's share of the dual function.
            convex = value - float(prices @ x)
            enough = max(
                0.1 * rtol * abs(value), 1e-10 * (rescaling.objective_size or form.ranges.objective)
            )
            self._prune(found, form.count)
            improves = False
            for share in _SMOOTHING if np.isfinite(best) else (0.0,):
                asked = share * centre + (1 - share) * found.multipliers
                member = self._actions.argmin(form.prices(asked))
                at_least = share * centre_convex + (1 - share) * convex  # It is concave.
                if (bound := at_least + float(form.prices(asked) @ member)) > best:
                    best, centre, centre_convex = bound, asked, at_least
                improves = self._add(member) and float(prices @ (x - member)) > enough
                if improves:
                    break
            found = replace(found, multipliers=centre)
            if not improves or value - best <= enough or self.is_spent:
                return found

    def _blocks(self) -> list[Block]:
        return [block or column_block(self._pools[i]) for i, block in enumerate(self._exact)]

    def _add(self, member: Array) -> bool:
        """Add a member's parts to their pools, and say whether any was new."""
        added = False
        for index, pool in self._pools.items():
            part = member[self._actions.spans[index]]
            if not (pool == part).all(axis=1).any():
                self._pools[index], added = np.vstack([pool, part]), True
        return added

    def _prune(self, found: Candidate, rows: int) -> None:
        """Drop the least used columns from a pool that has grown far past what a basis needs."""
        room = 2 * rows + 50
        for index, pool in self._pools.items():
            weights = found.blocks[index]
            if len(pool) > 2 * room:
                keep = (weights > 1e-7) | (weights >= np.sort(weights)[-room])
                self._pools[index] = pool[keep]
