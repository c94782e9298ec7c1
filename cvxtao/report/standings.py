"""The ranking of several results of one problem, and its wording."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.denoising import broken_rows, denoised
from cvxtao.report.wording import (
    caveats,
    counted,
    gap_size,
    invalid_count,
    is_bounded,
    nearness,
    number,
    of_levels,
    of_rules,
    verdict,
)
from cvxtao.results.records import Comparison, Summary

#: The states of a result, from the best to the worst.
_STATES = ("valid", "no finite value", "breaks a constraint", "invalid")

#: Two references of one problem agree to this share of the optimum.
_SAME_OPTIMUM = 2e-6


@dataclass(frozen=True)
class Entry:
    """One result, denoised. Results that cannot be told apart share a rank."""

    name: str
    summary: Summary
    state: str
    rank: int

    @property
    def label(self) -> str:
        """Its name, on one line."""
        return printable(self.name, 60)

    @property
    def is_valid(self) -> bool:
        """Whether its value can be taken at face value."""
        return self.state == _STATES[0]


@dataclass(frozen=True)
class Standings:
    """The entries in order, and what every format says of them. `table` starts with a heading."""

    entries: list[Entry]
    sentences: list[str]
    figures: list[tuple[str, str]]
    table: list[list[str]]
    remarks: list[str]


def standings(comparison: Comparison) -> Standings:
    """Rank by state, and within a state by value or, if the optima differ, by gap."""
    summaries = {name: denoised(summary) for name, summary in comparison.summaries.items()}
    judged = [summary for summary in summaries.values() if summary.optimum is not None]
    optima = np.array([summary.optimum for summary in judged])
    differ = bool(judged) and bool(
        np.ptp(optima)
        > _SAME_OPTIMUM * np.abs(optima).max() + 2 * max(s.details.noise.optimum for s in judged)
    )
    entries = _ranked(summaries, by_gap=differ)
    details = entries[0].summary.details
    figures = [("title", printable(details.title, 80))] if details.title else []
    figures.append(("objective", details.objective))
    if judged and not differ:
        figures.append(("optimum", number(judged[0].optimum)))
    sentences = _sentences(entries)
    if differ:
        sentences.append("The optima differ, so each result is ranked by the gap to its own.")
    remarks = [
        f"{entry.label}: {words}"
        for entry in entries
        if (words := " ".join(_notes(entry.summary)) if entry.is_valid else verdict(entry.summary))
    ]
    return Standings(entries, sentences, figures, _table(entries, differ), remarks)


def _notes(summary: Summary) -> list[str]:
    return [*of_rules(summary), *of_levels(summary), *caveats(summary)]


def _state(summary: Summary) -> int:
    if invalid_count(summary):
        return 3
    if broken_rows(summary.details.rows()).size:
        return 2
    return 0 if np.isfinite(summary.value) else 1


def _ranked(summaries: dict[str, Summary], *, by_gap: bool) -> list[Entry]:
    is_relative = all(s.details.relative_gap is not None for s in summaries.values() if s.gap)

    def key(summary: Summary) -> tuple[int, float, float]:
        """Return the state, the loss, and the noise of that loss."""
        state, details = _state(summary), summary.details
        if state:  # A value that comes of breaking the rules earns no place.
            return state, invalid_count(summary) / len(summary.window) or summary.violation, 0.0
        if (found := details.levels) is not None and found.is_off.any():
            # Each of these comes after all that are at their levels, whatever its least entry.
            return state, np.inf, 0.0
        if not by_gap:
            # A value past the optimum comes of a violation or of luck, so it counts as a miss.
            loss = summary.value * (-1 if details.maximizes else 1) - 2 * min(summary.gap or 0, 0)
            return state, loss, details.noise.value if summary.gap != 0 else 2 * details.noise.gap
        if summary.gap is None:
            return state, np.inf, 0.0
        return state, abs((details.relative_gap or 0.0) if is_relative else summary.gap), 0.0

    keys = {name: key(summary) for name, summary in summaries.items()}
    entries: list[Entry] = []
    lexical = {name: _lexical(summary) for name, summary in summaries.items()}
    for name in sorted(keys, key=lambda name: (*keys[name][:2], lexical[name])):
        (state, loss, noise), rank = keys[name], len(entries) + 1
        if entries and (last := keys[entries[-1].name])[0] == state and loss <= last[1] + noise:
            rank = entries[-1].rank if lexical[name] == lexical[entries[-1].name] else rank
        entries.append(Entry(name, summaries[name], _STATES[state], rank))
    return entries


def _lexical(summary: Summary) -> list[float]:
    """Return what orders results that are off their leximin levels: their least entries first."""
    if (found := summary.details.levels) is None or not found.is_off.any():
        return []
    return [
        float(number(-entry, 9)) for entry in np.sort(np.nan_to_num(found.entries, nan=-np.inf))
    ]


def _sentences(entries: list[Entry]) -> list[str]:
    best, results = entries[0].summary, counted(len(entries), "result")
    lead = f"No valid schedule among {results}."
    if entries[0].is_valid:
        quality = nearness(best)
        if best.gap is None:
            quality = f"at the value {number(best.value, 4)}"
        names = [entry.label for entry in entries if entry.rank == 1]
        verb = "is" if len(names) == 1 else "are"
        lead = f"Best of {results}: {' and '.join(names)}, which {verb} {quality}."
    sentences = [lead]
    for state, words in zip(
        _STATES[:0:-1], ("invalid slots", "broken constraints", "no finite value"), strict=True
    ):
        if faulty := [entry.label for entry in entries if entry.state == state]:
            sentences.append(f"With {words}: {', '.join(faulty)}.")
    return sentences


def _table(entries: list[Entry], with_optima: bool) -> list[list[str]]:
    table = [["result", "slots", "value", *["optimum"] * with_optima, "gap", "violation", "state"]]
    for entry in entries:
        summary, gap = entry.summary, "-"
        if summary.gap is not None:
            limit = "<= " * (is_bounded(summary) and summary.gap > 0)
            gap = limit + gap_size(summary) + " past" * (summary.gap < 0)
        is_unchecked = summary.details.validity is not None and summary.details.validity.unchecked
        table.append(
            [
                f"{entry.rank}. {entry.label}",
                f"{len(summary.window):,}",
                number(summary.value, 6),
                *[number(summary.optimum, 6)] * with_optima,
                gap,
                number(summary.violation, 3),
                "not checked" if entry.is_valid and is_unchecked else entry.state,
            ]
        )
    return table
