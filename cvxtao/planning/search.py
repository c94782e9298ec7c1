"""Finds the best slots that it can in the time allowed."""

import time
from dataclasses import dataclass

import numpy as np

from cvxtao.algorithm.tracking import rounded
from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.planning.counts import CountProblem, slot_counts_of
from cvxtao.planning.outer import GAP, OuterApproximation
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Tolerance

# A constraint is kept if it is off by no more than this share of its size.
_KEPT = 1e-7

#: A plan is the best if no other can be better by this share of its value.
PROVED = 1e-6


@dataclass(frozen=True)
class Attempt:
    """Some slots, measured. ``miss`` is 0 if they keep the constraints."""

    slots: Array
    found: Measurement
    miss: float

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Keeping the constraints comes before the objective."""
        return not np.isfinite(self.found.value), round(self.miss, 9), self.found.value


def attempt_of(slots: Array, found: Measurement, tolerance: Tolerance) -> Attempt:
    """Work out by how much measured slots miss the constraints."""
    broken, miss = found.violations > tolerance.rows(found), 0.0
    if broken.any():
        units = np.where(tolerance.spread.rows > 0, tolerance.spread.rows, 1.0)
        miss = max(float((found.violations / units)[broken].sum()), 1e-9)
    return Attempt(slots, found, miss)


def tolerance_of(evaluator: Evaluator, optimum: CertifiedOptimum) -> Tolerance:
    """Return the tolerance within which a plan keeps a constraint."""
    return Tolerance(evaluator, _KEPT + 2 * optimum.loosened, 0.0, optimum)


class Search:
    """Starts from slots that track the optimum, and improves their counts by integer programming.

    Attributes
    ----------
    is_proved : bool
        Whether no schedule of this length is better, or, if the best misses a constraint, whether
        every schedule of this length does.
    """

    def __init__(
        self, optimum: CertifiedOptimum, evaluator: Evaluator, horizon: int, deadline: float
    ) -> None:
        self._optimum, self._evaluator = optimum, evaluator
        self._horizon, self._deadline = horizon, deadline
        self.tolerance = tolerance_of(evaluator, optimum)
        self._mixtures = {index: each.mixture() for index, each in optimum.columns.items()}
        self._members = self._tracking(optimum.form)
        self.best = self._measured(np.resize(self._members, (horizon, optimum.form.model.size)))
        self.is_proved = False

    def _tracking(self, form: Form) -> Array:
        """Return Algorithm 1's actions at the optimal multipliers, with y held at its optimum."""
        target = self._optimum.at.inputs[: form.model.size]
        if self._mixtures and self._horizon > 1:  # Their members need no oracle, and so no limit.
            return rounded(form.model.actions, target, self._mixtures, self._horizon)
        gain = 1e-3 * form.ranges.objective / form.ranges.rows**2
        multipliers, members = self._optimum.multipliers, list[Array]()
        pause = time.monotonic() + (self._deadline - time.monotonic()) / 4
        while len(members) < self._horizon and (not members or time.monotonic() < pause):
            members.append(form.model.actions.argmin(form.prices(multipliers)))
            multipliers = multipliers + gain * (form.coupling @ (members[-1] - target))
        return np.array(members)

    def _measured(self, slots: Array) -> Attempt:
        return attempt_of(slots, self._evaluator.measure(slots.mean(axis=0)), self.tolerance)

    def offer(self, slots: Array) -> Attempt:
        """Measure some slots, and keep them if they are the best so far."""
        attempt = self._measured(slots)
        self.best = min(self.best, attempt, key=lambda each: each.rank)
        return attempt

    @property
    def reaches_bound(self) -> bool:
        """Whether the best slots are as good as the time-average optimum."""
        value = self.best.found.value
        is_kept = not self.best.miss and bool(np.isfinite(value))
        return is_kept and value - self._optimum.lower <= PROVED * abs(value)

    def improve(self) -> None:
        """Search until the deadline, or until nothing better can exist."""
        if self.reaches_bound:
            self.is_proved = True
            return
        pools = self._pools()
        is_complete = self._count(pools, write_out=False, softly=False)
        if not is_complete:
            self._count(pools, write_out=True, softly=False)
        if self.best.miss or not np.isfinite(self.best.found.value):
            self._count(pools, write_out=not is_complete, softly=True)
            self.is_proved &= bool(self.best.miss)  # One that keeps them after all is not proved.

    def _pools(self) -> list[Array]:
        """Return members for the sets that cannot be counted by their structure."""
        actions = self._optimum.form.model.actions
        members = self._members
        if self._optimum.columns:
            # Members far from the optimum are what keeps a constraint in a very short schedule.
            pause = time.monotonic() + (self._deadline - time.monotonic()) / 8
            members = np.vstack([members, actions.sample(64, until=pause)])
        pools = [members[:, span] for span in actions.spans]
        for index, columns in self._optimum.columns.items():
            pools[index] = np.vstack([pools[index], columns.members, self._mixtures[index][0]])
        return pools

    def _count(self, pools: list[Array], *, write_out: bool, softly: bool) -> bool:
        """Solve one problem of slot counts. Say whether it held every schedule."""
        form, now = self._optimum.form, time.monotonic()
        if now >= self._deadline:
            return True
        pairs = zip(form.model.actions.sets, pools, strict=True)
        counts = [slot_counts_of(s, self._horizon, pool, write_out=write_out) for s, pool in pairs]
        is_complete = all(part.is_complete for part in counts)
        if write_out and not softly and not any(part.is_written_out for part in counts):
            return False
        size = max(
            abs(self._optimum.upper),
            1e-3 * min(abs(self.best.found.value), form.ranges.objective),
        )
        problem = CountProblem(form, counts, self._horizon, size or None, softly=softly)
        search = OuterApproximation(problem.data, problem.whole)
        # Leave time to split the counts into slots, and for a softer try if one may be needed.
        share = 0.9 if softly or not self.best.miss else 0.7
        solution = None
        try:
            for solution in search.search(now + share * (self._deadline - now)):  # noqa: B007
                pass
        finally:
            if solution is not None:
                attempt = self.offer(problem.slots(solution))
        if search.is_settled and is_complete and not softly:
            if solution is None:
                self.is_proved = bool(self.best.miss)
            elif not attempt.miss:
                # The solver's word counts only if it saw what was measured, and finely enough.
                allowed = 10 * PROVED * abs(attempt.found.value)
                doubt = abs(problem.value(solution) - attempt.found.value) + GAP * problem.unit
                self.is_proved = doubt <= allowed
        return is_complete
