"""How much of each figure is rounding or a solver's error, by that figure's own scale."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.program import Program
from cvxtao.reference.optimum import REFERENCE_RTOL, CertifiedOptimum
from cvxtao.results.context import Context
from cvxtao.results.records import Noise
from cvxtao.verdict.evaluator import ROUNDING, SOLVED, Measurement
from cvxtao.verdict.tolerance import Verdict

#: A row that has this share of its size to spare at the optimum does not bind.
_SPARE = 1e-3


def with_inner_noise(program: Program, found: Measurement, verdict: Verdict | None) -> Measurement:
    """Add the rounding inside atoms, such as that of ``abs(a - b)`` where a and b cancel.

    It is measured by nudging the inputs unevenly, and never covers what failed a tolerance.
    """
    nudges = ROUNDING / 10 * (1.5 + np.sin(np.arange(found.inputs.size)))
    with np.errstate(all="ignore"):
        change = program.terms(found.inputs * (1 + nudges)) - program.terms(found.inputs)
    change = np.nan_to_num(np.abs(change), posinf=0.0)
    rows = np.zeros(found.noise.size)
    rows[: len(program.rows)] = abs(program.rows.matrix) @ change
    value = float((abs(program.objective.matrix) @ change)[0])
    if verdict is not None:
        rows, value = np.minimum(rows, verdict.row_tolerances), min(value, verdict.gap_tolerance)
    return replace(
        found, noise=np.maximum(found.noise, rows), value_noise=max(found.value_noise, value)
    )


def real_violation(found: Measurement) -> float:
    """Return the worst violation that is more than its own row's noise."""
    return float(found.violations[found.violations > found.noise].max(initial=0.0))


def noise_of(found: Measurement, reference: CertifiedOptimum | None) -> Noise:
    """Return the noise of a measurement's value, optimum, gap and worst violation."""
    optimum = found.value_noise
    if reference is not None:
        width = float(np.ptp([reference.lower, reference.at.value, reference.upper]))
        # A bracket wider than a good reference's is doubt, and must not hide a gap.
        width *= REFERENCE_RTOL / max(reference.accuracy, REFERENCE_RTOL)
        optimum = reference.at.value_noise + (width if np.isfinite(width) else 0.0)
    # One row's rounding may be larger than another row's real violation.
    violation = min(float(found.noise.max(initial=0.0)), real_violation(found) / 2 or np.inf)
    return Noise(found.value_noise, optimum, found.value_noise + optimum, violation)


def multiplier_noise(context: Context, found: Measurement) -> Array:
    """Return for each row the multiplier at which its whole size is worth only a solver's error."""
    model, reference = context.form.model, context.reference
    at = found if reference is None else reference.at
    scale = context.form.ranges.objective
    if reference is None or not reference.is_zero:
        scale = min(scale, max(abs(at.value), at.value_noise / ROUNDING))
    reach = np.maximum(*np.abs(model.actions.bounds()))
    on_x = abs(model.program.rows.matrix[:, : model.size]) @ reach
    own = np.maximum(at.sizes, at.terms)
    sizes = np.maximum(own, np.r_[on_x, np.zeros(own.size - on_x.size)])
    with np.errstate(all="ignore"):
        # An interior-point solver leaves a multiplier of its duality gap over the slack.
        share = np.where(at.right - at.left > _SPARE * sizes, REFERENCE_RTOL, SOLVED)
        return np.where(sizes > 0, share * scale / sizes, 0.0)
