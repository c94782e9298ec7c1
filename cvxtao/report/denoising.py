"""Figures as a person should read them: what is only rounding or a solver's error is zero."""

from dataclasses import astuple, replace

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.base.deferred import Deferred
from cvxtao.results.records import ScalarRows, Summary

#: The relative error of prices from a solver, and the relative tolerance of a call that has none.
_PRICED, _RTOL = 1e-7, 1e-3


def zeroed(value: float, noise: float) -> float:
    """Return the value, or zero if it is within the noise."""
    return 0.0 if abs(value) <= noise < np.inf else value


def denoised(summary: Summary) -> Summary:
    """Return a summary whose figures and rows are zero where they cannot be told from it."""
    details, noise = summary.details, summary.details.noise
    gap = summary.gap and zeroed(summary.gap, noise.gap)
    optimum = summary.optimum and zeroed(summary.optimum, noise.optimum)
    value = 0.0 if gap == optimum == 0 else zeroed(summary.value, noise.value)
    is_at_bound = gap is None and zeroed(value - summary.bound, noise.gap) == 0
    return replace(
        summary,
        value=value,
        optimum=optimum,
        bound=value if is_at_bound else zeroed(summary.bound, noise.optimum),
        gap=gap,
        violation=details.real_violation,
        details=replace(
            details,
            relative_gap=details.relative_gap and (details.relative_gap if gap else 0.0),
            rows=Deferred(lambda: _denoised_rows(details.rows())),
        ),
    )


def _denoised_rows(rows: ScalarRows) -> ScalarRows:
    left, right, violations = (
        np.where(np.abs(values) <= rows.noise, 0.0, values)
        for values in (rows.left, rows.right, rows.violations)
    )
    multipliers = np.where(np.abs(rows.multipliers) <= rows.multiplier_noise, 0.0, rows.multipliers)
    return replace(rows, left=left, right=right, violations=violations, multipliers=multipliers)


def broken_rows(rows: ScalarRows) -> Indices:
    """Return the rows that are missed by more than their tolerance, the worst first."""
    allowed = rows.tolerances
    if allowed is None:
        allowed = _RTOL * np.nan_to_num(np.maximum(np.abs(rows.left), np.abs(rows.right)), posinf=0)
    return rows.order[(rows.violations > allowed)[rows.order]]


def regret_noise(summary: Summary) -> float:
    """Return the regret that the error of the prices can account for."""
    cost = sum(float(np.abs(d.prices * d.average).sum()) for d in summary.decisions)
    return min(max(summary.details.noise.gap, _PRICED * cost), _RTOL * abs(summary.gap or np.inf))


def gap_parts(summary: Summary) -> tuple[float, ...] | None:
    """Return the parts of the gap from poor actions, a poor mix and the constraints, if known."""
    regret = summary.details.regret
    if regret is None or (split := regret.split()) is None:
        return None
    parts, noise = astuple(split), regret_noise(summary)
    if not summary.gap and min(parts) >= -noise:
        return (0.0,) * len(parts)
    return tuple(zeroed(part, noise) for part in parts)
