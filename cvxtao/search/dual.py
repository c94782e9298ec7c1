"""The Lagrangian bound of a timeline, with the units' dynamic programs as its oracle."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.convex.affine import Affine
from cvxtao.dynamics.units import Response, Units
from cvxtao.engines.choice import build_engine
from cvxtao.model.form import Form
from cvxtao.search.coupling import Coupling
from cvxtao.sets.listing import UNLISTED

_MOST_ROUNDS = 60
# With more multipliers than these, groups of units get cutting planes of their own.
_FEW_MULTIPLIERS = 2


@dataclass(frozen=True, eq=False)
class Priced:
    """The cheapest slots that were found at some multipliers, completed, and the bound they prove.

    Attributes
    ----------
    value : float
        The Lagrangian at those slots. It is above the bound unless the units are solved exactly.
    rows : array
        The form's rows with multipliers there, which are the slope of the Lagrangian.
    """

    multipliers: Array
    slots: Array
    bound: float
    value: float
    rows: Array
    response: Response

    @property
    def is_exact(self) -> bool:
        """Whether every unit's path is proved to be its cheapest."""
        return bool(np.isclose(self.response.costs, self.response.bounds, 1e-9, 0).all())


class DualFunction:
    """That of a form. The coupling rows are left out, unless they are given multipliers too."""

    def __init__(self, form: Form, units: Units) -> None:
        self.form, self.units, listing = form, units, units.listing
        is_whole = (listing.members % 1 == 0).all(axis=0) & (listing.parts != UNLISTED)
        self._engine = build_engine(form, "auto", None)[0]
        self._unusable = _unusable(
            form, units.timeline.count, is_whole & (units.timeline.past is None)
        )
        count = listing.counts.size
        is_apart = units.tables is not None and form.count > _FEW_MULTIPLIERS
        #: The group of each unit.
        self.groups: Indices = np.arange(count) % (min(count, 2 * form.count) if is_apart else 1)
        self._cuts: list[tuple[Array, Sparse, Array]] = []

    @cached_property
    def mean(self) -> Affine:
        """The mean extended action, as a map of all the columns, slot after slot."""
        timeline = self.units.timeline
        total, numbers = timeline.total(), np.arange(timeline.count * timeline.model.columns)
        order = timeline.as_flat(numbers.reshape(timeline.count, -1))
        own = total.matrix.data / timeline.count, order[total.matrix.indices], total.matrix.indptr
        return Affine(sp.csr_array(own, total.matrix.shape), total.offset / timeline.count)

    def convex_side(self, multipliers: Array) -> Array:
        """Return what the convex side adds to the rows with multipliers."""
        return np.asarray(self._engine.minimize(multipliers) + self._unusable)

    def at(
        self, multipliers: Array, fineness: int = 0, coupled: tuple[Coupling, Array] | None = None
    ) -> Priced:
        """Return the cheapest slots."""
        form, timeline = self.form, self.units.timeline
        costs = timeline.costs(form.prices(multipliers))
        costs, constant = costs[:, :-1], costs[:, -1]
        if coupled is not None:
            costs, shift, limits = coupled[0].priced(costs)
            own, rows = coupled[1].clip(limits.floor, limits.cap), coupled[0].rows
            costs += (rows.matrix.T @ own).reshape(costs.shape)
            constant = np.r_[constant, shift, own * rows.offset, -limits.give * own**2 / 2]
        found = self.units.respond(costs, fineness)
        slots = timeline.completed(found.slots)
        rounding = 1e-13 * (
            np.abs(costs * np.nan_to_num(slots, posinf=0, neginf=0)).sum() + np.abs(constant).sum()
        )
        rest = (found.rest + constant.sum() - rounding) / timeline.count
        rest += self._engine.least_value(multipliers) + multipliers @ self._unusable
        bound, value = (float(own.sum()) / timeline.count for own in (found.bounds, found.costs))
        rows = form.coupling @ timeline.extended(slots).mean(axis=0) + self.convex_side(multipliers)
        bound = bound if bound == np.inf else bound + rest
        return Priced(multipliers, slots, bound, value + rest, rows, found)

    def means_by_group(self, slots: Array) -> Sparse:
        """Return what each group adds to the mean extended action, one group a column."""
        owners = np.tile(self.units.owners, len(slots))
        owned = np.flatnonzero(owners != UNLISTED)
        entries = slots.ravel()[owned], (owned, self.groups[owners[owned]])
        return sp.csr_array(
            self.mean.matrix @ sp.csr_array(entries, (slots.size, self.groups.max() + 1))
        )

    def _add_cuts(self, priced: Priced) -> None:
        """The Lagrangian of each group's slots is above that group's share of the bound."""
        slopes, values = sp.csr_array(priced.rows[None]), np.array([priced.value])
        if self.groups.any():
            own = sp.csr_array((self.form.coupling @ self.means_by_group(priced.slots)).T)
            costs = np.bincount(self.groups, priced.response.costs) / len(priced.slots)
            slopes = sp.vstack(
                [own, sp.csr_array((priced.rows - own.sum(axis=0))[None])], format="csr"
            )
            values = np.r_[costs, priced.value - costs.sum()]
        self._cuts.append((priced.multipliers, slopes, values - slopes @ priced.multipliers))

    def ascend(self, start: Array, deadline: float, fineness: int = 0) -> Iterator[Priced]:
        """Yield the slots at each point of a cutting-plane search, within a box around the best."""
        form = self.form
        least = 1e-2 if start.any() else 0.2
        units = np.maximum(np.abs(start), least * form.ranges.objective / form.ranges.rows)
        point, centre, best, doubt, radius = start, start, -np.inf, 0.0, 0.25
        for _ in range(_MOST_ROUNDS):
            began, priced = clock.now(), self.at(point, fineness)
            yield priced
            if not (form.count and np.isfinite(priced.value + priced.rows.sum())):
                return
            if priced.value > best:
                radius *= 2 if (np.abs(point - centre) >= 0.99 * radius * units).any() else 1
                centre, best, doubt = point, priced.value, priced.value - priced.bound
            self._add_cuts(priced)
            size, groups = (
                1e-2 * max(abs(best), 1e-3 * form.ranges.objective),
                self._cuts[0][2].size,
            )
            slopes = sp.vstack([cut[1] for cut in self._cuts]) @ sp.diags_array(units / size)
            table: Any = sp.hstack([-slopes, sp.vstack([sp.eye_array(groups)] * len(self._cuts))])
            box = np.c_[np.maximum(centre / units - radius, form.floor), centre / units + radius]
            cost, limits = np.r_[np.zeros(form.count), -np.ones(groups)], [c[2] for c in self._cuts]
            bounds = [*box, *[(None, None)] * groups]
            found = linprog(cost, table, np.concatenate(limits) / size, bounds=bounds)
            if found.x is None or found.fun is None or 2 * clock.now() - began > deadline:
                return
            precision = 1e-6 if self.units.tables is None else 1e-4
            if -found.fun * size - best <= max(precision * size, doubt / 8):
                return
            point = np.maximum(found.x[: form.count] * units, form.floor)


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
