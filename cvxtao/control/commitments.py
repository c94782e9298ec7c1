"""What `Runs` will force later slots to spend of the hard budgets, so that it can be held back.

A switch's *use* of a budget is what one slot adds to it with the switch on, less what it adds with
the switch off. The oracle is probed for it. Where no signal moves it, one probe is exact.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask
from cvxtao.control import scales
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.switching import STATUS_ROWS, forced_slots, least_coefficient
from cvxtao.convex.affine import Affine
from cvxtao.rules.switches import Switches
from cvxtao.sets.base import FlatOracle

#: A status gains these blocks, each with a row for each budget: the probes that found the switch
#: free to be on or off, and the mean, least and greatest use.
COUNT, MEAN, LEAST, GREATEST, BLOCKS = range(5)

# A switch is probed in every slot until it has this many probes. The mean forgets over as many.
_FIRST_PROBES = 16
# Then a use that varies is probed once in so many slots: a prime, to meet all phases of a cycle.
_PERIOD = 13


def can_commit(switches: Switches) -> Mask:
    """Say which switches have a rule that binds later slots."""
    has_length = ((switches.least > 1) | np.isfinite(switches.most)).any(axis=0)
    return np.asarray(has_length | np.isfinite(switches.max_starts))


def uses_in(status: Array) -> Array:
    """Return a view of the blocks."""
    rows, switches = status[STATUS_ROWS:].shape
    return status[STATUS_ROWS:].reshape(BLOCKS, rows // BLOCKS, switches)


def probed(
    switches: Switches, status: Array, slot: SlotRows, oracles: Sequence[FlatOracle], slots: int
) -> Array:
    """Return the status with this slot's uses, for the switches that are due after so many."""
    if len(status) == STATUS_ROWS:
        status = np.pad(status, ((0, BLOCKS * (slot.budgets.stop - slot.budgets.start)), (0, 0)))
    uses = uses_in(status)
    are_due = (uses[COUNT, 0] < _FIRST_PROBES) | scales.is_due(slots)
    if slots % _PERIOD == 0:
        are_due |= (uses[LEAST] < uses[GREATEST]).any(axis=0)
    if not (are_due := are_due & can_commit(switches)).any():
        return status
    status, rows = status.copy(), Affine.of(slot.matrix(slot.budgets)[0])
    sizes = rows.largest()
    cost = rows.matrix.T @ (1 / np.where(sizes > 0, sizes, 1.0))
    unit = 1e3 * (float(np.abs(cost).sum()) or 1.0) / least_coefficient(switches)
    for switch in np.flatnonzero(are_due):
        level = switches.levels.matrix[[switch]].toarray()[0]
        off, on = (slot.cheapest(oracles, cost + push * level) for push in (unit, -unit))
        if level @ (on - off) > 0.5:
            own, use = uses_in(status)[:, :, switch], rows.matrix @ (on - off)
            if not own[COUNT, 0]:
                own[MEAN:] = use
            own[COUNT] += 1
            own[MEAN] += (use - own[MEAN]) / np.minimum(own[COUNT], _FIRST_PROBES)
            own[LEAST], own[GREATEST] = np.minimum(own[LEAST], use), np.maximum(own[GREATEST], use)
    return status


class Commitments:
    """What an action commits the ``left`` later slots to spend. It is affine in the action.

    One shortest run and half of the slots are counted at the worst use that was seen, and the
    others at the mean. The mean alone runs out when prices drift up, and the worst wastes budget.
    """

    def __init__(self, switches: Switches, status: Array, left: int) -> None:
        uses, self._levels = uses_in(status), switches.levels
        spent = np.zeros((2, *uses[MEAN].shape))  # If a switch is off in this slot, and if on.
        for state, sign, worst in ((1, 1.0, uses[GREATEST]), (0, -1.0, uses[LEAST])):
            if (is_dearer := sign * uses[MEAN] > 0).any():
                slots = forced_slots(switches, status, state, left)[:, None, :]
                at_worst = np.minimum(slots, switches.least[state] + slots / 2)
                spent += is_dearer * sign * (worst * at_worst + uses[MEAN] * (slots - at_worst))
        self._constant, self._slopes = spent[0].sum(axis=1), spent[1] - spent[0]

    def __call__(self, action: Array) -> Array:
        return np.asarray(self._constant + self._slopes @ self._levels(action))

    def as_map(self) -> Affine:
        """Return the same as a matrix and an offset."""
        return Affine(sp.csr_array(self._slopes), self._constant).after(self._levels)
