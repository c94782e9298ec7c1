"""The arrays of a controller's file. `docs/architecture.md` says what each holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices

#: A count must have room to go on in 64 bits, and a number must have a finite square.
MOST_COUNT, LARGEST = 2**62, 1e150

#: Every other array is a vector.
DIMENSIONS = {
    **dict.fromkeys(("fixed_V", "rtol", "is_wide", "steps", "since", "horizon", "paced"), 0),
    **dict.fromkeys(("format_version", "has_strayed", "period", "is_on_plan", "awaits"), 0),
    **dict.fromkeys(("actions", "offers", "mark_totals", "mark_multipliers"), 2),
    **dict.fromkeys(("readings", "excess", "seen", "seen_before"), 2),
    **dict.fromkeys(("status", "status_before", "switch_rows", "switch_numbers"), 2),
    **dict.fromkeys(("derived", "states", "fit", "foretold", "plan_actions", "plan_readings"), 2),
    **dict.fromkeys(("value_grid", "queues"), 2),
    "value_table": 3,
}


def _zeros(*shape: int, kind: type = float) -> Callable[[], Any]:
    return lambda: np.zeros(shape, kind)


@dataclass(frozen=True)
class Saved:
    """Each part of a controller writes, checks and reads its own."""

    # The stepper's.
    fixed_V: Array
    rtol: Array
    is_wide: Indices
    horizon: Indices
    hard: Indices
    parameters: Array
    sketch: Array
    keys: Indices
    V: Array
    # The log's. The rows of the first three are the slots that are kept, oldest first.
    actions: Array
    offers: Indices
    readings: Array
    steps: Indices
    since: Indices
    total: Array
    mark_steps: Indices
    mark_totals: Array
    mark_multipliers: Array
    # The pace's, after the last slot and before it.
    multipliers: Array
    previous: Array
    spent: Array
    paced: Indices
    seen: Array
    seen_before: Array
    # The switches'.
    status: Array
    status_before: Array
    switch_rows: Array
    switch_numbers: Array
    switch_names: Indices
    # Those of version 3, with what they are for an older file.
    set_sketch: Array = field(default_factory=_zeros(0))
    period: Indices = field(default_factory=_zeros(kind=np.int64))
    excess: Array = field(default_factory=_zeros(0, 0))
    derived: Array = field(default_factory=_zeros(0, 0))
    mark_costs: Array = field(default_factory=_zeros(0))
    has_strayed: Indices = field(default_factory=_zeros(kind=np.int64))
    awaits: Indices = field(default_factory=_zeros(kind=np.int64))
    spent_before: Array = field(default_factory=_zeros(0))
    paid: Array = field(default_factory=_zeros(2))
    states: Array = field(default_factory=_zeros(2, 0))
    queues: Array = field(default_factory=_zeros(2, 0))
    is_on_plan: Indices = field(default_factory=_zeros(kind=np.int64))
    # The memory's. Each group is empty until it is needed.
    fit_slots: Indices = field(default_factory=_zeros(0, kind=np.int64))
    fit: Array = field(default_factory=_zeros(0, 0))
    foretold: Array = field(default_factory=_zeros(0, 0))
    plan_slots: Indices = field(default_factory=_zeros(0, kind=np.int64))
    plan_actions: Array = field(default_factory=_zeros(0, 0))
    plan_readings: Array = field(default_factory=_zeros(0, 0))
    plan_multipliers: Array = field(default_factory=_zeros(0))
    value_slot: Indices = field(default_factory=_zeros(0, kind=np.int64))
    value_table: Array = field(default_factory=_zeros(0, 0, 0))
    value_grid: Array = field(default_factory=_zeros(0, 3))
    value_prices: Array = field(default_factory=_zeros(0))
    value_multipliers: Array = field(default_factory=_zeros(0))
