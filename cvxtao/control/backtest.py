"""`backtest`: the controller's own steps over a recording, against the best in hindsight."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.base.signal import is_late
from cvxtao.control.ahead import RecordedAhead
from cvxtao.control.foresight import Sight
from cvxtao.control.offers import Offers
from cvxtao.control.readings import Readings
from cvxtao.control.review import on_recording, under_rules, with_optimum
from cvxtao.control.state import State
from cvxtao.errors import ModelError
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import REFERENCE_RTOL
from cvxtao.results.assembly import as_result
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_costs, running_totals
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import NO_REFERENCE
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import SlotStore, StoredSlots
from cvxtao.timeline.timeline import ExtendedSlots, Timeline


def recording_to_test(instance: Instance) -> Timeline:
    """Return the recording, or say why there can be no backtest."""
    if instance.recording is None:
        raise ModelError(
            "A backtest needs a Signal with a recording, and this problem has none. Use run() or "
            "controller()."
        )
    if any(isinstance(members, Scenarios) for members in instance.model.sets):
        raise ModelError(
            "A backtest cannot know which scenarios came up. Record them as a signal, or step a "
            "controller() yourself."
        )
    return instance.recording


def backtest(state: State, instance: Instance, ahead: Any, limit: float) -> Result:
    """Step a new controller through the recording.

    The search under rules has a ``limit``. If that is 0, there is no optimum at all.
    """
    recording, began = recording_to_test(instance), clock.now()
    marks = list(checkpoints(recording.count, 4))
    known = None if ahead is None else RecordedAhead(state.stepper.readings, recording, ahead)
    slots, path = _stepped(state, recording, known, set(marks))
    seconds, options = {"steps": clock.now() - began}, state.stepper.options
    assert state.pacer is not None
    context = on_recording(state.pacer.context(), recording)
    if not limit:
        context = replace(context, remark=NO_REFERENCE)
    elif recording.model.derived is None:
        find = partial(instance.reference, options.solver, REFERENCE_RTOL, tolerance=options.rtol)
        context = with_optimum(context, find, "in hindsight")
    bound = -np.inf
    if (optimum := context.reference) is not None:
        context = replace(context, form=optimum.form)
        bound, seconds["reference"] = optimum.lower, optimum.seconds
    totals = running_totals(ExtendedSlots(slots, recording), marks)
    began, mean = clock.now(), totals[recording.count] / recording.count
    switches = state.stepper.switches
    context, assessment = under_rules(
        context, state.stepper, recording, switches, (slots, mean), [], limit, instance
    )
    if context.ruled is not None:
        seconds["search"] = clock.now() - began
    outcome = Outcome(
        status="completed",
        window=range(recording.count),
        slots=slots,
        found=assessment.found,
        assessment=assessment,
        # The last multipliers only use up what is left, so those of hindsight say more.
        duals=None
        if context.reference and not context.ruled
        else DualState.of(context.form, path[recording.count]),
        bound=bound,
        history=history_of(
            context, totals, bound, multipliers=path, costs=running_costs(assessment.costs)
        ),
        seconds=seconds,
        recording=recording,
    )
    return as_result(context, outcome)


def _stepped(
    state: State, recording: Timeline, known: RecordedAhead | None, marks: set[int]
) -> tuple[StoredSlots, dict[int, Array]]:
    """Return the actions with any derived columns, and the multipliers after some steps."""
    pacer, pace, model = state.pacer, state.pace, state.stepper.model
    assert pacer is not None
    offers, store = Offers(model, state.log, {}), SlotStore(model.columns, is_hurried=True)
    needs_data = state.stepper.rules is not None or any(sets.signals for sets in model.slot_sets)
    readings, kept = state.stepper.readings, len(state.log.actions) - 1
    steps, path, data, sight = 0, {}, {}, None
    for _, part in recording.parts():
        block = np.empty((part.count, model.columns))
        for row, features in enumerate(part.features()):
            if needs_data:
                data = {key: values[row : row + 1] for key, values in part.data.items()}
            if known is not None or pacer.looks:
                sight = _sight_in(recording, readings, steps, kept, known)
            if not readings.has_late:
                pacer.slot.price(features, pace.multipliers)
            action, before, pace = pacer.step(pace, offers.read(None, data), data, steps, sight)
            if readings.has_late:
                reading = readings.of(recording.data, steps, steps + 1)[0]
                pace = pacer.take(before, reading, action, steps, "observed")
            block[row] = pacer.slot.columns
            if (steps := steps + 1) in marks:
                path[steps] = pace.multipliers
        store.write(block)
    return StoredSlots(store, steps), path


def _sight_in(
    recording: Timeline, readings: Readings, slot: int, kept: int, known: RecordedAhead | None
) -> Sight:
    """Return what a controller that keeps so many slots would know in one, and nothing more."""
    reading = np.where(readings.is_late, 0.0, readings.of(recording.data, slot, slot + 1)[0])
    ahead, foretold = {} if known is None else dict(known.at(slot)), None
    for position, rows in ahead.items():
        if len(rows) and is_late(readings.signals[position]):  # It begins with this slot.
            foretold = np.full(reading.size, np.nan) if foretold is None else foretold
            foretold[readings.spans[position]], ahead[position] = rows[0], rows[1:]

    def history(count: int) -> Array:
        return readings.of(recording.data, max(slot - min(count, kept), 0), slot)

    return Sight(reading, history, ahead, foretold)
