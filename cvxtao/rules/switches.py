"""All the switches of some `Runs`, side by side, on the flat actions of a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask, join, spans
from cvxtao.base.printing import quoted
from cvxtao.convex.affine import Affine
from cvxtao.convex.reader import read
from cvxtao.errors import ModelError
from cvxtao.model.decision import naming_of
from cvxtao.model.row_labels import RowLabels
from cvxtao.model.runs import Runs, parts_of
from cvxtao.model.statement import Statement
from cvxtao.results.records import Switching
from cvxtao.sets.base import DecisionSet, membership_of
from cvxtao.sets.joint import Joint
from cvxtao.sets.membership import UNKNOWN
from cvxtao.timeline.slots import Slots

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
    costs : array
        Of entering each state.
    before : array
        As in `Runs`, or 0 where it was not given.
    """

    levels: Affine
    names: tuple[str, ...]
    owners: Indices
    numbers: Array

    @staticmethod
    def read(statement: Statement, rules: Sequence[Runs]) -> "Switches":
        """Return the switches of some rules."""
        parts, own = list(map(parts_of, rules)), {d.id for d in statement.decisions}
        for rule, (switch, _) in zip(rules, parts, strict=True):
            for stranger in (v for v in switch.variables() if v.id not in own):
                raise ModelError(
                    f"{rule!r} is on `{stranger.name()}`, which is not in this problem."
                )
        program = read([("A switch", s <= 0) for s, _ in parts], statement.decisions).program
        labelling = RowLabels(program, list(map(naming_of, statement.decisions)))
        names, sizes = [], [switch.size for switch, _ in parts]
        for (switch, _), place in zip(parts, spans(sizes), strict=True):
            labels = labelling.of(place) if switch.size > 1 else None
            entries = labels or [", ".join(map(str, at)) for at in np.ndindex(switch.shape)]
            names += [quoted(switch, 60) + f" [{at}]" * (switch.size > 1) for at in entries]
        numbers = np.array([join(given[name] for _, given in parts) for name in NUMBERS])
        return Switches(program.rows, tuple(names), np.repeat(range(len(parts)), sizes), numbers)

    least = property(lambda self: self.numbers[0:2])
    most = property(lambda self: self.numbers[2:4])
    costs = property(lambda self: self.numbers[4:6])
    max_starts = property(lambda self: self.numbers[6])
    before = property(lambda self: self.numbers[7])

    def __len__(self) -> int:
        return len(self.names)

    def is_same(self, other: "Switches") -> bool:
        """Say whether they are the same rules."""
        ours, theirs = (
            (s.numbers, s.levels.offset, s.levels.matrix.toarray()) for s in (self, other)
        )
        return all(map(np.array_equal, ours, theirs))

    def of(self, actions: Array) -> Array:
        """Return the switches' levels, with a row for each action."""
        return np.asarray(actions @ self.levels.matrix.T + self.levels.offset)

    def in_slots(self, slots: Slots) -> Array:
        """Return the levels in stored slots."""
        return np.vstack([self.of(block) for block in slots.blocks()])

    def require_zero_or_one(self, levels: Array, where: str) -> None:
        """Refuse levels that are neither."""
        for row, switch in np.argwhere(is_neither(levels))[:1]:
            raise ModelError(
                f"The switch `{self.names[switch]}` is {levels[row, switch]:g} {where}. A switch "
                "must be 0 or 1 for every action."
            )

    def require_switches(self, sets: Sequence[DecisionSet]) -> None:
        """Look for a member at which a switch is neither 0 nor 1: at extremes, and between them."""
        actions, rows = Joint(sets), self.levels.matrix[:: 1 + len(self) // 32].toarray()
        ends = np.array([[actions.argmin(sign * row) for row in rows] for sign in (1, -1)])
        middles, pairs = ends.mean(axis=0), zip(sets, actions.spans, strict=True)
        is_member = np.min([membership_of(s, middles[:, span]) for s, span in pairs], 0) > UNKNOWN
        self.require_zero_or_one(self.of(np.vstack([*ends, middles[is_member]])), "for some action")

    def require_no_past(self) -> None:
        """Refuse ``before`` in a cyclic schedule."""
        for switch in np.flatnonzero(self.before)[:1]:
            raise ModelError(
                f"The switch `{self.names[switch]}` has `before`, but in a cyclic schedule the "
                "last slot comes before the first. Pass cyclic=False."
            )

    def _runs(self, on: Mask, switch: int, cyclic: bool) -> tuple[Indices, Array, Indices]:
        """Return each run's first slot, length and state. The first may begin before slot 0."""
        before = self.before[switch]
        changes = np.flatnonzero(on != np.r_[on[-1] if cyclic else before > 0, on[:-1]])
        if cyclic and not changes.size:
            return np.zeros(1, np.int64), np.full(1, np.inf), on[:1].astype(np.int64)
        firsts = changes if cyclic else np.r_[-int(abs(before)), changes]
        states = on[changes] if cyclic else np.r_[before > 0, on[changes]]
        lengths = np.diff(np.r_[firsts, on.size + cyclic * firsts[0]]).astype(float)
        return firsts, lengths, states.astype(np.int64)

    def faults(self, levels: Array, cyclic: bool) -> Iterator[tuple[Indices, str]]:
        """Yield slots that break a rule, and how."""
        count = len(levels)
        for switch, level in enumerate(levels.T):
            firsts, lengths, states = self._runs(level > 0.5, switch, cyclic)
            ends = (firsts + np.minimum(lengths, 2.0**40)).astype(np.int64)
            is_short = lengths < self.least[states, switch]
            if not cyclic:  # The last run is cut, and the first has by default long been going on.
                is_short[-1], is_short[0] = (
                    False,
                    is_short[0] & (self.before[switch] != 0) & (firsts.size > 1),
                )
            found = [(np.flatnonzero(is_neither(level)), "is neither 0 nor 1")]
            for state, word in enumerate(("off", "on")):
                most, own = self.most[state, switch], states == state
                late = [
                    np.arange(count)
                    if np.isinf(lengths[run])
                    else np.arange(max(firsts[run] + int(most), 0), ends[run])
                    for run in np.flatnonzero(own & (lengths > most))
                ]
                found += [
                    (
                        ends[own & is_short],
                        f"changes before min_{word}={self.least[state, switch]:g} is over",
                    ),
                    (
                        join(late).astype(np.int64),
                        f"stays {word} for more than max_{word}={most:g}",
                    ),
                ]
            starts, most = (
                firsts[self._entered(lengths, cyclic) & (states == 1)],
                self.max_starts[switch],
            )
            found.append(
                (starts[int(min(most, count)) :], f"starts more than max_starts={most:g} times")
            )
            yield from ((s % count, f"`{self.names[switch]}` {how}") for s, how in found if s.size)

    @staticmethod
    def _entered(lengths: Array, cyclic: bool) -> Mask:
        """Say which runs begin with a change inside the schedule."""
        return np.isfinite(lengths) if cyclic else np.arange(lengths.size) > 0

    def switching(self, levels: Array, cyclic: bool) -> Switching:
        """Count the starts, the runs and their cost."""
        table = np.zeros((len(self), 4))
        for switch, level in enumerate(levels.T):
            firsts, lengths, states = self._runs(level > 0.5, switch, cyclic)
            entered = states[self._entered(lengths, cyclic)]
            on = np.minimum(lengths + np.minimum(firsts, 0), len(levels))[states == 1]
            on = on[on > 0] if on.any() else np.zeros(1)
            table[switch] = entered.sum(), on.min(), on.max(), self.costs[entered, switch].sum()
        starts, shortest, longest = table[:, :3].T.astype(np.int64)
        return Switching(self.names, starts, shortest, longest, table[:, 3] / len(levels))


def is_neither(levels: Array) -> Mask:
    """Say which levels are neither 0 nor 1."""
    return np.asarray(np.minimum(np.abs(levels), np.abs(levels - 1)) > _WHOLE)
