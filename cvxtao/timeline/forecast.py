"""Forecasts signals from their own past: the mean of the last cycles, and a deviation that fades.

A *history* has one slot a row and one entry of a signal a column, with the newest slot last.
"""

from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask

#: The most slots that a fit looks at.
MOST_SEEN = 4096
#: The rows that stand for the distribution of the data.
SAMPLES = 32
# The profile is the mean of so many cycles.
_CYCLES = 10
# A profile counts in full if this share of its shape comes true.
_TRUSTED = 0.75
# The entries and the lengths that are tried in the search for a cycle.
_PROBED, _CANDIDATES = 16, 4
# A cycle must explain this share of what the last slot does not, and as much as luck would in so
# many slots. A longer one must explain this share of the rest for each doubling of its length.
_LEAST_GAIN, _BY_LUCK, _A_DOUBLING = 0.03, 24, 0.07
# An entry shows a cycle if that is so many standard errors from chance, or explains this share.
_ERRORS, _CERTAIN = 3.5, 0.9
# An entry with this correlation from one slot to the next can be forecast without a cycle.
_PERSISTENT = 0.5
# Among so many entries of noise, one may seem to be that.
_BY_CHANCE = 16
# With fewer slots than these, nothing is known but the last one.
_FEWEST = 12
# A freak value is cut to so many times the range of the others.
_FREAK = 4.0


class Entries(NamedTuple):
    """What was learnt of each entry.

    Attributes
    ----------
    weight : array
        How much of the profile's shape comes true.
    decay : array
        The share that one more slot leaves of the last slot's deviation from the profile.
    below, above : array
        The worst errors of a forecast for the next slot.
    least, greatest : array
        The values that were seen.
    is_whole : array
        1 if it has taken only whole values, and else 0.
    """

    mean: Array
    weight: Array
    decay: Array
    below: Array
    above: Array
    least: Array
    greatest: Array
    is_whole: Array


class Fit(NamedTuple):
    """What a history shows. The `period` is its cycle in slots, or 0."""

    period: int
    entries: Entries
    samples: Array

    @property
    def is_noise(self) -> bool:
        """Whether the data varies, and a forecast says no more than the mean does."""
        varies = self.entries.least < self.entries.greatest
        persistent = np.count_nonzero((self.entries.decay > _PERSISTENT) & varies)
        return bool(not self.period and varies.any() and persistent <= varies.sum() // _BY_CHANCE)

    def thinned(self, count: int) -> Array:
        """Return fewer `samples`, which still have each entry's extremes."""
        return _stratified(self.samples, count)

    @property
    def needs(self) -> int:
        """The slots of history that a forecast uses."""
        return _CYCLES * self.period + 1

    def forecast(self, history: Array, count: int, chosen: slice) -> Array:
        """Return so many slots that follow a history of some entries, within what was seen."""
        own, period, seen = self.entries, self.period, len(history)
        later, mean = np.arange(1, count + 1)[:, None], own.mean[chosen]
        last = history[-1] if seen else mean
        if not period or seen <= period:
            return np.asarray(mean + (last - mean) * own.decay[chosen] ** later)
        cycles = min(_CYCLES, (seen - 1) // period)
        # The profile leaves out the last slot, whose deviation would else be part of it.
        least, greatest = own.least[chosen], own.greatest[chosen]
        reach = np.where(least < greatest, (greatest - least) / _FREAK, np.inf)
        table = history[-1 - cycles * period : -1].clip(least - reach, greatest + reach)
        profile = table.reshape(cycles, period, -1).sum(axis=0) / cycles
        level = profile.sum(axis=0) / period
        profile = level + own.weight[chosen] * (profile - level)
        found = profile[later[:, 0] % period] + (last - profile[0]) * own.decay[chosen] ** later
        ends = np.minimum(least, last), np.maximum(greatest, last)
        return np.asarray(np.minimum(np.maximum(found, ends[0]), ends[1]))

    def whole(self, rows: Array, chosen: slice) -> Array:
        """Round a forecast of the entries that are always whole, and keep its running sum."""
        if not (is_whole := self.entries.is_whole[chosen] > 0).any():
            return rows
        return np.where(is_whole, np.diff(np.rint(rows.cumsum(axis=0)), axis=0, prepend=0.0), rows)

    def repeated(self, history: Array, count: int) -> Array:
        """Return the last cycle over and over, for data of which a mean would make no sense."""
        period = self.period if 0 < self.period <= len(history) else 1
        return history[len(history) - period + np.arange(count) % period]


def fitted(history: Array, period: int | None) -> Fit:
    """Fit a history, with this cycle or with any that it shows."""
    is_whole, history = 1.0 * (history % 1 == 0).all(axis=0), _tempered(history)
    (count, size), least, greatest = history.shape, history.min(axis=0), history.max(axis=0)
    mean = history.mean(axis=0).clip(least, greatest)
    centred, weight = history - mean, np.zeros(size)
    period = _period(centred) if period is None else period
    if period and count >= 2 * period:
        profile, own = _profile(centred, period), centred[period:]
        shape = _highpassed(profile, period)
        weight = np.clip(_slope(shape, _highpassed(own, period)) / _TRUSTED, 0.0, 1.0)
        centred = own - profile + (1 - weight) * shape
    elif period:
        weight += 1.0
    # Noise on a slow deviation hides it from one slot to the next, but less so a few slots on.
    decay = np.maximum(_decay(centred, 1), _decay(centred, max(period // 12, 2)))
    decay = np.where(least < greatest, decay, 1.0)
    errors = centred - decay * np.vstack([centred[:1], centred[:-1]])
    ends = errors.min(axis=0).clip(max=0.0), errors.max(axis=0).clip(min=0.0), least, greatest
    entries = Entries(mean, weight, decay, *ends, is_whole)
    return Fit(period, entries, _stratified(history, SAMPLES))


def _tempered(history: Array) -> Array:
    """Cut the few values that lie far beyond all others."""
    if (count := len(history)) < _FEWEST:
        return history
    few = 2 + count // 512
    low, high = np.partition(history, (few, -1 - few), axis=0)[[few, -1 - few]]
    reach = np.where(high > low, _FREAK * (high - low), np.inf)
    return np.asarray(np.minimum(np.maximum(history, low - reach), high + reach))


def _stratified(history: Array, rows: int) -> Array:
    """Return each entry's quantiles, ranked as it was in some slots, and with its extremes."""
    count = len(history)
    places = ((np.arange(rows) + 0.5) / rows * count).astype(int)
    places[[0, -1]] = 0, count - 1
    slots = np.random.default_rng(count).permutation(max(count, rows))[:rows] % count
    ranks = history[slots].argsort(axis=0, kind="stable").argsort(axis=0, kind="stable")
    return np.take_along_axis(np.sort(history, axis=0)[places], ranks, axis=0)


def _slope(given: Array, wanted: Array) -> Array:
    squares = np.einsum("ij,ij->j", given, given)
    return np.asarray(np.einsum("ij,ij->j", given, wanted) / np.where(squares > 0, squares, 1.0))


def _decay(series: Array, lag: int) -> Array:
    """Return the factor a slot that gives the correlation at a lag, less what chance would."""
    if len(series) < max(4 * lag, _FEWEST):
        return np.ones(series.shape[1])
    correlation, products = _slope(series[:-lag], series[lag:]), series[:-lag] * series[lag:]
    is_clear = products.sum(axis=0) > 2 * np.linalg.norm(products, axis=0)
    is_clear &= correlation > 3 / np.sqrt(len(series))
    return np.asarray(is_clear * correlation.clip(0.0, 1.0) ** (1 / lag))


def _highpassed(series: Array, period: int) -> Array:
    """Take from each slot the mean of the cycle that ends with it."""
    sums, counts = np.cumsum(series, axis=0), np.minimum(np.c_[1 : len(series) + 1], period)
    sums[period:] -= sums[:-period].copy()
    return np.asarray(series - sums / counts)


def _profile(series: Array, period: int) -> Array:
    """Return for each slot after the first cycle the mean of the same slot in the last few."""
    sums, counts = np.zeros(series[period:].shape), np.zeros((len(series) - period, 1))
    for back in range(period, min(_CYCLES * period + 1, len(series)), period):
        sums[back - period :] += series[:-back]
        counts[back - period :] += 1
    return sums / counts


def _period(centred: Array) -> int:
    """Return the cycle that best helps to tell each slot from the one before, or 0 if none does."""
    varying = np.flatnonzero(centred.any(axis=0))
    series, count = centred[:, varying[:: 1 + varying.size // _PROBED]], len(centred)
    if count < 16 or not varying.size:
        return 0
    best, most = 0, _LEAST_GAIN + _BY_LUCK / count
    recent = _profile(series, 1)
    for period in np.union1d(_peaks(series), _peaks(np.diff(series, axis=0))).tolist():
        used = min(count - period - 1, count // 2)
        profile = _profile(series, period)[-used - 1 :]
        gains, is_clear = _gains(series[-used - 1 :], recent[-used:], profile)
        gains *= is_clear | ((gains > _CERTAIN) & (count >= 3 * period))
        gain = np.sort(gains)[-max(len(gains) // 4, 1) :].mean()
        if gain > most + _A_DOUBLING * (1 - most) * np.log2(period / (best or period)):
            best, most = period, gain
    return best


def _gains(series: Array, recent: Array, profile: Array) -> tuple[Array, Mask]:
    """Return the share of each entry's error that a profile explains, and if that is no luck.

    Without it, a slot is told from the one before, or from the ``recent`` mean.
    """
    now, bases = series[1:], np.array([series[:-1], recent])
    slopes = np.array([_slope(base, now).clip(min=0.0) for base in bases])
    rests = now - slopes[:, None] * bases
    is_last = np.less_equal(*(rests**2).sum(axis=1))
    base, rest = np.where(is_last, *bases), np.where(is_last, *rests)
    parts = np.stack([base, profile[1:], profile[:-1]]).T
    fits = parts @ (np.linalg.pinv(parts, 1e-9) @ now.T[..., None])
    errors, plain = ((now.T - fits[..., 0]) ** 2).sum(axis=1), (rest**2).sum(axis=0)
    # This statistic is normalised by its own terms, so that rare spikes cannot meet by luck.
    products = (profile[1:] - is_last * slopes[0] * profile[:-1]) * rest
    is_clear = products.sum(axis=0) > _ERRORS * np.linalg.norm(products, axis=0)
    return (plain - errors) / np.where(plain > 0, plain, np.inf), is_clear


def _peaks(series: Array) -> Indices:
    """Return the lags of the most prominent peaks of the mean autocorrelation."""
    count, spread = len(series), series.std(axis=0)
    units = (series - series.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    power = (np.abs(np.fft.rfft(units, 2 * count, axis=0)) ** 2).mean(axis=1)
    own = np.fft.irfft(power)[: int(count / 2.2) + 2]
    own = own / (count - np.arange(own.size)) ** 0.9
    lags = 2 + np.flatnonzero((own[2:-1] > own[1:-2]) & (own[2:-1] >= own[3:]))
    rises = (own - np.minimum.accumulate(own))[lags]
    if not lags.size:
        return lags
    first = lags[np.argmax(rises >= 0.6 * rises.max())]
    return np.append(lags[np.argsort(-rises, kind="stable")[:_CANDIDATES]], first)
