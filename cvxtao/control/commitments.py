"""What `Runs` will force later slots to spend of the hard budgets, so that it can be held back.

A switch's *use* of a budget is what one slot adds to it with the switch on, less what it adds with
the switch off. The oracle is probed for it. Where no signal moves it, one probe is exact.
"""

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask
from cvxtao.control import scales
from cvxtao.control.restriction import Restriction
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.switching import SwitchState, Uses
from cvxtao.convex.affine import Affine
from cvxtao.dynamics.switches import Switches

# A switch is probed in every slot until it has this many probes. The mean forgets over as many.
_FIRST_PROBES = 16
# Then a use that varies is probed once in so many slots: a prime, to meet all phases of a cycle.
_PERIOD = 13


def can_commit(switches: Switches) -> Mask:
    """Say which switches have a rule that binds later slots."""
    has_length = ((switches.least > 1) | np.isfinite(switches.most)).any(axis=0)
    return np.asarray(has_length | np.isfinite(switches.max_starts))


def probed(
    switches: Switches, state: SwitchState, slot: SlotRows, allowed: Restriction, slots: int
) -> SwitchState:
    """Return the state with this slot's uses, for the switches that are due after so many."""
    shape = len(Uses._fields), slot.budgets.stop - slot.budgets.start, len(switches)
    uses = state.uses or Uses(*np.zeros(shape))
    are_due = (uses.probes[0] < _FIRST_PROBES) | scales.is_due(slots)
    if slots % _PERIOD == 0:
        are_due |= (uses.least < uses.greatest).any(axis=0)
    if not (are_due := are_due & can_commit(switches)).any():
        return state
    table, matrix = np.array(uses), slot.matrix(slot.budgets)[0]
    sizes = abs(matrix) @ allowed.widths
    cost = matrix.T @ (1 / np.where(sizes > 0, sizes, 1.0))
    cost = cost[: allowed.offered.widths.size]
    for switch in np.flatnonzero(are_due):
        is_it = np.arange(len(switches)) == switch
        on, off = (
            allowed.holding(np.outer(row, is_it)).cheapest(cost) for row in np.eye(2, dtype=bool)
        )
        if (switches.of(on) - switches.of(off))[switch] > 0.5:
            probes, mean, least, greatest = table[:, :, switch]
            use = matrix @ (allowed.completed(on) - allowed.completed(off))
            if not probes[0]:
                table[1:, :, switch] = use
            probes += 1
            mean += (use - mean) / np.minimum(probes, _FIRST_PROBES)
            least[:], greatest[:] = np.minimum(least, use), np.maximum(greatest, use)
    return state._replace(uses=Uses(*table))


class Commitments:
    """What an action commits the ``left`` later slots to spend. It is affine in the action.

    One shortest run and half of the slots are counted at the worst use that was seen, and the
    others at the mean. The mean alone runs out when prices drift up, and the worst wastes budget.
    """

    def __init__(self, switches: Switches, known: SwitchState, left: int) -> None:
        uses, self._levels = known.uses, switches.levels
        assert uses is not None
        spent = np.zeros((2, *uses.mean.shape))  # If a switch is off in this slot, and if on.
        for state, sign, worst in ((1, 1.0, uses.greatest), (0, -1.0, uses.least)):
            if (is_dearer := sign * uses.mean > 0).any():
                slots = known.forced_slots(switches, state, left)[:, None, :]
                at_worst = np.minimum(slots, switches.least[state] + slots / 2)
                spent += is_dearer * sign * (worst * at_worst + uses.mean * (slots - at_worst))
        self._constant, self._slopes = spent[0].sum(axis=1), spent[1] - spent[0]

    def __call__(self, action: Array) -> Array:
        return np.asarray(self._constant + self._slopes @ self._levels(action))

    def as_map(self) -> Affine:
        """Return the same as a matrix and an offset."""
        return Affine(sp.csr_array(self._slopes), self._constant).after(self._levels)
