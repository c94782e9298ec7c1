"""The certified optimum, in the user's terms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.deferred import Deferred
from cvxtao.base.labels import Naming
from cvxtao.base.printing import quoted
from cvxtao.base.returned import returned
from cvxtao.errors import ModelError
from cvxtao.model.form import Form
from cvxtao.model.keyed import Layout
from cvxtao.model.model import Model
from cvxtao.model.multipliers import by_constraint
from cvxtao.oracles.mixtures import joined
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.reference.pool import Columns
from cvxtao.results.duals import DualState
from cvxtao.results.lottery import Lottery, OptimumRecord
from cvxtao.results.mixture import Mixture, as_mixture, lottery_of
from cvxtao.results.records import Origin
from cvxtao.results.rows import all_multipliers, scalar_rows_of
from cvxtao.results.ruled import RuledOptimum
from cvxtao.sets.base import DecisionSet, is_wholly_builtin, mixture_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator, Measurement

if TYPE_CHECKING:
    from cvxtao.report.report import Report


@returned
@dataclass(frozen=True, eq=False)
class Reference:
    """The best that any schedule can do, from `Problem.reference`.

    Attributes
    ----------
    value : float or None
        The objective at `point`, which is feasible. Under rules it is that of the best schedule
        found, and it and `point` are None if none was.
    bound : float
        A dual bound. The true optimum lies between it and `value`.
    accuracy : float
        The width of that bracket over ``abs(value)``, or over the objective's spread if the
        optimum is zero.
    point : mapping
        The optimal average of each decision, and the value of each ordinary variable.
    multipliers, prices : mapping
        The paper's w by constraint, and z by decision.
    method : str
        ``"exact hull"``, ``"column generation"``, ``"decomposition"`` or, under rules,
        ``"search"``.
    solver : str
    """

    value: float | None
    bound: float
    accuracy: float
    point: Mapping[Any, Any] | None = field(repr=False)
    multipliers: Mapping[Any, Any] = field(repr=False)
    prices: Mapping[Any, Any] = field(repr=False)
    method: str
    solver: str
    _duals: DualState = field(repr=False)
    _mixture: Callable[[], Mixture] = field(repr=False)
    _has_mixture: bool = field(repr=False)
    _record: Deferred[Lottery] = field(repr=False)

    def mixture(self) -> Mixture:
        """Write the optimal point as a mixture of at most dimension + 1 actions.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> x = tao.Decision(tao.sets.Binary())
        >>> mixture = tao.Problem(cp.Minimize(x), [x >= 0.25]).reference().mixture()
        >>> mixture.members[x], mixture.weights
        (array([1., 0.]), array([0.25, 0.75]))
        """
        return self._mixture()

    def report(self, *, seed: int | None = None) -> Report:
        """Return the report on the optimum. It has that of `mixture`, wherever there is one."""
        from cvxtao.report.report import Report

        record = self._record()
        if self._has_mixture:
            record = replace(lottery_of(self.mixture(), seed), optimum=record.optimum)
        elif seed is not None:
            self.mixture()  # It says why there is nothing to draw from.
        return Report(record)


def as_reference(optimum: CertifiedOptimum) -> Reference:
    """Build the reference, and leave its point in the variables."""
    optimum = folded_optimum(optimum)
    form, model, inputs = optimum.form, optimum.form.model, optimum.at.inputs
    # Where columns were generated, the point is a mixture of those, and the oracle can rest.
    sources = [
        part if isinstance(part, Scenarios) else optimum.columns.get(index, part)
        for index, part in enumerate(model.actions.sets)
    ]
    parts = [inputs[span] for span in model.actions.spans]
    mixture = partial(
        _mixture_at, sources, parts, model.decisions, tuple(model.namings), Origin.of(model)
    )
    if model.statement.signals:
        sources, mixture = [], partial(_no_mixture)
    is_ours = all(isinstance(s, Columns) or is_wholly_builtin(s) for s in sources)
    multipliers = optimum.model_multipliers
    accuracy = max(optimum.accuracy, optimum.levels.accuracy if optimum.levels else 0.0)
    model.publish(inputs)
    return Reference(
        value=optimum.value,
        bound=model.sign * optimum.lower + 0.0,
        accuracy=optimum.accuracy,
        point=model.variables.keyed(inputs),
        multipliers=by_constraint(model, Deferred(lambda: multipliers)),
        prices=model.extended.keyed(form.prices(optimum.multipliers)),
        method=optimum.method,
        solver=optimum.solver,
        _duals=DualState.of(form, optimum.multipliers),
        # A user's own set may not pickle, so then a pickle holds the mixture in its place.
        _mixture=mixture if is_ours else Deferred(mixture),
        _has_mixture=not model.statement.signals,
        _record=_record(
            model, optimum.at, lambda: multipliers, optimum.lower, accuracy, optimum.method
        ),
    )


def as_ruled_reference(form: Form, ruled: RuledOptimum) -> Reference:
    """Build the reference of a problem with rules, and leave any point in the variables."""
    model, duals = form.model, DualState.of_a_bound(form, ruled.multipliers)
    if (best := ruled.best) is not None:
        model.publish(best.inputs)
    multipliers = Deferred(partial(all_multipliers, form, duals.multipliers, None))
    return Reference(
        value=None if best is None else model.sign * best.value + 0.0,
        bound=float(model.sign * ruled.lower) + 0.0,
        accuracy=ruled.accuracy,
        point=None if best is None else model.variables.keyed(best.inputs),
        multipliers=by_constraint(model, multipliers),
        prices=model.extended.keyed(form.prices(duals.multipliers)),
        method="search",
        solver="HIGHS",
        _duals=duals,
        _mixture=_no_mixture_under_rules,
        _has_mixture=False,
        _record=_record(model, best, multipliers, ruled.lower, ruled.accuracy, "search"),
    )


def _record(
    model: Model,
    found: Measurement | None,
    multipliers: Callable[[], tuple[Array, list[Any]]],
    bound: float,
    accuracy: float,
    method: str,
) -> Deferred[Lottery]:
    def record() -> Lottery:
        statement, rows, averages = model.statement, None, []
        if found is not None:
            noise = np.zeros(found.left.size)
            rows = scalar_rows_of(Evaluator(model, None), found, None, noise, *multipliers())
            averages = [found.inputs[span] for span in model.decisions.spans]
        value, objective = (
            None if found is None else model.sign * found.value,
            statement.leximin or statement.objective,
        )
        figures = OptimumRecord(
            quoted(objective), value, model.sign * bound, accuracy, method, rows
        )
        return Lottery(
            statement.title, tuple(model.namings), averages, [], np.zeros(0), [], figures
        )

    return Deferred(record)


def _no_mixture_under_rules() -> Mixture:
    raise ModelError(
        "With rules in the problem the optimum is a schedule, and no lottery over single actions. "
        "Use plan() or solve(), whose result has a mixture() of its slots."
    )


def _no_mixture() -> Mixture:
    raise ValueError(
        "With signals, the best action depends on the slot, so there is no one mixture. Use "
        "plan() for an action in each slot."
    )


def _mixture_at(
    sources: list[DecisionSet | Columns],
    parts: list[Array],
    layout: Layout,
    namings: tuple[Naming, ...],
    origin: Origin,
) -> Mixture:
    pairs = zip(sources, parts, strict=True)
    each = [s.mixture() if isinstance(s, Columns) else mixture_of(s, part) for s, part in pairs]
    return as_mixture(joined(each), layout, namings, origin)
