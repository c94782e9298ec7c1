"""`backtest`: the controller's own steps over a recording, against the best in hindsight."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.base.signal import is_late
from cvxtao.control.ahead import RecordedAhead
from cvxtao.control.foresight import Sight, foretold_by
from cvxtao.control.offers import Offers
from cvxtao.control.pace import Pace
from cvxtao.control.queue_pacer import QueuePacer
from cvxtao.control.queue_review import QueueRun, review_queues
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
from cvxtao.results.result import Result, summary_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import DenseSlots, Slots, SlotStore, StoredSlots
from cvxtao.timeline.timeline import ExtendedSlots, Timeline


def recording_to_test(instance: Instance) -> Timeline:
    """Return the recording, or say why there can be no backtest."""
    if (data := instance.data) is None:
        raise ModelError(
            "A backtest needs a Signal with a recording, and this problem has none. Use run() or "
            "controller()."
        )
    if any(isinstance(members, Scenarios) for members in data.model.sets):
        raise ModelError(
            "A backtest cannot know which scenarios came up. Record them as a signal, or step a "
            "controller() yourself."
        )
    return data if data.model.statement.rules.queues else instance.recording or data


def backtest(state: State, instance: Instance, ahead: Any, limit: float) -> Result:
    """Step a new controller through the recording.

    The search under rules has a ``limit``. If that is 0, there is no optimum at all.
    """
    result = _backtest(state, instance, ahead, limit)
    return replace(result, _details=replace(summary_of(result).details, is_backtest=True))


def _backtest(state: State, instance: Instance, ahead: Any, limit: float) -> Result:
    recording, began = recording_to_test(instance), clock.now()
    marks = list(checkpoints(recording.count, 1 if state.stepper.backlogs else 4))
    known = None if ahead is None else RecordedAhead(state.stepper.readings, recording, ahead)
    slots, path = stepped(state, recording, known, set(marks))
    seconds, options = {"steps": clock.now() - began}, state.stepper.options
    assert state.pacer is not None
    if state.stepper.backlogs:
        slots = DenseSlots(frozen(recording.completed(np.vstack(list(slots.blocks())))))
        run = QueueRun("controller", recording, slots, 0, state.stepper.switches, path)
        return review_queues(state, run, limit, instance, seconds)
    context = on_recording(state.pacer.context(), recording)
    if not limit:
        context = replace(context, remark=NO_REFERENCE)
    elif recording.model.derived is None:
        find = partial(
            instance.slot_optimum, options.solver, REFERENCE_RTOL, tolerance=options.rtol
        )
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


def stepped(
    state: State, recording: Timeline, known: RecordedAhead | None, marks: set[int]
) -> tuple[Slots, dict[int, Array]]:
    """Return the actions with any derived columns, and the multipliers after some steps."""
    player, pace, columns = (
        _Player(state, recording, known),
        state.pace,
        state.stepper.model.columns,
    )
    store, stops = SlotStore(columns, is_hurried=True), sorted(marks, reverse=True)
    steps, path = 0, {}
    for rows, part in player.recording.parts():
        block, features = np.empty((part.count, columns)), part.features()
        while (row := steps - rows.start) < part.count:
            end = stops[-1] - rows.start if stops else None
            later = player.quickly(pace, features[row:end], steps, block[row:])
            if later is None:
                pace, steps = player.one_slot(pace, features[row], steps, block[row]), steps + 1
            else:
                pace, steps = later, steps + later.slots - pace.slots
            if stops and steps == stops[-1]:
                path[stops.pop()] = pace.multipliers
        store.write(block)
    return StoredSlots(store, steps), path


class _Player:
    """Gives a pacer a recording's slots, each with no more than a controller would know."""

    def __init__(self, state: State, recording: Timeline, known: RecordedAhead | None) -> None:
        assert state.pacer is not None
        model, self._pacer, self._known = state.stepper.model, state.pacer, known
        self._offers, self._kept = Offers(model, state.log, {}), len(state.log.actions) - 1
        self._queues = state.pacer if isinstance(state.pacer, QueuePacer) else None
        own = {s.id: np.zeros((recording.count, *s.shape)) for s in state.stepper.backlogs}
        self.recording = Timeline(model, {**recording.data, **own}, recording.count)
        self._needs_sight = known is not None or state.pacer.looks
        has_data = state.stepper.rules is not None or any(s.signals for s in model.slot_sets)
        self._needs_data = has_data or self._queues is not None

    def quickly(self, pace: Pace, features: Array, steps: int, out: Array) -> Pace | None:
        """Take one slot or more in a kernel, if that can be done."""
        if self._needs_sight:
            return None
        if self._queues is not None:
            return self._queues.advance(pace, features, steps, out)
        if (found := self._pacer.plain_step(pace, features[0], steps)) is None:
            return None
        out[0] = found[0]
        return found[1]

    def one_slot(self, pace: Pace, features: Array, steps: int, out: Array) -> Pace:
        """Take a slot by the general path."""
        pacer, recording, sight, data = self._pacer, self.recording, None, {}
        readings = pacer.stepper.readings
        if self._needs_data:
            data = {key: values[steps : steps + 1] for key, values in recording.data.items()}
        if self._queues is not None:
            _note_backlogs(self._queues, pace, recording, steps)
            features = recording.model.slot_map.features(data, 1)[0]
        if self._needs_sight:
            sight = _sight_in(recording, readings, steps, self._kept, self._known)
        if not (is_guessed := self._needs_sight and readings.has_late):
            pacer.slot.price(features, pace.multipliers)  # Nothing late sways the choice.
        action, before, pace = pacer.step(pace, self._offers.read(None, data), data, steps, sight)
        if is_guessed:
            reading = readings.of(recording.data, steps, steps + 1)[0]
            pace = pacer.take(before, reading, action, steps, "observed")
        out[:] = pacer.slot.columns
        return pace


def _note_backlogs(pacer: QueuePacer, pace: Pace, recording: Timeline, slot: int) -> None:
    backlogs = pacer.backlogs(pace)
    for signal, place in zip(pacer.stepper.backlogs, pacer.places, strict=True):
        recording.data[signal.id][slot] = backlogs[place].reshape(signal.shape)


def _sight_in(
    recording: Timeline, readings: Readings, slot: int, kept: int, known: RecordedAhead | None
) -> Sight:
    """Return what a controller that keeps so many slots would know in one, and nothing more."""
    reading = np.where(readings.is_late, 0.0, readings.of(recording.data, slot, slot + 1)[0])
    given = {} if known is None else known.at(slot)
    # The rows of a late signal begin with this slot.
    ahead = {at: rows[is_late(readings.signals[at]) :] for at, rows in given.items()}

    def history(count: int) -> Array:
        return readings.of(recording.data, max(slot - min(count, kept), 0), slot)

    return Sight(reading, history, ahead, foretold_by(readings, given))
