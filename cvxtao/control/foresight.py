"""What a controller expects of the data that it has not seen: late signals, and later slots."""

from collections.abc import Callable
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.base.signal import is_late
from cvxtao.control.ahead import Ahead
from cvxtao.control.memory import Memory
from cvxtao.control.readings import Readings
from cvxtao.model.model import Model
from cvxtao.sets.scenarios import Drawn
from cvxtao.timeline.forecast import MOST_SEEN, SAMPLES, Fit, fitted

# The fit is renewed when the slots have grown by this share, but at least once in so many: primes,
# which meet all phases of a cycle. The longer wait is for a history that is eight times as long.
_GROWTH, _LONG, _LONGEST = 0.4, 251, 1021
# With both known and late signals, so many samples of each are crossed.
_KNOWN_DRAWS, _LATE_DRAWS = 16, 8
# The samples of the late signals in a later slot, and the most entries whose extremes are crossed.
_LATER_DRAWS, _FEW_LATE = 16, 3


class Sight(NamedTuple):
    """All that is known in one slot.

    Attributes
    ----------
    reading : array
        This slot's. `Foresight` puts what it expects in the late entries.
    history : callable
        Returns the readings of so many earlier slots, or of as many as are kept.
    ahead : mapping
        The rows that follow this slot's.
    foretold : array or None
        A forecast of some late entries of this slot, and elsewhere NaN.
    """

    reading: Array
    history: Callable[[int], Array]
    ahead: Ahead
    foretold: Array | None


def foretold_by(readings: Readings, ahead: Ahead) -> Array | None:
    """Return a reading with the first row of each late signal in ``ahead``, and elsewhere NaN."""
    found = None
    for position, rows in ahead.items():
        if len(rows) and is_late(readings.signals[position]):
            found = np.full(readings.size, np.nan) if found is None else found
            found[readings.spans[position]] = rows[0]
    return found


class Foresight:
    """That of one model's signals. ``period`` is their cycle, or None if it is to be found."""

    def __init__(self, model: Model, readings: Readings, period: int | None) -> None:
        self.readings, self._period = readings, 0 if period == 1 else period
        in_sets = {signal.id for sets in model.slot_sets for signal in sets.signals}
        self.is_in_a_set = [signal.id in in_sets for signal in self.readings.signals]
        drawn = {members.signal.id for members in model.sets if isinstance(members, Drawn)}
        pairs = zip(readings.signals, readings.spans, strict=True)
        #: Where a reading has the draws of `Scenarios`.
        self.draws = [span for signal, span in pairs if signal.id in drawn]
        self._maps = [model.slot_map, *([model.derived.map] if model.derived else [])]

    def expectation(self, memory: Memory, sight: Sight, steps: int) -> "Expectation":
        """Renew the fit if that is due, and fill in the late entries of the reading."""
        late, at, fit = self.readings.is_late, memory.fitted_at, memory.fit
        if not steps and late.any():
            sight.reading[late] = 0.0
            sight.reading[late] = not self._is_usable(sight.reading)
        wait = min(_GROWTH * at, max(at / 8, _LONG), _LONGEST)
        if fit is None or (steps >= at + wait and late.size):
            seen = sight.history(max(MOST_SEEN, 3 * (self._period or 0)))
            fit, at = fitted(seen if len(seen) else sight.reading[None], self._period), steps
        found = Expectation(self, fit, sight, steps)
        if late.any():
            sight.reading[late] = found.late_values()
        return found.noted(memory, at)

    def _is_usable(self, reading: Array) -> bool:
        data = self.readings.data(reading)
        return all(np.isfinite(each.features(data, 1)).all() for each in self._maps)


class Expectation:
    """The data from one slot on, as far as it is known, and beyond that as it is forecast.

    Attributes
    ----------
    known : int
        The most later slots that are given of any signal.
    memory : Memory
        With the fit.
    """

    def __init__(self, foresight: Foresight, fit: Fit, sight: Sight, steps: int) -> None:
        self._foresight, self.readings, self.fit = foresight, foresight.readings, fit
        self.reading, self._sight, self._steps = sight.reading, sight, steps
        self.known = max(map(len, sight.ahead.values()), default=0)

    def noted(self, memory: Memory, fitted_at: int) -> "Expectation":
        """Return it with a `memory` that also holds what is said of the next slot's late data."""
        foretold = foretold_by(self.readings, self._sight.ahead)
        self.memory = memory._replace(fit=self.fit, fitted_at=fitted_at, foretold=foretold)
        return self

    @cached_property
    def _history(self) -> Array:
        return self._sight.history(self.fit.needs)

    def late_values(self) -> Array:
        """Return what the late entries of this slot are expected to be."""
        found = self.fit.forecast(self._history, 1, slice(None))[0]
        if (foretold := self._sight.foretold) is not None:
            found = np.where(np.isnan(foretold), found, foretold)
        return np.asarray(found[self.readings.is_late])

    def extremes(self) -> list[Array]:
        """Return readings in which each late entry is as far off as it ever was, down or up.

        A few entries go each their own way, and more go all together.
        """
        own, reading = self.fit.entries, self.reading
        ends = np.minimum(own.least, reading), np.maximum(own.greatest, reading)
        low, high = ((reading + error).clip(*ends) for error in (own.below, own.above))
        late = np.flatnonzero(self.readings.is_late & (low < high))
        corners = list(product((False, True), repeat=late.size if late.size <= _FEW_LATE else 1))
        found = [reading.copy() for _ in corners]
        for each, is_high in zip(found, corners, strict=True):
            each[late] = np.where(is_high, high[late], low[late])
        return found if late.size else []

    @property
    def has_late_noise(self) -> bool:
        """Whether a late entry varies by chance."""
        own = self.fit.entries
        return bool((self.readings.is_late & (own.below < own.above)).any())

    @property
    def is_noise(self) -> bool:
        """Whether nothing is known of later slots but the spread of the earlier ones."""
        return not self.known and self.fit.is_noise

    def outcomes(self) -> Array:
        """Return readings that stand for this slot, whatever its late entries turn out to be."""
        if not self.readings.has_late:
            return self.reading[None]
        return self._spread(self.reading[None], self.fit.samples)

    def later_outcomes(self, count: int) -> tuple[Array, int]:
        """Return the same for so many later slots, and how many stand for each."""
        rows = self.rows(count + 1, is_whole=False)[0][1:]
        return self._spread(rows, self.fit.thinned(_LATER_DRAWS)), _LATER_DRAWS

    def _spread(self, rows: Array, samples: Array) -> Array:
        """Put the samples' spread around each row's late entries, as wide as a forecast errs."""
        own, rows = self.fit.entries, rows[:, None]
        widths = np.where(own.least < own.greatest, own.greatest - own.least, np.inf)
        found = rows + (samples - own.mean) * np.minimum((own.above - own.below) / widths, 1.0)
        found = found.clip(np.minimum(own.least, rows), np.maximum(own.greatest, rows))
        found = np.where(own.is_whole > 0, found.round(), found)
        return np.where(self.readings.is_late, found, rows).reshape(-1, own.mean.size)

    def draws(self) -> tuple[Array, int]:
        """Return readings that stand for any slot, and how many in a row differ only when late."""
        late, samples = self.readings.is_late, self.fit.samples
        varies = self.fit.entries.least < self.fit.entries.greatest
        if not (varies & ~late).any() or not (varies & late).any():
            return samples, SAMPLES if (varies & late).any() else 1
        known, own = self.fit.thinned(_KNOWN_DRAWS), self.fit.thinned(_LATE_DRAWS)
        return np.where(late, own, known[:, None]).reshape(-1, late.size), _LATE_DRAWS

    def rows(self, count: int, *, is_whole: bool = True) -> tuple[Array, Mask]:
        """Return the readings of so many slots from this one on, and which entries were given."""
        fit, found = self.fit, np.empty((count, self.reading.size))
        found[0], is_given = self.reading, np.zeros(found.shape, bool)
        ends = []
        for position, span in enumerate(self.readings.spans):
            later = self._sight.ahead.get(position, found[:0, span])[: count - 1]
            ends.append((end := 1 + len(later), self._foresight.is_in_a_set[position]))
            found[1:end, span], is_given[:end, span] = later, True
        # Neighbours that are known equally far are forecast together.
        for (end, is_in_a_set), group in groupby(range(len(ends)), ends.__getitem__):
            if end < count:
                own = [self.readings.spans[position] for position in group]
                span = slice(own[0].start, own[-1].stop)
                seen = np.concatenate([self._history[:, span], found[:end, span]])
                if is_in_a_set:
                    found[end:, span] = fit.repeated(seen, count - end)
                else:
                    later = fit.forecast(seen, count - end, span)
                    found[end:, span] = fit.whole(later, span) if is_whole else later
        # A draw says nothing of the next, so the samples take turns.
        turns = (self._steps + np.arange(count)) % SAMPLES
        for span in self._foresight.draws:
            found[:, span] = np.where(is_given[:, span], found[:, span], fit.samples[turns, span])
        return found, is_given
