"""Puts the optimum over whole passes into the terms of a single slot."""

from dataclasses import replace

from cvxtao.base.arrays import Array
from cvxtao.model.form import Form, lifted
from cvxtao.model.multipliers import by_key
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum, find_reference
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator, Measurement


def folded_form(form: Form) -> Form:
    """Return the lifted form of the single slot."""
    model = form.model
    assert isinstance(model, Unrolled)
    return lifted(model.folded)


def folded_multipliers(form: Form, multipliers: Array, folded: Form) -> Array:
    """Carry multipliers over. A link that the recording never moves has none, and gets 0."""
    return by_key(form.keys, multipliers, folded.keys)


def folded_measurement(model: Unrolled, found: Measurement) -> Measurement:
    """Only the inputs differ, since the rows and the objective are the same."""
    return replace(found, inputs=model.fold(found.inputs))


def folded_optimum(optimum: CertifiedOptimum) -> CertifiedOptimum:
    """Return an optimum in the terms of one slot, which it may be in already."""
    if not isinstance(model := optimum.form.model, Unrolled):
        return optimum
    form = folded_form(optimum.form)
    return replace(
        optimum,
        at=folded_measurement(model, optimum.at),
        form=form,
        multipliers=folded_multipliers(optimum.form, optimum.multipliers, form),
        columns={},
    )


def optimum_of(timeline: Timeline, solver: str | None, tolerance: float) -> CertifiedOptimum:
    """Return the optimum of some slots with data, in the terms of one slot."""
    model = Unrolled(timeline)
    found = find_reference(
        lifted(model), Evaluator(model, solver), solver, REFERENCE_RTOL, tolerance=tolerance
    )
    return folded_optimum(found)
