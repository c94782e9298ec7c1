"""Lists every state that a unit can reach, and the moves between them, where no data varies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices
from cvxtao.sets.listing import UNLISTED
from cvxtao.timeline.simulation import NONE_CARRIED, Simulation

# The most moves of all units together.
_MOST_MOVES = 100_000


class Moves(NamedTuple):
    """Each move's state before and after, among `states`, and its values of the unit's columns."""

    sources: Indices
    targets: Indices
    states: int
    columns: Indices
    values: Array


def moves_of(simulation: Simulation, deadline: float) -> Iterator[Moves]:
    """Yield the moves of the units that have few. They include those of any cycle."""
    derived, room = simulation.derived, _MOST_MOVES
    listing = derived.listing.linked(sp.csr_array(derived.sources[derived.actions :]), 256)[0]
    owners = listing.owners(derived.sources)
    # A state that follows a `previous` may leave its lattice, as a cycle starts that anywhere.
    follows = derived.reached(np.isin(np.arange(derived.size), derived.states[derived.is_previous]))
    is_loose = derived.reached(np.isin(np.arange(derived.size), derived.states) & derived.is_known)
    is_loose[derived.nexts[~derived.is_previous]] |= follows[derived.nexts[~derived.is_previous]]
    for unit in np.setdiff1d(owners[derived.actions :], [UNLISTED, *owners[is_loose]]):
        members = listing.members[: listing.counts[unit]]
        found = _listed(simulation, np.flatnonzero(owners == unit), members, room, deadline)
        if found is not None:
            room -= len(found.values)
            yield found


def _listed(
    simulation: Simulation, columns: Indices, members: Array, room: int, deadline: float
) -> Moves | None:
    derived = simulation.derived
    own, is_row = np.isin(derived.states, columns), np.isin(derived.rows, columns)
    states, nexts, shown = derived.states[own], derived.nexts[own], columns[columns < derived.width]
    frontier, sizes = derived.start[own][None], None
    numbers, found = dict[bytes, int](), list[Array]()
    # The first slots of a cycle keep the rules only once each `previous` has come round.
    early = int(derived.is_previous[own].sum())
    while len(frontier):
        if (room := room - len(frontier) * len(members)) < 0 or clock.now() > deadline:
            return None
        table = np.zeros((len(frontier) * len(members), derived.size))
        table[:, : derived.actions], table[:, derived.width] = (
            np.tile(members, (len(frontier), 1)),
            1,
        )
        table[:, states] = frontier.repeat(len(members), axis=0)
        table = simulation.run(table, NONE_CARRIED)
        rows = table[:, derived.rows[is_row]]
        is_kept = ((rows == 0) | ((rows < 0) & ~derived.equal[is_row])).all(axis=1)
        is_real = np.isfinite(table[:, shown]).all(axis=1)
        if early > len(found) and not is_real.all():
            return None
        if sizes is None:
            sizes = np.abs(table[is_real][:, [states, nexts]]).max(axis=(0, 1), initial=0.0)
            sizes = np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
        table, is_kept = (
            each[is_real & (is_kept | (early > len(found)))] for each in (table, is_kept)
        )
        ends, later = np.rint(table[:, [states, nexts]] / sizes * 2.0**30) + 0.0, list[int]()
        sources = [numbers.setdefault(end.tobytes(), len(numbers)) for end in ends[:, 0]]
        for row, end in enumerate(ends[:, 1]):
            if end.tobytes() not in numbers:
                numbers[end.tobytes()], later = len(numbers), [*later, row]
        targets = [numbers[end.tobytes()] for end in ends[:, 1]]
        found.append(np.c_[sources, targets, table[:, shown]][is_kept])
        frontier = (
            table[later][:, nexts] if early < len(found) else np.unique(table[:, nexts], axis=0)
        )
    every = np.vstack(found)
    if not len(every):
        return None
    before, after = every[:, :2].T.astype(np.int64)
    return Moves(before, after, len(numbers), shown, every[:, 2:])
