"""A lottery over actions: of an optimal point, or of a schedule's slots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.base.labels import Naming
from cvxtao.base.returned import returned
from cvxtao.model.keyed import Keys, Layout
from cvxtao.oracles.mixtures import Mixed, require_room
from cvxtao.timeline.slots import Slots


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

    def to_frame(self, decision: Any = None) -> Any:
        """Return a pandas DataFrame with one member a row, in the order of `weights`.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.OneHot(2), labels=["Ann", "Bob"])
        >>> tao.Problem(cp.Minimize(on[0])).plan(1).mixture().to_frame().loc[0, "Bob"].item()
        1.0
        """
        from cvxtao.tables.frames import mixture_frame

        naming = self._namings[self._keys.chosen(decision)]
        return mixture_frame(naming, self.members[naming.name])

    def __iter__(self) -> Iterator[Any]:
        return iter((self.members, self.weights))

    def __repr__(self) -> str:
        from cvxtao.report.lottery import mixture_as_text

        tables = [self.members[naming.name] for naming in self._namings]
        return mixture_as_text(self._namings, tables, self.weights)


def as_mixture(mixed: Mixed, layout: Layout, namings: tuple[Naming, ...]) -> Mixture:
    """Present flat members by decision."""
    return Mixture(layout.keyed(mixed[0]), frozen(mixed[1]), _keys=layout.keys, _namings=namings)


def frequencies(slots: Slots) -> Mixed:
    """Count the distinct slots, and put the commonest first."""
    counts = Counter[bytes]()
    for block in slots.blocks():
        counts.update(slot.tobytes() for slot in block + 0.0)
        require_room(len(counts), block.shape[1])
    actions, times = zip(*counts.most_common(), strict=True)
    return np.array([np.frombuffer(action) for action in actions]), np.divide(times, sum(times))
