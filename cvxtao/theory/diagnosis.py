"""Which of the paper's assumptions hold for a model, and with what constants."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxtao.base.arrays import as_positive
from cvxtao.base.returned import returned
from cvxtao.model.fingerprint import fingerprint_of, is_same_fingerprint
from cvxtao.model.form import as_printed, lifted
from cvxtao.model.model import Model
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.result import Result, duals_of
from cvxtao.sets.scenarios import Scenarios
from cvxtao.theory.assumptions import Assumptions, DualOptimum
from cvxtao.theory.budget import Budget, budget_for
from cvxtao.theory.constants import constants_of
from cvxtao.theory.dual_shape import DualProbe
from cvxtao.theory.figure import (
    NOT_APPLICABLE,
    Figure,
    tabulated,
)
from cvxtao.theory.guarantees import Guarantees, guarantees_for

_SIGNALS = (
    "The paper's set is the same in every slot. With signals its constants and its bounds on "
    "convergence do not carry over; the optimum and the dual bound do."
)


@returned
@dataclass(frozen=True, eq=False)
class Diagnosis(Assumptions):
    """The paper's assumptions and constants for Algorithm 1 as printed. Each is a `Figure`.

    Attributes
    ----------
    slater_margin : Figure
        The most that some average has to spare in every inequality.
    unique : Figure
        Whether the optimal multipliers (w, z) are unique.
    shape : Figure
        ``"polyhedral"``, ``"smooth"`` or ``"neither"``.
    L_p, L_s, S : Figure
        How the dual falls away from its peak: the least slope if it is polyhedral, and if it is
        smooth the least curvature and the distance out to which that holds.
    C, M, D : Figure
        Bounds on ``|g(y)|**2`` and ``|x - y|**2``, on the Lipschitz constants of f and each g, and
        on the length of the multipliers.
    """

    _dual: DualOptimum = field(repr=False)

    def __str__(self) -> str:
        return tabulated(item for item in vars(self).items() if isinstance(item[1], Figure))

    def budget(self, epsilon: float) -> Budget:
        """Return the V and the steps that the paper asks for, to be within ``epsilon``."""
        return budget_for(self, self._dual, as_positive(epsilon, "epsilon"))

    def check(self, result: Result) -> Guarantees:
        """Put the paper's bounds beside what a `Problem.run` of this model did."""
        if not isinstance(result, Result):
            raise TypeError(f"check takes a Result, not {type(result).__name__}.")
        if not is_same_fingerprint(
            fingerprint_of(self._dual.form.model), duals_of(result).fingerprint()
        ):
            raise ValueError(
                "The result is of another model, or of other values of its parameters."
            )
        return guarantees_for(self, self._dual, result)


def outside_the_paper(model: Model) -> Diagnosis:
    """Return the diagnosis of a model with derived columns, which has no one-shot problem."""
    none = Figure(None, NOT_APPLICABLE, "The paper's problem has no states, and no rules.")
    dual = DualOptimum(form := lifted(model), np.full(form.count, np.nan), np.nan)
    return Diagnosis(none, none, none, none, none, none, none, none, none, dual)


def diagnose(reference: CertifiedOptimum) -> Diagnosis:
    """Diagnose the model of a reference."""
    reference = folded_optimum(reference)
    model, optimum = reference.form.model, reference.at.value
    form = as_printed(model)
    w, z = (
        reference.model_multipliers[0][model.priced],
        reference.form.prices(reference.multipliers),
    )
    dual = DualOptimum(form, np.r_[w, z], optimum)
    outside = {
        "rules": bool(model.statement.rules),
        "ordinary variables": model.has_ordinary,
        "cone constraints": bool(model.program.cones),
        "scenarios": any(isinstance(part, Scenarios) for part in model.actions.sets),
    }
    if model.statement.signals:
        none = Figure(None, NOT_APPLICABLE, _SIGNALS)
        return Diagnosis(none, none, none, none, none, none, none, none, none, dual)
    if any(outside.values()):
        names = " or ".join(name for name, is_there in outside.items() if is_there)
        none = Figure(
            None,
            NOT_APPLICABLE,
            f"The paper's problem has no {names}.",
        )
        return Diagnosis(none, none, none, none, none, none, none, none, none, dual)
    figures = vars(constants_of(form)) | vars(DualProbe(form, dual.multipliers, optimum).shape())
    return Diagnosis(**figures, _dual=dual)
