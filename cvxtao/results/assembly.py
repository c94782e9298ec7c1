"""Puts a finished window into the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, frozen
from cvxtao.base.checks import quoted
from cvxtao.model.form import Form
from cvxtao.model.keyed import Keyed, Keys
from cvxtao.model.multipliers import by_constraint
from cvxtao.reference.optimum import Reference
from cvxtao.report.records import MULTIPLIERS_KEPT, Checkpoint, Details, Snapshot
from cvxtao.results.duals import DualState, settling_step
from cvxtao.results.result import Result
from cvxtao.results.rows import all_multipliers, scalar_rows_of
from cvxtao.results.schedule import Blocks, Schedule
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Verdict


@dataclass(frozen=True)
class Context:
    """What stays the same throughout one call."""

    call: str
    form: Form
    evaluator: Evaluator
    reference: Reference | None
    solver: str | None
    engine: str
    engine_reason: str
    engine_solver: str | None = None
    remark: str = ""

    def reference_words(self) -> str:
        """Say where the optimum came from, or why there is none."""
        if (reference := self.reference) is None:
            return self.remark or "no reference"
        accuracy = max(reference.accuracy, 1e-15)
        words = f"{reference.method}, {reference.solver}, accurate to {accuracy:.0e}"
        return f"{self.remark}, {words}" if self.remark else words

    def snapshot(self, start: int, found: Measurement) -> Snapshot:
        """Describe the average from a slot on."""
        gap = None
        if self.reference is not None:
            gap = found.value - self.reference._found.optimum.at.value
        return Snapshot(start, self.form.model.sign * found.value + 0.0, gap, found.violation)

    def checkpoint(
        self, step: int, averages: Sequence[Snapshot], bound: float, multipliers: Array
    ) -> Checkpoint:
        """Describe a moment, given the chosen, the full and the staggered average."""
        own, full, staggered = averages
        return Checkpoint(
            step=step,
            value=own.value,
            gap=own.gap,
            violation=own.violation,
            bound=self.shown_bound(bound),
            full=full,
            staggered=staggered,
            multipliers=frozen(multipliers[:MULTIPLIERS_KEPT].copy()),
            multiplier_norm=float(np.linalg.norm(multipliers)),
        )

    def shown_bound(self, bound: float) -> float:
        """Return a dual bound in the user's sign, and never past the reference by rounding."""
        if self.reference is not None:
            bound = min(bound, self.reference._found.optimum.at.value)
        return self.form.model.sign * bound + 0.0


@dataclass(frozen=True)
class Outcome:
    """A window of slots and what is known of it. Values are to be minimised."""

    status: str
    slots: range
    blocks: Blocks
    found: Measurement
    duals: DualState
    bound: float
    verdict: Verdict | None = None
    history: Sequence[Checkpoint] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    #: Returns the scenarios of the window, with a column for each decision under chance.
    draws: Callable[[], Indices] = lambda: np.zeros((0, 0), dtype=np.int64)


def as_result(context: Context, outcome: Outcome) -> Result:
    """Build the result, and leave its average in the variables."""
    form, reference, found = context.form, context.reference, outcome.found
    model, evaluator = form.model, context.evaluator
    snapshot = context.snapshot(outcome.slots.start, found)
    violations = frozen(found.violations.copy())

    def violation_at(index: int) -> Any:
        lines = violations[evaluator.rows[index]]
        if isinstance(model.places[index], slice):
            return lines.reshape(model.statement.constraints[index].shape)[()]
        return lines if lines.size > 1 else lines[0]

    duals = cache(lambda: all_multipliers(form, outcome.duals.multipliers, context.solver))
    relative_gap = None
    if reference is not None and snapshot.gap is not None and not reference._found.optimum.is_zero:
        relative_gap = snapshot.gap / abs(reference.value)
    details = Details(
        call=context.call,
        objective=quoted(model.statement.objective),
        lines=cache(lambda: scalar_rows_of(evaluator, found, outcome.verdict, *duals())),
        gap_tolerance=np.inf if outcome.verdict is None else outcome.verdict.gap_tolerance,
        is_within=None if outcome.verdict is None else outcome.verdict.error <= 1,
        relative_gap=relative_gap,
        engine_reason=context.engine_reason,
        solver=context.engine_solver,
        reference=context.reference_words(),
        seconds=dict(outcome.seconds),
        priced=form.priced,
        settled=settling_step(outcome.history),
    )
    model.publish(found.inputs)
    by_chance = [d for d in model.statement.decisions if isinstance(d.set, Scenarios)]
    return Result(
        status=outcome.status,
        schedule=Schedule(model.decisions, len(outcome.slots), outcome.blocks),
        average=model.variables.keyed(found.inputs),
        value=snapshot.value,
        optimum=None if reference is None else reference.value,
        bound=context.shown_bound(outcome.bound),
        gap=snapshot.gap,
        violation=snapshot.violation,
        violations=Keyed(model.constraints, violation_at),
        multipliers=Keyed(
            model.constraints,
            lambda index: by_constraint(model, *duals())[model.statement.constraints[index]],
        ),
        prices=model.decisions.keyed(form.prices(outcome.duals.multipliers)),
        steps=outcome.slots.stop,
        window=outcome.slots,
        history=tuple(outcome.history),
        engine=context.engine,
        scenarios=Keyed(Keys(by_chance), lambda column: outcome.draws()[:, column]),
        _details=details,
        _duals=outcome.duals,
    )
