"""`evaluate`: a log against the optimum."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import frozen
from cvxtao.base.deferred import Deferred
from cvxtao.dynamics.switches import Switches
from cvxtao.errors import UnboundedError
from cvxtao.evaluation.audit import Audit
from cvxtao.evaluation.chunked import audited, joined_slots
from cvxtao.evaluation.sources import arrays_of, blocks_of, with_own_names
from cvxtao.model.form import lifted
from cvxtao.model.rules import RuleList
from cvxtao.reference.folding import folded_optimum, optimum_of
from cvxtao.reference.instance import Instance, accuracy_for
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.history import checkpoints, history_of, running_costs, running_totals
from cvxtao.results.outcome import Outcome
from cvxtao.results.result import Result
from cvxtao.results.ruled import RuledOptimum
from cvxtao.results.waiting import waits_in, with_stable_rows
from cvxtao.rules.rules import Rules
from cvxtao.search.optimum import optimum_under_rules
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import ExtendedSlots
from cvxtao.verdict.breaches import breaches_from
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.level_evaluator import evaluator_for
from cvxtao.verdict.tolerance import Tolerance, Verdict


@dataclass(frozen=True)
class Judgement:
    """The checked arguments of `evaluate`. The call may have ``added`` rules to the problem's."""

    instance: Instance
    rtol: float
    atol: float
    wants_reference: bool
    added: RuleList
    cyclic: bool
    seconds: float
    #: The call that made the slots, if it is one of ours.
    call: str = "evaluate"
    #: How many of the first slots are a plan's past, whose breaches do not count.
    forgiven: int = 0

    def of(self, schedule: Any) -> Result:
        """Judge all the slots of a schedule, those that are not allowed among them."""
        if (result := self._in_chunks(schedule)) is not None:
            return result
        instance, model, recording = self.instance, self.instance.model, self.instance.recording
        first = schedule.window.start if isinstance(schedule, Result) else 0
        began, audit = clock.now(), Audit(blocks_of(schedule, model), model, recording, first)
        count, seconds = audit.slots.count, {"reading": clock.now() - began}
        if recording is not None and count % recording.count and not isinstance(schedule, Result):
            raise ValueError(
                f"The log has {count:,} slots and the signals have {recording.count:,}. "
                "Each slot of the log meets that slot of the signals, so cut them to one length."
            )
        own, timeline = model.statement.rules, instance.timeline(count, first, self.cyclic)
        model = timeline.model
        slots: Slots = audit.slots
        if model.derived is not None:
            slots = DenseSlots(frozen(timeline.completed(np.vstack(list(slots.blocks())))))
        ours, every = self._switches(first)
        rules = Rules(timeline, own + self.added, every)
        plain = Evaluator(model, None, of_members=False)
        relaxed, remark = self._reference(rules)
        evaluator = plain
        if relaxed is not None:
            seconds["reference"] = relaxed.seconds
            evaluator = evaluator_for(plain, None if own else relaxed.levels, self.rtol, self.atol)
        totals = running_totals(ExtendedSlots(slots, timeline), list(checkpoints(count, 1)))
        assessment, ruled = rules.assess(slots, totals[count] / count, evaluator), None
        if own.queues:
            last = timeline[-1:].extended(list(slots.blocks())[-1][-1:])[0] / count
            found = with_stable_rows(plain, assessment.found, last, self.rtol, self.atol)
            assessment = replace(assessment, found=found)
        validity = audit.validity
        faulty = validity.invalid, *(each.slots for each in assessment.breaches)
        if any((positions < self.forgiven).any() for positions in faulty):
            # The optimum keeps the rules in the past too, so it does not bound such a plan.
            validity, remark = (
                validity.from_slot(self.forgiven),
                "no optimum, as the past broke a rule",
            )
            breaches = breaches_from(self.forgiven, assessment.breaches)
            assessment = replace(assessment, breaches=breaches)
        elif own and self._has_reference:
            began, alone = clock.now(), Rules(timeline, own, ours) if self.added else rules
            is_allowed = not (validity.invalid.size or validity.unchecked)
            start, known = audit.slots if is_allowed else None, None if first else instance
            ruled = optimum_under_rules(alone, relaxed, self.seconds, start, known)
            seconds["search"] = clock.now() - began
        context = Context(
            self.call,
            lifted(model) if relaxed is None else relaxed.form,
            assessment.evaluator,
            relaxed,
            None,
            *(("none", "a log") if self.call == "evaluate" else ("planner", "the best found")),
            remark=remark,
            ruled=ruled,
            has_added_rules=bool(self.added),
        )
        bound = -np.inf if relaxed is None else relaxed.lower
        verdict, status = self._verdict(context, assessment.found, bound)
        is_valid = not (validity.invalid.size or assessment.breaches)
        waits = Deferred(partial(waits_in, timeline, slots, self.rtol)) if own.queues else None
        if waits is not None and any(each.grows.any() for each in waits()):
            is_valid, verdict = False, replace(verdict, row_error=np.inf)
        if self.call == "plan":  # It is under no tolerance on its gap.
            verdict = replace(verdict, gap_tolerance=np.inf, gap_error=0.0)
        outcome = Outcome(
            status=status if is_valid else "failed",
            waits=waits,
            window=range(count),
            slots=slots,
            found=assessment.found,
            duals=None,
            bound=bound,
            verdict=verdict,
            history=history_of(context, totals, bound, costs=running_costs(assessment.costs)),
            seconds=seconds,
            draws=partial(np.array, audit.draws),
            least_costs=audit.least_costs,
            validity=validity,
            assessment=assessment,
            slot_names=with_own_names(audit.names, schedule),
            recording=recording,
            recorded_from=first,
            cyclic=self.cyclic,
        )
        return as_result(context, outcome)

    def _in_chunks(self, schedule: Any) -> Result | None:
        """Judge arrays where their chunks are, if they or the recording are long or on Dask."""
        instance = self.instance
        if self.added or (sifting := instance.sifting) is None or sifting.model is None:
            return None
        if (tables := arrays_of(schedule, sifting.chunks)) is None:
            return None
        if len(tables[0]) != sifting.chunks.count and not len(tables[0]) % sifting.chunks.count:
            return None  # It plays the recording several times.
        slots = joined_slots(tables, sifting.chunks.count)
        sifted = instance.sifted(None, accuracy_for(self.rtol)) if self.wants_reference else None
        if self.wants_reference and sifted is None:
            return None
        optimum, evaluator = (
            None if sifted is None else sifted.optimum,
            Evaluator(sifting.model, None, of_members=False),
        )
        context = Context(
            self.call, lifted(sifting.model), evaluator, optimum, None, "none", "a log"
        )
        outcome = audited(sifting.chunks, slots, context, sifted, 1)
        verdict, status = self._verdict(context, outcome.found, outcome.bound)
        status = "failed" if outcome.validity and outcome.validity.invalid.size else status
        return as_result(context, replace(outcome, status=status, verdict=verdict))

    def _switches(self, first: int) -> tuple[Switches | None, Switches | None]:
        """Return the problem's and all, for a late window, whose past is unknown."""
        model = self.instance.model
        if not (first and (own := model.statement.rules.runs)):
            return None, None
        ours = Switches.read(model.statement, own, model.values)
        ours = ours.after(np.full(len(ours), np.nan), np.zeros(len(ours)))
        added = (model.statement.rules + self.added).runs[len(own) :]
        return ours, ours + Switches.read(model.statement, added, model.values) if added else ours

    @property
    def _has_odds(self) -> bool:
        sets = self.instance.model.sets
        return not any(isinstance(s, Scenarios) and s.probabilities is None for s in sets)

    @property
    def _has_reference(self) -> bool:
        statement = self.instance.model.statement
        can_have = statement.is_exact or statement.leximin is not None
        return self.wants_reference and self._has_odds and can_have

    def _reference(self, rules: Rules) -> tuple[CertifiedOptimum | None, str]:
        """Return the optimum without any rules, or why there is none."""
        instance, recording = self.instance, self.instance.recording
        if instance.model.statement.leximin is not None and rules.shares_variables:
            instance.model.statement.refuse_leximin(
                "A rule that shares a variable with the problem",
                "Give the rule variables of its own",
            )
        if not self._has_reference or instance.model.derived is not None:
            return None, "no reference, as the scenarios have no probabilities" * (
                not self._has_odds
            )
        try:
            is_part = recording is not None and rules.timeline.count % recording.count
            if is_part and instance.model.statement.rules:
                return optimum_of(rules.timeline, None, self.rtol), ""
            if (sifted := instance.sifted(None, accuracy_for(self.rtol))) is not None:
                return sifted.optimum, ""
            return folded_optimum(instance.reference_for(None, self.rtol, self.atol)), ""
        except UnboundedError:
            if not rules.shares_variables:
                raise
            return None, "unbounded without the rules"

    def _verdict(self, context: Context, found: Measurement, bound: float) -> tuple[Verdict, str]:
        """Hold the constraints and the gap to the tolerance."""
        ruled: RuledOptimum | None = context.ruled
        target = context.reference if ruled is None else ruled.as_optimum(found)
        verdict = Tolerance(context.evaluator, self.rtol, self.atol, target).judge(
            found, bound, 0.0
        )
        if target is None:  # The gap is not judged, but the value must be finite.
            error = 0.0 if np.isfinite(found.value) else np.inf
            verdict = replace(verdict, gap_tolerance=np.inf, gap_error=error)
        elif ruled is not None and abs(found.value - target.lower) <= ruled.noise:
            verdict = replace(verdict, gap_error=0.0)
        if ruled is not None and ruled.best is not None and found.entries.size:
            ours, best = np.sort(found.entries), np.sort(ruled.best.entries)
            is_off = np.abs(ours - best) > np.maximum(self.atol, self.rtol * np.abs(best))
            if is_off.any() and (ours < best)[is_off.argmax()]:
                return replace(verdict, level_error=np.inf), "failed"
            if not ruled.has_levels and verdict.error <= 1:
                return verdict, "completed"
        elif ruled is not None and found.entries.size > 1 and verdict.error <= 1:
            return verdict, "completed"  # Without a best schedule, the higher levels are unknown.
        if ruled is not None and not ruled.is_known and verdict.row_error <= 1:
            # Only a known plan shows that a log which is far from a mere bound is poor.
            allowed = max(self.atol, self.rtol * abs(ruled.upper), ruled.noise)
            is_beaten = found.value - ruled.upper > allowed or not np.isfinite(found.value)
            if not is_beaten and (target is None or verdict.gap_error > 1):
                return verdict, "completed"
        return verdict, "passed" if verdict.error <= 1 else "failed"
