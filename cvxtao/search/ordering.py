"""Orders the slots of a plan."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse, units_of
from cvxtao.model.form import Form

# Of the actions that are equally urgent, only so many are compared.
_COMPARED = 48
_ROUNDS_TRIED = 200


def evenly_ordered(slots: Array, effects: Sparse) -> Array:
    """Order slots so that every action stays within one turn of its share at all times.

    Of n turns in T slots, turn j may come after slot (j - 1) T / n and is due by j T / n. Taking
    the earliest due first always meets every date. Ties go to the action that keeps the running
    sum of ``effects @ action`` nearest to its course.
    """
    horizon = len(slots)
    tally = Counter(slot.tobytes() for slot in slots + 0.0)
    actions, counts = np.array([np.frombuffer(key) for key in tally]), np.array([*tally.values()])
    moves = (effects @ (actions - slots.mean(axis=0)).T).T
    used, off_course, order = np.zeros_like(counts), np.zeros(moves.shape[1]), []
    opens, due = np.zeros_like(counts), -(-horizon // counts)
    for slot in range(horizon):
        urgency = np.where(opens <= slot, due, 2 * horizon)
        tied = np.flatnonzero(urgency == urgency.min())[:_COMPARED]
        action = tied[((off_course + moves[tied]) ** 2).sum(axis=1).argmin()]
        order.append(action)
        off_course += moves[action]
        used[action] += 1
        opens[action] = used[action] * horizon // counts[action]
        due[action] = -(-(used[action] + 1) * horizon // counts[action])
    return actions[order]


def in_rounds(slots: Array) -> Iterator[Array]:
    """Yield the slots in ever more rounds. In a round, each action has one run of its share."""
    _, kinds, counts = np.unique(-slots, axis=0, return_inverse=True, return_counts=True)
    grouped = np.argsort(kinds, kind="stable")
    places = np.arange(len(slots)) - np.repeat(np.cumsum(counts) - counts, counts)
    for rounds in np.unique(np.geomspace(1, max(counts.max(), 1), _ROUNDS_TRIED).astype(int)):
        yield slots[
            grouped[np.argsort(places * rounds // np.repeat(counts, counts), kind="stable")]
        ]


def effects_of(form: Form) -> Sparse:
    """Return what an action does to the objective and the rows, and a little of the action."""
    lower, upper = form.model.actions.bounds()
    widths = units_of(lower, upper)
    rows = sp.diags_array(1 / form.ranges.rows) @ form.coupling
    own = sp.diags_array(0.1 / widths)
    return sp.vstack(
        [rows, sp.csr_array(form.cost[None, :] / form.ranges.objective), own], format="csr"
    )
