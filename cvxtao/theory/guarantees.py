"""What the paper's theorems say of one run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxtao.base.returned import returned
from cvxtao.results.duals import DualPath
from cvxtao.results.result import Result, duals_of, summary_of
from cvxtao.theory import theorems
from cvxtao.theory.assumptions import Assumptions, DualOptimum
from cvxtao.theory.figure import (
    ESTIMATE,
    EXACT,
    NOT_APPLICABLE,
    UNKNOWN,
    Figure,
    lacking,
    tabulated,
    weakest,
)
from cvxtao.theory.transient import transient_end

_ONLY_FOR_RUN = (
    "These bounds are for `run`. Each frame of `solve` is Algorithm 1 on an affine image of X, so "
    "Theorem 1 holds there with that form's own constants, but its verdict rests on measurement."
)


@returned
@dataclass(frozen=True)
class Guarantees:
    """The paper's bounds for one run, each with what was ``observed``.

    Attributes
    ----------
    gap, violation : Figure
        Theorem 1, from the multipliers at the two ends of the window.
    radius, transient_end : Figure
        The convergence set around the optimal multipliers, and the first slot within it.
    steady_gap, steady_violation : Figure
        Theorem 2 or 3, for a window that begins after that slot.
    """

    gap: Figure
    violation: Figure
    radius: Figure
    transient_end: Figure
    steady_gap: Figure
    steady_violation: Figure

    def __str__(self) -> str:
        return tabulated(vars(self).items())


def guarantees_for(found: Assumptions, dual: DualOptimum, result: Result) -> Guarantees:
    """Work out the bounds, for a result of the model that was diagnosed."""

    def beside(gap: Figure, violation: Figure) -> tuple[Figure, Figure]:
        seen = dual.form.model.sign * result.value - dual.value
        return replace(gap, observed=seen), replace(violation, observed=result.violation)

    missing = lacking(found.C, found.M)
    if (path := duals_of(result).path) is None or missing is not None:
        missing = missing if path and missing else Figure(None, NOT_APPLICABLE, _ONLY_FOR_RUN)
        return Guarantees(*beside(missing, missing), missing, missing, *beside(missing, missing))
    # The cap on g(y) is there for poles. A run that may have met it is not quite Algorithm 1.
    kind = weakest(found.C, found.M) if path.least_cap**2 >= found.C.value else ESTIMATE
    general = beside(*_on_any_window(found, dual, result, path, kind))
    radius = theorems.convergence_radius(path.V, found.C, found.L_p, found.L_s, found.S)
    radius = replace(radius, kind=weakest(radius, at_best=kind))
    if radius.value is None:
        return Guarantees(*general, radius, radius, *beside(radius, radius))
    transient = Figure(None, UNKNOWN, "The run ended before it.")
    if (entry := transient_end(dual, summary_of(result), path, radius.value)) is not None:
        kind = EXACT if radius.is_proven else ESTIMATE
        transient = Figure(entry, kind, "The first slot within that radius.")
        radius = replace(
            radius, observed=float(np.linalg.norm(path.iterates[result.steps] - dual.multipliers))
        )
    if entry is None or entry > result.window.start:
        early = Figure(None, NOT_APPLICABLE, "The window begins in the transient phase.")
        return Guarantees(*general, radius, transient, *beside(early, early))
    return Guarantees(
        *general, radius, transient, *beside(*_when_steady(found, dual, result, path, radius))
    )


def _on_any_window(
    found: Assumptions, dual: DualOptimum, result: Result, path: DualPath, kind: str
) -> tuple[Figure, Figure]:
    V, T, C, M = path.V, len(result.window), found.C.value, found.M.value
    first, last = path.iterates[result.window.start], path.iterates[result.steps]
    w_moved, z_moved = np.split(last - first, [dual.form.priced])
    z_length, w_most = float(np.linalg.norm(z_moved)), float(np.abs(w_moved).max(initial=0.0))
    lost = float(first @ first - last @ last)
    return (
        Figure(theorems.general_gap(V, T, C, M, lost, z_length), kind, "Theorem 1."),
        Figure(theorems.general_violation(V, T, M, w_most, z_length), kind, "Theorem 1."),
    )


def _when_steady(
    found: Assumptions, dual: DualOptimum, result: Result, path: DualPath, radius: Figure
) -> tuple[Figure, Figure]:
    V, T, C, M = path.V, len(result.window), found.C.value, found.M.value
    note = f"Theorem {3 if found.L_p.value is None else 2}."
    peak = float(np.linalg.norm(dual.multipliers))
    return (
        Figure(theorems.steady_gap(V, T, C, M, radius.value, peak), radius.kind, note),
        Figure(theorems.steady_violation(V, T, M, radius.value), radius.kind, note),
    )
