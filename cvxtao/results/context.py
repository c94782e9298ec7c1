"""What stays the same throughout one call, and puts its measurements into the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.model.form import Form
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.records import MULTIPLIERS_KEPT, Checkpoint, Snapshot
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator, Measurement


@dataclass(frozen=True)
class Context:
    """The call's name, its model, its optimum if it has one, and what makes its slots."""

    call: str
    form: Form
    evaluator: Evaluator
    reference: CertifiedOptimum | None
    solver: str | None
    engine: str
    engine_reason: str
    engine_solver: str | None = None
    remark: str = ""
    #: The share of their size by which the rows of `form` are looser than the user's.
    loosened: float = 0.0
    #: The slots that the steps play over and over, if the form is that of a single slot.
    recording: Timeline | None = None

    @property
    def optimum(self) -> CertifiedOptimum | None:
        """The reference, if it is close enough to be shown as the optimum."""
        return None if self.reference is None or self.reference.is_open else self.reference

    def reference_words(self) -> str:
        """Say where the optimum came from, or why there is none."""
        if not self.form.model.statement.is_exact:
            return "unknown, as an oracle is inexact"
        if (reference := self.reference) is None:
            return self.remark or "no reference"
        if reference.is_open:
            return f"only known to be in {reference.bracket}"
        accuracy = max(reference.accuracy, 1e-15)
        words = f"{reference.method}, {reference.solver}, accurate to {accuracy:.0e}"
        return f"{self.remark}, {words}" if self.remark else words

    def snapshot(self, start: int, found: Measurement) -> Snapshot:
        """Describe the average from a slot on."""
        gap = None
        if self.optimum is not None:
            gap = found.value - self.optimum.at.value
        return Snapshot(
            start * self.form.model.slots_an_action,
            self.form.model.sign * found.value + 0.0,
            gap,
            found.violation,
        )

    def checkpoint(
        self, step: int, averages: Sequence[Snapshot], bound: float, multipliers: Array
    ) -> Checkpoint:
        """Describe a moment, given the chosen, the full and the staggered average."""
        own, full, staggered = averages
        return Checkpoint(
            step=step * self.form.model.slots_an_action,
            value=own.value,
            gap=own.gap,
            violation=own.violation,
            bound=self.shown_bound(bound),
            full=full,
            staggered=staggered,
            multipliers=frozen(multipliers[:MULTIPLIERS_KEPT].copy()),
            multiplier_norm=float(np.linalg.norm(multipliers)),
        )

    def shown_bound(self, bound: float) -> float:
        """Return a dual bound in the user's sign, and never past the reference by rounding."""
        if not self.form.model.statement.is_exact:
            bound = -np.inf
        if self.reference is not None:
            bound = min(bound, self.reference.at.value)
        return self.form.model.sign * bound + 0.0
