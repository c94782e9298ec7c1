"""What `Runs` means: a switch's status, the moves that are allowed from it, and their costs.

A controller makes one move at a time, a log is checked on all its moves at once, and a dynamic
program lists every move. Arrays have a switch in each column, and any leading axes.
"""

from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.dynamics.switches import Switches

#: A slot in which every switch is off, and one in which each is on.
BOTH = np.array([[False], [True]])


class Status(NamedTuple):
    """Where switches stand between two slots.

    Attributes
    ----------
    length : array
        The slots of the present run so far.
    is_open : array of bool
        Whether that run began at an unknown time, which frees it from its minimum.
    """

    on: Mask
    length: Array
    is_open: Mask
    starts: Array


class Excess(NamedTuple):
    """By how many slots or starts a move breaks each kind of limit."""

    early: Array
    late: Array
    starts: Array

    @property
    def total(self) -> Array:
        """It is 0 exactly if the move is allowed."""
        return self.early + self.late + self.starts


def first_status(switches: Switches) -> Status:
    """Return the status before the first slot of a schedule that is not cyclic."""
    before = np.nan_to_num(switches.before)
    return Status(
        before > 0, np.abs(before), (before == 0) | switches.is_free, np.zeros(len(switches))
    )


def resumed(switches: Switches, status: Status) -> Switches:
    """Return the rules for the slots that follow a status."""
    before = np.where(
        status.length > 0, np.where(status.on, 1, -1) * status.length, switches.before
    )
    return switches.after(before, status.starts, status.is_open)


def changes(switches: Switches, status: Status, on: Mask) -> Mask:
    """Say which switches start or stop. With an unknown past, none does in the first slot."""
    return np.asarray((on != status.on) & ((status.length > 0) | switches.has_past))


def after(switches: Switches, status: Status, on: Mask) -> Status:
    """Return the status after a slot in which these switches are on."""
    stays = ~changes(switches, status, on)
    length = np.where(stays, status.length + 1, 1.0)
    return Status(on, length, status.is_open & stays, status.starts + (on & ~stays))


def excess(switches: Switches, status: Status, on: Mask) -> Excess:
    """Return by how much that slot breaks the limits."""
    moves, least, most = changes(switches, status, on), switches.least, switches.most
    owed = np.where(status.on, least[1], least[0]) - status.length
    over = status.length + 1 - np.where(on, most[1], most[0])
    return Excess(
        np.maximum(owed, 0.0) * (moves & ~status.is_open),
        np.maximum(over, 0.0) * ~moves,
        np.maximum(status.starts + 1 - switches.max_starts, 0.0) * (moves & on),
    )


def barred(switches: Switches, status: Status) -> Mask:
    """Say which switches may not be off in the next slot, and in a second row which not on."""
    return np.asarray(excess(switches, status, BOTH).total > 0)


def cost(switches: Switches, status: Status, on: Mask) -> Array:
    """Return what that slot's starts and stops cost."""
    costs = switches.costs
    return np.asarray(changes(switches, status, on) * np.where(on, costs[1], costs[0]))


def statuses(switches: Switches, on: Mask, cyclic: bool) -> Status:
    """Return the status before each slot of a schedule: `after`, applied to all slots at once."""
    first = _status_at_the_join(switches, on) if cyclic else first_status(switches)
    earlier, slots = np.vstack([first.on, on[:-1]]), np.arange(len(on))[:, None]
    moves = on != earlier
    moves[0] = changes(switches, first, on[0])
    began = np.maximum.accumulate(np.where(moves, slots, -first.length), axis=0)
    began = np.vstack([-first.length, began[:-1]])
    is_open = first.is_open & (np.cumsum(moves, axis=0) == moves)
    return Status(
        earlier,
        np.subtract(slots, began, dtype=float),
        is_open,
        np.cumsum(moves & on, axis=0) - (moves & on),
    )


def last_status(switches: Switches, on: Mask) -> Status:
    """Return the status after some slots that are no cycle."""
    return after(switches, Status(*(part[-1] for part in statuses(switches, on, False))), on[-1])


def _status_at_the_join(switches: Switches, on: Mask) -> Status:
    """Return the status after a cycle's last slot. A run that never ends is past any maximum."""
    differs = on[::-1] != on[-1]
    most = np.where(on[-1], switches.most[1], switches.most[0])
    endless = np.where(np.isfinite(most), most, len(on))
    length = np.where(differs.any(axis=0), differs.argmax(axis=0), endless)
    return Status(on[-1], length, np.zeros(len(switches), bool), np.zeros(len(switches)))
