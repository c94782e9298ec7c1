"""Each scalar line of the constraints, with its multiplier, for a report."""

from functools import cache
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.checks import quoted
from cvxtao.convex.minimize import minimize
from cvxtao.model.form import Form
from cvxtao.model.multipliers import model_rows
from cvxtao.report.records import ScalarRows
from cvxtao.verdict.evaluator import Evaluator, Measurement
from cvxtao.verdict.tolerance import Verdict


def all_multipliers(form: Form, multipliers: Array, solver: str | None) -> tuple[Array, list[Any]]:
    """Add the subproblem's own multipliers, for the rows and cones that stay inside it."""
    kept, cones = np.full(len(form.kept.rows), np.nan), [np.nan] * len(form.kept.cones)
    if kept.size or cones:
        found = minimize(form.subproblem(multipliers), form.typical, solver)
        if found is not None:
            kept, cones = found.rows, found.cones
    return model_rows(form, np.r_[multipliers, kept]), cones


def scalar_rows_of(
    evaluator: Evaluator, found: Measurement, verdict: Verdict | None, rows: Array, cones: list[Any]
) -> ScalarRows:
    """Return the lines of the user's own constraints, given the multipliers of rows and cones."""
    model = evaluator.model
    multipliers = np.r_[rows, np.zeros(found.left.size - rows.size)]
    equal = np.r_[model.program.equal, np.zeros(found.left.size - rows.size, bool)]
    for cone, lines, dual in zip(model.program.cones, evaluator.cone_rows, cones, strict=False):
        if cone.kind == "SOC" and isinstance(dual, list):
            multipliers[lines] = np.ravel(dual[0])
        else:
            parts = dual if isinstance(dual, list) else [dual]
            multipliers[lines] = np.linalg.norm([np.linalg.norm(part) for part in parts])
    own = np.r_[(slice(0), *evaluator.rows)].astype(int)
    owners = np.repeat(np.arange(len(evaluator.rows)), [s.stop - s.start for s in evaluator.rows])

    text_of = cache(lambda index: quoted(model.statement.constraints[index]))

    def label(line: int) -> str:
        index = owners[line]
        constraint, lines = model.statement.constraints[index], evaluator.rows[index]
        count = lines.stop - lines.start
        shape = constraint.shape if isinstance(model.places[index], slice) else (count,)
        entry = [int(i) for i in np.unravel_index(own[line] - lines.start, shape or 1)]
        return f"#{index + 1}{entry if count > 1 else ''} {text_of(int(index))}"

    tolerances = None if verdict is None else verdict.row_tolerances[own]
    scale = found.sizes[own] if tolerances is None else tolerances
    with np.errstate(all="ignore"):
        excess = np.where(equal, found.violations, found.left - found.right)[own]
        badness = np.nan_to_num(excess / np.where(scale > 0, scale, 1.0), nan=np.inf)
    return ScalarRows(
        label=label,
        left=found.left[own],
        right=found.right[own],
        equal=equal[own],
        violations=found.violations[own],
        multipliers=multipliers[own],
        tolerances=tolerances,
        order=np.argsort(-badness, kind="stable"),
    )
