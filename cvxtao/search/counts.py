"""Searches how often each action is taken, where the order of the slots does not matter."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.algorithm.tracking import rounded
from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.search.program import Encoding, solve
from cvxtao.search.search import Search
from cvxtao.sets.base import DecisionSet, flat_bounds, formulate
from cvxtao.sets.formulation import Formulation, Request, Use, listed

# Writing out every slot is exact for any set with constraints, but only so many entries are viable.
_MOST_WRITTEN_OUT = 600


@dataclass(frozen=True)
class SlotCounts:
    """Constraints that make one decision's total over the horizon a sum of members.

    ``is_complete`` says whether every such sum is allowed, or only those of a pool of members.
    """

    formulation: Formulation
    is_complete: bool
    is_written_out: bool = False


def slot_counts_of(
    members: DecisionSet, total: cp.Expression, horizon: int, pool: Array, *, write_out: bool
) -> SlotCounts:
    """Count by the set's own structure if it has one, else slot by slot, else over the pool."""
    request = Request(Use.SLOTS, horizon, horizon)
    own = formulate(members, total, request)
    is_viable = horizon == 1 or horizon * total.size <= _MOST_WRITTEN_OUT
    may_write_out = own is None and write_out and is_viable
    if may_write_out and (own := _slot_by_slot(members, total, horizon)) is not None:
        return SlotCounts(own, is_complete=True, is_written_out=True)
    return SlotCounts(own or listed(np.unique(pool, axis=0), total, request), own is not None)


def _slot_by_slot(members: DecisionSet, total: cp.Expression, horizon: int) -> Formulation | None:
    request, rules = Request(Use.MEMBER), []
    lower, upper = flat_bounds(members)
    slots = [request.total_within(lower, upper) for _ in range(horizon)]
    close = 1e-8 * np.minimum(upper - lower, 1.0)
    for slot in slots:
        if (own := formulate(members, slot, request)) is None:
            return None
        rules += own.rules

    def split(count: int) -> Array:
        values = np.array([slot.value for slot in slots])
        return np.where(np.abs(values - values.round()) < close, values.round() + 0.0, values)

    return Formulation([*rules, total == cp.sum(cp.vstack(slots), axis=0)], split)


class Counting:
    """Starts from slots that track the optimum, and improves their counts with HiGHS."""

    def __init__(self, search: Search) -> None:
        assert search.optimum is not None
        self._search, self._optimum = search, search.optimum
        self._mixtures = {index: each.mixture() for index, each in search.optimum.columns.items()}
        self._members = self._tracking(search.optimum)
        search.offer(np.resize(self._members, (search.horizon, search.form.model.size)))

    def _tracking(self, optimum: CertifiedOptimum) -> Array:
        """Return Algorithm 1's actions at the optimal multipliers, with y held at its optimum."""
        form, horizon = optimum.form, self._search.horizon
        target = optimum.at.inputs[: form.model.size]
        if self._mixtures and horizon > 1:  # Their members need no oracle, and so no limit.
            return rounded(form.model.actions, target, self._mixtures, horizon)
        gain = 1e-3 * form.ranges.objective / form.ranges.rows**2
        multipliers, members, pause = optimum.multipliers, list[Array](), self._search.after(1 / 4)
        while len(members) < horizon and (not members or clock.now() < pause):
            members.append(form.model.actions.argmin(form.prices(multipliers)))
            multipliers = multipliers + gain * (form.coupling @ (members[-1] - target))
        return np.array(members)

    def improve(self) -> None:
        """Search until the deadline, or until nothing better can exist."""
        if (search := self._search).is_done:
            return
        pools = self._pools()
        is_complete = self._count(pools, write_out=False, softly=False)
        if not is_complete:
            self._count(pools, write_out=True, softly=False)
        if search.value == np.inf:
            self._count(pools, write_out=not is_complete, softly=True)

    def _pools(self) -> list[Array]:
        """Return members for the sets that cannot be counted by their structure."""
        actions, members = self._search.form.model.actions, self._members
        if self._optimum.columns:
            # Members far from the optimum are what keeps a constraint in a very short schedule.
            members = np.vstack([members, actions.sample(64, until=self._search.after(1 / 8))])
        pools = [members[:, span] for span in actions.spans]
        for index, columns in self._optimum.columns.items():
            pools[index] = np.vstack([pools[index], columns.members, self._mixtures[index][0]])
        return pools

    def _count(self, pools: list[Array], *, write_out: bool, softly: bool) -> bool:
        """Solve one problem of slot counts. Say whether it held every schedule."""
        search, horizon, actions = (
            self._search,
            self._search.horizon,
            self._search.form.model.actions,
        )
        if search.seconds_left <= 0:
            search.is_late = True
            return True
        # Leave time to split the counts into slots, and for a softer try if one may be needed.
        deadline = search.after(0.9 if softly or search.value < np.inf else 0.7)
        totals = [cp.Variable(span.stop - span.start) for span in actions.spans]
        counts = [
            slot_counts_of(members, total, horizon, pool, write_out=write_out)
            for members, total, pool in zip(actions.sets, totals, pools, strict=True)
        ]
        if write_out and not softly and not any(part.is_written_out for part in counts):
            return False
        lower, upper = actions.bounds()
        encoding = Encoding(
            totals,
            (horizon * lower, horizon * upper),
            Affine.of(sp.eye_array(actions.size) / horizon),
            [rule for part in counts for rule in part.formulation.rules],
            lambda: np.hstack([part.formulation.split(horizon) for part in counts]),
            all(part.is_complete for part in counts),
        )
        search.prove(solve(search, encoding, deadline, softly=softly))
        return encoding.is_complete
