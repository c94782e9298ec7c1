"""The units that some rules leave."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse
from cvxtao.dynamics.partition import partition_of
from cvxtao.dynamics.units import Units
from cvxtao.rules.rules import Rules
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.timeline.timeline import Timeline


def units_of(rules: Rules) -> Units | None:
    """Return them, if each switch and each state has one."""
    timeline, own = rules.timeline, rules.in_a_slot
    partition = partition_of(timeline, rules.switches, plain_rows(own, timeline))
    return None if partition is None else Units(partition, timeline, partial(excess, own, timeline))


def plain_rows(rules: SlotRules | None, timeline: Timeline) -> Sparse:
    """Mark the columns of each row that has no ordinary variable."""
    width = timeline.model.columns
    return sp.csr_array((0, width)) if rules is None else rules.pattern[rules.plain][:, :width]


def excess(rules: SlotRules | None, timeline: Timeline, action: Array) -> Array:
    """Return by how much one action breaks each of those rows in each slot."""
    assert rules is not None
    unknown = np.zeros(rules.shared.stop - rules.width)
    return np.vstack(
        [
            rules.excess(each, np.tile(action, (len(each), 1)), unknown)[:, rules.plain]
            for _, each in rules.in_blocks(timeline)
        ]
    )
