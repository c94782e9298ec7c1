"""Error diffusion: each choice takes the option that best cancels the error of those before."""

import math

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.base.jit import kernel


@kernel
def diffuse(
    starts: Indices,
    rows: Indices,
    effects: Array,
    firsts: Indices,
    entries: Indices,
    members: Array,
    is_open: Mask,
    size: int,
    slots: Array,
    error: Array,
    change: Array,
) -> None:
    """Move each part of each slot to a member, and keep ``error`` up to date.

    Parameters
    ----------
    starts, rows, effects : array
        What each entry of the slots adds to the rows, as compressed columns, slot after slot.
    firsts, entries : array of int
        Part p has the entries ``entries[firsts[p]:firsts[p + 1]]`` of a slot of this ``size``.
    is_open : array of bool
        By slot, member and part: what may be taken. A part with nothing open stays as it is.
    change : array
        Room for one number a row. It is left as zeros.
    """
    for slot in range(len(is_open)):
        for part in range(firsts.size - 1):
            least, best = math.inf, -1
            for trial in range(len(members) + 1):  # The last takes the best of those before.
                member = trial if trial < len(members) else best
                if member < 0 or not is_open[slot, member, part]:
                    continue
                for at in range(firsts[part], firsts[part + 1]):
                    column = slot * size + entries[at]
                    move = members[member, entries[at]] - slots[column]
                    for term in range(starts[column], starts[column + 1] if move else 0):
                        change[rows[term]] += move * effects[term]
                growth = 0.0
                for at in range(firsts[part], firsts[part + 1]):
                    column = slot * size + entries[at]
                    for term in range(starts[column], starts[column + 1]):
                        row = rows[term]
                        growth += change[row] * (2 * error[row] + change[row])
                        error[row] += change[row] if trial == len(members) else 0.0
                        change[row] = 0.0
                    if trial == len(members):
                        slots[column] = members[member, entries[at]]
                if growth < least:
                    least, best = growth, member
