"""Which of the paper's assumptions hold for a model, and with what constants."""

from dataclasses import dataclass, field

import numpy as np

from cvxtao.base.arrays import Array, as_positive
from cvxtao.model.fingerprint import fingerprint_of, is_same_fingerprint
from cvxtao.model.form import Form, as_printed
from cvxtao.model.multipliers import read_multipliers
from cvxtao.reference.optimum import Reference
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import Scenarios
from cvxtao.theory.budget import Budget, budget_for
from cvxtao.theory.constants import constants_of
from cvxtao.theory.dual_shape import DualProbe
from cvxtao.theory.figure import (
    NOT_APPLICABLE,
    Figure,
    tabulated,
)
from cvxtao.theory.guarantees import Guarantees, guarantees_for


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The paper's assumptions and constants for Algorithm 1 as printed. Each is a `Figure`.

    Attributes
    ----------
    slater_margin : Figure
    unique : Figure
        Whether the optimal multipliers (w, z) are unique.
    shape : Figure
        ``"polyhedral"``, ``"smooth"`` or ``"neither"``.
    L_p, L_s, S, C, M, D : Figure
    """

    slater_margin: Figure
    unique: Figure
    shape: Figure
    L_p: Figure
    L_s: Figure
    S: Figure
    C: Figure
    M: Figure
    D: Figure
    _form: Form = field(repr=False)
    _peak: Array = field(repr=False)
    _optimum: float = field(repr=False)

    def __str__(self) -> str:
        return tabulated(item for item in vars(self).items() if isinstance(item[1], Figure))

    def budget(self, epsilon: float) -> Budget:
        """Return the V and the steps that the paper asks for, to be within ``epsilon``."""
        return budget_for(self, as_positive(epsilon, "epsilon"))

    def check(self, result: Result) -> Guarantees:
        """Put the paper's bounds beside what a `Problem.run` of this model did."""
        if not isinstance(result, Result):
            raise TypeError(f"check takes a Result, not {type(result).__name__}.")
        if not is_same_fingerprint(
            fingerprint_of(self._form.model), fingerprint_of(result._duals.form.model)
        ):
            raise ValueError(
                "The result is of another model, or of other values of its parameters."
            )
        return guarantees_for(self, result)


def diagnose(reference: Reference) -> Diagnosis:
    """Diagnose the model of a reference."""
    model, optimum = reference._found.form.model, reference._found.optimum.at.value
    form = as_printed(model)
    peak = np.concatenate(read_multipliers(model, reference.multipliers, reference.prices))
    outside = {
        "ordinary variables": model.has_ordinary,
        "cone constraints": bool(model.program.cones),
        "scenarios": any(isinstance(part, Scenarios) for part in model.actions.sets),
    }
    if any(outside.values()):
        names = " or ".join(name for name, is_there in outside.items() if is_there)
        none = Figure(None, NOT_APPLICABLE, f"The paper's problem has no {names}.")
        return Diagnosis(none, none, none, none, none, none, none, none, none, form, peak, optimum)
    figures = vars(constants_of(form)) | vars(DualProbe(form, peak, optimum).shape())
    return Diagnosis(**figures, _form=form, _peak=peak, _optimum=optimum)
