"""What the switches do over a schedule: their breaches, their runs and their cost."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.dynamics import automaton
from cvxtao.dynamics.switches import Switches, off_by
from cvxtao.verdict.breaches import Breaches


@dataclass(frozen=True, eq=False)
class Switching:
    """For each switch: its starts, its shortest and longest run when on, and its cost a slot."""

    names: tuple[str, ...]
    starts: Indices
    shortest: Indices
    longest: Indices
    costs: Array

    @property
    def cost(self) -> float:
        """What all switching adds to a value that is to be minimised."""
        return float(self.costs.sum())


def follow(
    switches: Switches, levels: Array, cyclic: bool
) -> tuple[Switching, Array, list[Breaches]]:
    """Follow the levels of some slots. Return their summary, each slot's cost, and the breaches."""
    table, costs, breaches = np.zeros((4, len(switches))), np.zeros(len(levels)), []
    width = max(1, (1 << 18) // len(levels))  # A long log goes a few switches at a time.
    for first in range(0, len(switches), width):
        some, on = switches[(part := slice(first, first + width))], levels[:, part] > 0.5
        status = automaton.statuses(some, on, cyclic)
        paid = automaton.cost(some, status, on)
        following = automaton.after(some, status, on)
        table[:, part] = following.starts[-1], *_extremes(following, cyclic), paid.mean(axis=0)
        costs += paid.sum(axis=1)
        excess, distances = automaton.excess(some, status, on), off_by(levels[:, part])
        for column in np.flatnonzero((excess.total + distances).any(axis=0)).tolist():
            own = automaton.Excess(*(kind[:, column] for kind in excess))
            breaches += _breaches(
                switches, first + column, own, distances[:, column], status.on[:, column]
            )
    starts, shortest, longest = table[:3].astype(np.int64)
    return Switching(switches.names, starts, shortest, longest, table[3]), costs, breaches


def _extremes(following: automaton.Status, cyclic: bool) -> tuple[Array, Array]:
    """Return the shortest and the longest run when on, as far as it lies within the slots."""
    on, count = following.on, len(following.on)
    is_last = on & ~np.vstack([on[1:], on[0] & cyclic & ~on.all(axis=0)])
    lengths = np.minimum(following.length, count if cyclic else np.arange(1, count + 1)[:, None])
    shortest = lengths.min(axis=0, where=is_last, initial=np.inf)
    return np.nan_to_num(shortest, posinf=0.0), lengths.max(axis=0, where=is_last, initial=0.0)


def _breaches(
    switches: Switches, switch: int, excess: automaton.Excess, distances: Array, was_on: Mask
) -> list[Breaches]:
    kinds = [("", "is neither 0 nor 1", distances)]
    for state, word in enumerate(("off", "on")):
        least = f"min_{word}={switches.least[state, switch]:g}"
        most = f"max_{word}={switches.most[state, switch]:g}"
        kinds += [
            (least, f"changes before {least} is over", excess.early * (was_on == state)),
            (most, f"stays {word} for more than {most}", excess.late * (was_on == state)),
        ]
    starts = f"max_starts={switches.max_starts[switch]:g}"
    kinds.append((starts, f"starts more than {starts} times", excess.starts))
    owner = switches.owners[switch]
    entry = switch - int(np.searchsorted(switches.owners, owner))
    return [
        Breaches(
            f"Runs({', '.join(filter(None, [switches.titles[owner], limit]))})",
            slots,
            np.full(slots.size, entry),
            amounts[slots],
            switches.axes[owner],
            f"`{switches.names[switch]}` {how}".replace("{}", "{ }"),
        )
        for limit, how, amounts in kinds
        if (slots := np.flatnonzero(amounts)).size
    ]
