"""The front door: a time-average problem and the calls on it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxtao.algorithm.windows import read_average
from cvxtao.base.arrays import as_count, as_flag, as_positive
from cvxtao.base.files import FilePath
from cvxtao.base.habits import ATTRIBUTES, with_advice
from cvxtao.base.monitor import Monitor, start_monitor
from cvxtao.base.progress import Progress
from cvxtao.control.backtest import backtest, recording_to_test
from cvxtao.control.budgets import read_hard
from cvxtao.control.controller import Controller
from cvxtao.control.state import resumed, started
from cvxtao.control.stepper import Options
from cvxtao.control.switching import read_runs
from cvxtao.convex.solvers import read_solver
from cvxtao.engines.choice import read_engine
from cvxtao.engines.parametrized import inspectable
from cvxtao.errors import ModelError, SolverError, UnboundedError
from cvxtao.evaluation.judgement import Judgement
from cvxtao.model.backlogs import may_bound_by_a_backlog
from cvxtao.model.form import as_printed
from cvxtao.model.multipliers import read_multipliers
from cvxtao.model.rules import RuleList, rules_of_a_call
from cvxtao.model.statement import Statement
from cvxtao.planning.plan import PlanCall, slots_to_plan
from cvxtao.planning.queues import plan_queues, run_queues, solve_queues, with_seeded_draws
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import REFERENCE_RTOL
from cvxtao.report.wording import counted
from cvxtao.results.history import staggered_start
from cvxtao.results.records import Checkpoint
from cvxtao.results.reference import Reference, as_reference
from cvxtao.results.result import Result, duals_of, is_cyclic
from cvxtao.search.optimum import SECONDS
from cvxtao.sets.scenarios import Scenarios
from cvxtao.solving.calls import Call
from cvxtao.solving.ruled import ruled_reference, ruled_solve
from cvxtao.solving.solve import SolveCall
from cvxtao.tables.cadence import warn_of_uneven_times
from cvxtao.theory.diagnosis import Diagnosis, diagnose, outside_the_paper

Callback = Callable[[Checkpoint], object] | None

_CONTROLLER_RTOL = 1e-2
# The slots that `solve` makes for queues without a recording.
_SLOTS = 20_000


class Problem:
    """A convex objective and constraints on some decisions' averages, and rules for each slot.

    Parameters
    ----------
    objective : cp.Minimize, cp.Maximize or Leximin
    constraints : constraint or iterable of constraints
        Any that follow CVXPY's DCP rules. Parameters are read anew at each call.
    rules : rule or iterable of rules
        Each is a constraint that holds in every slot, a `Runs`, a `Queue`, or a function from
        ``slots`` to mixed-integer linear constraints, where ``slots[x]`` has one slot a row. Every
        call keeps them, and the optimum is the optimum under them.
    name : str, optional
        The title of its reports.

    Examples
    --------
    >>> import cvxtao as tao
    >>> on = tao.Decision(tao.sets.Binary(), name="on")
    >>> result = Problem(cp.Minimize(on), [on >= 0.25]).solve()
    >>> result.status, round(result.optimum, 6), float(result.schedule[on].mean())
    ('converged', 0.25, 0.25)
    """

    @with_advice
    def __init__(
        self, objective: Any, constraints: Any = (), *, rules: Any = (), name: str | None = None
    ) -> None:
        self._statement = Statement(objective, constraints, name, rules)
        self._latest: Instance | None = None
        if self._statement.rules.runs or self._statement.transitions:
            warn_of_uneven_times(self._statement.signals)
        if self._statement.rules.has_derived and not self._statement.parameters:
            self._instance()  # What cannot be served is refused at once.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    @property
    def objective(self) -> Any:
        """The objective."""
        return self._statement.leximin or self._statement.objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints, as a new list."""
        return self._statement.own_constraints

    @property
    def rules(self) -> tuple[Any, ...]:
        """The rules."""
        return self._statement.rules.given

    def __repr__(self) -> str:
        names = ", ".join(decision.name() for decision in self._statement.decisions)
        rules = f" and {counted(len(self.rules), 'rule')}" * bool(self.rules)
        return f"<Problem on {names} with {len(self.constraints)} constraints{rules}>"

    def __str__(self) -> str:
        return self._statement.as_text()

    if not TYPE_CHECKING:  # A type checker should still refuse what a problem lacks.

        def __getattr__(self, name: str) -> Any:
            advice = (
                f" Each call returns its own: write {ATTRIBUTES[name]}."
                if name in ATTRIBUTES
                else ""
            )
            raise AttributeError(f"A Problem has no attribute {name!r}.{advice}")

    def _instance(self) -> Instance:
        """Read the parameters, and the problem again if they have changed."""
        values = self._statement.values()
        if (latest := self._latest) is None or not latest.has_values(values):
            before = None if latest is None else latest.last_optimum
            self._latest = latest = None  # The new one takes its memory.
            self._latest = latest = Instance(self._statement, values, before)
        return latest

    def _with_odds(self) -> Instance:
        """Read the parameters, for a call that must know the odds of any scenarios."""
        for decision in self._statement.decisions:
            if isinstance(decision.set, Scenarios) and decision.set.probabilities is None:
                raise ModelError(
                    f"The Scenarios of `{decision.name()}` have no probabilities, so there is no "
                    "optimum to find. Give them, or use controller(), which needs none."
                )
        return self._instance()

    @with_advice
    def reference(
        self,
        *,
        solver: str | None = None,
        rtol: float = REFERENCE_RTOL,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Reference:
        """Find the best that any schedule can do: the optimum over the true convex hull.

        Under rules it is a search for the best schedule of the recording, or else of the long run.

        Parameters
        ----------
        solver : str, optional
            A CVXPY solver. It is never swapped for another.
        rtol : float
            The accuracy below which there is no `AccuracyWarning`.
        time_limit : float, optional
            In seconds. At the limit, as on Ctrl-C, the bracket so far is returned with that
            warning. A solver's call is not cut short. Under rules the default is 5.
        progress : bool, optional
            As for `solve`.

        Raises
        ------
        InfeasibleError, UnboundedError, SolverError
        """
        solver, rtol = read_solver(solver), as_positive(rtol, "rtol")
        monitor = start_monitor(progress, None, time_limit)
        self._statement.refuse_inexact("reference()")
        if not self._statement.rules.queues:
            return _reference(self._with_odds(), solver, rtol, monitor)
        try:
            return _reference(self._with_odds().stable, solver, rtol, monitor)
        except UnboundedError:
            if not may_bound_by_a_backlog(self._statement):
                raise
            raise ModelError(
                "reference() allows any backlog, so it leaves out the limits on backlogs, and "
                "nothing else bounds the objective. Use plan(), which keeps those limits."
            ) from None

    @with_advice
    def run(
        self,
        V: float,
        steps: int,
        *,
        average: str | int = "staggered",
        start: Result | Reference | None = None,
        engine: str = "auto",
        solver: str | None = None,
        reference: bool = True,
        seed: int = 0,
        progress: bool | None = None,
        callback: Callback = None,
    ) -> Result:
        """Run Algorithm 1 exactly as printed, in your units, with the fixed step ``1 / V``.

        Parameters
        ----------
        V : float
        steps : int
        average : "staggered", "full" or int
            Average from the largest power of two that is at most ``steps / 2``, from slot 0, or
            from this slot.
        start : Result or Reference, optional
            Take the first multipliers from it, and not from zero.
        engine, solver, reference, seed, progress, callback
            As for `solve`.
        """
        self._statement.refuse_leximin("run()")
        if not (has_queues := bool(self._statement.rules.queues)):
            self._statement.refuse_rules("run()")
        monitor = start_monitor(progress, callback, None)
        V, steps = as_positive(V, "V"), as_count(steps, "steps")
        first_slot, start = read_average(average, steps), _read_start(start)
        call, first = self._call(engine, solver, reference, seed, monitor), None
        if has_queues:
            options = self._options(V, _CONTROLLER_RTOL, engine, solver, None, (), (), None)
            first_slot = staggered_start(steps) if first_slot is None else first_slot
            instance = with_seeded_draws(call.instance, steps, call.seed)
            state = started(instance.model.statement, options, start)
            return run_queues(state, instance, steps, first_slot, SECONDS * reference)
        if start is not None:
            first = np.concatenate(
                read_multipliers(call.instance.model, start.multipliers, start.prices)
            )
        return call.run(V, steps, first_slot, first)

    @with_advice
    def solve(
        self,
        *,
        rtol: float = 1e-3,
        atol: float = 0,
        max_steps: int = 1_000_000,
        time_limit: float | None = None,
        engine: str = "auto",
        solver: str | None = None,
        reference: bool = True,
        seed: int = 0,
        progress: bool | None = None,
        callback: Callback = None,
    ) -> Result:
        """Find a schedule that is within tolerance of the optimum, with nothing to tune.

        Ctrl-C returns the result so far. Stopping at a limit gives a `ConvergenceWarning`.
        Under rules the schedule is one pass over the recording, or else a cycle.

        Parameters
        ----------
        rtol, atol : float
            The objective and each row of the constraints get ``max(atol, rtol * size)``.
        max_steps : int
        time_limit : float, optional
            In seconds, set-up included. Column generation gets half of it, and the steps go on
            from what that found. A solver's call is not cut short. Under rules the default is 30.
        engine : str
            What solves the y-subproblem. ``"auto"`` takes the fastest that is exact.
        solver : str, optional
            A CVXPY solver. It is never swapped for another.
        reference : bool
            If False, nothing solves the one-shot problem, and the dual bound decides when to stop.
        seed : int
            For drawing the scenarios of any `Scenarios`.
        progress : bool, optional
            Whether to show a bar. By default, only on a terminal or in a notebook.
        callback : callable, optional
            Called with each entry of the history. Raise ``StopIteration`` in it to stop.
        """
        monitor = start_monitor(progress, callback, time_limit)

        rtol, atol = _read_tolerances(rtol, atol)
        max_steps = as_count(max_steps, "max_steps")
        if self._statement.signals and any(
            isinstance(d.set, Scenarios) for d in self._statement.decisions
        ):
            raise ModelError(
                "solve() returns whole passes over the signals, which chance would upset. Use "
                "run() or controller(), or record the scenarios as a signal too."
            )
        call = self._call(engine, solver, reference, seed, monitor)
        if self._statement.rules.queues:
            count = slots_to_plan(
                None if self._statement.signals else min(max_steps, _SLOTS), call.instance
            )
            limited = start_monitor(progress, callback, time_limit or SECONDS)
            return solve_queues(
                PlanCall(call.instance, RuleList(), count, False, False, limited), rtol, atol
            )
        if self._statement.rules:
            return ruled_solve(call, rtol, atol, max_steps)
        return SolveCall(**vars(call), rtol=rtol, atol=atol, max_steps=max_steps).solve()

    def _call(self, engine: Any, solver: Any, reference: Any, seed: Any, monitor: Monitor) -> Call:
        engine, solver = read_engine(engine), read_solver(solver)
        reference, seed = as_flag(reference, "reference"), as_count(seed, "seed", least=0)
        return Call(self._with_odds(), engine, solver, reference, seed, monitor)

    @with_advice
    def plan(
        self,
        horizon: int | None = None,
        *,
        rules: Any = (),
        cyclic: bool | None = None,
        time_limit: float = 5.0,
        start: Any = None,
        past: Any = None,
        reference: bool = True,
        progress: bool | None = None,
        callback: Callback = None,
    ) -> Result:
        """Find the best schedule that it can of exactly ``horizon`` slots, to be repeated.

        Keeping the constraints comes first. If no schedule was found that does, the nearest is
        returned with a `ConvergenceWarning`.

        Parameters
        ----------
        horizon : int, optional
            With signals it is the length of their recordings, all of which the plan sees.
        rules : list
            `Runs` and functions that are added for this call. The optimum ignores them, so the gap
            includes what they cost. If the rules cannot be kept together with the constraints,
            that is an `InfeasibleError`, or a `SolverError` if it is not proved.
        cyclic : bool, optional
            Whether the first slot follows the last. That is the default, unless there are signals.
        time_limit : float
            Seconds for the search, which starts once the reference is known. If the problem has
            rules, or with ``reference=False``, they are for the whole call.
        start : schedule, optional
            In any form that `evaluate` reads. If it keeps everything, the plan is no worse. If
            not, it is repaired.
        past : schedule, optional
            The first slots, which have already happened. They are kept as they are, count in the
            averages and set the states. A rule that they broke is forgiven.
        reference : bool
            If False, the plan does not wait for the optimum, and has a bound but no gap.
        progress, callback
            As for `solve`. The history follows the running average along the finished plan.
        """
        monitor = start_monitor(progress, callback, time_limit)
        instance, added = self._instance(), rules_of_a_call(rules)
        cyclic = None if cyclic is None else as_flag(cyclic, "cyclic")
        count, reference = slots_to_plan(horizon, instance), as_flag(reference, "reference")
        call = PlanCall(instance, added, count, cyclic, reference, monitor)
        if self._statement.rules.queues:
            return plan_queues(call, start, past)
        return call.plan(start, past)

    @with_advice
    def evaluate(
        self,
        schedule: Any,
        *,
        rtol: float = 1e-3,
        atol: float = 0,
        rules: Any = (),
        cyclic: bool | None = None,
        reference: bool = True,
        time_limit: float = SECONDS,
    ) -> Result:
        """Judge any scheduler's log: whether each slot is allowed, and its gap to the optimum.

        Parameters
        ----------
        schedule : mapping, array, DataFrame, path or Result
            Each decision's slots, one a row, by decision or name; the bare array for a lone
            decision; or a table in either layout of `Result.to_frame`, perhaps in a CSV file.
        rtol, atol : float
            As for `solve`.
        rules
            As for `plan`. A slot that breaks a rule is invalid, and switching costs count.
        cyclic : bool, optional
            Whether the first slot follows the last. By default it does only if the problem has
            rules and ``schedule`` is a result that was made to be repeated.
        reference : bool
            If False, only the slots and the constraints are judged, and not the gap.
        time_limit : float
            Seconds for the search for the optimum under the problem's rules.

        Examples
        --------
        >>> import cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary(), name="on")
        >>> result = Problem(cp.Minimize(on), [on >= 0.25]).evaluate([1, 0, 0.5, 0])
        >>> result.status, result.value, result.invalid
        ('failed', 0.375, array([2]))
        """
        rtol, atol = _read_tolerances(rtol, atol)
        if cyclic is None:
            has_rules = bool(self._statement.rules)
            cyclic = has_rules and isinstance(schedule, Result) and is_cyclic(schedule)
        cyclic, reference = as_flag(cyclic, "cyclic"), as_flag(reference, "reference")
        added, seconds = rules_of_a_call(rules), as_positive(time_limit, "time_limit")
        return Judgement(self._instance(), rtol, atol, reference, added, cyclic, seconds).of(
            schedule
        )

    @with_advice
    def controller(
        self,
        *,
        V: float | None = None,
        rtol: float = _CONTROLLER_RTOL,
        start: Result | Reference | None = None,
        resume: FilePath | None = None,
        horizon: int | None = None,
        hard: Any = (),
        rules: Any = (),
        period: int | None = None,
        engine: str = "auto",
        solver: str | None = None,
    ) -> Controller:
        """Return Algorithm 1 one slot at a time, for a live system.

        Parameters
        ----------
        V : float, optional
            With it, the steps are those of `run`. Without, they are lifted and scaled.
        rtol : float
            Sizes the step if V is not given. A smaller one adapts more slowly.
        start : Result or Reference, optional
            Take the first multipliers from it, which skips the transient phase.
        resume : path, optional
            Go on from `Controller.save`, with the options that it had.
        horizon : int, optional
            Aim at the average over exactly so many slots, so that an early miss is made up.
        hard : constraints, or True for all
            Affine inequalities that are budgets: within the horizon, no action takes a row's total
            above the horizon times its limit, if another action avoids that.
        rules : list of Runs
            They are added to the problem's, and never broken. A resumed controller has those that
            it had.
        period : int, optional
            The data's cycle in slots, for its forecasts. By default it is found from the data.
        engine, solver
            As for `solve`.

        Examples
        --------
        >>> import cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary())
        >>> problem = Problem(cp.Minimize(on), [on >= 0.25])
        >>> controller = problem.controller(start=problem.reference())
        >>> int(sum(controller.step()[on] for _ in range(101)))
        25
        """
        options = self._options(V, rtol, engine, solver, horizon, hard, rules, period)
        if resume is None:
            return Controller(started(self._statement, options, _read_start(start)))
        state = resumed(self._statement, resume, options.engine, options.solver)
        saved = state.stepper.options
        if (
            start is not None
            or options.V not in (None, saved.V)
            or options.rtol not in (_CONTROLLER_RTOL, saved.rtol)
            or options.horizon not in (None, saved.horizon)
            or options.period not in (None, saved.period)
            or options.hard not in ((), saved.hard)
            or (
                options.switches
                and not (saved.switches and saved.switches.is_same(options.switches))
            )
        ):
            raise ValueError(
                "A resumed controller has its own multipliers and V. Leave out start, V and rtol, "
                "and horizon, hard, rules and period too."
            )
        return Controller(state)

    def _options(
        self,
        V: Any,
        rtol: Any,
        engine: Any,
        solver: Any,
        horizon: Any,
        hard: Any,
        rules: Any,
        period: Any,
    ) -> Options:
        self._statement.refuse_leximin("A controller")
        horizon = None if horizon is None else as_count(horizon, "horizon")
        runs = read_runs(self._statement, rules)
        return Options(
            None if V is None else as_positive(V, "V"),
            as_positive(rtol, "rtol"),
            read_engine(engine),
            read_solver(solver),
            is_paced=horizon is not None
            or bool(self._statement.signals or self._statement.rules or runs),
            switches=runs,
            horizon=horizon,
            hard=read_hard(self._statement, hard, horizon),
            period=None if period is None else as_count(period, "period"),
        )

    @with_advice
    def backtest(
        self,
        *,
        V: float | None = None,
        rtol: float = _CONTROLLER_RTOL,
        start: Result | Reference | None = None,
        hard: Any = (),
        rules: Any = (),
        ahead: Any = None,
        period: int | None = None,
        engine: str = "auto",
        solver: str | None = None,
        reference: bool = True,
        time_limit: float = SECONDS,
    ) -> Result:
        """Run `controller` over the recorded slots, with their number as its horizon.

        It sees each slot only when it comes. The result covers all the slots, and its optimum is
        the best in hindsight under the problem's rules, the search for which gets ``time_limit``
        seconds. The options that are not listed here are those of `controller`.

        Parameters
        ----------
        ahead : mapping, optional
            For any `Signal`, how much of it is known beyond the present slot: a number of slots, an
            array with one such number a slot, or a function from the rows that are known so far to
            a forecast of those that follow.
        reference : bool
            If False, the optimum in hindsight is skipped.

        Examples
        --------
        >>> import cvxtao as tao
        >>> bid, win = tao.Signal(np.arange(1000) % 7), tao.Decision(tao.sets.Binary())
        >>> budget = win <= 0.25
        >>> problem = Problem(cp.Maximize(tao.average(bid * win)), [budget])
        >>> float(problem.backtest(hard=[budget]).schedule[win].sum())
        250.0
        """
        instance, seconds = self._instance(), as_positive(time_limit, "time_limit")
        options = self._options(
            V, rtol, engine, solver, recording_to_test(instance).count, hard, rules, period
        )
        state = started(self._statement, options, _read_start(start))
        return backtest(state, instance, ahead, seconds * as_flag(reference, "reference"))

    def diagnose(self) -> Diagnosis:
        """Find which of the paper's assumptions hold for `run`, and its constants.

        Examples
        --------
        >>> import cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary())
        >>> diagnosis = Problem(cp.Minimize(on), [on >= 0.25]).diagnose()
        >>> diagnosis.shape.value, diagnosis.shape.kind
        ('polyhedral', 'exact')
        """
        self._statement.refuse_leximin("diagnose()")
        self._statement.refuse_inexact("diagnose()")
        if self._statement.rules.has_derived:
            return outside_the_paper(self._instance().model)
        return diagnose(self._with_odds().reference())

    def subproblem(self) -> cp.Problem:
        """Return the parametrized problem that picks y in `run`, for inspection.

        Its ``param_dict`` has ``"w"`` for the inequalities, ``"w_eq"`` for the equalities, and
        ``"z"``. Its ``var_dict`` has ``"y"``. Your own parameters are frozen at their values.
        """
        self._statement.refuse_leximin("subproblem()")
        self._statement.refuse_rules("subproblem(), which shows the steps of run(),")
        return inspectable(as_printed(self._instance().model))


def statement_of(problem: Problem) -> Statement:
    """Return what the user wrote."""
    return problem._statement  # noqa: SLF001


def _reference(instance: Instance, solver: str | None, rtol: float, monitor: Monitor) -> Reference:
    if instance.of_a_slot.statement.rules:
        return ruled_reference(instance, solver, rtol, monitor)
    with contextlib.closing(Progress(monitor.progress, None, "rounds")) as bar:
        try:
            limits = Limits(monitor.deadline, bar, keeps_partial=True)
            return as_reference(instance.slot_optimum(solver, rtol, limits))
        except OutOfTimeError:
            raise SolverError(
                "No feasible point was found within the time limit, and no proof that there "
                "is none. Raise time_limit."
            ) from None


def _read_tolerances(rtol: Any, atol: Any) -> tuple[float, float]:
    rtol = as_positive(rtol, "rtol", or_zero=True)
    atol = as_positive(atol, "atol", or_zero=True)
    if rtol == atol == 0:
        raise ValueError("rtol and atol are both 0, which an average reaches only in the limit.")
    return rtol, atol


def _read_start(start: Any) -> Result | Reference | None:
    if isinstance(start, Result | Reference) and np.isnan(duals_of(start).multipliers).any():
        raise ValueError(
            "start has no multipliers, as it was made without a reference, or by a search under "
            "rules whose bound has no prices. Leave it out."
        )
    if start is None or isinstance(start, Result | Reference):
        return start
    raise TypeError(f"start must be a Result or a Reference, not {type(start).__name__}.")
