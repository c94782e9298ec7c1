"""Prices the constraints, which leaves each unit to its own dynamic program."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxtao.base.arrays import Array, Mask
from cvxtao.dynamics.units import Units, units_of
from cvxtao.engines.choice import build_engine
from cvxtao.model.form import Form
from cvxtao.rules.rules import Rules
from cvxtao.search.program import solve
from cvxtao.search.search import Search
from cvxtao.search.written_out import holding, written_out
from cvxtao.sets.listing import UNLISTED

# Below so many entries HiGHS needs no help.
_FEWEST = 1000
_MOST_ROUNDS = 60
# The entries that HiGHS is first given. Each further try frees four times as many.
_FIRST_FREE = 400


@dataclass(frozen=True, eq=False)
class Priced:
    """The cheapest slots at some multipliers, and the bound that they prove.

    Attributes
    ----------
    penalties : array
        A schedule that differs in an entry is at least so much worse than the bound.
    """

    multipliers: Array
    slots: Array
    bound: float
    penalties: Array


def by_prices(search: Search, rules: Rules) -> None:
    """Raise the Lagrangian bound, and give HiGHS only the entries that are then nearly tied."""
    timeline, began, best = rules.timeline, time.monotonic(), None
    if search.multipliers is None or timeline.count * timeline.model.width < _FEWEST:
        return
    if (units := _units(rules)) is None:
        return
    dual = DualFunction(search.form, units)
    search.deadline += dual.warm_up() * (search.deadline > began)
    for priced in dual.ascend(search.multipliers, search.after(1 / 3)):
        search.offer(priced.slots)
        best = priced if best is None or priced.bound > best.bound else best
    if best is None:
        return
    search.prove(best.bound)
    search.multipliers, ordered, free = best.multipliers, np.sort(best.penalties, None), _FIRST_FREE
    while not search.is_done and search.seconds_left > 0 and free < ordered.size / 2:
        # No schedule that differs in an entry with a higher penalty beats the best so far.
        margin = min(ordered[free], search.value - best.bound)
        held = timeline.as_flat(np.where(best.penalties > margin, best.slots, np.nan))
        within = solve(search, holding(written_out(rules, best.slots), held), search.deadline)
        search.prove(min(within, best.bound + margin))
        free *= 4


def _units(rules: Rules) -> Units | None:
    timeline, own, width = rules.timeline, rules.in_a_slot, rules.timeline.model.width
    if own is None:
        return units_of(timeline, rules.switches, sp.csr_array((0, width)), np.asarray)
    plain = own.plain
    coefficients, unknown = [each for _, each in own.in_blocks(timeline)], own.shared.stop - width

    def excess(action: Array) -> Array:
        return np.vstack(
            [
                own.excess(each, np.tile(action, (len(each), 1)), np.zeros(unknown))[:, plain]
                for each in coefficients
            ]
        )

    return units_of(timeline, rules.switches, own.pattern[plain][:, :width], excess)


class DualFunction:
    """That of a form, with the units' dynamic programs as its oracle."""

    def __init__(self, form: Form, units: Units) -> None:
        self._form, self._units, listing = form, units, units.listing
        is_whole = (listing.members % 1 == 0).all(axis=0) & (listing.parts != UNLISTED)
        self._engine = build_engine(form, "auto", None)[0]
        self._unusable = _unusable(form, units.timeline.count, is_whole)

    def warm_up(self) -> float:
        """Have Numba compile now if the work will repay that, and return the seconds it took."""
        began, automata = time.monotonic(), self._units.automata
        moves = sum(each.graph.costs.size for each in automata) * self._units.timeline.count
        for each in automata[:1]:
            each.graph.cheapest(np.zeros((1, each.modes.max() + 1)), later=10 * moves)
        return time.monotonic() - began

    def at(self, multipliers: Array) -> tuple[Priced, Array]:
        """Return the cheapest slots, and the slope of the bound."""
        form, timeline = self._form, self._units.timeline
        costs = timeline.costs(form.prices(multipliers))
        found = self._units.respond(costs[:, :-1])
        rounding = 1e-13 * (np.abs(costs[:, :-1] * found.slots).sum() + np.abs(costs[:, -1]).sum())
        bound = (found.cost + costs[:, -1].sum() - rounding) / timeline.count
        bound += self._engine.least_value(multipliers) + multipliers @ self._unusable
        mean = timeline.extended(found.slots).mean(axis=0)
        slope = form.coupling @ mean + self._engine.minimize(multipliers) + self._unusable
        return Priced(
            multipliers, found.slots, float(bound), found.penalties / timeline.count
        ), slope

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


def _unusable(form: Form, count: int, is_whole: Mask) -> Array:
    """Return how much of each row's limit no whole number of slots can use."""
    found, rows = np.zeros(form.count), form.program.rows
    for row in range(form.priced):
        own = form.coupling[[row]]
        is_plain = not rows.matrix[[row]].nnz and form.floor[row] == 0 and own.data.any()
        if is_plain and own.indices.max() < form.model.width and is_whole[own.indices].all():
            step = np.abs(own.data[own.data != 0]).min()
            if not (own.data / step % 1).any():
                steps = -rows.offset[row] * count / step
                found[row] = (
                    max(steps - np.floor(steps + 1e-6 * (abs(steps) + 1)), 0) * step / count
                )
    return found
