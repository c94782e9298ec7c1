"""A schedule, and how good it is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.files import FilePath
from cvxtao.report.plots import overview
from cvxtao.report.records import Checkpoint, DecisionRecord, Details, Summary
from cvxtao.report.report import Report
from cvxtao.report.spreadsheet import write_schedule
from cvxtao.report.text import as_text
from cvxtao.results.duals import DualState
from cvxtao.results.reference import Reference
from cvxtao.results.schedule import Schedule, contents_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A schedule of real actions, and its gap to the optimum. ``print`` it for the report.

    Mappings are keyed by a decision or its name, or by a constraint.

    Attributes
    ----------
    status : str
        ``"converged"``, ``"completed"`` (did the slots asked for, and claims nothing),
        ``"step_limit"``, ``"time_limit"`` or ``"interrupted"``.
    schedule : mapping
        Each decision's actions in the window, as an array with one slot a row.
    average : mapping
        The mean of that schedule, and the best value of each ordinary variable for it.
    value : float
        The objective at that mean.
    optimum, gap : float or None
        The reference value, and how much worse `value` is. None without a reference.
    bound : float
        The best dual bound.
    violation : float
        The worst of the `violations`.
    violations, multipliers, prices : mapping
        By constraint, by constraint (w), and by decision (z).
    steps : int
        The slots that were run.
    window : range
        The slots that are averaged.
    history : tuple of Checkpoint
    engine : str
    scenarios : mapping
        For each decision over `Scenarios`, which one came up in each slot of the window.
    """

    status: str
    schedule: Schedule
    average: Mapping[Any, Any]
    value: float
    optimum: float | None
    bound: float
    gap: float | None
    violation: float
    violations: Mapping[Any, Any]
    multipliers: Mapping[Any, Any]
    prices: Mapping[Any, Any]
    steps: int
    window: range
    history: tuple[Checkpoint, ...]
    engine: str
    scenarios: Mapping[Any, Any]
    _details: Details = field(kw_only=True)
    _duals: DualState = field(kw_only=True)

    def slots(self) -> Iterator[Mapping[Any, Any]]:
        """Yield the decisions of each slot of the window in turn, in constant memory."""
        layout, slots = contents_of(self.schedule)
        return (layout.keyed(slot.copy()) for block in slots.blocks() for slot in block)

    def report(self) -> Report:
        """Return the full report, to print, to write to a file, or to show in a notebook."""
        return Report(summary_of(self))

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the convergence, the multipliers and the schedule."""
        return overview(summary_of(self))

    def to_csv(self, path: FilePath) -> None:
        """Write the schedule with one slot a row, in constant memory."""
        write_schedule(summary_of(self), path)

    def __str__(self) -> str:
        return as_text(summary_of(self))

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap {self.gap:.3g}"
        return (
            f"<Result {self.status} after {self.steps:,} steps: value {self.value:.7g}{gap}, "
            f"violation {self.violation:.3g}>"
        )


def summary_of(result: Result) -> Summary:
    """Return the plain record that reports read."""
    slots, details = contents_of(result.schedule)[1], result._details  # noqa: SLF001
    decisions = tuple(
        DecisionRecord(n, np.asarray(result.average[n.name]), np.asarray(result.prices[n.name]))
        for n in details.namings
    )
    return Summary(
        status=result.status,
        value=result.value,
        optimum=result.optimum,
        bound=result.bound,
        gap=result.gap,
        violation=result.violation,
        steps=result.steps,
        window=result.window,
        history=result.history,
        engine=result.engine,
        has_constraints=bool(result.violations),
        decisions=decisions,
        slots=slots,
        details=details,
    )


def duals_of(answer: Result | Reference) -> DualState:
    """Return the multipliers as the algorithm holds them."""
    return answer._duals  # noqa: SLF001
