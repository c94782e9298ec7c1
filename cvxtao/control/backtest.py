"""`backtest`: the controller's own steps over a recording, against the best in hindsight."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control.offers import Offers
from cvxtao.control.review import on_recording, with_optimum
from cvxtao.control.state import State
from cvxtao.errors import ModelError
from cvxtao.reference.instance import Instance
from cvxtao.reference.optimum import REFERENCE_RTOL
from cvxtao.results.assembly import as_result
from cvxtao.results.duals import DualState
from cvxtao.results.history import checkpoints, history_of, running_totals
from cvxtao.results.outcome import Outcome, with_switching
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


def backtest(state: State, instance: Instance) -> Result:
    """Step a new controller through all the recorded slots."""
    recording, began = recording_to_test(instance), time.monotonic()
    marks = list(checkpoints(recording.count, 4))
    slots, path = _stepped(state, recording, set(marks))
    seconds, options = {"steps": time.monotonic() - began}, state.stepper.options
    assert state.pacer is not None
    find = partial(instance.reference, options.solver, REFERENCE_RTOL, tolerance=options.rtol)
    context = with_optimum(on_recording(state.pacer.context(), recording), find, "in hindsight")
    bound = -np.inf
    if (optimum := context.reference) is not None:
        context = replace(context, form=optimum.form)
        bound, seconds["reference"] = optimum.lower, optimum.seconds
    totals = running_totals(ExtendedSlots(slots, recording), marks)
    switching, switches = None, options.switches
    if switches is not None:
        switching = switches.switching(switches.in_slots(slots), cyclic=False)
    found = context.evaluator.measure(totals[recording.count] / recording.count)
    outcome = Outcome(
        status="completed",
        window=range(recording.count),
        slots=slots,
        found=with_switching(found, switching),
        switching=switching,
        # The last multipliers only use up what is left, so those of hindsight say more.
        duals=None if context.reference else DualState.of(context.form, path[recording.count]),
        bound=bound,
        history=history_of(context, totals, bound, multipliers=path),
        seconds=seconds,
        recording=recording,
    )
    return as_result(context, outcome)


def _stepped(
    state: State, recording: Timeline, marks: set[int]
) -> tuple[StoredSlots, dict[int, Array]]:
    """Return the actions, and the multipliers after some steps."""
    pacer, pace, spent, model = state.pacer, state.pace, state.spent, state.stepper.model
    assert pacer is not None
    offers, store, slot = Offers(state, {}), SlotStore(model.width, is_hurried=True), pacer.slot
    varying = [sets.signals for sets in model.slot_sets]
    steps, path, data = 0, {}, {}
    for _, part in recording.parts():
        block = np.empty((part.count, model.width))
        for row, features in enumerate(part.features()):
            if any(varying):
                data = {key: values[row : row + 1] for key, values in part.data.items()}
            oracles, numbers = offers.read(None, data)
            slot.price(features, pace.multipliers)
            sets = partial(offers.sets, numbers, data)
            block[row], pace = pacer.choose(pace, oracles, sets, steps, spent)
            pace, spent = pacer.after(pace, steps), spent + slot.sums[slot.budgets]
            if (steps := steps + 1) in marks:
                path[steps] = pace.multipliers
        store.write(block)
    return StoredSlots(store, steps), path
