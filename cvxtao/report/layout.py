"""Which sections a result's page has: first what its reader came for, and the solver's last."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxtao.base.printing import without_data
from cvxtao.base.text import printable
from cvxtao.report import rota, sections
from cvxtao.report.blocks import Block, Document, Listing, Panels, Section
from cvxtao.report.breaches import breaches
from cvxtao.report.course import can_be_drawn
from cvxtao.report.denoising import broken_rows, denoised, zeroed
from cvxtao.report.figures import figures, provenance
from cvxtao.report.roster import roster_of
from cvxtao.report.wording import (
    amount,
    counted,
    growing,
    invalid_count,
    is_bounded,
    is_proved,
    like_the_gap,
    sentences,
    slot_label,
)
from cvxtao.results.course import POINTS
from cvxtao.results.records import Summary

Maker = Callable[[Summary], Section]

# A plan that is this near to the optimum is as good as proved.
_NEAR = 1e-3


def page_of(summary: Summary) -> Document:
    """Return the page of a result."""
    details, summary = summary.details, denoised(summary)
    leading: list[Maker] = [sections.schedule]
    if details.loads is not None:
        leading = [rota.table, rota.loads_against_shares]
        leading += [_over_time] * (can_be_drawn(summary) and len(details.namings[0].shape) == 1)
    elif can_be_drawn(summary):
        leading = [_over_time, _slot_by_slot]
    middle = sections.constraints, sections.terms, sections.queues, sections.states, sections.levels
    # Why a log is not better is what an audit is for.
    causes = sections.gap_causes if details.call == "evaluate" else _folded(sections.gap_causes)
    last = map(_folded, (sections.runs, _figures, sections.convergence))
    makers = [breaches, *leading, *middle, causes, *last]
    document = document_of(summary, makers, for_a_page=True)
    return replace(document, subtitle=_subtitle(summary))


def document_of(summary: Summary, makers: Sequence[Maker], *, for_a_page: bool = False) -> Document:
    """Return the report with those of these sections that have something to show."""
    summary = denoised(summary)
    return Document(
        title=printable(summary.details.title or _kind(summary), 200),
        sentences=sentences(summary, for_a_page=for_a_page),
        tone=_tone(summary),
        figures=_leading_figures(summary),
        sections=[made for maker in makers if (made := maker(summary)).blocks],
    )


def _folded(maker: Maker) -> Maker:
    return lambda summary: replace(maker(summary), is_folded=True)


def _figures(summary: Summary) -> Section:
    """Every figure of the text report, with the gap given as it is above."""
    named = {name: without_data(text) for name, text in figures(summary) if name != "causes"}
    if summary.gap is not None:
        named["gap"] = "at most " * is_bounded(summary) + like_the_gap(summary, summary.gap)
    return Section("How it was computed", [Listing([*named.items(), *provenance(summary)])])


def _over_time(summary: Summary) -> Section:
    blocks: list[Block] = [Panels(["course"])]
    if (count := len(summary.window)) > POINTS:
        blocks.append(
            f"A line is the mean over about {count / POINTS:,.0f} slots, and a band their range."
        )
    return Section("Over time", blocks)


def _slot_by_slot(summary: Summary) -> Section:
    table = roster_of(summary)
    return Section("Slot by slot", [] if table is None else [table], is_folded=True)


def _kind(summary: Summary) -> str:
    details = summary.details
    if details.call == "controller":
        return "Backtest" if details.is_backtest else "Live run"
    plan = "Plan" if details.loads is None else "Rota"
    return {"plan": plan, "evaluate": "Audit"}.get(details.call, "Gap report")


def _subtitle(summary: Summary) -> str:
    details, window = summary.details, summary.window
    span = counted(len(window), "slot")
    if details.slot_names is not None:
        span += f", from {slot_label(summary, window[0])} to {slot_label(summary, window[-1])}"
    if details.is_backtest:
        return (
            f"A backtest over {span}. Each action was chosen live, with only what was known then."
        )
    if details.call == "controller":
        return f"A live run of {span}."
    if details.call == "evaluate":
        return f"An audit of a log of {span}."
    has_data = details.course is not None and bool(details.course().signals)
    ending = (
        ", made with all the data known in advance" * has_data + ", to be repeated" * details.cyclic
    )
    return f"A {'plan' if details.call == 'plan' else 'schedule'} of {span}{ending}."


def _leading_figures(summary: Summary) -> list[tuple[str, str]]:
    details = summary.details
    has_total = sections.shows_totals(summary) and details.has_total and not details.rule_variables

    def shown(value: float) -> str:
        total = f"{amount(value * len(summary.window))} in all, " * has_total
        return f"{total}{amount(value)}{' a slot' * has_total}"

    objective, terms = without_data(details.objective), details.terms() if details.terms else ()
    if terms and " ... " in objective:
        objective = f"{objective.split()[0]} the sum of {len(terms)} terms, listed below"
    found = [("objective", objective), ("value", shown(summary.value))]
    if summary.gap is not None:
        name, target = (
            ("bound", summary.bound) if summary.optimum is None else ("optimum", summary.optimum)
        )
        at_most = " at most" * (summary.optimum is None)
        found += [
            (name, shown(zeroed(target, 1e-7 * abs(summary.value)))),
            (f"gap{at_most}", like_the_gap(summary, summary.gap)),
        ]
    return found + [(name, amount(value)) for name, value in details.rule_variables[:4]]


def _tone(summary: Summary) -> str:
    """Return that of the worst finding."""
    details = summary.details
    is_broken = summary.violation > 0 and broken_rows(details.rows()).size > 0
    is_bad = summary.status == "failed" or details.is_within is False or is_broken
    if is_bad or invalid_count(summary) or growing(summary) or not np.isfinite(summary.value):
        return "bad"
    is_unchecked = details.validity is not None and bool(details.validity.unchecked)
    is_off = details.levels is not None and bool(details.levels.is_off.any())
    if is_unchecked or summary.status == "interrupted" or (is_off and details.call != "plan"):
        return "doubtful"
    is_near = summary.gap == 0 or abs(details.relative_gap or np.inf) <= _NEAR
    is_best_plan = details.call == "plan" and (is_proved(summary) or is_near)
    return "good" if is_best_plan or summary.status in ("converged", "passed") else "plain"
