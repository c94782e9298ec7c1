"""What a call hands over to be made a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cvxtao.base.arrays import Indices
from cvxtao.base.deferred import Deferred
from cvxtao.results.duals import DualState
from cvxtao.results.records import Checkpoint, Regret, SlotNames, Validity, Waits
from cvxtao.results.regret import LeastCosts
from cvxtao.rules.rules import Assessment
from cvxtao.timeline.slots import Slots
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Measurement
from cvxtao.verdict.tolerance import Verdict


def _no_draws() -> Indices:
    return np.zeros((0, 0), np.int64)


@dataclass(frozen=True)
class Outcome:
    """A window of slots and what is known of it. Values are to be minimised.

    Attributes
    ----------
    found : Measurement
        Of the mean of the slots.
    duals : DualState or None
        The multipliers to report, or None for those of the bound.
    draws : callable
        Returns their scenarios, with a column for each decision under chance. It must pickle.
    least_costs : callable or None
        For slots whose offers are not told by their draws.
    """

    status: str
    window: range
    slots: Slots
    found: Measurement
    duals: DualState | None
    bound: float
    verdict: Verdict | None = None
    history: Sequence[Checkpoint] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    draws: Callable[[], Indices] = _no_draws
    least_costs: LeastCosts | None = None
    validity: Validity | None = None
    slot_names: SlotNames | None = None
    recording: Timeline | None = None
    #: The slot of that recording which the window's first slot met.
    recorded_from: int = 0
    #: What the rules say of the slots, which count from the window's first.
    assessment: Assessment | None = None
    cyclic: bool = False
    #: What gives the waits in any queues.
    waits: Deferred[tuple[Waits, ...]] | None = None
    #: The slots' regret, if the call has its own way to it.
    regret: Regret | None = None
