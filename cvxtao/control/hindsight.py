"""The model of what was on offer in some slots that a controller has seen."""

import numpy as np

from cvxtao.control.log import Log
from cvxtao.control.offers import Offers
from cvxtao.control.readings import Readings
from cvxtao.model.model import Model
from cvxtao.sets.scenarios import Scenarios
from cvxtao.sets.slots import product_of_slots
from cvxtao.timeline.timeline import Timeline


def recording_seen(
    model: Model, log: Log, slots: range, offers: Offers, readings: Readings, horizon: int = 0
) -> tuple[Timeline, bool]:
    """Return the slots' data and sets, and whether every set that was offered is still known."""
    rows = log.rows(slots)
    data = readings.data(log.readings[rows])
    recording = Timeline(model, data, len(slots))
    if (derived := model.derived) is not None:
        recording.starts = log.derived[rows[0], derived.states - model.width]
        recording.elapsed, recording.has_end = slots.start, slots.stop == horizon
    lower, upper = recording.bounds()
    actions, sets = log.actions[rows], []
    recording.model = model.within(
        np.minimum(lower, actions.min(axis=0)), np.maximum(upper, actions.max(axis=0))
    )
    for position, numbers in enumerate(log.offers[rows].T):
        if not numbers.any() and not isinstance(model.sets[position], Scenarios):
            sets.append(model.slot_sets[position].over(data, len(slots)))
            continue
        each = [offers.on_offer(position, n, data, row) for row, n in enumerate(numbers.tolist())]
        if any(members is None for members in each):
            return recording, False
        sets.append(product_of_slots(each))
    recording.sets = sets
    return recording, True
