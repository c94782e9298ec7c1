"""The automaton of `Runs` as linear constraints: starts and stops, summed over windows.

This is the tight form of Rajan and Takriti (2005). Short runs whose starts are not counted need no
variables of their own, which makes every linear program of the search several times as quick.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Sparse
from cvxtao.dynamics.automaton import first_status
from cvxtao.dynamics.switches import Switches

# The longest minimum run that is written without starts and stops.
_SHORT = 3
# A sum over a longer window is the difference of two running sums, which costs no more memory.
_LONGEST_WINDOW = 48


def run_constraints(
    switches: Switches, given: cp.Expression, cyclic: bool
) -> tuple[list[cp.Constraint], Any]:
    """Return the rules on one switch's slots after another's, and the sum of their costs."""
    count, before = given.size // len(switches), np.nan_to_num(switches.before)
    if (switches.least <= _SHORT).all() and not _counts_starts(switches):
        rules = _shortest_runs(given, switches, cyclic)
        return rules + _longest_runs(given, switches.most, before, cyclic), 0.0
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
        rules.append(_summed(entry, least, cyclic, rules) + is_bound <= is_in)
        if (limited := np.flatnonzero(np.repeat(np.isfinite(most), count))).size:
            recent = _summed(entry, np.where(np.isfinite(most), most, 0), cyclic, rules)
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


def _shortest_runs(on: cp.Expression, switches: Switches, cyclic: bool) -> list[cp.Constraint]:
    """Keep a switch in the state that it has just entered, for each slot of its minimum."""
    count, rules, before = on.size // len(switches), [], np.nan_to_num(switches.before)
    owners, slots = np.divmod(np.arange(on.size), count)
    follows = (slots > 0) | cyclic
    earlier = owners * count + (slots - 1) % count
    for state, is_in in enumerate((1 - on, on)):
        least, was_in = switches.least[state], ((before > 0) == state) | np.isnan(switches.before)
        entered = (
            is_in - cp.multiply(1.0 * follows, is_in[earlier]) - 1.0 * (was_in[owners] & ~follows)
        )
        for later in range(1, int(least.max())):
            rows = np.flatnonzero((least[owners] > later) & ((slots + later < count) | cyclic))
            if rows.size:
                rules.append(
                    entered[rows] <= is_in[(owners * count + (slots + later) % count)[rows]]
                )
        owed = (least - np.abs(before)) * (was_in & ~first_status(switches).is_open)
        if not cyclic and (rows := np.flatnonzero(slots < owed[owners])).size:
            rules.append(is_in[rows] >= 1)
    return rules


def _longest_runs(
    on: cp.Expression, most: Array, before: Array, cyclic: bool
) -> list[cp.Constraint]:
    """Put a change in every window that is one slot too long. That needs no starts or stops."""
    count, rules = on.size // before.size, list[cp.Constraint]()
    for state, is_in in enumerate((1 - on, on)):
        if (limited := np.flatnonzero(np.repeat(np.isfinite(most[state]), count))).size:
            longest = np.minimum(most[state], count - 1 if cyclic else np.abs(before) + count)
            earlier = np.abs(before) * ((before > 0) == state) * (not cyclic)
            carried = np.clip(longest[:, None] - np.arange(count), 0, earlier[:, None])
            room = (longest[:, None] - carried).ravel()
            lengths = np.where(np.isfinite(most[state]), longest + 1, 0)
            rules.append(_summed(is_in, lengths, cyclic, rules)[limited] <= room[limited])
    return rules


def _summed(values: cp.Expression, lengths: Array, cyclic: bool, rules: list[Any]) -> cp.Expression:
    """Return the sum over so many slots up to each. Any rows that this needs go to ``rules``."""
    count = values.size // lengths.size
    lengths = np.minimum(lengths, count).astype(int)
    if lengths.max() <= _LONGEST_WINDOW or count * lengths.sum() <= 100_000:
        return _windows(lengths, count, cyclic) @ values
    totals, (owners, slots) = (
        cp.Variable(values.size, bounds=[0, count]),
        np.divmod(np.arange(values.size), count),
    )
    rules.append(totals - _windows(np.ones(lengths.size), count, False, first=1) @ totals == values)
    back = slots - lengths[owners]
    found = totals - cp.multiply(
        1.0 * ((back >= 0) | cyclic), totals[owners * count + back % count]
    )
    return found + cp.multiply(1.0 * ((back < 0) & cyclic), totals[owners * count + count - 1])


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
