"""Turns a controller's slots into a result of the user's own problem, which has the queues."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.base.deferred import Deferred
from cvxtao.control.offers import Offers
from cvxtao.control.queue_pacer import QueuePacer
from cvxtao.control.review import count_measured, strays_in, switches_from, under_rules
from cvxtao.control.state import State
from cvxtao.dynamics.switches import Switches
from cvxtao.model.backlogs import queue_entries
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.reference.instance import Instance
from cvxtao.results.assembly import as_result
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_costs, running_totals
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import NO_REFERENCE
from cvxtao.results.result import Result
from cvxtao.results.waiting import waits_in, with_stable_rows
from cvxtao.sets.scenarios import draws_in
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import ExtendedSlots, Timeline
from cvxtao.verdict.breaches import Breaches
from cvxtao.verdict.evaluator import Evaluator


class QueueRun(NamedTuple):
    """The completed `slots` that a call made from slot `first` on, and its multipliers by step."""

    call: str
    timeline: Timeline
    slots: Slots
    first: int
    switches: Switches | None
    multipliers: dict[int, Array]
    measured: int = 0
    strays: Sequence[Breaches] = ()


def run_in_the_log(state: State, window: range, offers: Offers) -> QueueRun:
    """Return a window of a live controller's slots."""
    stepper, log, rows = state.stepper, state.log, state.log.rows(window)
    assert isinstance(state.pacer, QueuePacer)
    model, own = Model(stepper.statement, stepper.model.values), stepper.model.derived
    assert model.derived is not None
    is_queue, readings = queue_entries(stepper.statement), log.readings[rows]
    states = np.empty((len(window), is_queue.size))
    states[:, is_queue] = readings[:, state.pacer.positions]
    if own is not None:
        states[:, ~is_queue] = log.derived[rows][:, own.states - model.width]
    data = stepper.readings.data(readings)
    timeline = Timeline(model, {s.id: data[s.id] for s in model.statement.signals}, len(window))
    timeline.starts, timeline.elapsed = states[0], window.start
    timeline.has_end = window.stop == stepper.options.horizon
    columns = timeline.simulation.at(log.actions[rows, : model.width], states)[:, : model.columns]
    slots, last = DenseSlots(frozen(columns)), {len(window): state.pace.multipliers}
    switches, measured = switches_from(state, window), count_measured(model.derived, columns)
    strays = strays_in(state, window, offers)
    return QueueRun("controller", timeline, slots, window.start, switches, last, measured, strays)


def review_queues(
    state: State, run: QueueRun, limit: float, instance: Instance | None, seconds: dict[str, float]
) -> Result:
    """Check the slots, and find the optimum within ``limit`` seconds unless that is 0."""
    timeline, stepper, began = run.timeline, state.stepper, clock.now()
    assert state.pacer is not None
    timeline, count = copy.copy(timeline), timeline.count
    extended = np.vstack(list(ExtendedSlots(run.slots, timeline).blocks()))
    timeline.model = timeline.model.within(extended.min(axis=0), extended.max(axis=0))
    form, rtol = lifted(timeline.model), stepper.options.rtol
    context = replace(
        state.pacer.context(),
        call=run.call,
        form=form,
        evaluator=Evaluator(timeline.model, stepper.options.solver, of_members=False),
        remark="" if limit else NO_REFERENCE,
        measured=run.measured,
    )
    totals = running_totals(DenseSlots(extended), list(checkpoints(count, 1)))
    judged = run.slots, totals[count] / count
    context, assessment = under_rules(
        context, stepper, timeline, run.switches, judged, list(run.strays), limit, instance
    )

    def in_the_form(own: Array) -> Array:
        return np.concatenate([own[: form.priced], np.zeros(form.links)])

    path = {step: in_the_form(own) for step, own in run.multipliers.items()}
    shown = path if path.keys() >= totals.keys() else None
    history = history_of(
        context, totals, -np.inf, multipliers=shown, costs=running_costs(assessment.costs)
    )
    outcome = Outcome(
        status="completed",
        window=range(run.first, run.first + count),
        slots=run.slots,
        found=with_stable_rows(context.evaluator, assessment.found, extended[-1] / count, rtol),
        assessment=assessment,
        duals=DualState.of(form, path[max(path)]),
        bound=-np.inf,
        history=[replace(entry, step=run.first + entry.step) for entry in history],
        seconds={**seconds, "reference": clock.now() - began},
        recording=timeline if timeline.data else None,
        draws=partial(np.array, draws_in(timeline.model.sets, timeline.data, count)),
        waits=Deferred(partial(waits_in, timeline, run.slots, rtol)),
    )
    return as_result(context, outcome)
