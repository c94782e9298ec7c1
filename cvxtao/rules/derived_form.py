"""The derived columns of all the slots, as constraints for a solver.

A convex term is held beyond its value. Any other is looked up by its unit's member, or written with
binary variables. What fits neither way is only bounded, which still gives a valid bound.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.convex.affine import Affine
from cvxtao.model.lifting import Term
from cvxtao.sets.listing import UNLISTED
from cvxtao.timeline.simulation import Simulation, arguments_of

# A convex term is looked up too, which is tighter, if its unit and all lookups are this small.
_FEW_MEMBERS, _FEW_LOOKUPS = 64, 20_000
# A constant that switches a row off may be so many times the size of what it is usually beside.
_LARGEST_BIG_M = 1e7

#: Some entries of a term in some slots: the slots, and the entries.
Where = tuple[Indices, Indices]


class DerivedForm:
    """``table`` stands for all the columns, one slot a row, and lies between the two ``bounds``.

    Attributes
    ----------
    constraints : list of cp.Constraint
    """

    def __init__(
        self,
        simulation: Simulation,
        table: cp.Expression,
        bounds: tuple[Array, Array],
    ) -> None:
        self._simulation, self._flat, self._bounds = simulation, cp.vec(table, order="C"), bounds
        self._derived = derived = simulation.derived
        self._count, self._width = simulation.count, derived.width
        self._is_free = np.tile(
            ~derived.is_known[: self._width] | simulation.is_endless, (self._count, 1)
        )
        unknown = simulation.tape.unknown[: self._count, : self._width]
        self._is_free[: len(unknown)] &= ~unknown
        self._find_lookups()
        self.constraints = self._carrying() + self._choosing()
        for number, term in enumerate(derived.terms):
            self.constraints += self._holding(number, term)

    def _at(self, slots: Any, columns: Any) -> cp.Expression:
        return self._flat[np.ravel(np.asarray(slots) * self._width + columns)]

    def _carrying(self) -> list[cp.Constraint]:
        derived, last = self._derived, self._count - 1
        wraps = self._simulation.wraps
        earlier, found = np.c_[:last], []
        if last and derived.states.size:
            found.append(self._at(earlier + 1, derived.states) == self._at(earlier, derived.nexts))
        if wraps.any():
            found.append(self._at(0, derived.states[wraps]) == self._at(last, derived.nexts[wraps]))
        if not wraps.all():
            found.append(self._at(0, derived.states[~wraps]) == self._simulation.start[~wraps])
        is_fixed = ~self._is_free
        is_fixed[:, derived.states] = False
        if is_fixed.any():
            where = np.nonzero(is_fixed)
            known = self._simulation.known[where] if derived.is_known[where[1]].any() else 0.0
            found.append(self._at(*where) == np.nan_to_num(known, posinf=0.0, neginf=0.0))
        return found

    def _find_lookups(self) -> None:
        """Find the part that each column is of, and which columns need its choice of a member."""
        derived, columns = self._derived, np.arange(self._derived.size)
        is_convex = ~np.isin(columns, derived.entries(lambda term: not term.is_convex))
        is_term = np.isin(columns, derived.entries(lambda term: term.kind != "copy"))
        self._listing = listing = derived.listing.linked(derived.sources[~is_convex])[0]
        self._owners = owners = listing.owners(derived.sources)
        members = np.append(listing.counts, 0)[owners]
        is_open = derived.reached(np.isin(columns, derived.states) & self._simulation.is_endless)
        self._has_memory: Mask = derived.has_memory | is_open
        is_plain = is_term & ~self._has_memory & (owners != UNLISTED)
        is_cheap = is_plain & (members <= _FEW_MEMBERS)
        if self._count * listing.counts[np.unique(owners[is_cheap])].sum() > _FEW_LOOKUPS:
            is_cheap[:] = False
        self._is_looked_up: Mask = is_cheap | (is_plain & ~is_convex)
        is_product = np.isin(columns, derived.entries(lambda term: term.kind == "product"))
        self._parts = np.unique(owners[self._is_looked_up | (is_product & (members > 2))])

    @cached_property
    def _tables(self) -> Array:
        """The table of each member, if it is taken in every slot."""
        actions = np.repeat(self._listing.members, self._count, axis=0)
        return self._simulation.of(actions).reshape(-1, self._count, self._derived.size)

    def _options(self, where: Where, columns: Indices) -> tuple[Indices, Indices, Indices]:
        """Pair some entries with each member of their parts: the entry, the member, its choice."""
        parts = self._owners[columns[where[1]]]
        counts = self._listing.counts[parts]
        entries = np.repeat(np.arange(parts.size), counts)
        members = np.arange(entries.size) - (np.cumsum(counts) - counts)[entries]
        choices = where[0][entries] * self._firsts[-1] + self._firsts[parts[entries]] + members
        return entries, members, choices

    def _choosing(self) -> list[cp.Constraint]:
        """Give each part that needs them a binary variable for each member, in each slot."""
        if not self._parts.size:
            return []
        listing, actions = self._listing, np.arange(self._derived.actions)
        is_used = np.isin(np.arange(listing.counts.size), self._parts)
        self._firsts = np.r_[0, np.cumsum(listing.counts * is_used)]
        self._choices = cp.Variable(self._count * self._firsts[-1], boolean=True)
        ends = (np.c_[: self._count] * self._firsts[-1] + self._firsts[self._parts]).ravel()
        ones = np.ones(self._choices.size), np.arange(self._choices.size)
        sums = sp.csr_array((*ones, np.r_[ends, self._choices.size]))
        where = np.nonzero(np.tile(np.isin(listing.parts, self._parts), (self._count, 1)))
        return [sums @ self._choices == 1, *self._looked_up(where, actions)]

    def _looked_up(self, where: Any, columns: Indices) -> list[cp.Constraint]:
        entries, members, choices = self._options(where, columns)
        values = self._tables[members, where[0][entries], columns[where[1][entries]]]
        is_real, shape = np.isfinite(values), (where[0].size, self._choices.size)
        table = sp.csr_array((np.where(is_real, values, 0.0), (entries, choices)), shape)
        barred = [] if is_real.all() else [self._choices[np.unique(choices[~is_real])] == 0]
        return [self._at(where[0], columns[where[1]]) == table @ self._choices, *barred]

    @cached_property
    def _outputs(self) -> Affine:
        return self._simulation.linear_outputs()

    def _pieces(self, number: int, where: Where) -> list[Affine]:
        place, count = self._derived.pieces[number], self._derived.terms[number].pieces.shape[1]
        firsts = where[0] * self._derived.outputs + place.start + where[1] * count
        return [self._outputs[firsts + piece] for piece in range(count)]

    def _value(self, rows: Affine) -> cp.Expression:
        return (
            rows.matrix @ self._flat + rows.offset if rows.matrix.nnz else cp.Constant(rows.offset)
        )

    def _ends(self, number: int, where: Where) -> tuple[Array, Array]:
        """Return bounds on some entries' pieces, with a row for each piece."""
        place, shape = self._derived.pieces[number], self._derived.terms[number].pieces.shape
        low, high = (
            self._simulation.outputs(place, *box).reshape(-1, *shape)[where].T
            for box in (self._bounds, self._bounds[::-1])
        )
        return low, high

    def _holding(self, number: int, term: Term) -> list[cp.Constraint]:
        columns, found = np.r_[self._derived.columns[number]], []
        is_free, is_looked_up = self._is_free[:, columns], self._is_looked_up[columns]
        if (is_free & is_looked_up).any():
            found += self._looked_up(np.nonzero(is_free & is_looked_up), columns)
        where: Any = np.nonzero(is_free & ~is_looked_up)
        if not where[0].size:
            return found
        if term.kind not in ("copy", "product", "rank") and not term.is_convex:
            return found
        if term.kind not in ("copy", "product", "rank") and not internals.is_elementwise(term.atom):
            return found + self._slot_by_slot(number, np.unique(where[0]), columns)
        value = self._at(where[0], columns[where[1]])
        pieces = list(map(self._value, self._pieces(number, where)))
        if term.kind == "copy":
            return [value == pieces[0]]
        if term.kind == "product":
            return found + self._product(number, where, value, pieces)
        if term.kind == "rank":
            return found + self._ranked(number, where, value, pieces)
        return found + self._curved(number, where, value, pieces)

    def _curved(self, number: int, where: Where, value: Any, pieces: list[Any]) -> list[Any]:
        term, kept = self._derived.terms[number], np.ones(where[0].size, bool)
        if term.kind == "power" and term.parameter > 1 and term.parameter % 2 == 1:
            # To a solver an odd power has no negative argument, but listed actions may give one.
            owners = self._owners[self._derived.columns[number]][where[1]]
            kept = (self._ends(number, where)[0][0] >= 0) | (owners == UNLISTED)
        if not kept.any():
            return []
        atom = internals.with_arguments(term.atom, [piece[kept] for piece in pieces])
        return [atom <= value[kept] if term.sign > 0 else atom >= value[kept]]

    def _slot_by_slot(self, number: int, slots: Indices, columns: Indices) -> list[cp.Constraint]:
        term, place, found = self._derived.terms[number], self._derived.pieces[number], []
        for slot in slots.tolist():
            own = self._outputs[slot * self._derived.outputs + np.r_[place]]
            given = arguments_of(term, self._value(own)), arguments_of(term, own.offset)
            arguments = [
                cp.Constant(constant) if old.is_constant() else varying
                for old, varying, constant in zip(term.atom.args, *given, strict=True)
            ]
            atom = cp.vec(internals.with_arguments(term.atom, arguments), order="C")
            value = self._at(slot, columns)
            found.append(atom <= value if term.sign > 0 else atom >= value)
        return found

    def _ranked(self, number: int, where: Where, value: Any, pieces: list[Any]) -> list[Any]:
        term = self._derived.terms[number]
        if term.rank not in (0, -1) or (term.is_convex and not term.sign):
            return []
        side = 1.0 if term.rank else -1.0
        found = [side * (piece - value) <= 0 for piece in pieces]
        if term.is_convex:
            return found
        low, high = np.sort(side * np.array(self._ends(number, where)), axis=0)
        with np.errstate(invalid="ignore"):
            room = high.max(axis=0) - low
        if not (kept := _are_moderate(room)).any():
            return found
        picks = cp.Variable((len(pieces), int(kept.sum())), boolean=True)
        found.append(cp.sum(picks, axis=0) == 1)
        for at, piece in enumerate(pieces):
            found.append(side * (value - piece)[kept] <= cp.multiply(room[at, kept], 1 - picks[at]))
        return found

    def _product(self, number: int, where: Where, value: Any, pieces: list[Any]) -> list[Any]:
        """McCormick's rows are exact if a factor is at a bound. Else the members must be told."""
        derived, (low, high), found = self._derived, self._ends(number, where), []
        kept = _are_moderate(np.abs([*low, *high]))
        for first, second in ((low, low), (high, high), (low, high), (high, low))[: 4 * kept.any()]:
            a, b = first[0, kept], second[1, kept]
            plane = cp.multiply(a, pieces[1][kept]) + cp.multiply(b, pieces[0][kept]) - a * b
            found.append(plane <= value[kept] if first is second else plane >= value[kept])
        columns, place = np.r_[derived.columns[number]], derived.pieces[number]
        remembers = (derived.uses[place] @ (1.0 * self._has_memory) > 0).reshape(-1, 2)[where[1]]
        is_open = np.isin(self._owners[columns[where[1]]], self._parts)
        for plain, other in ((0, 1), (1, 0)):
            if (is_point := ~kept & (low[plain] == high[plain])).any():
                found.append(value[is_point] == cp.multiply(low[plain], pieces[other])[is_point])
            if not (own := is_open & kept & ~remembers[:, plain]).any():
                continue
            is_open &= ~own
            entries, members, choices = self._options((where[0][own], where[1][own]), columns)
            factors = self._simulation.outputs(place, self._tables.reshape(-1, derived.size))
            factors = factors.reshape(len(self._tables), self._count, -1, 2)
            factors = factors[members, where[0][own][entries], where[1][own][entries], plain]
            shares, taken = cp.Variable(entries.size), self._choices[choices]
            sums = sp.csr_array((np.ones(entries.size), (entries, np.arange(entries.size))))
            found += [
                shares >= cp.multiply(low[other, own][entries], taken),
                shares <= cp.multiply(high[other, own][entries], taken),
                sums @ shares == pieces[other][own],
                sums @ cp.multiply(np.where(np.isfinite(factors), factors, 0.0), shares)
                == value[own],
            ]
        return found


def _are_moderate(sizes: Array) -> Mask:
    """Say which columns of a table have only constants that a solver can be trusted with."""
    largest = sizes.max(axis=0)
    usual = largest[(largest > 0) & (largest < np.inf)].min(initial=1e290)
    return np.asarray(largest <= _LARGEST_BIG_M * usual)
