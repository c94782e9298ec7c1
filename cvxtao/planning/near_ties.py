"""Plans many choices: keeps those that are clear at the optimum, and searches the rest."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from cvxtao.algorithm.tracking import rounded
from cvxtao.base.arrays import Array, Mask
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.model.restricted import Restricted
from cvxtao.planning.search import Search
from cvxtao.reference.optimum import CertifiedOptimum, find_reference
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

# The choices near a tie that the first search frees. Each further one frees four times as many.
_FIRST = 64
# A model of no more entries than this is searched whole, which can prove a plan the best.
_MOST_WHOLE = 10_000
# With more entries, HiGHS overruns any time limit before it starts to search.
_MOST_FREE = 300_000


def search_for(
    optimum: CertifiedOptimum, evaluator: Evaluator, horizon: int, deadline: float
) -> Search:
    """Return the search that suits a model."""
    model = optimum.form.model
    if isinstance(model, Unrolled):
        return _SlotSearch(optimum, evaluator, 1, deadline)
    has_many = model.size > _MOST_WHOLE and model.actions.choices() is not None
    return (_ChoiceSearch if has_many else Search)(optimum, evaluator, horizon, deadline)


class _NearTieSearch(Search, ABC):
    """The optimum splits few choices between options, so few need to be searched."""

    def improve(self) -> None:
        """Search ever more choices, for as long as that helps and there is time."""
        self._cheapest, wanted, size = self.best.slots[0], _FIRST, self._optimum.form.model.size
        self._point = self._optimum.at.inputs[:size]
        self._overprice()
        while not self.reaches_bound and time.monotonic() < self._deadline:
            if 2 * wanted >= self._choices or (wanted > _FIRST and size <= _MOST_WHOLE):
                super().improve()
                return
            before = self.best
            with contextlib.suppress(InfeasibleError, SolverError):
                self._search(wanted)
            if wanted > _FIRST and not before.miss and self.best.rank >= before.rank:
                break
            wanted *= 4
        self.is_proved = self.reaches_bound

    @property
    @abstractmethod
    def _choices(self) -> int:
        """How many there are."""

    @abstractmethod
    def _search(self, wanted: int) -> None:
        """Search the choices that are split, and about so many more."""

    def _overprice(self) -> None:
        """Raise the multipliers until the cheapest action keeps the constraints, which is quick."""
        form = self._optimum.form
        is_priced = np.arange(form.count) < form.priced
        for share in np.geomspace(1e-5, 1e3, 19):
            if not self.best.miss:
                return
            if share < 0.1 and time.monotonic() >= self._deadline:
                continue  # The constraints are worth a few more tries, but no fine search.
            prices = form.prices(self._optimum.multipliers * (1 + share * is_priced))
            self.offer(np.tile(form.model.actions.argmin(prices), (self._horizon, 1)))

    def _neighbours(self) -> Iterator[Array]:
        """Yield the cheapest actions at prices that are ever further from the optimal ones."""
        form, random = self._optimum.form, np.random.default_rng(0)
        for share in np.geomspace(1e-5, 1, 24):
            moves = share * random.standard_normal(form.count)
            for sign in (1, -1) if time.monotonic() < self._deadline else ():
                multipliers = self._optimum.multipliers * (1 + sign * moves)
                yield form.model.actions.argmin(form.prices(multipliers))

    def _search_within(self, model: Model, widened: Callable[[Array], Array]) -> None:
        """Search a smaller model, whose best slots count even after Ctrl-C."""
        evaluator = Evaluator(model, None)
        optimum = find_reference(lifted(model), evaluator, None, np.inf, tolerance=1e-6)
        search = Search(optimum, evaluator, self._horizon, (time.monotonic() + self._deadline) / 2)
        try:
            search.improve()
        finally:
            self.offer(widened(search.best.slots))


class _SlotSearch(_NearTieSearch):
    """Its one action is a whole pass over a recording, and each slot is a choice."""

    @property
    def _model(self) -> Unrolled:
        model = self._optimum.form.model
        assert isinstance(model, Unrolled)
        return model

    @property
    def _choices(self) -> int:
        return self._model.recording.count

    def _near_ties(self, wanted: int) -> Mask:
        """Return about so many slots, whose action is the first to change as the prices do."""
        recording, random = self._model.recording, np.random.default_rng(0)
        found = np.zeros(recording.count, bool)
        for action in self._neighbours():
            changed = np.flatnonzero(
                recording.as_slots(action != self._cheapest).any(axis=1) & ~found
            )
            found[random.permutation(changed)[: wanted - int(found.sum())]] = True
            if found.sum() >= wanted:
                return found
        found[random.permutation(recording.count)[: wanted - int(found.sum())]] = True
        return found

    def _search(self, wanted: int) -> None:
        recording, (lower, upper) = self._model.recording, self._model.actions.bounds()
        is_off = np.abs(self._point - self._cheapest) > 1e-6 * (upper - lower)
        free = np.flatnonzero(recording.as_slots(is_off).any(axis=1) | self._near_ties(wanted))
        part, slots = recording[free], recording.as_slots(self._cheapest)
        total = self._model.mean(self._cheapest) * recording.count
        fixed = total - part.extended(slots[free]).sum(axis=0)

        def widened(found: Array) -> Array:
            slots[free] = part.as_slots(found[0])
            return recording.as_flat(slots)[None, :]

        self._search_within(Unrolled(part, before=fixed, horizon=recording.count), widened)


class _ChoiceSearch(_NearTieSearch):
    """Searches the face that holds the optimal point and the actions that nearly tie with it."""

    @property
    def _choices(self) -> int:
        choices = self._optimum.form.model.actions.choices()
        return 0 if choices is None else sum(group.count for group in choices.groups)

    def _round(self) -> None:
        """Follow the optimal point, moved towards the best slots until rounding breaks nothing."""
        actions, safe = self._optimum.form.model.actions, self.best.slots.mean(axis=0)
        for share in np.geomspace(1e-3, 0.3, 6):
            if time.monotonic() >= self._deadline:
                return
            point = self._point + share * (safe - self._point)
            if not self.offer(rounded(actions, point, {}, self._horizon)).miss:
                return

    def _search(self, wanted: int) -> None:
        if self._optimum.form.links > _MOST_WHOLE:  # So many atoms would be too much for HiGHS.
            self._round()
            return
        model, point = self._optimum.form.model, self._point
        (lower, upper), inner = model.actions.bounds(), point.copy()
        for count, action in enumerate(self._neighbours(), start=2):
            moved = np.flatnonzero(action != inner)
            inner[moved] += (action - inner)[moved] / count
            if np.count_nonzero(np.abs(inner - point) > 1e-6 * (upper - lower)) >= 2 * wanted:
                break
        if time.monotonic() >= self._deadline:
            return
        free, sets = model.actions.face(inner)
        slots = np.tile(inner, (self._horizon, 1))

        def widened(found: Array) -> Array:
            slots[:, free] = found
            return slots

        if not sets:
            self.offer(slots)
        elif free.size <= _MOST_FREE:
            self._search_within(Restricted(model, inner, free, sets), widened)
