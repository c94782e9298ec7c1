"""A schedule, and how good it is.

Reports and tables are built on results, so the methods that show one import them when called.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, as_number
from cvxtao.base.files import FilePath
from cvxtao.base.returned import returned
from cvxtao.model.state import Next
from cvxtao.results.duals import DualState
from cvxtao.results.mixture import Mixture, as_mixture, frequencies
from cvxtao.results.records import Checkpoint, DecisionRecord, Details, Summary
from cvxtao.results.reference import Reference
from cvxtao.results.schedule import Schedule, contents_of
from cvxtao.results.validity import breaches_of
from cvxtao.timeline.slots import LeadingColumns
from cvxtao.verdict.breaches import Breach

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cvxtao.report.report import Report


@returned
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A schedule of real actions, and its gap to the optimum. ``print`` it for the report.

    Mappings are keyed by a decision or its name, or by a constraint.

    Attributes
    ----------
    status : str
        ``"converged"``, ``"completed"`` (did the slots asked for, and claims nothing),
        ``"step_limit"``, ``"time_limit"`` or ``"interrupted"``. From `Problem.evaluate`,
        ``"passed"`` or ``"failed"``.
    schedule : mapping
        Each decision's actions in the window, as an array with one slot a row. A `State` and its
        ``next`` are keys too. The plan of a recording on Dask has Dask arrays.
    average : mapping
        The mean of that schedule, and the best value of each ordinary variable for it.
    value : float
        The objective at that mean.
    optimum, gap : float or None
        The reference value, and how much worse `value` is. None without a reference. Under rules
        in the problem the optimum may be unknown, and the gap is then measured from `bound`.
    bound : float
        No schedule is better.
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

    @property
    def invalid(self) -> Indices:
        """The slots that are not allowed or break a rule, counted from 0."""
        validity = self._details.validity
        return np.zeros(0, np.int64) if validity is None else validity.invalid.copy()

    @cached_property
    def breaches(self) -> tuple[Breach, ...]:
        """``(slot, rule, entry, amount)`` for each entry that breaks a rule or leaves its set.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary(2), name="on", labels=["Ann", "Bob"])
        >>> problem = tao.Problem(cp.Minimize(cp.sum(on)), rules=[(on <= [1, 0]).set_label("away")])
        >>> problem.evaluate([[1, 0], [0, 1]]).breaches
        (Breach(slot=1, rule='away', entry='Bob', amount=1.0),)
        """
        return breaches_of(summary_of(self))

    @cached_property
    def regret(self) -> Array | None:
        """How much more each slot's action costs at the optimal prices than the best on offer.

        It is None without a reference, and under rules in the problem.
        """
        return None if self._details.regret is None else self._details.regret.each()

    def delay(self, queue: Any, quantile: float | None = None) -> Any:
        """Return each entry's mean wait in slots, first in first out, or that quantile of it.

        What arrives in one slot and leaves in the next has waited 1. What is still queued counts
        as if it left in the next slot. An entry to which nothing came has NaN.
        """
        if quantile is not None and not 0 <= (quantile := as_number(quantile, "quantile")) <= 1:
            raise ValueError(f"quantile must be between 0 and 1, not {quantile}.")
        keys, every = contents_of(self.schedule)[0].keys, self._details.waits
        name = keys.names[keys.find(queue)]
        for waits in every() if every else ():
            if waits.naming.name == name:
                return waits.delay(quantile).reshape(waits.naming.shape)[()]
        raise TypeError(f"delay takes a Queue, and `{name}` is not one.")

    def slots(self) -> Iterator[Mapping[Any, Any]]:
        """Yield the decisions of each slot of the window in turn, in constant memory."""
        layout, slots = contents_of(self.schedule)
        return (layout.keyed(slot.copy()) for block in slots.blocks() for slot in block)

    def mixture(self) -> Mixture:
        """Return the schedule's distinct actions and how often each is taken, the commonest first.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.Binary(), name="on")
        >>> members, weights = tao.Problem(cp.Minimize(on), [on >= 0.25]).plan(8).mixture()
        >>> members[on], weights
        (array([0., 1.]), array([0.75, 0.25]))
        """
        layout, namings = contents_of(self.schedule)[0], self._details.namings
        mixed = frequencies(summary_of(self).slots)
        return as_mixture(mixed, layout.first(len(namings)), namings, self._details.origin)

    def report(self) -> Report:
        """Return the full report, to print, to write to a file, or to show in a notebook."""
        from cvxtao.report.report import Report

        return Report(summary_of(self))

    def plot(self) -> Figure:
        """Return a Matplotlib figure of the convergence, the multipliers and the schedule."""
        from cvxtao.report.plots import overview

        return overview(summary_of(self))

    def to_csv(self, path: FilePath, layout: str = "wide") -> None:
        """Write the schedule, in constant memory. The layouts are those of `to_frame`."""
        from cvxtao.tables.columns import read_layout
        from cvxtao.tables.spreadsheet import write_schedule

        write_schedule(summary_of(self).with_states(), path, read_layout(layout))

    def to_frame(self, decision: Any = None, layout: str = "wide") -> Any:
        """Return one decision's schedule as a pandas DataFrame.

        Parameters
        ----------
        decision : Decision, State or str, optional
            It may be left out if there is only one decision. A wide frame then has the states too.
        layout : "wide" or "long"
            One row a slot and one column an entry; or one row for each nonzero entry, with the
            columns ``slot``, one for each axis, and ``value``.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> on = tao.Decision(tao.sets.OneHot(2), name="on", labels=["Ann", "Bob"])
        >>> tao.Problem(cp.Minimize(on[0])).plan(1).to_frame(on, layout="long")
           slot axis 0  value
        0     0    Bob    1.0
        """
        from cvxtao.tables.columns import read_layout
        from cvxtao.tables.frames import long_frame, whole_frame, wide_frame

        own, layout = summary_of(self), read_layout(layout)
        summary, where = own.with_states(), contents_of(self.schedule)[0]
        if isinstance(decision, Next):
            position = where.keys.find(decision.state)
            naming = replace(summary.details.namings[position], name=decision.name())
            return wide_frame(summary, naming, self.schedule[decision])
        keys = where.first(len((own if decision is None else summary).decisions)).keys
        position = keys.chosen(decision)
        if layout == "long":
            return long_frame(summary, position)
        if decision is None and own.details.states:
            return whole_frame(summary)
        return wide_frame(
            summary, summary.details.namings[position], self.schedule[keys.names[position]]
        )

    def _repr_html_(self) -> str:
        from cvxtao.report.report import as_framed_page

        return as_framed_page(summary_of(self))

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("breaches", "regret")
        }

    def __str__(self) -> str:
        from cvxtao.report.text import as_text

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
    width = sum(each.average.size for each in decisions)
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
        slots=LeadingColumns(slots, width) if details.states else slots,
        details=details,
        wider=slots if details.states else None,
    )


def duals_of(answer: Result | Reference) -> DualState:
    """Return the multipliers as the algorithm holds them."""
    return answer._duals  # noqa: SLF001


def is_cyclic(result: Result) -> bool:
    """Say whether a result's slots were held to the rules with the first following the last."""
    return result._details.cyclic  # noqa: SLF001
