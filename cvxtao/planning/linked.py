"""Searches for the best plan under rules that link slots."""

import time
from collections.abc import Iterator

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.model.recording import Recording
from cvxtao.planning.counts import CountProblem
from cvxtao.planning.ordering import effects_of, evenly_ordered
from cvxtao.planning.outer import GAP, OuterApproximation
from cvxtao.planning.search import PROVED, Attempt, Search, attempt_of, tolerance_of
from cvxtao.planning.written_out import WrittenOut
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import find_reference
from cvxtao.results.outcome import with_switching
from cvxtao.results.slots import DenseSlots
from cvxtao.rules.rules import Rules
from cvxtao.verdict.evaluator import Evaluator


class LinkedSearch:
    """Tries the plan that ignores the rules in some orders, and then gives HiGHS every slot.

    Attributes
    ----------
    best : Attempt or None
        It keeps the rules and the constraints.
    bound : float
        No schedule of this length that does is better.
    """

    def __init__(self, instance: Instance, rules: Rules, horizon: int) -> None:
        model, self._rules, self._whole = instance.model, rules, instance.reference()
        self.recording = instance.recording or Recording(model, {}, horizon)
        if rules.switches:
            rules.switches.require_switches([s.at(self.recording.data) for s in model.slot_sets])
        self.optimum, self.evaluator = folded_optimum(self._whole), Evaluator(model, None)
        self.tolerance, self.bound = tolerance_of(self.evaluator, self.optimum), self.optimum.lower
        self.best: Attempt | None = None

    @property
    def is_proved(self) -> bool:
        """Whether no schedule of this length is better."""
        if self.best is None:
            return False
        value = self.best.found.value
        return value - self.bound <= PROVED * abs(value) + self.optimum.upper - self.optimum.lower

    def improve(self, deadline: float) -> None:
        """Search until the deadline, or until nothing better can exist."""
        now, known = time.monotonic(), []
        for slots in self._candidates(now + (deadline - now) / 5):
            known.append(slots)
            self._offer(slots)
            if self.is_proved:
                return
        actions = self.recording.model.actions
        known.append(actions.sample(64, until=now + (deadline - now) / 4)[:, : slots.shape[1]])
        written = WrittenOut(self.recording, self._rules, np.vstack(known))
        is_settled = self._solve(written, deadline)
        if self.best is None:
            raise _no_plan(written, self.recording.count, is_settled, deadline - now)

    def _candidates(self, deadline: float) -> Iterator[Array]:
        """Yield slots that ignore the rules, and raise the bound by what slot counts prove."""
        recording, model = self.recording, self.recording.model
        if not recording.data:
            slots = self._counted(Search(self.optimum, self.evaluator, recording.count, deadline))
            yield evenly_ordered(slots, effects_of(self.optimum.form))
            yield slots[np.lexsort(-slots.T)]
            return
        form = self._whole.form
        yield recording.as_slots(form.model.actions.argmin(form.prices(self._whole.multipliers)))
        sets = [each.enclosing(recording.data) for each in model.slot_sets]
        if model.size == model.width and None not in sets:
            wider = model.offering(list(filter(None, sets)))
            evaluator = Evaluator(wider, None)
            optimum = find_reference(lifted(wider), evaluator, None, np.inf, tolerance=1e-6)
            self._counted(Search(optimum, evaluator, recording.count, deadline))

    def _counted(self, search: Search) -> Array:
        search.improve()
        if search.is_proved and not search.best.miss:
            self.bound = max(self.bound, search.best.found.value)
        return search.best.slots

    def _offer(self, slots: Array) -> Attempt | None:
        """Keep slots that break nothing, if they are the best so far."""
        stored = DenseSlots(slots)
        if next(self._rules.faults(stored), None) is not None:
            return None
        found = self.evaluator.measure(self.recording.extended(slots).mean(axis=0))
        found = with_switching(found, self._rules.switching(stored))
        attempt = attempt_of(slots, found, self.tolerance)
        if attempt.miss or not np.isfinite(found.value):
            return None
        self.best = attempt if self.best is None or attempt.rank < self.best.rank else self.best
        return attempt

    def _solve(self, written: WrittenOut, deadline: float) -> bool:
        """Say whether it is proved that there is no plan."""
        form, counts = self.optimum.form, written.counts
        size = max(abs(self.optimum.upper), 1e-3 * form.ranges.objective)
        problem = CountProblem(form, [counts], self.recording.count, size or None, softly=False)
        search = OuterApproximation(problem.data, problem.whole, problem.in_own_units(self.bound))
        solution, attempt = None, None
        for solution in search.search(deadline, near_first=False):
            attempt = self._offer(problem.slots(solution))
        if solution is not None and attempt is not None and counts.is_complete:
            # The solver's word counts only as far as it saw what was measured.
            doubt = abs(problem.value(solution) - attempt.found.value) + GAP * problem.unit
            if search.is_settled and doubt <= 10 * PROVED * max(abs(attempt.found.value), size):
                self.bound = attempt.found.value
            else:
                self.bound = max(self.bound, problem.in_users_units(search.bound) - doubt)
        return solution is None and search.is_settled and counts.is_complete


def _no_plan(written: WrittenOut, count: int, is_proved: bool, seconds: float) -> Exception:
    if not is_proved:
        advice = (
            "Raise time_limit."
            if written.counts.is_complete
            else "A set that is only an oracle offers just the members that are known."
        )
        return SolverError(
            f"No plan of {count:,} slots was found that keeps the rules and the constraints, and "
            f"no proof that there is none. {advice}"
        )
    names, takes_constraints = written.conflict(seconds / 2)
    together = (
        " together with the constraints" if takes_constraints else " with the allowed actions"
    )
    return InfeasibleError(
        f"No schedule of {count:,} slots keeps {' and '.join(names)}{together}. Loosen one, or "
        "try another horizon."
    )
