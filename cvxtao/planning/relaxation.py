"""The Lagrangian relaxation of a plan of binary switches, which leaves each switch on its own."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from cvxtao.base.arrays import Array, Indices
from cvxtao.engines.choice import build_engine
from cvxtao.model.form import Form
from cvxtao.planning.runs_kernel import cheapest_runs
from cvxtao.rules.switches import Switches
from cvxtao.sets.base import is_builtin
from cvxtao.sets.entrywise import Binary
from cvxtao.timeline.timeline import Timeline

# Below so many entries HiGHS needs no help. The most numbers in one switch's table.
_FEWEST, _MOST_NUMBERS = 1000, 1 << 24
_MOST_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Priced:
    """The cheapest slots at some multipliers, and the bound that they prove.

    Attributes
    ----------
    penalties : array
        A schedule that differs in an entry is at least so much worse than the bound.
    """

    slots: Array
    bound: float
    penalties: Array


def is_relaxable(recording: Timeline, switches: Switches) -> bool:
    """Say whether the plan is large, and each switch is one binary entry of its own."""
    model, rows = recording.model, switches.levels
    states = np.minimum(np.where(np.isfinite(switches.most), switches.most, switches.least), 1e9)
    return bool(
        recording.count * model.width >= _FEWEST
        and recording.count * states.sum(axis=0).max() <= _MOST_NUMBERS
        and all(isinstance(members, Binary) and is_builtin(members) for members in model.sets)
        and (np.diff(rows.matrix.indptr) == 1).all()
        and (rows.matrix.data == 1).all()
        and not rows.offset.any()
        and np.unique(rows.matrix.indices).size == len(switches)
    )


class Relaxation:
    """It leaves out `max_starts`, other rules, and the join of a cyclic plan."""

    def __init__(self, form: Form, recording: Timeline, switches: Switches, cyclic: bool) -> None:
        self._form, self._recording, self._entries = form, recording, switches.levels.matrix.indices
        self._automata = [_automaton(switches, s, cyclic) for s in range(len(switches))]
        self._engine, self._unusable = (
            build_engine(form, "auto", None)[0],
            _unusable(form, recording.count),
        )
        self._run(np.zeros(1), 0)  # Numba compiles now, so that the caller can leave that time out.

    def _run(self, prices: Array, switch: int) -> tuple[float, Array, Array]:
        moves, costs, first = self._automata[switch]
        on, forced = np.zeros(prices.size), np.empty((prices.size, 2))
        ahead, behind = np.empty((2, prices.size + 1, first.size))
        return cheapest_runs(prices, moves, costs, first, ahead, behind, on, forced), on, forced

    def at(self, multipliers: Array) -> tuple[Priced, Array]:
        """Return the cheapest slots, and the slope of the bound."""
        form, recording = self._form, self._recording
        costs = recording.costs(form.prices(multipliers))
        slots, penalties = (costs[:, :-1] < 0).astype(float), np.abs(costs[:, :-1])
        least = np.r_[np.minimum(costs[:, :-1], 0).sum(axis=0), costs[:, -1].sum()]
        for switch, entry in enumerate(self._entries):
            least[entry], slots[:, entry], forced = self._run(costs[:, entry].copy(), switch)
            with np.errstate(invalid="ignore"):
                penalties[:, entry] = forced.max(axis=1) - least[entry]
        total = least.sum() - 1e-13 * np.abs(costs).sum()
        bound = total / recording.count + self._engine.least_value(multipliers)
        bound += multipliers @ self._unusable
        mean = recording.extended(slots).mean(axis=0)
        slope = form.coupling @ mean + self._engine.minimize(multipliers) + self._unusable
        return Priced(slots, float(bound), penalties / recording.count), slope

    def ascend(self, start: Array, deadline: float) -> Iterator[Priced]:
        """Yield the slots at each point of a cutting-plane search, within a box around the best."""
        form = self._form
        units = np.maximum(np.abs(start), 1e-2 * form.ranges.objective / form.ranges.rows)
        point, centre, best, radius, cuts = start, start, -np.inf, 0.25, []
        for _ in range(_MOST_ROUNDS):
            priced, slope = self.at(point)
            if not np.isfinite(priced.bound + slope.sum()):
                return
            yield priced
            if priced.bound > best:
                radius *= 2 if (np.abs(point - centre) >= 0.99 * radius * units).any() else 1
                centre, best = point, priced.bound
            cuts.append(np.r_[-slope * units, priced.bound - slope @ point])
            size = 1e-2 * max(abs(best), 1e-3 * form.ranges.objective)
            table = np.insert(np.array(cuts) / size, -1, 1.0, axis=1)
            box = np.c_[np.maximum(centre / units - radius, form.floor), centre / units + radius]
            cost = np.r_[np.zeros(form.count), -1.0]
            found = linprog(cost, table[:, :-1], table[:, -1], bounds=[*box, (None, None)])
            if found.x is None or time.monotonic() > deadline:
                return
            if found.x[-1] * size - best <= 1e-6 * size:
                return
            point = np.maximum(found.x[:-1] * units, form.floor)


def _unusable(form: Form, count: int) -> Array:
    """Return how much of each row's limit no whole number of slots can use."""
    found, rows = np.zeros(form.count), form.program.rows
    for row in range(form.priced):
        own = form.coupling[[row]]
        is_plain = not rows.matrix[[row]].nnz and form.floor[row] == 0 and own.data.any()
        if is_plain and own.indices.max() < form.model.width:
            step = np.abs(own.data[own.data != 0]).min()
            if not (own.data / step % 1).any():
                steps = -rows.offset[row] * count / step
                found[row] = (
                    max(steps - np.floor(steps + 1e-6 * (abs(steps) + 1)), 0) * step / count
                )
    return found


def _automaton(switches: Switches, switch: int, cyclic: bool) -> tuple[Indices, Array, Array]:
    """A state is off or on, and for how long, up to the length that the rules care about."""
    least, most, before = (a[..., switch] for a in (switches.least, switches.most, switches.before))
    lengths = np.where(np.isfinite(most), most, least).astype(int)
    starts, moves, costs = (0, int(lengths[0])), [], []
    for on in (0, 1):
        for age in range(1, lengths[on] + 1):
            if age < most[on]:
                moves.append((starts[on] + age - 1, starts[on] + min(age, lengths[on] - 1), on))
                costs.append(0.0)
            if age >= least[on]:
                moves.append((starts[on] + age - 1, starts[1 - on], 1 - on))
                costs.append(switches.costs[1 - on, switch])
    # A switch that has long been off is free to start, while max_off counts from the first slot.
    count, waits = int(lengths.sum()), int(most[0]) if np.isfinite(most[0]) else 0
    for wait in range(count, count + waits + 1):
        moves += [
            (wait, starts[1], 1),
            *[(wait, wait + bool(waits), 0)] * (wait < count + max(waits, 1)),
        ]
        costs += [switches.costs[1, switch], 0.0][: len(moves) - len(costs)]
    first, is_on = np.full(count + waits + 1, 0.0 if cyclic else np.inf), int(before > 0)
    first[starts[is_on] + min(int(abs(before)), lengths[is_on]) - 1 if before else count] = 0.0
    return np.array(moves, np.int64), np.array(costs), first
