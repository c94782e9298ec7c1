"""The arrays of a controller's file. `docs/online.md` says what each holds."""

from dataclasses import dataclass, field

import numpy as np

from cvxtao.base.arrays import Array, Indices

#: A count must have room to go on in 64 bits, and a number must have a finite square.
MOST_COUNT, LARGEST = 2**62, 1e150

#: Every other array is a vector.
DIMENSIONS = {
    **dict.fromkeys(("fixed_V", "rtol", "is_wide", "steps", "since", "horizon", "paced"), 0),
    **dict.fromkeys(("format_version", "has_strayed"), 0),
    **dict.fromkeys(("actions", "offers", "mark_totals", "mark_multipliers"), 2),
    **dict.fromkeys(("readings", "excess", "seen", "seen_before"), 2),
    **dict.fromkeys(("status", "status_before", "switch_rows", "switch_numbers"), 2),
}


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
    # Those that a file may lack.
    set_sketch: Array = field(default_factory=lambda: np.zeros(0))
    spent_before: Array = field(default_factory=lambda: np.zeros(0))
    paid: Array = field(default_factory=lambda: np.zeros(2))
    mark_costs: Array = field(default_factory=lambda: np.zeros(0))
    excess: Array = field(default_factory=lambda: np.zeros((0, 0)))
    has_strayed: Indices = field(default_factory=lambda: np.array(0))
