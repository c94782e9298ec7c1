"""The one way from slots to a `Result`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cvxtao.base.arrays import Indices, frozen
from cvxtao.base.deferred import Deferred
from cvxtao.base.printing import quoted
from cvxtao.model.keyed import Keyed, Keys
from cvxtao.model.model import Model
from cvxtao.model.multipliers import by_constraint
from cvxtao.model.rules import ordinary_in
from cvxtao.results.context import Context
from cvxtao.results.course import course_of
from cvxtao.results.duals import DualState
from cvxtao.results.history import settling_step
from cvxtao.results.loads import is_a_rota, loads_of
from cvxtao.results.noise import multiplier_noise, noise_of, real_violation, with_inner_noise
from cvxtao.results.outcome import Outcome
from cvxtao.results.recorded import in_single_slots
from cvxtao.results.records import Details, LevelRecord, Origin
from cvxtao.results.regret import regret_of
from cvxtao.results.result import Result
from cvxtao.results.rows import all_multipliers, row_layout, scalar_rows_of
from cvxtao.results.schedule import Schedule
from cvxtao.results.terms import terms_of
from cvxtao.results.validity import with_breaches
from cvxtao.rules.rules import Assessment
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.slots import LeadingColumns
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Verdict


def as_result(context: Context, outcome: Outcome) -> Result:
    """Build the result, and leave its average in the variables."""
    context, outcome = in_single_slots(context, outcome)
    form, reference, found = context.form, context.reference, outcome.found
    model, evaluator, verdict = form.model, context.evaluator, outcome.verdict
    found = with_inner_noise(model.program, found, verdict)
    snapshot = context.snapshot(outcome.window.start, found)
    ruled, assessment, noise = context.ruled, outcome.assessment, noise_of(found, context.optimum)
    if (duals := outcome.duals) is None and ruled is None and reference is not None:
        duals, certified = DualState.of(form, reference.multipliers), reference.model_multipliers
        multipliers = Deferred(lambda: certified)
    else:
        duals = duals or DualState.of_a_bound(form, ruled.multipliers if ruled else None)
        multipliers = Deferred(partial(all_multipliers, form, duals.multipliers, context.solver))
    size = 0.0 if reference is None or reference.is_zero else abs(reference.value)
    if ruled is not None:
        size, own = ruled.size, max(ruled.noise, noise.optimum)
        noise = replace(noise, optimum=own, gap=noise.value + own)
    relative_gap = snapshot.gap / size if snapshot.gap is not None and size else None
    regret, is_undecided = None, (context.call, outcome.status) == ("evaluate", "completed")
    if (optimum := context.optimum) is not None:
        offers = outcome.draws, outcome.least_costs
        regret = outcome.regret or regret_of(optimum, evaluator, found, outcome.slots, *offers)
    details = Details(
        call=context.call,
        title=model.statement.title,
        namings=tuple(model.namings),
        objective=quoted(model.statement.leximin or model.statement.objective),
        rows=Deferred(
            lambda: scalar_rows_of(
                evaluator, found, verdict, multiplier_noise(context, found), *multipliers()
            )
        ),
        gap_tolerance=verdict.gap_tolerance if verdict and model.statement.is_exact else np.inf,
        is_within=None if verdict is None or is_undecided else verdict.error <= 1,
        is_gap_within=None if verdict is None else verdict.gap_error <= 1,
        maximizes=model.sign < 0,
        noise=noise,
        real_violation=real_violation(found),
        has_stand_in=verdict is not None and verdict.has_stand_in,
        loosened=context.loosened if reference is None else reference.loosened,
        relative_gap=relative_gap,
        engine_reason=context.engine_reason,
        solver=context.engine_solver,
        reference=context.reference_words(),
        seconds=dict(outcome.seconds),
        priced=form.priced,
        settled=settling_step(outcome.history),
        regret=regret,
        validity=with_breaches(
            outcome.validity, assessment.breaches if assessment else (), outcome.window.start
        ),
        slot_names=outcome.slot_names,
        switching=assessment.switching if assessment else None,
        is_exact=model.statement.is_exact,
        levels=_levels(context, found, verdict),
        best_known=None
        if ruled is None or ruled.upper == np.inf
        else model.sign * ruled.upper + 0.0,
        has_rules=ruled is not None,
        has_added_rules=context.has_added_rules,
        has_open_levels=ruled is not None
        and found.entries.size > 1
        and snapshot.gap is not None
        and (ruled.best is None or not ruled.has_levels),
        cyclic=outcome.cyclic,
        is_in_hindsight=context.call == "controller" and bool(model.statement.signals),
        measured=context.measured,
        waits=outcome.waits,
        rules=model.statement.rules.texts,
        states=tuple(model.state_namings),
        rule_variables=_rule_variables(model, found, assessment),
        has_total=not model.statement.leximin and model.statement.objective.args[0].is_pwl(),
        origin=Origin.of(model),
        priced_by=_source_of_prices(context, outcome),
    )
    if context.call in ("plan", "evaluate", "controller") or ruled is not None:
        details = _with_page_parts(details, model, outcome, found)
    model.publish(found.inputs)
    if assessment is not None:
        assessment.publish()
    value = None if optimum is None else optimum.value
    by_chance = [d for d in model.statement.decisions if isinstance(d.set, Scenarios)]
    return Result(
        status=outcome.status,
        schedule=Schedule(model.scheduled, len(outcome.window), outcome.slots),
        average=model.variables.keyed(found.inputs),
        value=snapshot.value,
        optimum=details.best_known if ruled is not None and ruled.is_known else value,
        bound=context.shown_bound(outcome.bound),
        gap=snapshot.gap,
        violation=snapshot.violation,
        violations=row_layout(evaluator).keyed(frozen(found.violations.copy())),
        multipliers=by_constraint(model, multipliers),
        prices=model.extended.keyed(form.prices(duals.multipliers)),
        steps=outcome.window.stop,
        window=outcome.window,
        history=tuple(outcome.history),
        engine=context.engine,
        scenarios=Keyed(
            Keys(by_chance, are_copies=model.statement.is_copy), partial(_column, outcome.draws)
        ),
        _details=details,
        _duals=duals,
    )


def _with_page_parts(
    details: Details, model: Model, outcome: Outcome, found: Measurement
) -> Details:
    """Add what a page shows of a schedule that is meant to be used as it stands."""
    recording, first, count = outcome.recording, outcome.recorded_from, len(outcome.window)
    if model.statement.signals and recording is None:  # It was gone through in chunks.
        return details
    slots = outcome.slots.slots if isinstance(outcome.slots, LeadingColumns) else outcome.slots

    def data() -> Timeline:
        own = {} if recording is None else recording.cycled(first, count).data
        return Timeline(model, own, count, cyclic=outcome.cyclic)

    if recording is not None or details.states:
        timeline = Timeline(
            model,
            {} if recording is None else recording.data,
            count if recording is None else recording.count,
        )
        details = replace(
            details, course=Deferred(partial(course_of, model, timeline, first, slots, count))
        )
    if is_a_rota(model, count) and details.call != "controller":
        details = replace(details, loads=Deferred(lambda: loads_of(model, data())))
    return replace(details, terms=Deferred(lambda: terms_of(model, data(), slots, found.inputs)))


def _rule_variables(
    model: Model, found: Measurement, assessment: Assessment | None
) -> tuple[tuple[str, float], ...]:
    values = {v.id: value for v, value in model.variables.keyed(found.inputs).items()}
    values |= {v.id: value for v, value in (assessment.variables if assessment else ())}
    used = ordinary_in(model.statement.rules.constraints)
    return tuple((v.name(), float(values[v.id])) for v in used if not v.shape and v.id in values)


def _levels(context: Context, found: Measurement, verdict: Verdict | None) -> LevelRecord | None:
    if context.reference is None or context.ruled or (levels := context.reference.levels) is None:
        return None
    assert verdict is not None
    assert verdict.level_tolerances is not None
    model = context.form.model
    assert model.statement.leximin is not None
    known = np.where(np.isfinite(levels.doubts), levels.values, np.nan)
    labels, shape = model.entry_labels(), model.statement.leximin.expression.shape
    is_off = ~(levels.distances(found.entries) <= verdict.level_tolerances)
    return LevelRecord(labels, shape, found.entries, known, is_off)


def _column(draws: Callable[[], Indices], column: int) -> Indices:
    return draws()[:, column]


def _source_of_prices(context: Context, outcome: Outcome) -> str:
    if outcome.duals:
        return "algorithm"
    if not context.form.model.statement.is_exact:
        return "mixture"
    return "bound" if context.ruled else "optimum"
