"""Which of the paper's guarantees hold for a model, and what they say of a run."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from cvxtao.algorithm.trail import Trail
from cvxtao.arrays import Array, as_positive
from cvxtao.model.form import Form, as_printed
from cvxtao.model.multipliers import read_multipliers
from cvxtao.model.sketch import is_same_sketch, sketch_of
from cvxtao.reference.reference import Reference
from cvxtao.result import Result
from cvxtao.sets.scenarios import Scenarios
from cvxtao.theory import theorems
from cvxtao.theory.constants import constants_of
from cvxtao.theory.dual_shape import DualProbe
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

_ONLY_FOR_RUN = (
    "These bounds are for `run`. Each frame of `solve` is Algorithm 1 on an affine image of X, so "
    "Theorem 1 holds there with that form's own constants, but its verdict rests on measurement."
)


@dataclass(frozen=True)
class Budget:
    """What it takes `Problem.run`, from zero, to bring gap and violation below some ε.

    Attributes
    ----------
    paper_V, paper_steps : Figure
        The paper's rule, which leaves out all constants.
    V, full_steps, staggered_steps : Figure
        With the constants, for the full and for the staggered average.
    """

    paper_V: Figure
    paper_steps: Figure
    V: Figure
    full_steps: Figure
    staggered_steps: Figure

    def __str__(self) -> str:
        return tabulated(vars(self).items())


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

    def _radius(self, V: float) -> Figure:
        return theorems.convergence_radius(V, self.C, self.L_p, self.L_s, self.S)

    def budget(self, epsilon: float) -> Budget:
        """Return the V and the steps that the paper asks for, to be within ``epsilon``."""
        epsilon = as_positive(epsilon, "epsilon")
        power = {"polyhedral": 1.0, "smooth": 1.5}.get(self.shape.value, 2.0)
        orders = (
            Figure(1 / epsilon, ESTIMATE, "1 / ε, an order of growth."),
            Figure(math.ceil(epsilon**-power), ESTIMATE, f"1 / ε^{power:g}, an order of growth."),
        )
        if (missing := lacking(self.C, self.M)) is not None:
            return Budget(*orders, missing, missing, missing)
        V, M = max(2 * self.C.value / epsilon, 1.0), self.M.value
        full = lacking(self.D) or Figure(
            math.ceil(V * self.D.value * max(2 * M, 1 + M) / epsilon), weakest(self.D), "Theorem 1."
        )
        radius, peak = self._radius(V), float(np.linalg.norm(self._peak))
        staggered = lacking(radius)
        if staggered is None:
            length = max(
                2 * theorems.steady_gap(V, 1, 0.0, M, radius.value, peak),
                theorems.steady_violation(V, 1, M, radius.value),
            )
            is_polyhedral = self.L_p.value is not None
            transient = peak * (2 * V / self.L_p.value if is_polyhedral else V**1.5)
            steps = 2 << math.ceil(math.log2(max(length / epsilon, transient, 1)))
            staggered = Figure(steps, weakest(radius), f"Theorem {2 if is_polyhedral else 3}.")
        return Budget(*orders, Figure(V, weakest(self.C), "2 C / ε."), full, staggered)

    def check(self, result: Result) -> Guarantees:
        """Put the paper's bounds beside what a `Problem.run` of this model did."""
        if not isinstance(result, Result):
            raise TypeError(f"check takes a Result, not {type(result).__name__}.")
        trail: Trail = result._trail
        if not is_same_sketch(sketch_of(self._form.model), sketch_of(trail.form.model)):
            raise ValueError(
                "The result is of another model, or of other values of its parameters."
            )
        gap = self._form.model.sign * result.value - self._optimum
        missing = lacking(self.C, self.M)
        if result._details.call != "run":
            missing = Figure(None, NOT_APPLICABLE, _ONLY_FOR_RUN)
        if missing is not None:
            seen = replace(missing, observed=gap), replace(missing, observed=result.violation)
            return Guarantees(*seen, missing, missing, *seen)
        V, T, C, M = trail.V, len(result.window), self.C.value, self.M.value
        first, last = trail.marks[result.window.start], trail.multipliers
        w_moved, z_moved = np.split(last - first, [self._form.priced])
        z_length, w_most = float(np.linalg.norm(z_moved)), float(np.abs(w_moved).max(initial=0.0))
        # The cap on g(y) is there for poles. A run that may have met it is not quite Algorithm 1.
        kind = weakest(self.C, self.M) if trail.least_cap**2 >= C else ESTIMATE
        lost = float(first @ first - last @ last)
        general = (
            Figure(theorems.general_gap(V, T, C, M, lost, z_length), kind, "Theorem 1.", gap),
            Figure(
                theorems.general_violation(V, T, M, w_most, z_length),
                kind,
                "Theorem 1.",
                result.violation,
            ),
        )
        radius = self._radius(V)
        radius = replace(radius, kind=weakest(radius, at_best=kind))
        if radius.value is None:
            seen = replace(radius, observed=gap), replace(radius, observed=result.violation)
            return Guarantees(*general, radius, radius, *seen)
        entry = trail.first_slot_within(self._peak, radius.value)
        transient = Figure(None, UNKNOWN, "The run ended before it.")
        if entry is not None:
            transient = Figure(
                entry, EXACT if radius.is_proven else ESTIMATE, "The first slot within that radius."
            )
            radius = replace(radius, observed=float(np.linalg.norm(last - self._peak)))
        if entry is None or entry > result.window.start:
            early = Figure(None, NOT_APPLICABLE, "The window begins in the transient phase.")
            seen = replace(early, observed=gap), replace(early, observed=result.violation)
        else:
            note, peak = (
                f"Theorem {3 if self.L_p.value is None else 2}.",
                float(np.linalg.norm(self._peak)),
            )
            seen = (
                Figure(theorems.steady_gap(V, T, C, M, radius.value, peak), radius.kind, note, gap),
                Figure(
                    theorems.steady_violation(V, T, M, radius.value),
                    radius.kind,
                    note,
                    result.violation,
                ),
            )
        return Guarantees(*general, radius, transient, *seen)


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
