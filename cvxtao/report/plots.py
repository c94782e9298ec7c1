"""The pictures of a result. Each panel draws on the axes that it is given."""

import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.text import printable
from cvxtao.errors import Error
from cvxtao.report.paths import paths_of
from cvxtao.report.timeline import timeline_of
from cvxtao.results.records import Summary

if TYPE_CHECKING:
    from cvxtao.report.canvas import Canvas

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#555555"

#: Keeps a user's words from being read as mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

_ENTRIES_SHOWN, _MULTIPLIERS_SHOWN = 18, 8


def canvas(width: float, height: float) -> "Canvas":
    """Return an empty figure of this size in inches."""
    try:
        from cvxtao.report.canvas import Canvas
    except ImportError as error:
        raise Error(
            f"Plots and HTML reports need Matplotlib ({error}). Install matplotlib."
        ) from error
    return Canvas(width, height)


def against_steps(axes: Any, title: str) -> None:
    """Give a panel its title and a logarithmic axis of steps."""
    axes.set(xscale="log", xlabel="steps")
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _errors(
    axes: Any, summary: Summary, title: str, noise: float, measure: Callable[[Any, Any], float]
) -> None:
    against_steps(axes, title)
    steps = np.array([entry.step for entry in summary.history])
    series = {
        name: np.array([measure(entry, getattr(entry, name)) for entry in summary.history])
        for name in ("full", "staggered")
    }
    series = {name: np.where(values <= noise, 0.0, values) for name, values in series.items()}
    seen = np.concatenate(list(series.values()))
    seen = seen[np.isfinite(seen) & (seen > 0)]
    if not seen.size:
        words = "zero at every checkpoint" if not np.any(series["full"]) else "never finite"
        axes.text(0.5, 0.5, words, ha="center", color=GREY, transform=axes.transAxes)
        axes.set(xlim=(1, max(summary.steps, 10)), yticks=[])
        return
    floor = max(seen.min() / 3, 1e-7 * seen.max())
    for (name, values), colour in zip(series.items(), (ORANGE, BLUE), strict=True):
        shown = np.where(values > floor, values, np.nan)
        axes.plot(
            steps, shown, ".-", color=colour, markersize=3, linewidth=1.2, label=f"{name} average"
        )
        tiny = values <= floor
        axes.plot(
            steps[tiny], np.full(tiny.sum(), floor), "v", color=colour, markersize=4, alpha=0.7
        )
    if any((values <= floor).any() for values in series.values()):
        axes.plot([], [], "v", color=GREY, markersize=4, label="zero, or nearly")
    axes.set_yscale("log")
    axes.legend(frameon=False, fontsize=9)


def gap_panel(axes: Any, summary: Summary) -> None:
    """The size of the gap against steps."""
    noise = summary.details.noise.gap
    if summary.optimum is None:
        _errors(
            axes, summary, "Distance to the dual bound", noise, lambda e, a: abs(a.value - e.bound)
        )
    elif summary.details.relative_gap is not None and summary.optimum:
        unit = abs(summary.optimum) / 100
        title = "Size of the gap, in percent"
        _errors(axes, summary, title, noise / unit, lambda _, average: abs(average.gap) / unit)
    else:
        _errors(axes, summary, "Size of the gap", noise, lambda _, average: abs(average.gap))


def violation_panel(axes: Any, summary: Summary) -> None:
    """The worst violation against steps."""
    noise = summary.details.noise.violation
    _errors(axes, summary, "Worst violation", noise, lambda _, average: average.violation)


def closing_panel(axes: Any, summary: Summary) -> None:
    """The value and the dual bound, closing on the optimum."""
    against_steps(axes, "Value and dual bound")
    steps = [entry.step for entry in summary.history]
    for name, colour in (("value", BLUE), ("bound", ORANGE)):
        values = np.array([getattr(entry, name) for entry in summary.history])
        axes.plot(
            steps,
            np.where(np.isfinite(values), values, np.nan),
            ".-",
            color=colour,
            markersize=3,
            label=name,
        )
    if summary.optimum is not None:
        axes.axhline(summary.optimum, color=GREY, linestyle="--", linewidth=1, label="optimum")
    axes.set_xlim(0.8, 1.25 * max(summary.steps, 8))
    axes.legend(frameon=False, fontsize=9)


def multiplier_panel(axes: Any, summary: Summary) -> None:
    """The largest of the first multipliers, with the transient phase shaded."""
    details, steps = summary.details, [entry.step for entry in summary.history]
    path = np.array([entry.multipliers for entry in summary.history])
    is_cut = path.shape[1] > _MULTIPLIERS_SHOWN
    against_steps(axes, "Some of the multipliers" if is_cut else "Multipliers")
    axes.set_xlim(0.8, 1.25 * max(summary.steps, 8))
    if not path.size:
        axes.text(0.5, 0.5, "none were stepped", ha="center", color=GREY, transform=axes.transAxes)
        axes.set_yticks([])
        return
    for index in np.sort(np.argsort(-np.abs(path[-1]), kind="stable")[:_MULTIPLIERS_SHOWN]):
        is_w = index < details.priced
        name = f"w{index + 1}" if is_w else f"z{index - details.priced + 1}"
        axes.plot(steps, path[:, index], "-" if is_w else "--", linewidth=1.2, label=name)
    if details.settled != 0:
        words = "transient (observed)" if details.settled else "not yet settled"
        axes.axvspan(
            0.8, details.settled or summary.steps, color=GREY, alpha=0.12, linewidth=0, label=words
        )
    axes.margins(y=0.15)
    axes.legend(fontsize=8, ncols=2, framealpha=0.7, edgecolor="none")


def schedule_panel(axes: Any, summary: Summary) -> None:
    """The timeline of the schedule."""
    timeline = timeline_of(summary, _ENTRIES_SHOWN)
    rows, slots = range(len(timeline.names)), timeline.slots
    extent = (slots.start - 0.5, slots.stop - 0.5, len(rows) - 0.5, -0.5)
    axes.imshow(
        timeline.levels,
        cmap="Blues",
        vmin=-0.08,
        vmax=1.15,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    axes.set_yticks(rows, [printable(name, 32) for name in timeline.names], fontsize=8, **AS_TEXT)
    axes.hlines(np.arange(len(rows) - 1) + 0.5, *extent[:2], color="white", linewidth=1.5)
    axes.locator_params(axis="x", integer=True, nbins=4)
    axes.ticklabel_format(axis="x", style="plain", useOffset=False)
    axes.set_xlabel(textwrap.fill(timeline.note, 120), fontsize=8)
    axes.set_title("Schedule, by slot", loc="left", fontsize=11)


def state_panel(axes: Any, summary: Summary) -> None:
    """The first few states against the slots."""
    names, paths = paths_of(summary, _MULTIPLIERS_SHOWN)
    slots = np.arange(summary.window.start, summary.window.stop + 1)
    lines = axes.plot(slots, paths, linewidth=1.2 if len(slots) < 1000 else 0.4)
    legend = axes.legend(
        lines,
        [printable(name, 32) for name in names],
        fontsize=8,
        ncols=4,
        loc="upper center",
        frameon=False,
    )
    for text in legend.get_texts():
        text.set(**AS_TEXT)
    low, high = axes.get_ylim()
    axes.set(xlabel="slot", xlim=(slots[0], slots[-1]), ylim=(low, high + 0.2 * (high - low)))
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.set_title("States, by slot", loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


#: Each panel by name, with words for those who cannot see it.
PANELS = {
    "gap": (gap_panel, "The gap against steps, for full and staggered averages"),
    "violation": (violation_panel, "The worst violation against steps"),
    "closing": (closing_panel, "The value and the dual bound against steps"),
    "multipliers": (multiplier_panel, "The multipliers against steps"),
    "schedule": (schedule_panel, "The timeline of the schedule"),
    "states": (state_panel, "The states against the slots"),
}


def overview(summary: Summary) -> "Canvas":
    """Return all panels in one figure."""
    figure = canvas(10, 9 + 3 * bool(summary.details.states))
    layout = [["gap", "violation"], ["closing", "multipliers"], ["schedule", "schedule"]]
    layout += [["states", "states"]] * bool(summary.details.states)
    for name, axes in figure.subplot_mosaic(layout).items():  # type: ignore[arg-type]
        PANELS[str(name)][0](axes, summary)
    return figure
