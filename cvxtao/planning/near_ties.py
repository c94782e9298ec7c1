"""Plans a long recording: keeps the slots that are clear at the optimum, and searches the rest."""

import contextlib
import time

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.model.unrolled import Unrolled
from cvxtao.planning.search import Search
from cvxtao.reference.optimum import CertifiedOptimum, find_reference
from cvxtao.verdict.evaluator import Evaluator

# The slots near a tie that the first search frees. Each further one frees four times as many.
_FIRST = 64
# A recording of no more entries than this is searched whole, which can prove a plan the best.
_MOST_WHOLE = 10_000


class RecordedSearch(Search):
    """Its one action is a whole pass. The optimum splits few slots between actions."""

    def __init__(self, optimum: CertifiedOptimum, evaluator: Evaluator, deadline: float) -> None:
        super().__init__(optimum, evaluator, 1, deadline)
        model = optimum.form.model
        assert isinstance(model, Unrolled)
        self._recording, self._cheapest = model.recording, self.best.slots[0]
        self._total = model.mean(self._cheapest) * model.recording.count

    def improve(self) -> None:
        """Search ever more slots, for as long as that helps and there is time."""
        recording, point = self._recording, self._optimum.at.inputs[: self._cheapest.size]
        lower, upper = self._optimum.form.model.actions.bounds()
        is_off = np.abs(point - self._cheapest) > 1e-6 * (upper - lower)
        split, wanted = recording.as_slots(is_off).any(axis=1), _FIRST
        self._overprice()
        while not self.reaches_bound and time.monotonic() < self._deadline:
            if 2 * wanted >= recording.count or (wanted > _FIRST and point.size <= _MOST_WHOLE):
                super().improve()
                return
            before = self.best
            with contextlib.suppress(InfeasibleError, SolverError):
                self._search(np.flatnonzero(split | self._near_ties(wanted)))
            if wanted > _FIRST and not before.miss and self.best.rank >= before.rank:
                break
            wanted *= 4
        self.is_proved = self.reaches_bound

    def _overprice(self) -> None:
        """Raise the multipliers until the cheapest pass keeps the constraints, which is quick."""
        form = self._optimum.form
        for share in np.geomspace(1e-5, 1, 12):
            if not self.best.miss or time.monotonic() >= self._deadline:
                return
            prices = form.prices(self._optimum.multipliers * (1 + share))
            self.offer(form.model.actions.argmin(prices)[None, :])

    def _near_ties(self, wanted: int) -> Mask:
        """Return about so many slots, whose action is the first to change as the prices do."""
        form, recording = self._optimum.form, self._recording
        random, found = np.random.default_rng(0), np.zeros(recording.count, bool)
        for share in np.geomspace(1e-5, 1, 24):
            moves = share * random.standard_normal(form.count)
            for sign in (1, -1):
                prices = form.prices(self._optimum.multipliers * (1 + sign * moves))
                is_other = form.model.actions.argmin(prices) != self._cheapest
                changed = np.flatnonzero(recording.as_slots(is_other).any(axis=1) & ~found)
                found[random.permutation(changed)[: wanted - int(found.sum())]] = True
                if found.sum() >= wanted:
                    return found
        found[random.permutation(recording.count)[: wanted - int(found.sum())]] = True
        return found

    def _search(self, free: Indices) -> None:
        recording, part = self._recording, self._recording[free]
        slots: Array = recording.as_slots(self._cheapest)
        fixed = self._total - part.extended(slots[free]).sum(axis=0)
        model = Unrolled(part, before=fixed, horizon=recording.count)
        evaluator = Evaluator(model, None)
        optimum = find_reference(lifted(model), evaluator, None, np.inf, tolerance=1e-6)
        search = Search(optimum, evaluator, 1, (time.monotonic() + self._deadline) / 2)
        try:
            search.improve()
        finally:
            slots[free] = part.as_slots(search.best.slots[0])
            self.offer(recording.as_flat(slots)[None, :])
