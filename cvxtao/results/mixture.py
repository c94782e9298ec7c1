"""A lottery over actions: of an optimal point, or of a schedule's slots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.arrays import Array, as_count, as_flag, frozen
from cvxtao.base.labels import Naming
from cvxtao.base.returned import returned
from cvxtao.model.keyed import Keyed, Keys, Layout
from cvxtao.oracles.mixtures import Mixed, require_room
from cvxtao.results.lottery import Lottery, drawn
from cvxtao.results.records import Origin
from cvxtao.timeline.slots import Slots

if TYPE_CHECKING:
    from cvxtao.report.report import Report


@returned
@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """Members of the decision sets, and their weights. ``print`` it to see them by their labels.

    It also unpacks as ``members, weights``.

    Attributes
    ----------
    members : mapping
        For each decision an array with one member a row. Row k of all of them is one action.
    weights : array
        Positive, and summing to 1.
    """

    members: Mapping[Any, Any]
    weights: Array
    _keys: Keys = field(kw_only=True)
    _namings: tuple[Naming, ...] = field(kw_only=True)
    _origin: Origin = field(kw_only=True)

    def to_frame(self, decision: Any = None, *, weights: bool = False) -> Any:
        """Return a pandas DataFrame with one member a row, and with ``weights`` that column too.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.OneHot(2), labels=["Ann", "Bob"])
        >>> tao.Problem(cp.Minimize(on[0])).plan(1).mixture().to_frame().loc[0, "Bob"].item()
        1.0
        """
        from cvxtao.tables.frames import mixture_frame

        naming = self._namings[self._keys.chosen(decision)]
        frame = mixture_frame(naming, self.members[naming.name])
        if as_flag(weights, "weights"):
            if "weight" in frame.columns:
                raise ValueError(
                    f"`{naming.name}` has a label 'weight'. Rename it, or use .weights."
                )
            frame.insert(0, "weight", self.weights)
        return frame

    def draw(self, seed: int) -> Mapping[Any, Any]:
        """Return one action at the mixture's odds, by decision. A seed always gives the same one.

        It is the first member at which the running sum of `weights` exceeds
        ``numpy.random.default_rng(seed).random()``.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary())
        >>> mixture = tao.Problem(cp.Minimize(on), [on >= 0.25]).plan(4).mixture()
        >>> [int(mixture.draw(seed)[on]) for seed in range(6)]
        [0, 0, 0, 0, 1, 1]
        """
        row = drawn(self.weights, seed)
        return Keyed(self._keys, [self.members[n.name][row] for n in self._namings].__getitem__)

    def report(self, *, seed: int | None = None) -> Report:
        """Return the report: the chances, the quotas, the members, and a ``seed``'s draw."""
        from cvxtao.report.report import Report

        return Report(lottery_of(self, seed))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.members, self.weights))

    def __repr__(self) -> str:
        from cvxtao.report.lottery import mixture_as_text

        tables = [self.members[naming.name] for naming in self._namings]
        return mixture_as_text(self._namings, tables, self.weights)


def as_mixture(
    mixed: Mixed, layout: Layout, namings: tuple[Naming, ...], origin: Origin
) -> Mixture:
    """Present flat members by decision."""
    members, weights = layout.keyed(mixed[0]), frozen(mixed[1])
    return Mixture(members, weights, _keys=layout.keys, _namings=namings, _origin=origin)


def lottery_of(mixture: Mixture, seed: Any) -> Lottery:
    """Return the plain record that reports read."""
    namings, origin, weights = mixture._namings, mixture._origin, mixture.weights  # noqa: SLF001
    members = [mixture.members[naming.name].reshape(weights.size, -1) for naming in namings]
    seed = None if seed is None else as_count(seed, "seed", least=0)
    averages = [weights @ table for table in members]
    return Lottery(origin.title, namings, averages, members, weights, origin.quotas(), seed=seed)


def frequencies(slots: Slots) -> Mixed:
    """Count the distinct slots, and put the commonest first."""
    counts = Counter[bytes]()
    for block in slots.blocks():
        counts.update(slot.tobytes() for slot in block + 0.0)
        require_room(len(counts), block.shape[1])
    actions, times = zip(*counts.most_common(), strict=True)
    return np.array([np.frombuffer(action) for action in actions]), np.divide(times, sum(times))
