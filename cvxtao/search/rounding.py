"""Rounds the optimum of a recording slot by slot, so that the errors cancel in every row.

It follows the optimum's own mixture, and not its prices, so ties between actions do not matter.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Mask, units_of
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.search.rounding_kernel import diffuse
from cvxtao.sets.base import face_of, listing_of, oracle_of
from cvxtao.sets.entrywise import Box
from cvxtao.sets.listing import UNLISTED, Listing
from cvxtao.timeline.unrolled import Unrolled

# An entry of the optimum is at a level if it is this near, as a share of its range.
_NEAR = 1e-7
# Each further try keeps clear of the inequalities by so many times the most that one entry adds.
_MARGINS = (0.0, 0.5, 1.0, 2.0, 4.0, 16.0)
# The most numbers in the table of what the split slots may take.
_MOST_OPEN = 1 << 27


class Rounding:
    """Of an optimum of an `Unrolled` model.

    Attributes
    ----------
    split : array of int
        The slots in which the optimum mixes actions.
    """

    def __init__(self, optimum: CertifiedOptimum) -> None:
        form, model = optimum.form, optimum.form.model
        assert isinstance(model, Unrolled)
        self._timeline = timeline = model.recording
        self._listing = Listing.joined(list(map(listing_of, timeline.model.sets)))
        flat, (lower, upper) = optimum.at.inputs[: model.size], model.actions.bounds()
        near = _NEAR * units_of(lower, upper)
        flat = np.select([flat - lower <= near, upper - flat <= near], [lower, upper], flat)
        self._point = timeline.as_slots(flat)
        is_inside = timeline.as_slots((flat > lower) & (flat < upper)) > 0
        for members, span in zip(timeline.model.sets, timeline.model.decisions.spans, strict=True):
            is_inside[:, span] &= not isinstance(members, Box)
        self.split = np.flatnonzero(is_inside.any(axis=1))
        columns = timeline.as_slots(np.arange(model.size))[self.split].ravel().astype(np.int64)
        self._lower, self._upper = (end[columns].reshape(-1, model.width) for end in (lower, upper))
        is_slack = (form.floor == 0) & (optimum.multipliers == 0)
        rows = sp.vstack([form.coupling[:, columns], sp.csr_array(form.cost[None, columns])])
        reach = (abs(rows) @ sp.diags_array((upper - lower)[columns])).tocsr()
        sizes = reach.max(axis=1).toarray() if columns.size else np.ones(rows.shape[0])
        # The rows with multipliers fix the value to first order, so the cost counts for little.
        weights = np.r_[np.where(is_slack, 0.1, 1.0), 0.1] / np.where(sizes > 0, sizes, 1.0)
        self._effects = sp.csc_array(sp.diags_array(weights) @ rows)
        self._is_limit = np.r_[form.floor == 0, False] * weights * sizes

    def tries(self) -> Iterator[Array]:
        """Yield slots: first the nearest, and then some that keep further from the limits."""
        for margin in _MARGINS if self.split.size and self._is_limit.any() else _MARGINS[:1]:
            slots = self._point.copy()
            if self.split.size:
                slots[self.split] = self._rounded(margin * self._is_limit, is_on_face=not margin)
            yield slots

    def _rounded(self, error: Array, *, is_on_face: bool) -> Array:
        listing, effects, slots = self._listing, self._effects, self._point[self.split]
        is_listed = listing.parts != UNLISTED
        is_listed &= len(slots) * len(listing.members) * listing.counts.size <= _MOST_OPEN
        model = self._timeline.model
        for sets, span in zip(model.slot_sets, model.decisions.spans, strict=True):
            if isinstance(sets.members, Box) or is_listed[span].all():
                continue
            is_listed[span] = False
            for row, slot in enumerate(self.split.tolist()):
                members, point = sets.at(self._timeline.data, slot), slots[row, span]
                own = effects[:, row * model.width + span.start : row * model.width + span.stop]
                free, face = face_of(members, point) if is_on_face else (slice(None), members)
                action = point.copy()
                if face is not None:
                    action[free] = oracle_of(face)(self._leaning(own, error, row, span)[free])
                error, slots[row, span] = error + own @ (action - point), action
        if is_listed.any():
            entries = np.flatnonzero(is_listed)[np.argsort(listing.parts[is_listed], kind="stable")]
            firsts = np.searchsorted(listing.parts[entries], np.arange(listing.counts.size + 1))
            run = diffuse.for_work(4.0 * (effects.nnz + slots.size) * len(listing.members))
            starts, rows = effects.indptr.astype(np.int64), effects.indices.astype(np.int64)
            tables: Any = effects.data, firsts, entries, np.array(listing.members)
            rest: Any = self._open(is_on_face), model.width, slots.reshape(-1), error, 0 * error
            run(starts, rows, *tables, *rest)
        return slots

    def _leaning(self, effects: sp.csc_array, error: Array, row: int, span: slice) -> Array:
        """Return a cost that cancels the error, and else leads to the action nearest the point."""
        lower, upper = self._lower[row, span], self._upper[row, span]
        offset = lower + upper - 2 * self._point[self.split[row], span]
        return np.asarray(effects.T @ error + 0.1 * effects.multiply(effects).sum(axis=0) * offset)

    def _open(self, is_on_face: bool) -> Mask:
        listing, point, lower, upper = self._listing, self._point[self.split], *self._ends
        is_inside = listing.by_part((point > lower) & (point < upper), listing.parts) > 0
        if is_on_face:
            lower, upper = (
                np.where((point > lower) & (point < upper), e, point) for e in self._ends
            )
        outside = (
            listing.by_part((m < lower) | (m > upper), listing.parts) for m in listing.members
        )
        found = np.stack([count == 0 for count in outside], axis=1)
        return np.asarray(found & is_inside[:, None])

    @property
    def _ends(self) -> tuple[Array, Array]:
        return self._lower, self._upper
