"""`reference` and `solve` for a problem with rules: of its recording, or else of the long run."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxtao.base import clock
from cvxtao.base.monitor import Monitor
from cvxtao.dynamics.switches import Switches
from cvxtao.errors import AccuracyWarning, ConvergenceWarning, ModelError, SolverError, warn
from cvxtao.model.form import lifted
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits
from cvxtao.reference.optimum import NEARLY_CLOSED
from cvxtao.report.wording import number, verdict
from cvxtao.results.assembly import as_result
from cvxtao.results.reference import Reference, as_ruled_reference
from cvxtao.results.result import Result, summary_of
from cvxtao.results.ruled import RuledOptimum
from cvxtao.rules.rules import Rules
from cvxtao.search.long_run import CycleSearch
from cvxtao.search.optimum import SECONDS, bracket_of, only_relaxed, relaxed_optimum, run
from cvxtao.search.outcome import planned
from cvxtao.search.search import MAX_ENTRIES, MAX_HORIZON, PROVED
from cvxtao.search.strategy import RuledSearch
from cvxtao.sets.scenarios import Scenarios
from cvxtao.solving.calls import Call
from cvxtao.verdict.tolerance import Tolerance

# A search may never close its gap, so `solve` under rules has a time limit of its own.
_SECONDS_TO_SOLVE = 30.0


class _Searched:
    """The best schedule that is found within a tolerance, and the bracket around it."""

    def __init__(self, instance: Instance, solver: str | None, monitor: Monitor, seconds: float):
        self._instance, self._solver, self._monitor = instance, solver, monitor
        self._seconds = seconds
        self.best: RuledSearch | None = None
        self.bracket, self.is_late, self.is_interrupted = RuledOptimum(-np.inf), False, False

    @property
    def _deadline(self) -> float:
        deadline = self._monitor.deadline
        return deadline if np.isfinite(deadline) else clock.now() + self._seconds

    def improve(self, most: int, rtol: float, atol: float, *, needs_a_plan: bool) -> None:
        """Search the recording, or cycles of at most so many slots. Ctrl-C ends that."""
        instance = self._instance
        if instance.recording is None:
            cycles = CycleSearch(instance, self._solver)
            most = min(most, MAX_HORIZON, max(MAX_ENTRIES // instance.model.size, 1))
            with self._interruptible():
                cycles.improve(self._deadline, most, rtol, atol)
            self.best, self.bracket, self.is_late = cycles.best, cycles.bracket, cycles.is_late
            return
        rules = Rules(instance.recording, instance.model.statement.rules)
        relaxed = relaxed_optimum(
            instance, rules, self._solver, Limits(self._monitor.deadline, share=0.5)
        )
        if any(isinstance(members, Scenarios) for members in instance.model.sets):
            self.bracket = only_relaxed(relaxed)
            return
        ruled = RuledSearch(rules, relaxed, self._deadline)
        ruled.search.rtol, ruled.search.atol = rtol, atol
        with self._interruptible():
            run(ruled, instance, needs_a_plan=needs_a_plan)
        if ruled.search.best is None and (needs_a_plan or ruled.search.is_proved):
            raise KeyboardInterrupt if self.is_interrupted else ruled.failure(SECONDS / 2)
        self.best = None if ruled.search.best is None else ruled
        self.bracket, self.is_late = bracket_of(ruled.search), ruled.search.is_late

    @contextlib.contextmanager
    def _interruptible(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.is_interrupted = True


def ruled_reference(
    instance: Instance, solver: str | None, rtol: float, monitor: Monitor
) -> Reference:
    """Return the bracket, and warn if its ends are too far apart to call either the optimum."""
    found = _Searched(instance, solver, monitor, SECONDS)
    found.improve(MAX_HORIZON, max(rtol, PROVED), 0.0, needs_a_plan=False)
    if found.best is not None and (best := found.best.search.best) is not None:
        best.assessment.publish()
    reference = as_ruled_reference(lifted(instance.model), found.bracket)
    if reference.accuracy > max(rtol, NEARLY_CLOSED):
        known = (
            "none was found"
            if reference.value is None
            else f"the best found has {number(reference.value)}"
        )
        warn(
            AccuracyWarning,
            f"The optimum under the rules is not known. No schedule is better than "
            f"{number(reference.bound)}, and {known}.{' Raise time_limit.' * found.is_late}",
        )
    elif not found.bracket.has_levels:
        warn(
            AccuracyWarning,
            "Only the least entry is known to be at its optimum under the rules. The others are "
            f"the best that were found.{' Raise time_limit.' * found.is_late}",
        )
    return reference


def ruled_solve(call: Call, rtol: float, atol: float, most: int) -> Result:
    """Return one pass over the recording, or a cycle, within tolerance of the bound."""
    instance, solver, monitor = call.instance, call.solver, call.monitor
    if call.engine != "auto" or not call.wants_reference:
        option = "reference=False" if call.engine == "auto" else f"engine={call.engine!r}"
        raise ModelError(
            f"Under rules, solve() searches whole schedules against a bound, so {option} does not "
            "apply. Leave it out, or use controller()."
        )
    if any(isinstance(members, Scenarios) for members in instance.model.sets):
        raise ModelError(
            "Under rules, solve() fixes each slot's action in advance, but with Scenarios chance "
            "decides which actions a slot offers. Use controller()."
        )
    statement = instance.model.statement
    if instance.recording is None and (runs := statement.rules.runs):
        Switches.read(statement, runs, instance.model.values).require_no_past(
            "Use plan(horizon, cyclic=False), or leave out `before`"
        )
    found, began = _Searched(instance, solver, monitor, _SECONDS_TO_SOLVE), clock.now()
    found.improve(most, rtol, atol, needs_a_plan=True)
    advice = "Raise time_limit, or loosen rtol or atol." if found.is_late else ""
    if found.best is None:
        if found.is_interrupted:
            raise KeyboardInterrupt
        raise SolverError(
            "No cycle was found that keeps the rules and the constraints, and no proof that there "
            f"is none. {'Raise time_limit, or try' if found.is_late else 'Try'} plan(horizon)."
        )
    if not statement.is_exact:  # There is no bound to be near.
        status = "interrupted" if found.is_interrupted else "completed"
        context, outcome = planned("solve", found.best, None, status, began, monitor)
        return as_result(replace(context, remark=""), outcome)
    context, outcome = planned("solve", found.best, found.bracket, "completed", began, monitor)
    target = replace(found.bracket, best=None).as_optimum(outcome.found)
    judged = Tolerance(context.evaluator, rtol, atol, target).judge(outcome.found, -np.inf, 0.0)
    if outcome.found.value - found.bracket.lower <= found.bracket.noise:
        judged = replace(judged, gap_error=0.0)
    if not found.bracket.has_levels:
        judged = replace(judged, level_error=np.inf)
    short = "time_limit" if found.is_late else "step_limit"
    status = "converged" if judged.error <= 1 else "interrupted" if found.is_interrupted else short
    result = as_result(context, replace(outcome, status=status, verdict=judged))
    if status == short:
        loose = "may be loose"
        if statement.rules.functions and instance.recording is None:
            loose = "ignores the rules' functions. plan(horizon) has a bound that does not"
        advice = advice or f"No schedule was found within tolerance of the bound, which {loose}."
        warn(ConvergenceWarning, f"{verdict(summary_of(result))} {advice}")
    return result
