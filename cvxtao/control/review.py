"""Turns a controller's log into a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cvxtao.base.arrays import Array, Indices, frozen
from cvxtao.control.hindsight import recording_seen
from cvxtao.control.log import Log
from cvxtao.control.offers import Offers
from cvxtao.control.readings import Readings
from cvxtao.control.state import State
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum, find_reference
from cvxtao.results.assembly import as_result
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.history import history_of
from cvxtao.results.outcome import Outcome, with_switching
from cvxtao.results.records import Checkpoint, Switching
from cvxtao.results.regret import least_costs
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator


def review(state: State, window: range, offers: Offers, readings: Readings) -> Result:
    """Compare the window with the optimum, at the true odds if known and else in hindsight."""
    stepper, log, multipliers = state.stepper, state.log, state.pace.multipliers
    context = stepper.context if state.pacer is None else state.pacer.context()
    slots, seen = frozen(log.actions[log.rows(window)]), log.offers[log.rows(window)]
    by_chance = {i: s for i, s in enumerate(stepper.model.sets) if isinstance(s, Scenarios)}
    model: Model | None = stepper.model
    remark, least, recording = "", None, None
    if readings.size:
        recording, is_known = recording_seen(stepper.model, log, window, offers, readings)
        model, remark = Unrolled(recording) if is_known else None, "in hindsight"
        context = on_recording(context, recording)
    elif seen.min() < 0 or any(members.probabilities is None for members in by_chance.values()):
        sets, remark = offers.seen(seen), "in hindsight"
        model = None if sets is None else stepper.model.offering(sets)
        least = None if model is None else partial(_least_costs, model, seen)
    if model is not None and not model.actions.is_exact:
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
    switching = _switching(state, window)
    found = with_switching(context.evaluator.measure(slots.mean(axis=0)), switching)
    history = _history(context, log, multipliers, bound)
    own = context.snapshot(window.start, found)
    history[-1] = replace(history[-1], value=own.value, gap=own.gap, violation=own.violation)
    outcome = Outcome(
        status="completed",
        window=window,
        slots=DenseSlots(slots),
        found=found,
        duals=DualState.of(stepper.form, multipliers),
        bound=bound,
        history=history,
        least_costs=least,
        recording=recording,
        switching=switching,
        draws=partial(np.maximum, seen[:, list(by_chance)], -1),
    )
    return as_result(context, outcome)


def _switching(state: State, window: range) -> Switching | None:
    """Count the window's runs. If the slot before it is not kept, no change is charged there."""
    if (switches := state.stepper.options.switches) is None:
        return None
    log = state.log
    actions = log.actions[log.rows(log.kept(max(window.start - 1, 0)))]
    levels = switches.of(actions[:, : state.stepper.model.width])
    if window.start:
        switches = replace(switches, numbers=switches.numbers.copy())
        switches.before[:] = np.where(levels[0] > 0.5, 1, -1)
    return switches.switching(levels[-len(window) :], cyclic=False)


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


def _history(context: Context, log: Log, multipliers: Array, bound: float) -> list[Checkpoint]:
    """Measure the running totals, all under the present values of the parameters."""
    marks = log.marks | {log.steps: log.moment(multipliers)}
    # A parameter can change how many multipliers there are.
    kept = {
        step: np.append(state[1:], np.zeros(multipliers.size))[: multipliers.size]
        for step, (_, state) in marks.items()
    }
    totals = {step: total for step, (total, _) in marks.items()}
    history = history_of(context, totals, bound, is_staggered=True, multipliers=kept)
    return [replace(entry, multiplier_norm=float(marks[entry.step][1][0])) for entry in history]
