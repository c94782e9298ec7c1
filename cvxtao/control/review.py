"""Turns a controller's log into a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cvxtao.base.arrays import Array, Indices, frozen
from cvxtao.control.hindsight import recording_seen
from cvxtao.control.log import Log
from cvxtao.control.offers import Offers
from cvxtao.control.pace import Pace
from cvxtao.control.state import State
from cvxtao.control.stepper import Stepper
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import Switches
from cvxtao.dynamics.switching import follow
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.derived import Derived
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum, find_reference
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.history import history_of
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import NO_REFERENCE, Checkpoint
from cvxtao.results.regret import least_costs
from cvxtao.results.result import Result
from cvxtao.rules.rules import Assessment, Rules
from cvxtao.search.optimum import only_relaxed, optimum_under_rules
from cvxtao.sets.scenarios import Scenarios, draws_in
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.breaches import Breaches, set_breaches
from cvxtao.verdict.evaluator import Evaluator


def review(state: State, window: range, offers: Offers, seconds: float) -> Result:
    """Compare the window with the optimum, at the true odds if known and else in hindsight.

    The search under rules gets so many ``seconds``. With none, there is no optimum at all.
    """
    stepper, log, multipliers = state.stepper, state.log, state.pace.multipliers
    readings, derived, width = stepper.readings, stepper.model.derived, stepper.model.width
    context = stepper.context if state.pacer is None else state.pacer.context()
    slots, seen = frozen(log.actions[log.rows(window)]), log.offers[log.rows(window)]
    by_chance = {i: s for i, s in enumerate(stepper.model.sets) if isinstance(s, Scenarios)}
    model: Model | None = stepper.model
    remark, least, recording = "", None, None
    if readings.size or derived is not None:
        horizon = stepper.options.horizon or 0
        recording, is_known = recording_seen(stepper.model, log, window, offers, readings, horizon)
        is_wanted = is_known and derived is None and seconds
        model, remark = Unrolled(recording) if is_wanted else None, "in hindsight"
        context = on_recording(context, recording)
    elif seen.min() < 0 or any(members.probabilities is None for members in by_chance.values()):
        sets, remark = offers.seen(seen), "in hindsight"
        model = None if sets is None else stepper.model.offering(sets)
        least = None if model is None else partial(_least_costs, model, seen)
    if derived is not None or not seconds:
        context = replace(context, reference=None, remark="" if seconds else NO_REFERENCE)
    elif model is not None and not model.actions.is_exact:
        context = replace(context, remark="unknown, as an oracle is inexact")
    elif model is None:
        context = replace(context, remark="the sets that were offered are no longer all known")
    else:
        evaluator, rtol = Evaluator(model, context.solver), stepper.options.rtol
        find = partial(
            find_reference, lifted(model), evaluator, context.solver, REFERENCE_RTOL, tolerance=rtol
        )
        context = with_optimum(context, find, remark)
    bound = -np.inf if context.reference is None else context.reference.lower
    timeline = recording or Timeline(stepper.model, {}, len(window))
    columns = np.hstack([slots[:, :width], log.derived[log.rows(window)]])
    judged = DenseSlots(frozen(columns)), slots.mean(axis=0)
    if recording is not None and window.start < log.since:  # Other parameters made its averages.
        judged = judged[0], _extended(recording, columns).mean(axis=0)
    strays = strays_in(state, window, offers)
    limit, switches = seconds * (seen.min() >= 0), switches_from(state, window)
    context, assessment = under_rules(context, stepper, timeline, switches, judged, strays, limit)
    if stepper.rules is not None:  # A parameter of theirs may have changed since.
        then = stepper.rules.breaches(log.excess[log.rows(window)], 0)
        of_runs = follow(switches, switches.of(slots[:, :width]), False)[2] if switches else []
        assessment = replace(assessment, breaches=strays + of_runs + then)
    if derived is not None:
        context = replace(context, measured=count_measured(derived, columns))
    found, history = assessment.found, _history(context, log.marked(state.pace), state.pace, bound)
    own = context.snapshot(window.start, found)
    history[-1] = replace(history[-1], value=own.value, gap=own.gap, violation=own.violation)
    outcome = Outcome(
        status="completed",
        window=window,
        slots=DenseSlots(slots) if derived is None else judged[0],
        found=found,
        duals=DualState.of(stepper.form, multipliers),
        bound=bound,
        history=history,
        least_costs=least,
        recording=recording,
        assessment=assessment,
        draws=partial(np.maximum, seen[:, list(by_chance)], -1)
        if by_chance
        else partial(np.array, draws_in(stepper.model.sets, timeline.data, len(window))),
    )
    return as_result(context, outcome)


def _extended(recording: Timeline, columns: Array) -> Array:
    """Work out the extended actions again, from the actions and the states that they met."""
    if (derived := recording.model.derived) is not None:
        actions, states = columns[:, : derived.actions], columns[:, derived.states]
        columns = recording.simulation.at(actions, states)[:, : derived.width]
    return recording.extended(columns)


def count_measured(derived: Derived, columns: Array) -> int:
    """Count the slots that do not start where the one before ended."""
    starts, ends = columns[1:, derived.states], columns[:-1, derived.nexts]
    is_moved = ~np.isclose(starts, ends, 1e-9, 1e-9 * np.abs(ends).max(axis=0, initial=0.0))
    return int(is_moved.any(axis=1).sum())


def under_rules(
    context: Context,
    stepper: Stepper,
    timeline: Timeline,
    switches: Switches | None,
    judged: tuple[Slots, Array],
    strays: list[Breaches],
    seconds: float,
    instance: Instance | None = None,
) -> tuple[Context, Assessment]:
    """Check some slots and their mean against all rules, and find the best under the problem's.

    ``strays`` are where they left their sets. Without ``seconds``, other slots cannot be searched.
    """
    listed, has_added = stepper.statement.rules, stepper.options.switches is not None
    rules = Rules(timeline, listed, switches)
    assessment = rules.assess(*judged, context.evaluator)
    context = replace(context, has_added_rules=has_added)
    if listed:
        ruled = only_relaxed(context.reference)
        if has_added and switches is not None:
            rules = Rules(timeline, listed, switches[: len(stepper.own_switches or ())])
        if seconds and (context.reference is not None or listed.has_derived):
            start = None if strays else judged[0]
            ruled = optimum_under_rules(rules, context.reference, seconds, start, instance)
        context = replace(context, ruled=ruled)
    return context, replace(assessment, breaches=strays + assessment.breaches)


def switches_from(state: State, window: range) -> Switches | None:
    """Return the rules as they stood before a window. Slots not kept are an unknown past."""
    switches, log, now = state.stepper.switches, state.log, state.pace.switches
    if switches is None or now is None or not window.start:
        return switches
    kept, unknown = log.kept(0), np.full(len(switches), np.nan)
    on = switches.of(log.actions[log.rows(kept), : state.stepper.model.width]) > 0.5
    first = switches.after(unknown, np.zeros(len(switches))) if kept.start else switches
    every = automaton.statuses(first, on, cyclic=False)
    then = automaton.Status(*(part[window.start - kept.start] for part in every))
    later = automaton.after(first, automaton.Status(*(part[-1] for part in every)), on[-1]).starts
    before = np.where(then.length > 0, np.where(then.on, then.length, -then.length), np.nan)
    return switches.after(before, now.status.starts - later + then.starts, then.is_open)


def strays_in(state: State, window: range, offers: Offers) -> list[Breaches]:
    """Return where the actions taken were not on offer, as far as that is still known."""
    if not state.log.has_strayed:
        return []
    model, rows, found = state.stepper.model, state.log.rows(window), []
    data = state.stepper.readings.data(state.log.readings[rows])
    for position, (naming, span) in enumerate(
        zip(model.namings, model.decisions.spans, strict=True)
    ):
        numbers = enumerate(state.log.offers[rows, position].tolist())
        each = [offers.on_offer(position, number, data, row) for row, number in numbers]
        known = np.flatnonzero([members is not None for members in each])
        found += set_breaches(
            naming, [each[at] for at in known], known, state.log.actions[rows[known], span]
        )
    return found


def on_recording(context: Context, recording: Timeline) -> Context:
    """Return the context with the box that some slots give to the averages."""
    evaluator = Evaluator(recording.model, context.solver, of_members=False)
    return replace(context, form=replace(context.form, model=recording.model), evaluator=evaluator)


def with_optimum(context: Context, find: Callable[[], CertifiedOptimum], remark: str) -> Context:
    """Return the context with an optimum, or with the reason why it has none."""
    if not context.form.model.statement.is_exact:
        return context
    try:
        return replace(context, reference=folded_optimum(find()), remark=remark)
    except InfeasibleError:
        return replace(context, remark="no average of what was on offer meets the constraints")
    except SolverError:
        return replace(context, remark="no solver could find it")


def _least_costs(hindsight: Model, seen: Indices, prices: Array) -> Array:
    """Return the least cost on offer in each slot. Its sets are in the order of their numbers."""
    pairs = zip(least_costs(hindsight.actions, prices), seen.T, strict=True)
    return np.sum([t[np.unique(column, return_inverse=True)[1]] for t, column in pairs], axis=0)  # type: ignore[no-any-return]


def _history(context: Context, log: Log, pace: Pace, bound: float) -> list[Checkpoint]:
    """Measure the running totals, all under the present values of the parameters."""
    marks, count = log.marks, pace.multipliers.size  # A parameter can change how many there are.
    history = history_of(
        context,
        {step: mark.total for step, mark in marks.items()},
        bound,
        is_staggered=True,
        multipliers={
            s: np.pad(mark.multipliers[1:], (0, count))[:count] for s, mark in marks.items()
        },
        costs={step: mark.cost for step, mark in marks.items()},
    )
    return [replace(e, multiplier_norm=float(marks[e.step].multipliers[0])) for e in history]
