"""A long schedule, averaged over runs of slots in one pass and in bounded memory."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, join
from cvxtao.base.text import printable
from cvxtao.report.wording import slot_label
from cvxtao.results.records import Summary

_COLUMNS = 120

#: No more slots or numbers than these are read, so that a page takes seconds.
MAX_SLOTS, MAX_NUMBERS = 20_000_000, 400_000_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """A row for each entry that is shown, and a column for each run of slots.

    Attributes
    ----------
    levels : array
        Each run's mean, from 0 at its row's lowest value (or zero) to 1 at its highest (or zero).
    averages : array
        Of each row, over the whole window.
    invalid : array
        1 for each run that holds an invalid slot, else 0.
    ends : (str, str)
        The names of the first and the last of the `slots`.
    note : str
        Says what is shown, and what is not.
    """

    names: list[str]
    levels: Array
    averages: Array
    invalid: Array
    slots: range
    ends: tuple[str, str]
    note: str


def timeline_of(summary: Summary, most: int) -> Timeline:
    """Return at most so many rows. If there are more entries, the last row is the rest."""
    average = join(np.ravel(decision.average) for decision in summary.decisions)
    shown = _largest(summary, average.size if average.size <= most else most - 1)
    rest, window = average.size - len(shown), summary.window
    count = min(len(window), MAX_SLOTS, max(MAX_NUMBERS // average.size, 1))
    columns = min(count, _COLUMNS)
    edges = np.arange(columns + 1) * count // columns
    others = np.full(average.size, 1 / max(rest, 1))
    others[shown] = 0

    def rows_of(block: Array) -> Array:
        return np.column_stack([block[:, shown], block @ others]) if rest else block

    sums = np.zeros((columns, len(shown) + bool(rest)))
    low, high, start = np.zeros(sums.shape[1]), np.zeros(sums.shape[1]), 0
    for block in summary.slots.blocks():
        part = rows_of(block[: count - start])
        if not len(part):
            continue
        first = int(np.searchsorted(edges, start, "right")) - 1
        stop = int(np.searchsorted(edges, start + len(part)))
        sums[first:stop] += np.add.reduceat(part, np.maximum(edges[first:stop] - start, 0))
        low, high = np.minimum(low, part.min(axis=0)), np.maximum(high, part.max(axis=0))
        if (start := start + len(part)) == count:
            break
    levels = (sums / np.diff(edges)[:, None] - low) / np.where(high > low, high - low, 1.0)
    averages, validity = rows_of(average[None, :])[0], summary.details.validity
    invalid = np.zeros(0) if validity is None else validity.invalid
    return Timeline(
        names=[_name(summary, entry) for entry in shown] + [f"the other {rest:,}"] * bool(rest),
        levels=levels.T,
        averages=np.where(np.abs(averages) <= 1e-13 * (high - low), 0.0, averages),
        invalid=np.sign(np.diff(np.searchsorted(invalid, edges + window.start))).astype(float),
        slots=window[:count],
        ends=(slot_label(summary, window[0]), slot_label(summary, window[count - 1])),
        note=_note(len(window), count, columns, len(shown), rest),
    )


def _largest(summary: Summary, count: int) -> list[int]:
    """Choose entries by their average, as a share of the largest in the same decision."""
    sizes = [np.abs(np.ravel(decision.average)) for decision in summary.decisions]
    shares = join(size / (size.max(initial=0.0) or 1.0) for size in sizes)
    return sorted(np.argsort(-shares, kind="stable")[:count].tolist())


def _name(summary: Summary, entry: int) -> str:
    for decision in summary.decisions:
        if entry < decision.average.size:
            break
        entry -= decision.average.size
    return printable(decision.naming.entry(entry), 80)


def _note(total: int, count: int, columns: int, shown: int, rest: int) -> str:
    note = "Every slot is shown"
    if count < total:
        note = f"Only the first {count:,} of {total:,} slots are shown"
    if columns < count:
        note += f", as means of about {count / columns:,.0f} to a column"
    note += ". Darker is higher, on each row's own scale."
    if rest:
        note += (
            f" Of {shown + rest:,} entries, the {shown} with the largest averages have a row each, "
            "and the last row is the mean of the others."
        )
    return note
