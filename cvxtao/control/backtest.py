"""`backtest`: the controller's own steps over a recording, against the best in hindsight."""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.control.offers import Offers
from cvxtao.control.review import on_recording, under_rules, with_optimum
from cvxtao.control.state import State
from cvxtao.errors import ModelError
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import REFERENCE_RTOL
from cvxtao.results.assembly import as_result
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_costs, running_totals
from cvxtao.results.outcome import Outcome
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


def backtest(state: State, instance: Instance, limit: float) -> Result:
    """Step a new controller through the recording. The search under rules has a ``limit``."""
    recording, began = recording_to_test(instance), clock.now()
    marks = list(checkpoints(recording.count, 4))
    slots, path = _stepped(state, recording, set(marks))
    seconds, options = {"steps": clock.now() - began}, state.stepper.options
    assert state.pacer is not None
    find = partial(instance.reference, options.solver, REFERENCE_RTOL, tolerance=options.rtol)
    context = with_optimum(on_recording(state.pacer.context(), recording), find, "in hindsight")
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
    state: State, recording: Timeline, marks: set[int]
) -> tuple[StoredSlots, dict[int, Array]]:
    """Return the actions, and the multipliers after some steps."""
    pacer, pace, model = state.pacer, state.pace, state.stepper.model
    assert pacer is not None
    offers, store = Offers(model, state.log, {}), SlotStore(model.width, is_hurried=True)
    needs_data = state.stepper.rules is not None or any(sets.signals for sets in model.slot_sets)
    steps, path, data = 0, {}, {}
    for _, part in recording.parts():
        block = np.empty((part.count, model.width))
        for row, features in enumerate(part.features()):
            if needs_data:
                data = {key: values[row : row + 1] for key, values in part.data.items()}
            pacer.slot.price(features, pace.multipliers)
            block[row], _, pace = pacer.step(pace, offers.read(None, data), data, steps)
            if (steps := steps + 1) in marks:
                path[steps] = pace.multipliers
        store.write(block)
    return StoredSlots(store, steps), path
