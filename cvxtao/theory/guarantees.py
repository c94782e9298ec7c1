"""What the paper's theorems say of one run."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvxtao.results.duals import DualState
from cvxtao.results.result import Result
from cvxtao.theory import theorems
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

if TYPE_CHECKING:
    from cvxtao.theory.diagnosis import Diagnosis

_ONLY_FOR_RUN = (
    "These bounds are for `run`. Each frame of `solve` is Algorithm 1 on an affine image of X, so "
    "Theorem 1 holds there with that form's own constants, but its verdict rests on measurement."
)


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


def guarantees_for(found: "Diagnosis", result: Result) -> Guarantees:
    """Work out the bounds, for a result of the model that was diagnosed."""

    def beside(gap: Figure, violation: Figure) -> tuple[Figure, Figure]:
        seen = found._form.model.sign * result.value - found._optimum
        return replace(gap, observed=seen), replace(violation, observed=result.violation)

    missing = lacking(found.C, found.M)
    if result._details.call != "run":
        missing = Figure(None, NOT_APPLICABLE, _ONLY_FOR_RUN)
    if missing is not None:
        return Guarantees(*beside(missing, missing), missing, missing, *beside(missing, missing))
    duals: DualState = result._duals
    # The cap on g(y) is there for poles. A run that may have met it is not quite Algorithm 1.
    kind = weakest(found.C, found.M) if duals.least_cap**2 >= found.C.value else ESTIMATE
    general = beside(*_on_any_window(found, result, kind))
    radius = theorems.convergence_radius(duals.V, found.C, found.L_p, found.L_s, found.S)
    radius = replace(radius, kind=weakest(radius, at_best=kind))
    if radius.value is None:
        return Guarantees(*general, radius, radius, *beside(radius, radius))
    transient = Figure(None, UNKNOWN, "The run ended before it.")
    if (entry := duals.first_slot_within(found._peak, radius.value)) is not None:
        kind = EXACT if radius.is_proven else ESTIMATE
        transient = Figure(entry, kind, "The first slot within that radius.")
        radius = replace(radius, observed=float(np.linalg.norm(duals.multipliers - found._peak)))
    if entry is None or entry > result.window.start:
        early = Figure(None, NOT_APPLICABLE, "The window begins in the transient phase.")
        return Guarantees(*general, radius, transient, *beside(early, early))
    return Guarantees(*general, radius, transient, *beside(*_when_steady(found, result, radius)))


def _on_any_window(found: "Diagnosis", result: Result, kind: str) -> tuple[Figure, Figure]:
    duals: DualState = result._duals
    V, T, C, M = duals.V, len(result.window), found.C.value, found.M.value
    first, last = duals.marks[result.window.start], duals.multipliers
    w_moved, z_moved = np.split(last - first, [found._form.priced])
    z_length, w_most = float(np.linalg.norm(z_moved)), float(np.abs(w_moved).max(initial=0.0))
    lost = float(first @ first - last @ last)
    return (
        Figure(theorems.general_gap(V, T, C, M, lost, z_length), kind, "Theorem 1."),
        Figure(theorems.general_violation(V, T, M, w_most, z_length), kind, "Theorem 1."),
    )


def _when_steady(found: "Diagnosis", result: Result, radius: Figure) -> tuple[Figure, Figure]:
    V, T, C, M = result._duals.V, len(result.window), found.C.value, found.M.value
    note = f"Theorem {3 if found.L_p.value is None else 2}."
    peak = float(np.linalg.norm(found._peak))
    return (
        Figure(theorems.steady_gap(V, T, C, M, radius.value, peak), radius.kind, note),
        Figure(theorems.steady_violation(V, T, M, radius.value), radius.kind, note),
    )
