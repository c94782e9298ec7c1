"""`plan`: which search it takes, the order of the slots, and the result."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, as_count, frozen
from cvxtao.base.monitor import Monitor
from cvxtao.base.progress import Progress
from cvxtao.base.signal import require_recorded, source_of
from cvxtao.errors import ConvergenceWarning, InfeasibleError, ModelError, SolverError, warn
from cvxtao.evaluation.chunked import audited
from cvxtao.model.form import lifted
from cvxtao.model.keyed import Keyed
from cvxtao.model.rules import RuleList
from cvxtao.planning.given import read_past, read_start, with_a_rest
from cvxtao.reference.best_known import find_best_known
from cvxtao.reference.instance import Instance
from cvxtao.reference.limits import Limits
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.report.wording import counted, number
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.history import shown_history
from cvxtao.results.outcome import Outcome
from cvxtao.results.result import Result, summary_of
from cvxtao.rules.past import Past
from cvxtao.rules.rules import Assessment, Rules
from cvxtao.search.near_ties import without_rules
from cvxtao.search.optimum import bracket_of, optimum_under_rules, relaxed_optimum, run
from cvxtao.search.ordering import effects_of, evenly_ordered
from cvxtao.search.outcome import planned, verdict_of
from cvxtao.search.search import MAX_ENTRIES, MAX_HORIZON, Search
from cvxtao.search.strategy import RuledSearch
from cvxtao.sets.base import is_exact, oracle_of
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios
from cvxtao.sets.slots import product_of_slots
from cvxtao.timeline.remainder import Remainder
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

# A reference that takes no longer than this is no cause for a warning, however short the limit.
_NO_WAIT = 0.25
# An inexact oracle is asked about so many more prices, which are off by up to this share.
_MORE_ANSWERS, _NEAR = 8, 0.1


def slots_to_plan(horizon: Any, instance: Instance) -> int:
    """Return how many slots a plan has. Refuse one that is too large, or that chance upsets."""
    model = instance.of_a_slot
    if any(isinstance(part, Scenarios) for part in model.sets):
        raise ModelError(
            "A plan fixes each slot's action in advance, but with Scenarios chance decides which "
            "actions a slot offers. Use controller(), which chooses once that is known."
        )
    if signals := model.statement.signals:
        require_recorded(signals, "this call")
        count = len(source_of(signals[0]))
        if horizon is not None and as_count(horizon, "horizon") != count:
            raise ValueError(
                f"The signals have {count:,} slots, and a plan covers them all, not "
                f"{horizon:,}. Leave out the horizon, or cut the recordings."
            )
        return count
    if horizon is None:
        raise TypeError("plan() needs a horizon, as the problem has no signals to give one.")
    count = as_count(horizon, "horizon")
    if count > MAX_HORIZON or count * model.size > MAX_ENTRIES:
        raise ValueError(
            f"A plan may have {MAX_HORIZON:,} slots and {MAX_ENTRIES:,} numbers, not {count:,} "
            f"slots of {model.size:,}. Repeat a shorter plan, or use solve()."
        )
    return count


def _slot_by_slot(recording: Timeline, mixed: CertifiedOptimum) -> CertifiedOptimum:
    """Let each slot choose among an inexact oracle's answers to it, and not only each whole pass.

    Those are the answers in the best mixture, and some more at prices near its own.
    """
    form, sets = mixed.form, list(recording.sets)
    changes = np.random.default_rng(0).uniform(-_NEAR, _NEAR, (_MORE_ANSWERS, form.count))
    costs = [form.prices(mixed.multipliers * (1 + change)) for change in changes]
    for position, span in enumerate(form.model.actions.spans):
        if not is_exact(members := sets[position]):
            more = (oracle_of(members)(cost[span]) for cost in costs)
            passes = np.vstack([mixed.columns[position].members, *more])
            answers = passes.reshape(len(passes), recording.count, -1).swapaxes(0, 1)
            sets[position] = product_of_slots([Points(np.unique(own, axis=0)) for own in answers])
    return replace(mixed, form=lifted(form.model.offering(sets)), columns={})


@dataclass
class PlanCall:
    """The checked arguments of `plan`. The call may have ``added`` rules to the problem's."""

    instance: Instance
    added: RuleList
    count: int
    cyclic: bool | None
    wants_reference: bool
    monitor: Monitor
    status: str = "completed"
    #: How many slots had already happened.
    elapsed: int = 0

    def plan(self, start: Any, past: Any) -> Result:
        """Return the best schedule that is found in time."""
        if start is None and past is None and not self.added and (result := self._in_chunks()):
            return result
        statement, is_cyclic = self.instance.model.statement, self.cyclic
        is_cyclic = not statement.signals if is_cyclic is None else is_cyclic
        timeline = self.instance.timeline(self.count, cyclic=is_cyclic)
        happened = read_past(past, timeline)
        self.elapsed = 0 if happened is None else len(happened)
        first = read_start(start, timeline, self.elapsed)
        if happened is not None:
            return self._after(timeline, happened, first)
        is_plain = self.wants_reference and not statement.leximin
        if not (self.added or statement.rules) and (is_plain or not statement.is_exact):
            return self._without_rules(timeline, first)
        return self._under_rules(timeline, RuleList(), first)

    def _in_chunks(self) -> Result | None:
        """Search the working set of a long recording. Every other slot follows the prices."""
        instance, chunks = self.instance, self.instance.chunks
        if chunks is None or not (self.wants_reference or chunks.is_on_dask):
            return None
        # On Dask there is no plan without the reference, so there is nothing to warn of.
        with contextlib.nullcontext(Limits()) if chunks.is_on_dask else self._waiting() as limits:
            if (sifted := instance.sifted(limits=limits)) is None:
                return None
        optimum, working, began = sifted.optimum, sifted.inner.form.model, clock.now()
        assert isinstance(working, Unrolled)
        search = Search.of(sifted.inner, Evaluator(working, None), 1, began + self._seconds)
        with self._watching(search):
            without_rules(search)
        assert search.best is not None
        policy = sifted.policy.giving(
            sifted.sample, working.recording.as_slots(search.best.slots[0])
        )
        evaluator, seconds = (
            Evaluator(optimum.form.model, None, of_members=False),
            clock.now() - began,
        )
        context = Context("plan", optimum.form, evaluator, optimum, None, "planner", "")
        outcome = audited(chunks, chunks.slots(policy.actions), context, sifted, 4)
        if outcome.validity and outcome.validity.invalid.size:
            raise SolverError(
                f"A plan was made that is not allowed: {outcome.validity.faults[0][1]}."
            )
        # Only the bound of the whole can prove the plan, and only the mean of all its slots counts.
        whole = Search.of(optimum, evaluator, 1, search.deadline)
        whole.consider(np.zeros((0, 0)), Assessment(outcome.found, evaluator))
        whole.is_late = search.is_late
        any(map(self.monitor.wants_to_stop, outcome.history))
        if not self.wants_reference:
            context = replace(context, reference=None)
        seconds_by_phase = {"reference": optimum.seconds, "search": seconds}
        return self._result(
            whole, context, replace(outcome, seconds=seconds_by_phase, validity=None)
        )

    def _after(self, timeline: Timeline, past: Array, start: Array | None) -> Result:
        """Search the slots that are left. A cycle links them to the past at both ends."""
        model, listed = timeline.model, timeline.model.statement.rules + self.added
        rest = Remainder(self.instance.timeline(self.count), past)
        if not (timeline.cyclic and (listed.runs or model.statement.transitions)):
            return self._under_rules(rest, RuleList(), start)

        def the_past(slots: Keyed) -> list[Any]:
            pairs = enumerate(model.statement.decisions)
            return [slots[x][: len(past)] == model.decisions.part(past, at) for at, x in pairs]

        try:
            whole = with_a_rest(past, timeline) if start is None else np.vstack([past, start])
            return self._under_rules(timeline, RuleList((the_past,)), whole)
        except (InfeasibleError, SolverError) as error:
            # A short first run may go on from a cycle's end, so only a proof rules a cycle out.
            if Past(rest, listed).was_kept() or (self.cyclic and isinstance(error, SolverError)):
                raise
        if self.cyclic:
            raise ModelError(
                "The past breaks a rule, so no cycle that repeats it can keep the rules. Pass "
                "cyclic=False, which forgives it."
            )
        return self._under_rules(rest, RuleList(), start)

    @property
    def has_reference(self) -> bool:
        """Whether one is wanted, and the oracles allow it."""
        return self.wants_reference and self.instance.model.statement.is_exact

    @property
    def _seconds(self) -> float:
        return self.monitor.deadline - self.monitor.started

    @contextlib.contextmanager
    def _waiting(self) -> Iterator[Limits]:
        """Give a reference all the time that it needs, and warn once that passes the limit."""
        late = [clock.now() + max(self._seconds, _NO_WAIT)]

        def look() -> None:
            if late and clock.now() > late[0]:
                late.clear()
                warn(
                    ConvergenceWarning,
                    f"The reference is taking longer than time_limit={self._seconds:.3g}, which "
                    "starts only after it. Pass reference=False to plan without it.",
                )

        yield Limits(each_round=look)
        look()

    @contextlib.contextmanager
    def _watching(self, search: Search) -> Iterator[None]:
        """Show a search in the bar, and let Ctrl-C end it once it has a schedule."""
        began, sign = clock.now(), search.form.model.sign
        total = round(search.seconds_left, 1) if 0.1 < search.seconds_left < np.inf else None
        with contextlib.closing(Progress(self.monitor.progress, total, "s")) as bar:

            def watch(value: float, bound: float) -> None:
                ends = [number(sign * e if np.isfinite(e) else None, 6) for e in (value, bound)]
                bar.tell(f"value {ends[0]}, bound {ends[1]}")
                bar.reach(min(clock.now() - began, total or np.inf))

            search.watch = watch if bar.is_shown else None
            try:
                yield
            except KeyboardInterrupt:
                if search.best is None:
                    raise
                self.status = "interrupted"
            search.show()

    def _reference(self) -> tuple[CertifiedOptimum, Evaluator]:
        instance = self.instance
        if not instance.model.statement.is_exact:
            limits = Limits() if self.wants_reference else Limits(self.monitor.deadline, share=0.5)
            found, is_kept = find_best_known(instance.form, None, 1e-3, limits)
            if instance.recording is not None:
                found = _slot_by_slot(instance.recording, found)
                if is_kept:  # Else the wider sets may have no feasible mixture either.
                    found = find_best_known(found.form, None, 1e-3, Limits())[0]
            return found, Evaluator(found.form.model, None)
        with self._waiting() as limits:
            return instance.reference(limits=limits), instance.evaluator()

    def _without_rules(self, timeline: Timeline, start: Array | None) -> Result:
        """The order of the slots is then free, and the nearest miss is better than no plan."""
        (optimum, evaluator), began = self._reference(), clock.now()
        horizon = self.count // optimum.form.model.slots_an_action
        search = Search.of(optimum, evaluator, horizon, began + self._seconds)
        with self._watching(search):
            if start is not None and timeline.allows(start):
                search.offer(timeline.as_flat(start)[None] if timeline.data else start)
            without_rules(search)
        best = search.best
        assert best is not None
        is_given = horizon == 1 or best.slots is start
        ordered = best.slots if is_given else evenly_ordered(best.slots, effects_of(optimum.form))
        if timeline.model.statement.leximin and best.is_feasible and self.status == "completed":
            least = timeline.as_slots(ordered) if timeline.data else ordered
            return self._under_rules(timeline, RuleList(), least)  # That raises the later levels.
        slots = DenseSlots(frozen(ordered))
        context = Context("plan", optimum.form, evaluator, optimum, None, "planner", "")
        outcome = Outcome(
            status=self.status,
            window=range(horizon),
            slots=slots,
            found=best.found,
            duals=None,
            bound=optimum.lower,
            history=shown_history(context, slots, horizon, optimum.lower, self.monitor),
            seconds={"reference": optimum.seconds, "search": clock.now() - began},
        )
        return self._result(search, context, outcome)

    def _result(self, search: Search, context: Context, outcome: Outcome) -> Result:
        """Say what a search without rules has found, and warn if it misses a constraint."""
        best, length, statement = (
            search.best,
            counted(self.count, "slot"),
            search.form.model.statement,
        )
        assert best is not None
        is_proved = search.is_proved and statement.is_exact
        if best.miss:
            keeps = "keeps" if is_proved else "was found that keeps"
            finding = f"No schedule of {length} {keeps} the constraints"
        elif not best.is_feasible:
            finding = f"No schedule of {length} was found at which the objective is finite"
        else:
            finding = "proved the best of its length" if is_proved else "the best found"
        outcome = replace(outcome, status=self.status, verdict=verdict_of(search))
        result = as_result(replace(context, engine_reason=finding), outcome)
        if not best.is_feasible:
            worst, which = summary_of(result).details.rows(), ""
            if best.miss:
                row = int(worst.order[0])
                which = f" The nearest misses {worst.label(row)} by {worst.violations[row]:.3g}."
            advice = (
                "Leave the constraints more room" if statement.signals else "Try another horizon"
            )
            advice += ", or raise time_limit" * (search.is_late and not is_proved)
            warn(ConvergenceWarning, f"{finding}.{which} {advice}.")
        return result

    def _under_rules(self, timeline: Timeline, holding: RuleList, start: Array | None) -> Result:
        instance, added = self.instance, self.added
        own = instance.model.statement.rules + holding
        rules, deadline = Rules(timeline, own + added), self.monitor.deadline
        if own or not self.has_reference:
            quarter = clock.now() + (deadline - clock.now()) / (4 if rules else 2)
            relaxed = relaxed_optimum(instance, rules, None, Limits(quarter, share=0.9))
        else:
            with self._waiting() as limits:
                relaxed = relaxed_optimum(instance, rules, None, limits)
            deadline = clock.now() + self._seconds
        began, has_two = clock.now(), bool(own and added and self.has_reference)
        ruled = RuledSearch(rules, relaxed, deadline - (deadline - began) / 3 * has_two)
        with self._watching(ruled.search):
            run(ruled, instance, needs_a_plan=True, start=start)
        if (best := ruled.search.best) is None:
            raise ruled.failure(max(self._seconds / 5, 1.0))
        optimum = bracket_of(ruled.search) if own and not added else None
        if has_two:
            left = (deadline - clock.now()) * (self.status == "completed")
            alone, slots = Rules(timeline, own), DenseSlots(best.slots)
            optimum = optimum_under_rules(alone, relaxed, left, slots, instance)
        context, outcome = planned(
            "plan", ruled, optimum, self.status, began, self.monitor, has_added=bool(added)
        )
        if not self.has_reference:
            context = replace(context, reference=None, ruled=None, remark="")
        return as_result(context, outcome)
