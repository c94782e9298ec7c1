"""`Runs` as linear constraints: starts and stops, summed over windows.

This is the tight form of Rajan and Takriti (2005).
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.rules.switches import Switches


def run_constraints(
    switches: Switches, owner: int, slots: cp.Expression, cyclic: bool
) -> tuple[list[cp.Constraint], Any]:
    """Return one `Runs` on the slots, one a row, and the sum of its costs."""
    own, count = np.flatnonzero(switches.owners == owner), slots.shape[0]
    levels, before = switches.levels[own], switches.before[own]
    # One switch's slots after another's.
    given = cp.vec(levels.matrix @ slots.T, order="C") + np.repeat(levels.offset, count)
    counts_starts = switches.costs[:, own].any() or np.isfinite(switches.max_starts[own]).any()
    if (switches.least[:, own] == 1).all() and not counts_starts:
        return _longest_runs(given, switches.most[:, own], before, cyclic), 0.0
    on = cp.Variable(own.size * count, boolean=True)
    entries = [cp.Variable(on.size, bounds=[0, 1]) for _ in ("stops", "starts")]
    is_first = np.tile(np.arange(count) == 0, own.size) & (not cyclic)
    ones = np.ones(own.size)
    shift = _windows(ones, count, cyclic, first=1)
    rules = [
        on == given,
        entries[1] - entries[0] == on - shift @ on - is_first * np.repeat(before > 0, count),
    ]
    # How long the run from before the first slot is in each slot, if it goes on.
    ages = (np.abs(before)[:, None] + np.arange(1, count + 1)).ravel()
    for state, (entry, is_in) in enumerate(zip(entries, (1 - on, on), strict=True)):
        least, most = switches.least[state, own], switches.most[state, own]
        was_in = np.repeat((before > 0) == state, count) & (not cyclic)
        is_bound = was_in & np.repeat(before != 0, count) & (ages <= np.repeat(least, count))
        rules.append(_windows(least, count, cyclic) @ entry + is_bound <= is_in)
        if (limited := np.flatnonzero(np.repeat(np.isfinite(most), count))).size:
            recent = _windows(np.where(np.isfinite(most), most, 0), count, cyclic) @ entry
            rules.append(
                (is_in - recent)[limited] <= (was_in & (ages <= np.repeat(most, count)))[limited]
            )
    if (limited := np.flatnonzero(np.isfinite(switches.max_starts[own]))).size:
        starts = cp.sum(cp.reshape(entries[1], (own.size, count), order="C"), axis=1)
        rules.append(starts[limited] <= switches.max_starts[own][limited])
    costs = np.repeat(switches.costs[:, own], count, axis=1)
    return rules, costs[0] @ entries[0] + costs[1] @ entries[1]


def _longest_runs(
    on: cp.Expression, most: Array, before: Array, cyclic: bool
) -> list[cp.Constraint]:
    """Put a change in every window that is one slot too long. That needs no starts or stops."""
    count, rules = on.size // before.size, []
    for state, is_in in enumerate((1 - on, on)):
        if (limited := np.flatnonzero(np.repeat(np.isfinite(most[state]), count))).size:
            longest = np.minimum(most[state], count - 1 if cyclic else np.abs(before) + count)
            earlier = np.abs(before) * ((before > 0) == state) * (not cyclic)
            carried = np.clip(longest[:, None] - np.arange(count), 0, earlier[:, None])
            room = (longest[:, None] - carried).ravel()
            rules.append(_windows(longest + 1, count, cyclic)[limited] @ is_in <= room[limited])
    return rules


def _windows(lengths: Array, count: int, cyclic: bool, first: int = 0) -> Sparse:
    """Return the matrix that sums, for each switch and slot, so many slots back from ``first``."""
    blocks = []
    for length in np.minimum(lengths, count).astype(int):
        rows: Indices = np.repeat(np.arange(count), length)
        columns = rows - np.tile(first + np.arange(length), count)
        kept = np.ones(rows.size, bool) if cyclic else columns >= 0
        places = rows[kept], columns[kept] % count
        blocks.append(sp.csr_array((np.ones(kept.sum()), places), (count, count)))
    return sp.csr_array(sp.block_diag(blocks))
