"""What a diagnosis finds, from which budgets and guarantees are worked out."""

from dataclasses import dataclass

from cvxtao.base.arrays import Array
from cvxtao.model.form import Form
from cvxtao.theory.figure import Figure


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The paper's assumptions and constants."""

    slater_margin: Figure
    unique: Figure
    shape: Figure
    L_p: Figure
    L_s: Figure
    S: Figure
    C: Figure
    M: Figure
    D: Figure


@dataclass(frozen=True, eq=False)
class DualOptimum:
    """A form as printed, its optimal multipliers λ*, and the dual function's value there."""

    form: Form
    multipliers: Array
    value: float
