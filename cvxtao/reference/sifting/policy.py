"""A rule that gives every slot of a recording an action, and is far smaller than those actions."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxtao.base.arrays import Array, Indices, Mask, Sparse, spans
from cvxtao.reference.sifting.sampling import Sample, leverage
from cvxtao.sets.base import choices_of
from cvxtao.sets.choices import Choices
from cvxtao.timeline.timeline import Timeline

# Options within so many times the temperature of each other are tied, and so are those that differ
# by no more than this share of their terms.
_TIED, _ROUNDING = 4.0, 1e-12


@dataclass(frozen=True, eq=False)
class Level:
    """What one sample has taught.

    Attributes
    ----------
    prices : array
        Of the extended action.
    sizes : array
        The sum of the sizes of the terms in each price.
    rate : float
        A slot was in that sample with a chance of its leverage times this.
    temperature : float
        Zero if each slot takes its cheapest action. Where many are tied, that would break the rows.
        A slot then draws from the smoothed shares, at this temperature times its chance.
    reach : float
        A slot stays open if a relative change of the prices by so much could change its action.
    """

    prices: Array
    sizes: Array
    rate: float
    temperature: float
    reach: float = np.inf

    def decide(
        self, part: Timeline, features: Array, levers: Array, random: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return each slot's action, and the relative change of prices that could change it."""
        slot_map, chances = part.model.slot_map, np.minimum(self.rate * levers, 1.0)
        costs = slot_map.pulled(features, self.prices)
        sizes = slot_map.unsigned.pulled(np.abs(features), self.sizes)
        actions, distances = np.empty((part.count, part.model.width)), np.full(part.count, np.inf)
        # Among ties a lot decides what stays open, and a slot that matters much always does.
        lots = random.random(part.count) * (1.001 - chances)
        for members, span in zip(part.sets, part.model.decisions.spans, strict=True):
            choices = choices_of(members)
            assert choices is not None
            cost, size, owners = _by_option(choices, costs[:, span], sizes[:, span])
            shares = np.zeros(choices.size)
            for group, at in zip(
                choices.groups, spans(g.size for g in choices.groups), strict=True
            ):
                table, lengths = (each[at].reshape(group.count, -1) for each in (cost, size))
                table = table if group.allowed is None else np.where(group.allowed, table, np.inf)
                slots = owners[at][:: group.options]
                heat = self.temperature * chances[slots, None]
                picks, odds = table.argmin(axis=1), np.ones(1)
                if self.temperature:  # A rare draw stays open sooner, so that it can be undone.
                    picks, odds = _drawn(table, heat, random)
                shares[at.start + group.options * np.arange(group.count) + picks] = 1.0
                own = _distances(table, lengths, picks, _TIED * heat, odds * lots[slots])
                np.minimum.at(distances, slots, own)
            point = shares if choices.entries is None else choices.entries(shares)
            actions[:, span] = point.reshape(part.count, -1)
        return actions, distances


def _by_option(choices: Choices, costs: Array, sizes: Array) -> tuple[Array, Array, Indices]:
    """Return each option's cost, the size of its terms, and the slot that its choice is in."""
    slots = np.repeat(np.arange(len(costs), dtype=np.int32), costs.shape[1]).astype(np.int64)
    if choices.entries is None:
        return costs.flatten(), sizes.flatten(), slots
    matrix, owners = choices.entries.matrix, np.zeros(choices.size, np.int64)
    owners[matrix.indices] = np.repeat(slots, np.diff(matrix.indptr))
    for group, at in zip(choices.groups, spans(g.size for g in choices.groups), strict=True):
        table = owners[at].reshape(group.count, group.options)
        table[:] = table.max(axis=1, keepdims=True)  # An option of all zeros is in no entry.
    return matrix.T @ costs.ravel(), abs(matrix).T @ sizes.ravel(), owners


def _drawn(costs: Array, heat: Array, random: np.random.Generator) -> tuple[Indices, Array]:
    """Draw an option of each choice from the smoothed shares, and return its share too."""
    shares = np.exp((costs.min(axis=1, keepdims=True) - costs) / heat)
    below = shares.cumsum(axis=1)
    picks = np.count_nonzero(below <= random.random((len(costs), 1)) * below[:, -1:], axis=1)
    return picks, shares[np.arange(len(costs)), picks] / below[:, -1]


def _distances(costs: Array, sizes: Array, picks: Indices, blur: Array, lots: Array) -> Array:
    """Return the least gap from each pick to another option, over the size of both's terms."""
    at = np.arange(len(costs)), picks
    gaps, own = costs - costs[at][:, None], sizes[at][:, None]
    is_same = (gaps == 0) & (sizes == own)
    if blur.any():
        gaps = np.maximum(gaps - blur, 0.0) + blur * lots[:, None]
    gaps /= sizes + (own + 1e-300)
    gaps[is_same] = gaps[at] = np.inf
    return np.asarray(gaps.min(axis=1) + _ROUNDING * lots)


@dataclass(frozen=True, eq=False)
class Policy:
    """The first level gives each slot an action, and each later one the slots that are still open.

    Attributes
    ----------
    shared : array of bool
        The entries of the extended action by which leverage is measured.
    always_open : array of int
        Slots that every sample holds.
    changed, changes
        The slots whose actions are given outright, in rising order, and those actions.
    """

    shared: Mask
    seed: int
    always_open: Indices
    levels: tuple[Level, ...] = ()
    changed: Indices | None = None
    changes: Sparse | None = None

    def _sifted(self, part: Timeline, features: Array) -> tuple[Array, Indices, Array]:
        """Return the actions, the slots that are open after all levels, and all leverages."""
        levers, actions = leverage(part, features, self.shared), None
        levers[self.always_open[_within(self.always_open, part)] - part.first] = np.inf
        pool, random = np.arange(part.count), np.random.default_rng([self.seed, part.first])
        for level in self.levels:
            if actions is None:
                actions, distances = level.decide(part, features, levers, random)
            elif pool.size:
                own = part[pool], features[pool], levers[pool]
                actions[pool], distances = level.decide(*own, random)
            if pool.size:
                pool = pool[(distances <= level.reach) | (levers[pool] == np.inf)]
        return (
            np.zeros((part.count, part.model.width)) if actions is None else actions,
            pool,
            levers,
        )

    def sample(self, rate: float, part: Timeline) -> Sample:
        """Draw each open slot with a chance of its leverage times a rate."""
        actions, pool, levers = self._sifted(part, features := part.features())
        random = np.random.default_rng([self.seed, part.first, 1 + len(self.levels)])
        drawn, slot_map = pool[random.random(pool.size) < rate * levers[pool]], part.model.slot_map
        fixed = np.zeros(slot_map.size)
        if pool.size < part.count:
            features[pool] = 0.0  # Every term has a feature, so these slots then add nothing.
            fixed = slot_map.total(features, actions)
        data = {s.id: np.asarray(part.data[s.id][drawn]) for s in part.model.statement.signals}
        own = sp.csr_array(actions[drawn])
        return Sample(part.first + drawn, data, levers[drawn], own, pool.size, fixed)

    def actions(self, part: Timeline, features: Array | None = None) -> Array:
        """Return each slot's action."""
        actions = self._sifted(part, part.features() if features is None else features)[0]
        if self.changed is not None and self.changes is not None:
            own = _within(self.changed, part)
            actions[self.changed[own] - part.first] = self.changes[own].toarray()
        return actions

    def giving(self, sample: Sample, actions: Array) -> "Policy":
        """Return the policy in which the slots of its last sample have these actions."""
        differs = (actions != sample.actions.toarray()).any(axis=1)
        return replace(
            self, changed=sample.numbers[differs], changes=sp.csr_array(actions[differs])
        )


def _within(numbers: Indices, part: Timeline) -> slice:
    return slice(*np.searchsorted(numbers, [part.first, part.first + part.count]).tolist())
