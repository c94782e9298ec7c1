"""The signals, the actions, the states and the spending of a schedule, on one time axis."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.arrays import Array, spans
from cvxtao.base.text import printable
from cvxtao.report.plots import AS_TEXT, BLUE, GREY, canvas
from cvxtao.report.timeline import MAX_NUMBERS
from cvxtao.report.wording import amount, slot_label
from cvxtao.results.course import MOST_LINES, Trace, edges_of, trace_of
from cvxtao.results.records import Summary

if TYPE_CHECKING:
    from cvxtao.report.canvas import Canvas

_MOST_PANELS = 3


def can_be_drawn(summary: Summary) -> bool:
    """Say whether a schedule has a course, and is short enough to go through."""
    size = sum(decision.average.size for decision in summary.decisions)
    return summary.details.course is not None and len(summary.window) * size <= MAX_NUMBERS


def course_figure(summary: Summary) -> "Canvas":
    """Return a panel for each signal, decision and state, and one for the budgets."""
    assert summary.details.course is not None
    course, count, budgets = summary.details.course(), len(summary.window), _budgets(summary)
    panels = [("data", trace) for trace in course.signals] + _of_the_schedule(summary)
    heights = [1.25] * len(panels) + [2.0] * bool(budgets)
    figure, edges = canvas(10, 0.5 + sum(heights)), edges_of(count)
    every = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (kind, trace) in zip(every, panels, strict=False):
        _draw(axes, kind, trace, edges)
    if budgets:
        for name, shares in budgets:
            every[-1].plot(edges, np.r_[0, shares], linewidth=1.4, label=name)
        every[-1].plot([0, count], [0, 100], ":", color=GREY, linewidth=1, label="an even pace")
        _finish(every[-1], "Total so far, in percent of each limit", has_legend=True)
    ticks = np.unique(np.linspace(0, count - 1, min(count, 6)).round().astype(int)).tolist()
    names = [slot_label(summary, summary.window[tick]) for tick in ticks]
    every[-1].set_xticks(np.add(ticks, 0.5), names, fontsize=8, **AS_TEXT)
    every[-1].set(xlim=(0, count), xlabel="slot" * (summary.details.slot_names is None))
    return figure


def _of_the_schedule(summary: Summary) -> list[tuple[str, Trace]]:
    whole, first = summary.with_states(), len(summary.decisions)
    namings, found = whole.details.namings, []
    for at, span in enumerate(spans(math.prod(naming.shape) for naming in namings)):
        if (at if at < first else at - first) < _MOST_PANELS:
            size, naming = span.stop - span.start, namings[at]
            entries = list(map(naming.entry, range(size * (size <= MOST_LINES))))
            blocks = (block[:, span] for block in whole.slots.blocks())
            trace = trace_of(naming.name, entries, blocks, len(summary.window))
            found.append(("action" if at < first else "state", trace))
    return found


def _budgets(summary: Summary) -> list[tuple[str, Array]]:
    """Return the rows that are nearest to their limits, with each total as a percentage of it."""
    assert summary.details.course is not None
    course, rows, found = summary.details.course(), summary.details.rows(), []
    columns = dict(zip(course.rows.tolist(), course.totals.T, strict=True))
    for row in rows.order.tolist():
        constraint = rows.constraints[owner := rows.owner(row)]
        own = (
            None
            if constraint.first_row is None
            else constraint.first_row + row - rows.starts[owner]
        )
        limit = (rows.left if constraint.is_floor else rows.right)[row] * len(summary.window)
        if own in columns and limit:
            name = printable(rows.label(row, in_words=True), 40)
            found.append(
                (
                    row,
                    f"{name}: {amount(columns[own][-1], 4)} of {amount(limit, 4)}",
                    100 * columns[own] / limit,
                )
            )
        if len(found) == MOST_LINES:
            break
    return [(name, shares) for _, name, shares in sorted(found, key=lambda each: each[0])]


def _draw(axes: Any, kind: str, trace: Trace, edges: Any) -> None:
    is_one, is_binned = trace.means.shape[1] == 1, edges[-1] >= edges.size
    if is_one and (is_binned or not trace.entries):
        axes.stairs(trace.greatest, edges, baseline=trace.least, fill=True, color=BLUE, alpha=0.15)
    for values, name in zip(trace.means.T, trace.entries or [""], strict=True):
        own = {"color": BLUE} if is_one else {"label": printable(name, 40)}
        axes.stairs(values, edges, baseline=None, linewidth=1.1, **own)
    axes.use_sticky_edges = False
    axes.margins(y=0.08)
    kind += ", mean and range of its entries" * (not trace.entries)
    title = f"{printable(trace.name, 60)} ({kind})"
    _finish(axes, title, has_legend=not is_one)


def _finish(axes: Any, title: str, *, has_legend: bool) -> None:
    axes.set_title(title, loc="left", fontsize=10, **AS_TEXT)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.25)
    if has_legend:
        lines = [*axes.get_lines(), *axes.patches]  # Matplotlib would drop a name such as `_a`.
        names = [line.get_label() for line in lines]
        legend = axes.legend(
            lines, names, fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1.1)
        )
        for text in legend.get_texts():
            text.set(**AS_TEXT)
