"""The automaton of `Runs` as linear constraints: starts and stops, summed over windows.

This is the tight form of Rajan and Takriti (2005).
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.dynamics.automaton import first_status
from cvxtao.dynamics.switches import Switches


def run_constraints(
    switches: Switches, given: cp.Expression, cyclic: bool
) -> tuple[list[cp.Constraint], Any]:
    """Return the rules on one switch's slots after another's, and the sum of their costs."""
    count, before = given.size // len(switches), np.nan_to_num(switches.before)
    if (switches.least == 1).all() and not _counts_starts(switches):
        return _longest_runs(given, switches.most, before, cyclic), 0.0
    on = cp.Variable(given.size, boolean=True)
    is_first = np.tile(np.arange(count) == 0, len(switches)) & (not cyclic)
    is_unknown = np.repeat(np.isnan(switches.before), count)
    # With an unknown past, the first slot has no start or stop, and follows from no other.
    follows = ~(is_first & is_unknown)
    entries = [cp.Variable(on.size, bounds=[0, 1.0 * follows]) for _ in ("stops", "starts")]
    earlier = _windows(np.ones(len(switches)), count, cyclic, first=1) @ on
    change = on - earlier - is_first * np.repeat(before > 0, count)
    rules = [on == given, cp.multiply(1.0 * follows, entries[1] - entries[0] - change) == 0]
    # How long the run from before the first slot is in each slot, if it goes on.
    ages = (np.abs(before)[:, None] + np.arange(1, count + 1)).ravel()
    for state, (entry, is_in) in enumerate(zip(entries, (1 - on, on), strict=True)):
        least, most = switches.least[state], switches.most[state]
        was_in = (np.repeat((before > 0) == state, count) | is_unknown) & (not cyclic)
        is_bound = (
            was_in
            & ~np.repeat(first_status(switches).is_open, count)
            & (ages <= np.repeat(least, count))
        )
        rules.append(_windows(least, count, cyclic) @ entry + is_bound <= is_in)
        if (limited := np.flatnonzero(np.repeat(np.isfinite(most), count))).size:
            recent = _windows(np.where(np.isfinite(most), most, 0), count, cyclic) @ entry
            rules.append(
                (is_in - recent)[limited] <= (was_in & (ages <= np.repeat(most, count)))[limited]
            )
    if (limited := np.flatnonzero(np.isfinite(switches.max_starts))).size:
        starts = cp.sum(cp.reshape(entries[1], (len(switches), count), order="C"), axis=1)
        rules.append(starts[limited] <= switches.max_starts[limited])
    costs = np.repeat(switches.costs, count, axis=1)
    return rules, costs[0] @ entries[0] + costs[1] @ entries[1]


def long_run_constraints(
    switches: Switches, shares: cp.Expression, starts: cp.Variable
) -> list[cp.Constraint]:
    """Return the same rows, averaged over a cycle, on the shares of on and of starting slots."""
    rules = [starts <= np.minimum(switches.max_starts, 1.0)]
    for state, share in enumerate((1 - shares, shares)):
        rules.append(cp.multiply(switches.least[state], starts) <= share)
        if (limited := np.flatnonzero(np.isfinite(switches.most[state]))).size:
            rules.append(
                share[limited] <= cp.multiply(switches.most[state, limited], starts[limited])
            )
    return rules


def _counts_starts(switches: Switches) -> bool:
    return bool(switches.costs.any() or np.isfinite(switches.max_starts).any())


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
