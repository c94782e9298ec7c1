"""The best schedule so far, and the best bound. Each way of searching improves one or both."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.rules.rules import Assessment, Rules, Witness
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Tolerance

# A constraint is kept if it is off by no more than this share of its size.
_KEPT = 1e-7
# Checking a schedule gets so many seconds even after the deadline, so that none is thrown away.
_TO_CHECK = 0.5

#: A plan is the best if no other can be better by this share of its value.
PROVED = 1e-6

#: The most slots in a plan without signals, and the most numbers.
MAX_HORIZON, MAX_ENTRIES = 20_000, 20_000_000


@dataclass(frozen=True)
class Attempt:
    """Some slots that keep the rules, measured. ``miss`` is 0 if they keep the constraints too."""

    slots: Array
    assessment: Assessment
    miss: float

    @property
    def found(self) -> Measurement:
        """The model at their mean."""
        return self.assessment.found

    @property
    def is_feasible(self) -> bool:
        """Whether they keep the constraints, at a finite value."""
        return not self.miss and bool(np.isfinite(self.found.value))

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Keeping the constraints comes before the objective."""
        return not np.isfinite(self.found.value), round(self.miss, 9), self.found.value


class Search:
    """Looks for `horizon` actions of a form's model. Values are to be minimised.

    Parameters
    ----------
    optimum : CertifiedOptimum or None
        That of the form, which ignores the rules. It is None if the form is unbounded.

    Attributes
    ----------
    best : Attempt or None
        Under rules it is always feasible. Without, it may be the nearest miss.
    bound : float
        No feasible schedule of this length is better. It is infinite if there is none.
    multipliers : array or None
        Those of the best Lagrangian bound.
    rtol, atol : float
        The search ends at a schedule that is this near to the bound.
    is_late : bool
        Whether a solver ran out of time.
    has_levels : bool
        Whether the best schedule is proved in all that counts beside the value. Only the later
        levels of a leximin objective do.
    hint : array or None
        Slots that break something, and that a first schedule should be like.
    watch : callable or None
        Is told the value and the bound as they move.
    """

    def __init__(
        self,
        form: Form,
        evaluator: Evaluator,
        optimum: CertifiedOptimum | None,
        horizon: int,
        deadline: float,
        rules: Rules | None = None,
    ) -> None:
        self.form, self.evaluator, self.optimum = form, evaluator, optimum
        self.horizon, self.deadline, self.rules = horizon, deadline, rules
        loosened = 0.0 if optimum is None else optimum.loosened
        self.tolerance = Tolerance(evaluator, _KEPT + 2 * loosened, 0.0, optimum)
        self.best: Attempt | None = None
        self.has_levels = form.model.statement.leximin is None
        self.hint: Array | None = None
        self.watch: Callable[[float, float], None] | None = None
        self.multipliers = None if optimum is None else optimum.multipliers
        self.rtol, self.atol, self.is_late = PROVED, 0.0, False
        self._floor, self._bounds = -np.inf if optimum is None else optimum.lower, list[float]()

    @staticmethod
    def of(
        optimum: CertifiedOptimum, evaluator: Evaluator, horizon: int, deadline: float
    ) -> "Search":
        """Return the search for a model without rules."""
        return Search(optimum.form, evaluator, optimum, horizon, deadline)

    @property
    def value(self) -> float:
        """That of the best feasible schedule, or infinity."""
        return self.best.found.value if self.best is not None and self.best.is_feasible else np.inf

    @property
    def size(self) -> float:
        """About how large the objective is near its best. It may be 0."""
        own = 0.0 if self.optimum is None else abs(self.optimum.upper)
        value = np.inf if self.best is None else abs(self.best.found.value)
        return max(own, 1e-3 * min(value, self.form.ranges.objective))

    @property
    def noise(self) -> float:
        """How far the value and the bound may be apart by rounding and the solvers' errors."""
        optimum, rounding = self.optimum, 0.0 if self.best is None else self.best.found.value_noise
        # A narrow bracket is the solvers' noise, but a wide one proves nothing.
        is_narrow = optimum is not None and optimum.accuracy <= PROVED
        return rounding + (optimum.upper - optimum.lower if optimum and is_narrow else 0.0)

    @property
    def bound(self) -> float:
        """The best of the bounds that no feasible schedule has refuted."""
        limit = self.value + 10 * PROVED * max(abs(self.value), self.size) + self.noise
        return min(max([self._floor, *(b for b in self._bounds if b <= limit)]), self.value)

    def prove(self, bound: float) -> None:
        """Take in a bound on all feasible schedules."""
        self._bounds.append(bound)
        self.show()

    def show(self, claimed: float = -np.inf) -> None:
        """Tell the watcher. A solver that is still at work may have ``claimed`` a better bound."""
        if self.watch is not None:
            self.watch(self.value, min(max(self.bound, claimed), self.value))

    def starting_point(self) -> Array | None:
        """Return the flat actions that a search of all the slots should start from."""
        slots = self.hint if self.best is None else self.best.slots
        if slots is None or self.rules is None:
            return None
        return self.rules.timeline.as_flat(slots[:, : self.form.model.width])

    @property
    def is_proved(self) -> bool:
        """Whether no schedule is better than the best or, if that is not feasible, none is."""
        if self.value == np.inf:
            return self.bound == np.inf
        return self.value - self.bound <= PROVED * abs(self.value) + self.noise

    @property
    def enough(self) -> float:
        """A value that is safely within the tolerance of the bound."""
        bound = self.bound
        return (
            bound + 0.9 * max(self.atol, self.rtol * abs(bound)) if np.isfinite(bound) else -np.inf
        )

    @property
    def is_done(self) -> bool:
        """Whether there is no more to look for."""
        return self.value <= self.enough or self.is_proved

    @property
    def seconds_left(self) -> float:
        """Until the deadline. It is negative after."""
        return self.deadline - clock.now()

    def after(self, share: float) -> float:
        """Return when a share of the time that is left will be over."""
        return clock.now() + share * self.seconds_left

    def is_as_good(self, found: Measurement) -> bool:
        """Say whether a measurement keeps the constraints, at no worse a value than the best."""
        most = self.value + PROVED * max(abs(self.value), self.size) + self.noise
        return found.value <= most and bool((found.violations <= self.tolerance.rows(found)).all())

    def offer(
        self, slots: Array, witness: Witness | None = None, *, is_checked: bool = True
    ) -> Attempt | None:
        """Check and measure some slots, and keep the best. Return None if they break a rule.

        Unless each action ``is_checked`` to be in its set, it may have been put together entry by
        entry.
        """
        if self.rules is None:
            found = self.evaluator.measure(slots.mean(axis=0))
            return self.consider(slots, Assessment(found, self.evaluator))
        if not (is_checked or self.rules.timeline.allows(slots)):
            return None
        slots = self.rules.timeline.completed(slots)
        deadline = max(self.deadline, clock.now() + _TO_CHECK)
        assessment = self.rules.trial(slots, self.evaluator, witness, deadline)
        return None if assessment is None else self.consider(slots, assessment)

    def consider(self, slots: Array, assessment: Assessment) -> Attempt:
        """Keep slots that are known to break no rule, if they are the best so far."""
        found, miss = assessment.found, 0.0
        if (broken := found.violations > self.tolerance.rows(found)).any():
            units = np.where(self.tolerance.spread.rows > 0, self.tolerance.spread.rows, 1.0)
            miss = max(float((found.violations / units)[broken].sum()), 1e-9)
        attempt = Attempt(slots, assessment, miss)
        is_better = self.best is None or attempt.rank < self.best.rank
        if is_better and (attempt.is_feasible or self.rules is None):
            self.best = attempt
            self.show()
        return attempt
