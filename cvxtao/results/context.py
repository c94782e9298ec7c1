"""What stays the same throughout one call, and puts its measurements into the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.model.form import Form
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.records import MULTIPLIERS_KEPT, NO_REFERENCE, Checkpoint, Snapshot
from cvxtao.results.ruled import RuledOptimum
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
    #: The optimum under the problem's rules, if it has any. `reference` then ignores them.
    ruled: RuledOptimum | None = None
    #: A bound for this length under all the call's rules, which may be beyond the optimum.
    own_bound: float | None = None
    has_added_rules: bool = False
    #: The slots in which a measured state differed from the computed one.
    measured: int = 0

    @property
    def optimum(self) -> CertifiedOptimum | None:
        """The reference, if it is close enough to be shown as the optimum."""
        is_shown = self.reference is not None and not self.reference.is_open and not self.ruled
        return self.reference if is_shown else None

    @property
    def target(self) -> float | None:
        """What a gap is measured from."""
        if self.ruled is not None:
            return self.ruled.target
        return None if self.optimum is None else self.optimum.at.value

    def reference_words(self) -> str:
        """Say where the optimum came from, or why there is none."""
        if not self.form.model.statement.is_exact:
            return "unknown, as an oracle is inexact"
        if (ruled := self.ruled) is not None and self.remark != NO_REFERENCE:
            if self.form.model.statement.rules.queues and ruled.lower == np.inf:
                return "nothing keeps the queues stable over these slots"
            if ruled.lower == np.inf:
                return "no schedule of these slots keeps the rules and the constraints"
            hindsight = "in hindsight, " * (self.call == "controller")
            if self.form.model.statement.rules.queues and ruled.is_known:
                return f"{hindsight}with stable queues of any backlog"
            return hindsight + (
                "under the rules" if ruled.is_known else "not known under the rules"
            )
        if (reference := self.reference) is None:
            return self.remark or NO_REFERENCE
        if reference.is_open:
            return f"only known to be in {reference.bracket}"
        accuracy = max(reference.accuracy, 1e-15)
        words = f"{reference.method}, {reference.solver}, accurate to {accuracy:.0e}"
        return f"{self.remark}, {words}" if self.remark else words

    def snapshot(self, start: int, found: Measurement) -> Snapshot:
        """Describe the average from a slot on."""
        gap = None if (target := self.target) is None else float(found.value - target)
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
        elif self.own_bound is not None:
            bound = self.own_bound
        elif self.ruled is not None:
            bound = self.ruled.lower
        elif self.reference is not None:
            bound = min(bound, self.reference.at.value)
        return float(self.form.model.sign * bound) + 0.0
