"""Splits a lifted form into batches of choices and a small convex side, joined by shared rows."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Sparse, spans
from cvxtao.convex.affine import Affine
from cvxtao.model.form import Form
from cvxtao.reference.decomposition.batch import Batch
from cvxtao.reference.decomposition.passes import each
from cvxtao.reference.decomposition.screening import WorkingSet
from cvxtao.reference.decomposition.separable import SeparableAtom, separable_atoms
from cvxtao.sets.choices import Choices

# The options in one batch.
_BATCH = 1 << 16
# Curves take many steps to find rough prices, so they start on so many choices for each row.
_FIRST = 400
# A choice is a giant if it adds so many times more to some row than the mean option does.
_GIANT = 16


class Structure:
    """The shared rows are the form's priced rows, its links to atoms that stay, and set limits.

    Attributes
    ----------
    small : Form
        The convex side. Its multipliers are the prices of the shared rows.
    shared : array of int
        The form's multiplier for each shared row but the limits.
    """

    def __init__(self, form: Form, choices: Choices) -> None:
        self.form, self.choices = form, choices
        self.atoms = separable_atoms(form.model, choices)
        program, sources = form.program, -1 - form.keys[form.priced :]
        is_gone, values = np.zeros(program.width, bool), np.zeros(program.width)
        for atom in self.atoms:
            function, taken, given = program.layout[atom.index]
            is_gone[: form.links] |= (taken.start <= sources) & (sources < taken.stop)
            is_gone[given], values[given] = True, atom.constant(function.size)
        self.shared = np.r_[: form.priced, form.priced + np.flatnonzero(~is_gone[: form.links])]
        self._is_gone, self._values = is_gone, values
        self.count = self.shared.size + choices.equal.size
        #: How large the convex side is.
        self.rest = int((~is_gone).sum()) + len(program.rows) - form.count

    def build(self) -> None:
        """Lay out the small side and the batches, which takes a copy of the data."""
        form, choices = self.form, self.choices
        coupling = Affine(form.coupling, np.zeros(form.count))[self.shared]
        rows = choices.pulled(coupling)
        limits = Affine.zero(0, choices.size) if choices.limits is None else choices.limits
        cost, constant = form.cost, 0.0
        if choices.entries is not None:
            cost, constant = choices.entries.matrix.T @ cost, float(cost @ choices.entries.offset)
        self._constants = np.r_[rows.offset, limits.offset], constant
        self.small = self._small(*self._constants)
        by_row = Affine.stack([rows, limits]).matrix
        self._usual = np.array(
            [
                np.abs(by_row.data[start:stop]).sum() / max(stop - start, 1) or 1.0
                for start, stop in itertools.pairwise(by_row.indptr)
            ]
        )
        effects = sp.csr_array(by_row.T)
        self.groups = [
            self._batches(number, cost, effects) for number in range(len(choices.groups))
        ]
        self.batches = [batch for group in self.groups for batch in group]
        #: What a pass over all the choices goes through.
        self.working = WorkingSet.whole(self.batches, self.count)

    def share(self, sample: int) -> float:
        """Return the least share of a group's choices that so many of its batches hold."""
        counts = ([batch.firsts.size for batch in group] for group in self.groups)
        return min(sum(own[:sample]) / sum(own) for own in counts)

    def _small(self, constants: Array, constant: float) -> Form:
        form, program, is_gone = self.form, self.form.program, self._is_gone
        kept, limits = np.arange(form.count, len(program.rows)), self.choices.equal
        small = program.keeping(np.r_[self.shared, kept]).folded(self._values, is_gone)
        small = small.with_rows(Affine.zero(limits.size, small.width), limits)
        shared, total = self.shared.size, len(small.rows)
        small = small.keeping(
            np.r_[:shared, total - limits.size : total, shared : total - limits.size]
        )
        offset = small.rows.offset + np.r_[constants, np.zeros(kept.size)]
        small = replace(
            small,
            rows=Affine(small.rows.matrix, offset),
            objective=Affine(small.objective.matrix, small.objective.offset + constant),
        )
        lower, upper = (end[~is_gone[: program.inputs]] for end in form.typical)
        return replace(
            form, program=small, coupling=sp.csr_array((self.count, 0)), typical=(lower, upper)
        )

    def _weights(self, atom: SeparableAtom) -> tuple[Array, Sparse | None]:
        """Return each term's weight in the objective, and in the shared rows if it has any."""
        program, priced = self.form.program, self.form.priced
        given = program.layout[atom.index][2]
        weights = atom.factor * program.objective.matrix[:, given].toarray()[0, atom.outputs]
        rows: Sparse = sp.csr_array(program.rows.matrix[:priced][:, given].T)
        rows.resize((rows.shape[0], self.count))
        return weights, atom.factor * rows[atom.outputs] if rows.nnz else None

    def _batches(self, number: int, cost: Array, effects: Sparse) -> list[Batch]:
        """Deal the choices out at random, so that the first batches are a fair sample."""
        group = self.choices.groups[number]
        start = spans(other.size for other in self.choices.groups)[number].start
        atoms = [(atom, self._weights(atom)) for atom in self.atoms if number in atom.owners]

        patterns: dict[tuple[int, int], Any] = {}

        def batch(chosen: Any) -> Batch:
            chosen = np.sort(chosen)
            firsts = start + chosen * group.options
            shares = firsts + np.arange(group.options)[:, None]
            barred = (
                None
                if group.allowed is None
                else np.where(group.allowed[chosen].T, 0.0, np.inf).copy()
            )
            curved = {
                atom.is_joint: atom.on(number, chosen, shares, *weights) for atom, weights in atoms
            }
            own = effects[shares.ravel()]
            alike: Any = patterns.setdefault(own.shape, own)
            if all(map(np.array_equal, (own.indptr, own.indices), (alike.indptr, alike.indices))):
                own.indptr, own.indices = alike.indptr, alike.indices  # One copy serves all.
            return Batch(
                firsts,
                cost[shares],
                own,
                barred,
                curved.get(True),
                curved.get(False),
                self._scale(own, firsts.size),
            )

        order = np.random.default_rng(0).permutation(group.count)
        parts = np.array_split(order, min(math.ceil(group.size / _BATCH), group.count))
        if atoms and parts[0].size > 3 * (few := _FIRST * max(self.count, 4)):
            parts[:1] = np.split(parts[0], [few])
        return each(batch, parts)

    def _scale(self, effects: Sparse, count: int) -> Array | None:
        """Return how much more to smooth each choice: a giant would else be a kink in the dual."""
        if np.abs(effects.data).max(initial=0.0) <= _GIANT * self._usual.min(initial=np.inf):
            return None
        sizes = np.abs(effects.data) / self._usual[effects.indices]
        if not (large := np.flatnonzero(sizes > _GIANT)).size:
            return None
        scale, options = np.ones(count), np.searchsorted(effects.indptr, large, "right") - 1
        np.maximum.at(scale, options % count, sizes[large] / _GIANT)
        return scale

    def constant(self, prices: Array) -> float:
        """Return the part of the small side's dual value that the sets' oracles count too."""
        return float(prices @ self._constants[0]) + self._constants[1]

    def rounding(self, prices: Array) -> float:
        """Return how far rounding may move the priced rows, whose constants can cancel."""
        return 1e-14 * float(np.abs(prices) @ np.abs(self._constants[0]))

    def point(self, shares: Array) -> Array:
        """Return the decisions at these shares of all options."""
        return shares if self.choices.entries is None else self.choices.entries(shares)

    def spread(self, prices: Array) -> Array:
        """Return the form's multipliers, with 0 for the links to atoms that the choices took."""
        multipliers = np.zeros(self.form.count)
        multipliers[self.shared] = prices[: self.shared.size]
        return multipliers

    def multipliers(self, prices: Array, smoothing: float) -> tuple[Array, float]:
        """Return the form's multipliers, and the separable atoms' share of the dual function.

        A link to such an atom gets the slope of a tangent, and the tangent bounds the term.
        """
        form, multipliers, total = self.form, self.spread(prices), 0.0
        if self.atoms:
            offset = form.model.program.arguments.offset
            by_source, sources = np.zeros(offset.size), -1 - form.keys[form.priced :]
            for tangents in each(lambda batch: batch.tangents(prices, smoothing), self.batches):
                for rows, slopes, intercepts in tangents:
                    np.add.at(by_source, rows, slopes)
                    shifts = slopes * offset[rows]
                    # A steep tangent's two parts cancel, and leave only their rounding.
                    total += float((intercepts + shifts - 1e-15 * np.abs(shifts)).sum())
            is_own = self._is_gone[: form.links]
            multipliers[form.priced :][is_own] = by_source[sources[is_own]]
        return multipliers, total
