"""Searches for the best plan under rules that link slots."""

import time
from collections.abc import Iterator

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.planning.counts import CountProblem
from cvxtao.planning.ordering import effects_of, evenly_ordered, in_rounds
from cvxtao.planning.outer import GAP, OuterApproximation
from cvxtao.planning.relaxation import Relaxation, is_relaxable
from cvxtao.planning.search import PROVED, Attempt, Search, attempt_of, tolerance_of
from cvxtao.planning.written_out import WrittenOut, has_constraints
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import find_reference
from cvxtao.results.outcome import with_switching
from cvxtao.rules.rules import Rules
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator

# The entries that HiGHS is first given. Each further try frees four times as many.
_FIRST_FREE = 400


class LinkedSearch:
    """Tries the plan that ignores the rules, then switches under prices, and then all in HiGHS.

    Attributes
    ----------
    best : Attempt or None
        It keeps the rules and the constraints.
    bound : float
        No schedule of this length that does is better.
    """

    def __init__(self, instance: Instance, rules: Rules, horizon: int) -> None:
        model, self._rules, self._whole = instance.model, rules, instance.reference()
        self.recording = instance.recording or Timeline(model, {}, horizon)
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
        value, optimum = self.best.found.value, self.optimum
        # A narrow bracket is the solvers' noise, but a wide one proves nothing.
        noise = optimum.upper - optimum.lower if optimum.accuracy <= PROVED else 0.0
        return value - self.bound <= PROVED * abs(value) + noise

    def improve(self, deadline: float) -> None:
        """Search until the deadline, or until nothing better can exist."""
        now, known = time.monotonic(), []
        for slots in self._candidates((deadline - now) / 5):
            known = [slots]  # Each has the same actions.
            self._offer(slots)
            if self.is_proved:
                return
        switches = self._rules.switches
        if switches and is_relaxable(self.recording, switches):
            began = time.monotonic()
            relaxation = Relaxation(self.optimum.form, self.recording, switches, self._rules.cyclic)
            deadline += time.monotonic() - began
            self._by_prices(relaxation, deadline)
            if self.is_proved or (self.best is not None and time.monotonic() > deadline):
                return
        model, pause = self.recording.model, now + (deadline - now) / 4
        if not all(has_constraints(sets.at(self.recording.data)) for sets in model.slot_sets):
            known.append(model.actions.sample(64, until=pause)[:, : model.width])
        written = WrittenOut(self.recording, self._rules, np.vstack(known))
        bound = self._solve(written, deadline)
        if self.best is None:
            raise _no_plan(written, self.recording.count, bound == np.inf, deadline - now)
        self.bound = max(self.bound, bound) if bound < np.inf else self.bound

    def _candidates(self, seconds: float) -> Iterator[Array]:
        """Yield slots that ignore the rules, and raise the bound by what slot counts prove."""
        recording, model = self.recording, self.recording.model
        deadline = time.monotonic() + seconds
        if not recording.data:
            slots = self._counted(Search(self.optimum, self.evaluator, recording.count, deadline))
            yield evenly_ordered(slots, effects_of(self.optimum.form))
            pause = time.monotonic() + seconds
            for ordered in in_rounds(slots) if self._rules.switches else ():
                yield ordered
                if time.monotonic() > pause:
                    break
            return
        form = self._whole.form
        yield recording.as_slots(form.model.actions.argmin(form.prices(self._whole.multipliers)))
        sets = [each.enclosing(recording.data) for each in model.slot_sets]
        if model.size == model.width and None not in sets:
            wider = model.offering(list(filter(None, sets)))
            evaluator = Evaluator(wider, None)
            optimum = find_reference(lifted(wider), evaluator, None, np.inf, tolerance=1e-6)
            self._counted(Search(optimum, evaluator, recording.count, deadline))

    def _by_prices(self, relaxation: Relaxation, deadline: float) -> None:
        """Run each switch under prices, and give HiGHS only the entries that are nearly tied."""
        now, best = time.monotonic(), None
        for priced in relaxation.ascend(self.optimum.multipliers, now + (deadline - now) / 3):
            self._offer(priced.slots)
            best = priced if best is None or priced.bound > best.bound else best
        if best is None:
            return
        self.bound, ordered = max(self.bound, best.bound), np.sort(best.penalties, axis=None)
        free = _FIRST_FREE
        while not self.is_proved and time.monotonic() < deadline and free < ordered.size / 2:
            # No schedule that differs in an entry with a higher penalty beats the best so far.
            enough = np.inf if self.best is None else self.best.found.value - best.bound
            margin = min(ordered[free], enough)
            held = np.where(best.penalties > margin, best.slots, np.nan)
            within = self._solve(
                WrittenOut(self.recording, self._rules, best.slots, held), deadline
            )
            self.bound, free = max(self.bound, min(within, best.bound + margin)), 4 * free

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

    def _solve(self, written: WrittenOut, deadline: float) -> float:
        """Offer the plans that HiGHS finds, and return a bound on all that are written out."""
        form, counts = self.optimum.form, written.counts
        size = max(abs(self.optimum.upper), 1e-3 * form.ranges.objective)
        problem = CountProblem(form, [counts], self.recording.count, size or None, softly=False)
        enough = problem.in_own_units(self.bound + 0.9 * PROVED * abs(self.bound))
        search = OuterApproximation(problem.data, problem.whole, enough)
        solution, attempt = None, None
        for solution in search.search(deadline, near_first=False):
            attempt = self._offer(problem.slots(solution))
        if not counts.is_complete or (solution is not None and attempt is None):
            return -np.inf
        if solution is None or attempt is None:
            return np.inf if search.is_settled else -np.inf
        # The solver's word counts only as far as it saw what was measured.
        doubt = abs(problem.value(solution) - attempt.found.value) + GAP * problem.unit
        if search.is_settled and doubt <= 10 * PROVED * max(abs(attempt.found.value), size):
            return attempt.found.value
        return problem.in_users_units(search.bound) - doubt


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
