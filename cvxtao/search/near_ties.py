"""Plans many choices: keeps those that are clear at the optimum, and searches the rest."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from cvxtao.algorithm.tracking import rounded
from cvxtao.base import clock
from cvxtao.base.arrays import Array, Mask
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.model.restricted import Restricted
from cvxtao.reference.optimum import NEARLY_CLOSED, find_reference
from cvxtao.search.counts import Counting
from cvxtao.search.rounding import Rounding
from cvxtao.search.search import Attempt, Search
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

# The choices near a tie that the first search frees. Each further one frees four times as many.
_FIRST = 64
# A model of no more entries than this is searched whole, which can prove a plan the best.
_MOST_WHOLE = 10_000
# With more entries, HiGHS overruns any time limit before it starts to search.
_MOST_FREE = 300_000


def without_rules(search: Search) -> None:
    """Search in the way that suits the model, until the deadline or a proof."""
    model = search.form.model
    if isinstance(model, Unrolled):
        _TiedSlots(search).improve()
    elif model.size > _MOST_WHOLE and model.actions.choices() is not None:
        _TiedChoices(search).improve()
    else:
        Counting(search).improve()


class _NearTies(ABC):
    """The optimum splits few choices between options, so few need to be searched."""

    #: Whether another search of as many choices would free others.
    _has_other_choices = False

    def __init__(self, search: Search) -> None:
        assert search.optimum is not None
        self._search, self._optimum = search, search.optimum
        self._point = search.optimum.at.inputs[: search.form.model.size]
        self._counting, self._random = Counting(search), np.random.default_rng(0)

    @property
    def _best(self) -> Attempt:
        assert self._search.best is not None
        return self._search.best

    def improve(self) -> None:
        """Search ever more choices, for as long as that helps and there is time."""
        search, wanted, failures = self._search, _FIRST, 0
        self._overprice()
        while not search.is_done and search.seconds_left > 0:
            if 2 * wanted >= self._choices or (wanted > _FIRST and self._point.size <= _MOST_WHOLE):
                self._counting.improve()
                return
            before, began = self._best, clock.now()
            with contextlib.suppress(InfeasibleError, SolverError):
                self._search_among(wanted)
            failures = failures + 1 if not before.miss and self._best.rank >= before.rank else 0
            is_near = search.value - search.bound <= NEARLY_CLOSED * abs(search.value) < np.inf
            if wanted > _FIRST and failures and (is_near or not self._has_other_choices):
                return
            is_quick = clock.now() - began < search.seconds_left / 8
            wanted *= 4 if is_quick or not self._has_other_choices else 1
        search.is_late = search.seconds_left <= 0

    @property
    @abstractmethod
    def _choices(self) -> int:
        """How many there are."""

    @abstractmethod
    def _search_among(self, wanted: int) -> None:
        """Search the choices that are split, and about so many more."""

    def _overprice(self) -> None:
        """Raise the multipliers until the cheapest action keeps the constraints, which is quick."""
        form = self._optimum.form
        is_priced = np.arange(form.count) < form.priced
        for share in np.geomspace(1e-5, 1e3, 19):
            if not self._best.miss:
                return
            if share < 0.1 and self._search.seconds_left <= 0:
                continue  # The constraints are worth a few more tries, but no fine search.
            prices = form.prices(self._optimum.multipliers * (1 + share * is_priced))
            self._search.offer(
                np.tile(form.model.actions.argmin(prices), (self._search.horizon, 1))
            )

    def _neighbours(self) -> Iterator[Array]:
        """Yield the cheapest actions at prices that are ever further from the optimal ones."""
        form, random = self._optimum.form, self._random
        for share in np.geomspace(1e-5, 1, 24):
            moves = share * random.standard_normal(form.count)
            for sign in (1, -1) if self._search.seconds_left > 0 else ():
                multipliers = self._optimum.multipliers * (1 + sign * moves)
                yield form.model.actions.argmin(form.prices(multipliers))

    def _search_within(
        self, model: Model, widened: Callable[[Array], Array], start: Array | None = None
    ) -> None:
        """Search a smaller model, whose best slots count even after Ctrl-C."""
        evaluator = Evaluator(model, None)
        optimum = find_reference(lifted(model), evaluator, None, np.inf, tolerance=1e-6)
        inner = Search.of(optimum, evaluator, self._search.horizon, self._search.after(1 / 2))
        try:
            if start is not None:
                inner.offer(start)
            Counting(inner).improve()
        finally:
            if inner.best is not None:
                self._search.offer(widened(inner.best.slots))


class _TiedSlots(_NearTies):
    """Its one action is a whole pass over a recording, and each slot is a choice."""

    _has_other_choices = True

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        rounding, form = Rounding(self._optimum), self._optimum.form
        self._split, self._base = rounding.split, None
        self._cheapest = form.model.actions.argmin(form.prices(self._optimum.multipliers))
        for slots in rounding.tries():
            attempt = search.offer(self._model.recording.as_flat(slots)[None])
            self._base = self._base or attempt
            if attempt is not None and attempt.is_feasible:
                break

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
        recording, random = self._model.recording, self._random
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

    def _search_among(self, wanted: int) -> None:
        """The first search is around the optimum's rounding, and the others around the best."""
        recording, base, self._base = self._model.recording, self._base or self._best, None
        slots = recording.as_slots(base.slots[0])
        # Any slot that pays more than it must at the optimal prices may be worth changing.
        changed = np.flatnonzero((slots != recording.as_slots(self._cheapest)).any(axis=1))
        some = (self._random.permutation(own)[:wanted] for own in (self._split, changed))
        free = np.union1d(np.concatenate(list(some)), np.flatnonzero(self._near_ties(wanted)))
        part, horizon = recording[free], self._model.horizon
        fixed = self._model.mean(base.slots[0]) * horizon - part.extended(slots[free]).sum(axis=0)
        start = part.as_flat(slots[free])[None]

        def widened(found: Array) -> Array:
            slots[free] = part.as_slots(found[0])
            return recording.as_flat(slots)[None, :]

        self._search_within(Unrolled(part, before=fixed, horizon=horizon), widened, start)


class _TiedChoices(_NearTies):
    """Searches the face that holds the optimal point and the actions that nearly tie with it."""

    @property
    def _choices(self) -> int:
        choices = self._optimum.form.model.actions.choices()
        return 0 if choices is None else sum(group.count for group in choices.groups)

    def _round(self) -> None:
        """Follow the optimal point, moved towards the best slots until rounding breaks nothing."""
        actions, safe = self._optimum.form.model.actions, self._best.slots.mean(axis=0)
        for share in np.geomspace(1e-3, 0.3, 6):
            if self._search.seconds_left <= 0:
                return
            point = self._point + share * (safe - self._point)
            attempt = self._search.offer(rounded(actions, point, {}, self._search.horizon))
            if attempt is not None and not attempt.miss:
                return

    def _search_among(self, wanted: int) -> None:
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
        if self._search.seconds_left <= 0:
            return
        free, sets = model.actions.face(inner)
        slots = np.tile(inner, (self._search.horizon, 1))

        def widened(found: Array) -> Array:
            slots[:, free] = found
            return slots

        if not sets:
            self._search.offer(slots)
        elif free.size <= _MOST_FREE:
            self._search_within(Restricted(model, inner, free, sets), widened)
