"""A slot's arithmetic for queues. `docs/method.md` gives the reasons for its prices."""

import math
from typing import Any, NamedTuple

from cvxtao.algorithm.pacing_kernel import (
    STATISTICS,
    add_up_terms,
    price_terms,
    record,
    update_pace,
)
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.jit import called, inlined, kernel

#: What is known of one entry of a queue. Its *patience* trades backlog for cost. ``rate`` is the
#: mean of its arrivals, and ``weight`` the price of one unit of backlog at a patience of 0.
ENTRY = record("backlog", "patience", "rate", "weight")
#: What is known of a limit on the backlog: the patience that it allows, its mean size, and by how
#: much it was missed in all. A last record is of the gap, with the objective's mean for its size
#: and the backlogs' mean cost for its debt. Its rise is by what share the multipliers still grow.
LIMIT = record("patience", "size", "debt", "rise")
#: ``learns`` is 1 if the multipliers are learnt, and 0 if they are the backlogs' prices. ``gap`` is
#: the share of the objective that a short delay may cost, and ``least`` the objective's least size.
QUEUEING = record("learns", "gap", "least", "horizon", "fixed_V", "is_network")

# The share of its multiplier that a queue's price starts from. A unit of impatience adds much to
# it. A unit of patience adds a little, up to a most, as a long queue needs less of a reserve.
_SHARE, _EAGER, _PATIENT, _MOST_SHARE = 0.4, 0.35, 0.1, 0.7
# The least patience.
_IMPATIENT = -4.0
# Patience moves with a gain of one over so many slots, which grow from the least to the most.
_QUICKEST, _SLOWEST_LIMIT, _SLOWEST_GAP = 128.0, 4096.0, 16384.0
# A stability row's multiplier moves as a backlog's price does, times this over the root of the
# slots. Beyond so many slots the step stays, so that it can follow a change.
_LEARNING, _MOST_SLOTS = 8.0, 65536
# The gap says nothing in so many first slots, nor while the multipliers are this share above their
# running mean.
_UNLEARNT, _RISING = 128, 0.02
# A limit is aimed at with this share of its size to spare.
_SPARE = 0.004


class Wiring(NamedTuple):
    """Where the queues are among a slot's rows.

    Attributes
    ----------
    entries : array of int
        For each entry: its stability row, the rows of its arrivals and of its service, and its
        feature or -1.
    limits : array of int
        The rows that limit a backlog.
    shares : array
        What a unit of each entry's backlog adds to each of those rows, and last to the objective.
    """

    entries: Indices
    limits: Indices
    shares: Array


@called
def _set_prices(
    entries: Indices,
    rows: Indices,
    settings: Any,
    steps: int,
    statistics: Array,
    queues: Array,
    multipliers: Array,
    prices: Array,
) -> None:
    """Copy the multipliers, with each backlog's price in the place of its own."""
    chosen, seen = settings[0], statistics.view(STATISTICS)
    own, left = queues[: len(entries) * 4].view(ENTRY), chosen.horizon - steps
    whole = queues[(len(entries) + rows.size) * 4 :][:4].view(LIMIT)[0]
    for row in range(prices.size):
        prices[row] = multipliers[row]
    for at in range(len(entries)):
        row, entry = entries[at, 0], own[at]
        if chosen.fixed_V > 0:
            prices[row] = entry.backlog / chosen.fixed_V
            continue
        # A limit's impatience makes the price steeper. A higher share would serve empty queues.
        # In a network the shares point the way, and a steep price would send packets astray.
        floor = _IMPATIENT if chosen.is_network else min(whole.patience, 0.0)
        eager = max(entry.patience, floor)
        share = max(_SHARE - _EAGER * eager, min(_SHARE + _PATIENT * eager, _MOST_SHARE))
        if left > 0 and entry.rate > 0:  # What is queued must leave before the horizon.
            share += min(entry.backlog / (left * entry.rate), 4.0)
        slope = entry.weight / math.exp(max(entry.patience, 0.0) + entry.patience - eager)
        prices[row] = chosen.learns * share * seen[row].level + slope * entry.backlog


@inlined
def _moved(patience: float, push: float, slots: float, slowest: float) -> float:
    """A backlog may grow only as the root of the slots, so that it is little of the arrivals."""
    step = min(max(push / min(_QUICKEST + slots / 4, slowest), -0.1), 0.1)
    return min(max(patience + step, _IMPATIENT), math.log(1 + math.sqrt(slots) / 4))


@called
def _settle(
    entries: Indices,
    rows: Indices,
    shares: Array,
    paced: Any,
    settings: Any,
    steps: int,
    statistics: Array,
    multipliers: Array,
    convex: Array,
    unqueued: Array,
    sums: Array,
    queues: Array,
) -> None:
    """Move the ``queues`` by a slot's ``sums``. Then put what the multipliers learn from in those.

    ``unqueued`` has the sums of the action that the multipliers alone would have picked.
    """
    chosen, count, seen = settings[0], len(entries), statistics.view(STATISTICS)
    own, goal = queues[: count * 4].view(ENTRY), multipliers.size
    limits = queues[count * 4 : (count + rows.size + 1) * 4].view(LIMIT)
    weight, whole = max(2 / (steps + 2), 1 / 4096), limits[rows.size]
    regret, held, rise, levels = sums[goal] - unqueued[goal], 0.0, 0.0, 0.0
    for row in range(goal):
        regret += multipliers[row] * (sums[row] - unqueued[row])
    for at in range(count):
        row, backlog = entries[at, 0], own[at].backlog
        regret += (seen[row].level - multipliers[row]) * (sums[row] - unqueued[row])
        regret += seen[row].level * max(sums[entries[at, 2]] - backlog, 0.0)
        held += shares[rows.size, at] * backlog
        rise += (multipliers[row] - seen[row].level) * seen[row].width
        levels += max(multipliers[row], seen[row].level) * seen[row].width
    whole.rise += max(8 / (steps + 8), 1 / 4096) * (
        (rise / levels if levels > 0 else 0) - whole.rise
    )
    whole.size += weight * (sums[goal] - held - whole.size)
    whole.debt += weight * (held - whole.debt)
    # Where a backlog has a cost, the sum is least when the gap is about a third of that.
    allowed = whole.debt / 3 or chosen.gap * max(abs(whole.size), chosen.least)
    is_learnt = chosen.learns and steps > _UNLEARNT and whole.rise < _RISING
    push = regret / allowed - 1 if is_learnt and allowed > 0 else 0.0
    whole.patience = _moved(whole.patience, push, steps, _SLOWEST_GAP)
    for at in range(count):
        own[at].patience = whole.patience
    for number in range(rows.size):
        limit, missed, part = limits[number], sums[rows[number]] + convex[rows[number]], 0.0
        for at in range(count):
            part += shares[number, at] * own[at].backlog
        limit.size += weight * (max(abs(missed - part), part / 2) - limit.size)
        limit.debt += missed + _SPARE * limit.size
        span = (
            max(steps / 4, _QUICKEST) if chosen.horizon <= steps else (chosen.horizon - steps) / 2
        )
        missed += _SPARE * limit.size + limit.debt / max(span, _QUICKEST)
        push = -missed / limit.size if limit.size > 0 else 0.0
        limit.patience = min(
            _moved(limit.patience, push, steps, _SLOWEST_LIMIT), whole.patience + 0.5
        )
        limit.debt = max(
            limit.debt, -limit.size * span / 8
        )  # Slack of long ago buys no long delay.
        for at in range(count):
            if shares[number, at] > 0:
                own[at].patience = min(own[at].patience, limit.patience)
        sums[rows[number]] = -convex[rows[number]]
    for at in range(count):
        row, entry, arrivals = entries[at, 0], own[at], sums[entries[at, 1]]
        entry.backlog = max(entry.backlog - sums[entries[at, 2]], 0.0) + arrivals
        entry.rate += weight * (arrivals - entry.rate)
        sums[row] = unqueued[row] if chosen.learns else sums[row]
        paced[row].step = _LEARNING * entry.weight / math.sqrt(min(steps + 16, _MOST_SLOTS))


set_prices, settle = kernel(_set_prices), kernel(_settle)


class Listed(NamedTuple):
    """A `Listing`, with room for the cost of each member of each part."""

    members: Array
    parts: Indices
    costs: Array


@inlined
def _pick(listed: Listed, cost: Array, action: Array) -> None:
    members, parts, costs = listed
    for member in range(len(members)):
        for part in range(costs.shape[1]):
            costs[member, part] = 0.0
        for entry in range(parts.size):
            costs[member, parts[entry]] += cost[entry] * members[member, entry]
    for entry in range(parts.size):
        best = 0
        for member in range(1, len(members)):
            best = member if costs[member, parts[entry]] < costs[best, parts[entry]] else best
        action[entry] = members[best, entry]


@kernel
def run_slots(
    slot: tuple[Indices, Array, Array, Array, Array],
    listed: Listed,
    wiring: Wiring,
    fixed: tuple[Any, Any, Any, Array],
    steps: int,
    state: tuple[Array, Array, Array],
    room: tuple[Array, Array],
    features: Array,
    actions: Array,
) -> None:
    """Make the controller's steps for many slots, and move its ``state`` in place.

    ``slot`` has the arrays of `SlotRows`. ``fixed`` has the pacer's rows and settings, the queues'
    settings, and the rows' constants. ``state`` has the multipliers, statistics and queues.
    """
    (terms, weights, values, cost, sums), (entries, limits, shares) = slot, wiring
    (rows, pacing, settings, constants), (multipliers, seen, queues) = fixed, state
    prices, unqueued = room
    for number in range(len(features)):
        own, action, step = features[number], actions[number], steps + number
        for at in range(len(entries)):
            if entries[at, 3] >= 0:
                own[entries[at, 3]] = queues[4 * at]
        if settings[0].learns:
            price_terms(terms, weights, own, multipliers, values, cost)
            _pick(listed, cost, action)
            add_up_terms(terms, values, action, prices[:0], unqueued)
        _set_prices(entries, limits, settings, step, seen, queues, multipliers, prices)
        price_terms(terms, weights, own, prices, values, cost)
        _pick(listed, cost, action)
        add_up_terms(terms, values, action, prices[:0], sums)
        _settle(
            entries,
            limits,
            shares,
            rows,
            settings,
            step,
            seen,
            multipliers,
            constants,
            unqueued,
            sums,
            queues,
        )
        update_pace(sums, constants, rows, pacing, step, seen, seen, multipliers, multipliers)
        if not settings[0].learns:
            _set_prices(entries, limits, settings, step + 1, seen, queues, multipliers, multipliers)
