"""Each scalar row of the constraints, with its multiplier, for a report."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.labels import entry_labels
from cvxtao.base.printing import quoted
from cvxtao.base.text import printable
from cvxtao.convex.minimize import minimize
from cvxtao.model.decision import axes_of_expression
from cvxtao.model.form import Form
from cvxtao.model.keyed import Layout
from cvxtao.model.model import Model
from cvxtao.model.multipliers import model_rows
from cvxtao.results.records import ConstraintRecord, ScalarRows
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Verdict

_MOST_TRACED = 10_000


def all_multipliers(form: Form, multipliers: Array, solver: str | None) -> tuple[Array, list[Any]]:
    """Add the subproblem's own multipliers, for the rows and cones that stay inside it."""
    kept, cones = np.full(len(form.kept.rows), np.nan), [np.nan] * len(form.kept.cones)
    if (kept.size or cones) and np.isfinite(multipliers).all():
        found = minimize(form.subproblem(multipliers), form.typical, solver)
        if found is not None:
            kept, cones = found.rows, found.cones
    return model_rows(form, np.r_[multipliers, kept]), cones


def row_layout(evaluator: Evaluator) -> Layout:
    """Return where each constraint lies among the scalar rows. A cone's rows are a flat list."""
    model, shapes = evaluator.model, []
    for item, place, span in zip(
        model.statement.constraints, model.places, evaluator.rows, strict=True
    ):
        count = span.stop - span.start
        shapes.append(item.shape if isinstance(place, slice) else (count,) * (count > 1))
    return Layout(model.constraints, evaluator.rows, shapes)


def scalar_rows_of(
    evaluator: Evaluator,
    found: Measurement,
    verdict: Verdict | None,
    multiplier_noise: Array,
    rows: Array,
    cones: list[Any],
) -> ScalarRows:
    """Return the scalar rows of the user's constraints, given the model's multipliers."""
    model = evaluator.model
    multipliers = np.r_[rows, np.zeros(found.left.size - rows.size)]
    equal = np.r_[model.program.equal, np.zeros(found.left.size - rows.size, bool)]
    for cone, span, dual in zip(model.program.cones, evaluator.cone_rows, cones, strict=False):
        if cone.kind == "SOC" and isinstance(dual, list):
            multipliers[span] = np.ravel(dual[0])
        else:
            parts = dual if isinstance(dual, list) else [dual]
            multipliers[span] = np.linalg.norm([np.linalg.norm(part) for part in parts])
    own = np.r_[(slice(0), *evaluator.rows)].astype(int)
    layout = row_layout(evaluator)
    is_fixed = [side.largest() == 0 for side in (model.left, model.right)]
    constraints = []
    for index, (item, place) in enumerate(
        zip(model.statement.constraints, model.places, strict=True)
    ):
        is_floor = (
            isinstance(place, slice) and is_fixed[0][place].all() and not is_fixed[1][place].all()
        )
        name, labels = item.label and printable(item.label, 80), model.row_labels(index)
        first = place.start if isinstance(place, slice) else None
        has_total = first is not None and all(side.is_pwl() for side in item.args)
        if labels is None and first is not None and 1 < item.size <= _MOST_TRACED:
            labels = _traced_labels(item, model)
        own_parts = quoted(item), name, layout.shapes[index], labels, bool(is_floor)
        constraints.append(ConstraintRecord(*own_parts, has_total, first))
    tolerances = None if verdict is None else verdict.row_tolerances[own]
    scale = found.sizes[own] if tolerances is None else tolerances
    with np.errstate(all="ignore"):
        excess = np.where(equal, found.violations, found.left - found.right)[own]
        badness = np.nan_to_num(excess / np.where(scale > 0, scale, 1.0), nan=np.inf)
    return ScalarRows(
        constraints=tuple(constraints),
        starts=np.cumsum([0, *(span.stop - span.start for span in layout.spans)])[:-1],
        left=found.left[own],
        right=found.right[own],
        equal=equal[own],
        violations=found.violations[own],
        multipliers=multipliers[own],
        tolerances=tolerances,
        order=np.argsort(-badness, kind="stable"),
        noise=found.noise[own],
        multiplier_noise=multiplier_noise[own],
    )


def _traced_labels(constraint: Any, model: Model) -> list[str] | None:
    """Follow the decisions' labels through any averages."""
    axes = axes_of_expression(constraint, model.statement.decisions)
    if all(axis.labels is None for axis in axes):
        return None
    return [", ".join(entry_labels(axes, entry)) for entry in range(constraint.size)]
