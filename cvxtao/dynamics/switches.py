"""All the switches of some `Runs`, side by side, on the flat actions of a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask, compact, join, spans
from cvxtao.base.labels import Axes
from cvxtao.base.parameters import Values
from cvxtao.base.printing import quoted
from cvxtao.convex.affine import Affine
from cvxtao.convex.reader import read
from cvxtao.errors import ModelError
from cvxtao.model.decision import axes_of_expression, naming_of
from cvxtao.model.row_labels import RowLabels
from cvxtao.model.runs import Runs, parts_of
from cvxtao.model.statement import Statement
from cvxtao.sets.base import DecisionSet, listing_of, membership_of
from cvxtao.sets.joint import Joint
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import UNKNOWN

# A switch is 0 or 1 if it is this near.
_WHOLE = 1e-6

#: The rows of `Switches.numbers`.
NUMBERS = (
    "min_off",
    "min_on",
    "max_off",
    "max_on",
    "stop_cost",
    "start_cost",
    "max_starts",
    "before",
)


@dataclass(frozen=True, eq=False)
class Switches:
    """Plain data, with a column for each switch. Arrays with two rows are for off and on.

    Attributes
    ----------
    levels : Affine
        The switches, as a map of an action.
    owners : array of int
        The position of each one's `Runs`.
    titles, axes : tuple
        For each `Runs`: how its switch prints, and the labels of its entries.
    costs : array
        Of entering each state.
    before : array
        As in `Runs`. It is 0 where it was not given, and NaN where it is unknown.
    is_free : array of bool or False
        Where the run before the first slot is free of its minimum, although `before` is given.
    """

    levels: Affine
    names: tuple[str, ...]
    owners: Indices
    numbers: Array
    titles: tuple[str, ...]
    axes: tuple[Axes, ...]
    is_free: Any = False

    @staticmethod
    def read(
        statement: Statement, rules: Sequence[Runs], values: Values | None = None
    ) -> "Switches":
        """Return the switches of some rules."""
        parts, own = list(map(parts_of, rules)), {d.id for d in statement.decisions}
        for rule, (switch, _) in zip(rules, parts, strict=True):
            for stranger in (v for v in switch.variables() if v.id not in own):
                raise ModelError(
                    f"{rule!r} is on `{stranger.name()}`, which is not in this problem."
                )
        items = [("A switch", switch <= 0) for switch, _ in parts]
        program = read(items, statement.decisions, values).program
        labelling = RowLabels(program, list(map(naming_of, statement.decisions)))
        names, sizes = [], [switch.size for switch, _ in parts]
        for (switch, _), place in zip(parts, spans(sizes), strict=True):
            labels = labelling.of(place) if switch.size > 1 else None
            entries = labels or [", ".join(map(str, at)) for at in np.ndindex(switch.shape)]
            names += [quoted(switch, 60) + f" [{at}]" * (switch.size > 1) for at in entries]
        return Switches(
            program.rows,
            tuple(names),
            np.repeat(range(len(parts)), sizes),
            np.array([join(given[name] for _, given in parts) for name in NUMBERS]),
            tuple(quoted(switch, 60) for switch, _ in parts),
            tuple(axes_of_expression(switch, statement.decisions) for switch, _ in parts),
        )

    @staticmethod
    def named(levels: Affine, names: Sequence[str], numbers: Array) -> "Switches":
        """Return switches of which only the names are known, each as a rule of its own."""
        names = tuple(names)
        return Switches(levels, names, np.arange(len(names)), numbers, names, ((),) * len(names))

    least = property(lambda self: self.numbers[0:2])
    most = property(lambda self: self.numbers[2:4])
    costs = property(lambda self: self.numbers[4:6])
    max_starts = property(lambda self: self.numbers[6])
    before = property(lambda self: self.numbers[7])

    @cached_property
    def has_past(self) -> Mask:
        """Whether a change in the first slot counts as one."""
        return np.asarray(~np.isnan(self.before))

    def __add__(self, other: "Switches") -> "Switches":
        return Switches(
            Affine.stack([self.levels, other.levels]),
            self.names + other.names,
            np.r_[self.owners, other.owners + len(self.titles)],
            np.hstack([self.numbers, other.numbers]),
            self.titles + other.titles,
            self.axes + other.axes,
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, chosen: Indices | slice) -> "Switches":
        """Return some of the switches."""
        names = tuple(self.names[at] for at in np.arange(len(self))[chosen])
        return replace(
            self,
            levels=self.levels[chosen],
            names=names,
            owners=self.owners[chosen],
            numbers=self.numbers[:, chosen],
            is_free=np.broadcast_to(self.is_free, len(self))[chosen],
        )

    def is_same(self, other: "Switches") -> bool:
        """Say whether they are the same rules."""
        ours, theirs = (
            (s.numbers, s.levels.offset, s.levels.matrix.toarray()) for s in (self, other)
        )
        return all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True))

    def after(self, before: Array, starts: Array, is_free: Any = False) -> "Switches":
        """Return the rules for later slots, given their ``before`` and the starts made so far."""
        numbers = np.vstack([self.numbers[:6], np.maximum(self.max_starts - starts, 0), before])
        return replace(self, numbers=numbers, is_free=is_free)

    def repeated(self, turns: int) -> "Switches":
        """Return them for so many turns of a cycle, each of which has its own `max_starts`."""
        numbers = self.numbers.copy()
        numbers[NUMBERS.index("max_starts")] *= turns
        return replace(self, numbers=numbers)

    def only_maxima(self) -> "Switches":
        """Return the switches that have a maximum run, with no other limit and no cost."""
        numbers = self.numbers.copy()
        numbers[0:2], numbers[4:6], numbers[6] = 1.0, 0.0, np.inf
        return replace(self, numbers=numbers)[np.flatnonzero(self.most.min(axis=0) < np.inf)]

    def costing(self, share: float) -> "Switches":
        """Return them with this share of their costs."""
        return replace(
            self, numbers=np.vstack([self.numbers[:4], share * self.costs, self.numbers[6:]])
        )

    @cached_property
    def _transposed(self) -> Array:
        return compact(self.levels.matrix.T)  # type: ignore[no-any-return]

    def of(self, actions: Array) -> Array:
        """Return the switches' levels for an action, or a row of them for each action."""
        return np.asarray(actions @ self._transposed + self.levels.offset)

    def pulled(self, prices: Array) -> Array:
        """Return the cost of an action that prices on the switches make."""
        return np.asarray(self._transposed @ prices)

    def require_zero_or_one(self, levels: Array, where: str) -> None:
        """Refuse levels that are neither."""
        if (distances := off_by(levels)).any():
            row, switch = np.argwhere(distances)[0]
            raise ModelError(
                f"The switch `{self.names[switch]}` is {levels[row, switch]:g} {where}. A switch "
                "must be 0 or 1 for every action. See to that in the set, or by a rule of the "
                "problem."
            )

    def telling_members(self, sets: Sequence[DecisionSet]) -> Array:
        """Return members at which a switch may be neither 0 nor 1: all, if they are few.

        Otherwise they are the extremes, and what lies between them.
        """
        if (every := Listing.joined(list(map(listing_of, sets))).every()) is not None:
            return every
        actions, rows = Joint(sets), self.levels.matrix[:: 1 + len(self) // 32].toarray()
        ends = np.array([[actions.argmin(sign * row) for row in rows] for sign in (1, -1)])
        middles, pairs = ends.mean(axis=0), zip(sets, actions.spans, strict=True)
        is_member = np.min([membership_of(s, middles[:, span]) for s, span in pairs], 0) > UNKNOWN
        return np.vstack([*ends, middles[is_member]])

    def require_no_past(self, way: str = "Pass cyclic=False") -> None:
        """Refuse ``before`` in a cyclic schedule."""
        for switch in np.flatnonzero(np.nan_to_num(self.before))[:1]:
            raise ModelError(
                f"The switch `{self.names[switch]}` has `before`, but in a cyclic schedule the "
                f"last slot comes before the first. {way}."
            )


def off_by(levels: Array) -> Array:
    """Return how far levels are from 0 or 1, and 0 where that is only rounding."""
    distances = np.abs(np.abs(levels - 0.5) - 0.5)
    return np.asarray(distances * (distances > _WHOLE))
