"""Puts the outcome of a call on a recording into the terms of single slots."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.labels import texts_of
from cvxtao.reference.folding import (
    folded_form,
    folded_measurement,
    folded_multipliers,
    folded_optimum,
)
from cvxtao.results.context import Context
from cvxtao.results.duals import DualState
from cvxtao.results.outcome import Outcome
from cvxtao.results.records import SlotNames
from cvxtao.timeline.slots import DenseSlots, LeadingColumns, Slots
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator


@dataclass(frozen=True, eq=False)
class _PassSlots:
    """The slots of whole passes, each of which holds one decision's slots after another's."""

    passes: Slots
    sizes: tuple[int, ...]

    def blocks(self) -> Iterator[Array]:
        for block in self.passes.blocks():
            ends = np.cumsum(self.sizes)[:-1] * (block.shape[1] // sum(self.sizes))
            pairs = zip(np.split(block, ends, axis=1), self.sizes, strict=True)
            yield from DenseSlots(
                np.hstack([part.reshape(-1, size) for part, size in pairs])
            ).blocks()


def in_single_slots(context: Context, outcome: Outcome) -> tuple[Context, Outcome]:
    """Fold whole passes, and add what the recording says of the slots."""
    if context.reference is not None:
        context = replace(context, reference=folded_optimum(context.reference))
    if isinstance(model := context.form.model, Unrolled):
        form, count, duals = folded_form(context.form), model.recording.count, outcome.duals
        outcome = replace(
            outcome,
            window=range(outcome.window.start * count, outcome.window.stop * count),
            slots=_PassSlots(outcome.slots, tuple(sets.size for sets in model.slot_sets)),
            found=folded_measurement(model, outcome.found),
            duals=duals
            and DualState.of(form, folded_multipliers(context.form, duals.multipliers, form)),
            recording=model.recording,
        )
        context = replace(context, form=form, evaluator=Evaluator(model.folded, context.solver))
    if context.recording is not None:
        outcome = replace(outcome, recording=context.recording, recorded_from=outcome.window.start)
    if (recording := outcome.recording) is None and context.form.model.derived is None:
        return context, outcome
    slots = LeadingColumns(outcome.slots, context.form.model.scheduled.spans[-1].stop)
    if recording is None:
        return context, replace(outcome, slots=slots)
    start = outcome.recorded_from
    names = outcome.slot_names
    if recording.index is not None and len(outcome.window) <= recording.count:
        names = slot_names(
            recording.index[np.arange(start, start + len(outcome.window)) % recording.count]
        )
    return context, replace(
        outcome,
        slots=slots,
        slot_names=names,
        least_costs=lambda prices: recording.regret_floor(prices, start, slots.blocks()),
    )


def slot_names(index: Any) -> SlotNames:
    """Return the names that a pandas index gives its slots."""
    texts = np.array([text.encode(errors="replace") for text in texts_of(index)])
    return SlotNames(str(index.name or "slot"), texts, index)
