"""The plain data that a result holds and a report reads. All is in the user's units and signs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cvxtao.base.arrays import Array, Indices, Mask, Shape
from cvxtao.base.deferred import Deferred
from cvxtao.base.labels import Naming
from cvxtao.base.printing import without_data
from cvxtao.base.returned import returned
from cvxtao.dynamics.switching import Switching
from cvxtao.model.model import Model
from cvxtao.results.course import Course
from cvxtao.results.loads import Loads
from cvxtao.sets.mixed_integer import quotas_of
from cvxtao.sets.quotas import Quotas
from cvxtao.timeline.slots import LeadingColumns, Slots
from cvxtao.verdict.breaches import Breaches, breaches_from

#: A checkpoint holds so many of the multipliers.
MULTIPLIERS_KEPT = 32

#: The `engine_reason` of a plan that no other of its length beats under its rules.
NO_REFERENCE = "no reference"
PROVED_UNDER_RULES = "proved the best under the rules"

#: How the words on a reference end if it used up its share of a time limit.
TOOK_HALF = "in its half of the time"


@dataclass(frozen=True)
class Snapshot:
    """One average, of the slots from `start` on. `gap` is None without a reference."""

    start: int
    value: float
    gap: float | None
    violation: float


@returned
@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state of a run after `step` slots: an entry of ``history``, and a callback's argument.

    Attributes
    ----------
    value, gap, violation : float
        Of the average that would be returned if the run stopped here.
    bound : float
        The best dual bound so far.
    full, staggered : Snapshot
        The average from slot 0, and the staggered one.
    multipliers : array
        The first 32 entries of (w, z) as the algorithm holds them.
    multiplier_norm : float
        The length of all of (w, z).
    """

    step: int
    value: float
    gap: float | None
    violation: float
    bound: float
    full: Snapshot
    staggered: Snapshot
    multipliers: Array = field(repr=False)
    multiplier_norm: float = field(repr=False)


@dataclass(frozen=True)
class ConstraintRecord:
    """One constraint as it prints, the user's name for it, and its scalar rows' shape and labels.

    `is_floor` says that the right side varies and the left does not, as after ``x >= 1``.
    """

    text: str
    name: str | None
    shape: Shape
    labels: list[str] | None
    is_floor: bool
    has_total: bool = False
    #: The first of its rows among those of the model, unless it is a cone.
    first_row: int | None = None


@dataclass(frozen=True, eq=False)
class ScalarRows:
    """Every scalar row of the constraints, as ``left <= right`` or ``left == right``.

    Attributes
    ----------
    starts : array of int
        The first row of each constraint.
    order : array of int
        The rows, the worst first.
    tolerances : array or None
        None where the call has no tolerance.
    noise, multiplier_noise : array
        Up to this size, a row's sides and violation, or its multiplier, cannot be told from zero.
    """

    constraints: tuple[ConstraintRecord, ...]
    starts: Indices
    left: Array
    right: Array
    equal: Mask
    violations: Array
    multipliers: Array
    tolerances: Array | None
    order: Indices
    noise: Array
    multiplier_noise: Array

    def owner(self, row: int) -> int:
        """Return the position of a row's constraint."""
        return int(np.searchsorted(self.starts, row, "right")) - 1

    def label(self, row: int, *, in_words: bool = False) -> str:
        """Name a row. One without a name goes by its formula, unless it must be ``in_words``."""
        index = self.owner(row)
        constraint = self.constraints[index]
        entry, at = row - int(self.starts[index]), ""
        if constraint.labels is not None:
            at = f"[{constraint.labels[entry]}]"
        elif math.prod(constraint.shape) > 1:
            at = str([int(i) for i in np.unravel_index(entry, constraint.shape)])
        if constraint.name or in_words:
            return f"{constraint.name or f'constraint {index + 1}'} {at}".strip()
        return f"#{index + 1}{at} {without_data(constraint.text)}"


@dataclass(frozen=True, eq=False)
class DecisionRecord:
    """One decision's names, average and prices. Both arrays have its shape."""

    naming: Naming
    average: Array
    prices: Array


@dataclass(frozen=True, eq=False)
class Validity:
    """Which slots are not allowed, or break a rule. Slots are numbered from 0.

    Attributes
    ----------
    invalid : array of int
    faults : tuple of (int, str)
        The first invalid slots, each with what it breaks.
    unchecked : mapping
        By the name of a decision, the number of slots whose membership its set cannot tell.
    breaches : callable
        Returns them rule by rule, and set by set.
    note : str
        How the slots were made of a log, if that was not plain.
    """

    invalid: Indices
    faults: tuple[tuple[int, str], ...]
    unchecked: Mapping[str, int]
    breaches: Deferred[list[Breaches]]
    note: str = ""

    def from_slot(self, first: int) -> Validity:
        """Forgive the slots before this one."""
        return replace(
            self,
            invalid=self.invalid[self.invalid >= first],
            faults=tuple(fault for fault in self.faults if fault[0] >= first),
            breaches=Deferred(lambda: breaches_from(first, self.breaches())),
        )


@dataclass(frozen=True, eq=False)
class LevelRecord:
    """The flat entries of a leximin objective, and their levels, which are NaN if not found."""

    labels: list[str] | None
    shape: Shape
    entries: Array
    levels: Array
    #: Which entries are not shown to be within tolerance of their levels.
    is_off: Mask

    @property
    def order(self) -> Indices:
        """The entries: those below their levels first, from the lowest level up."""
        return np.lexsort(
            (self.levels, ~self.is_off, ~(self.is_off & (self.entries < self.levels)))
        )

    def label(self, entry: int) -> str:
        """Name an entry."""
        if self.labels is not None:
            return f"[{self.labels[entry]}]"
        return str([int(index) for index in np.unravel_index(entry, self.shape or (1,))])


@dataclass(frozen=True)
class GapSplit:
    """Three parts that add up to the gap.

    Attributes
    ----------
    actions : float
        The mean regret: actions that are poor at the optimal prices.
    mix : float
        A poor mix of good actions.
    slack : float
        Constraints left slack, or broken if it is negative, at their prices: minus w @ g.
    """

    actions: float
    mix: float
    slack: float


class Regret(Protocol):
    """What slots cost at the optimal prices, beyond the best action on offer."""

    def each(self) -> Array:
        """Return each slot's regret. That takes a pass over the slots."""

    def split(self) -> GapSplit | None:
        """Return where the gap comes from, if the value is finite."""


@dataclass(frozen=True, eq=False)
class SlotNames:
    """The user's own name for each slot of the window, such as a date, in UTF-8."""

    heading: str
    encoded: NDArray[np.bytes_]
    #: The pandas index that they came from, if any.
    index: Any = None
    #: Returns the objects that a log's own index has for them. Only breaches go by these.
    originals: Deferred[Any] | None = None

    def __getitem__(self, position: int) -> str:
        return bytes(self.encoded[position]).decode(errors="replace")


@dataclass(frozen=True)
class Noise:
    """Up to what size each figure is rounding, or a solver's error, in that figure's own units."""

    value: float
    optimum: float
    gap: float
    violation: float


@dataclass(frozen=True, eq=False)
class Waits:
    """One queue, with a value for each flat entry.

    Attributes
    ----------
    first, mean, last : array
        Of the backlog.
    amounts : list of array
        How much waited for each number of slots.
    """

    naming: Naming
    first: Array
    mean: Array
    last: Array
    grows: Any
    amounts: list[Array]

    def delay(self, quantile: float | None = None) -> Array:
        """Return the mean wait or a quantile, which is NaN where nothing came."""
        found = np.full(len(self.amounts), np.nan)
        for entry, amounts in enumerate(self.amounts):
            if (total := amounts.sum()) and quantile is None:
                found[entry] = np.arange(amounts.size) @ amounts / total
            elif total and quantile is not None:
                found[entry] = np.argmax(amounts.cumsum() >= max(quantile - 1e-12, 1e-300) * total)
        return found


@dataclass(frozen=True, eq=False)
class Origin:
    """What the page of a mixture needs of its problem: the title, and each set's own limits."""

    title: str | None
    quotas: Deferred[list[Quotas | None]]

    @staticmethod
    def of(model: Model) -> Origin:
        """Return that of a model."""
        sets = [decision.set for decision in model.statement.decisions]
        return Origin(model.statement.title, Deferred(lambda: list(map(quotas_of, sets))))


@dataclass(frozen=True, eq=False)
class Details:
    """What a report shows beyond the fields of a result.

    Attributes
    ----------
    is_within : bool or None
        Whether the schedule meets the call's tolerance, if it has one.
    is_gap_within : bool or None
        The same for the gap alone.
    real_violation : float
        The worst violation that is more than its own row's noise.
    has_stand_in : bool
        Whether a tolerance is relative to what stands in for a size of zero.
    loosened : float
        The share of their size by which constraints in conflict were loosened for the optimum.
    priced : int
        How many of the multipliers are w, and not z.
    settled : int or None
        The step at which the multipliers were seen to settle.
    regret : Regret or None
        None without a reference.
    validity : Validity or None
        None unless the slots came from outside, or break a rule.
    best_known : float or None
        Under the problem's rules, the value of the best schedule that is known.
    has_rules, has_added_rules : bool
        Whether the optimum is under rules, and whether the call had some that it ignores.
    """

    call: str
    title: str | None
    namings: tuple[Naming, ...]
    objective: str
    rows: Deferred[ScalarRows]
    gap_tolerance: float
    is_within: bool | None
    is_gap_within: bool | None
    maximizes: bool
    noise: Noise
    real_violation: float
    has_stand_in: bool
    loosened: float
    relative_gap: float | None
    engine_reason: str
    solver: str | None
    reference: str
    seconds: Mapping[str, float]
    priced: int
    settled: int | None
    regret: Regret | None
    validity: Validity | None
    slot_names: SlotNames | None
    switching: Switching | None = None
    is_exact: bool = True
    levels: LevelRecord | None = None
    best_known: float | None = None
    has_rules: bool = False
    has_added_rules: bool = False
    #: Whether the optimum under rules is known only in the least entry of a leximin objective.
    has_open_levels: bool = False
    cyclic: bool = False
    #: Whether a controller met signals, so that its optimum knew what it could not.
    is_in_hindsight: bool = False
    #: The slots in which a measured state differed from the computed one.
    measured: int = 0
    #: Those of the queues, if there are any.
    waits: Deferred[tuple[Waits, ...]] | None = None
    #: The names of the problem's rules.
    rules: tuple[str, ...] = ()
    #: The name and value of each scalar variable in those rules, such as a peak.
    rule_variables: tuple[tuple[str, float], ...] = ()
    states: tuple[Naming, ...] = ()
    #: Whether the objective times the slots is a total, as it is for a piecewise-linear one.
    has_total: bool = False
    #: Whose the multipliers are: the "optimum", the "bound" or the "algorithm".
    priced_by: str = "optimum"
    is_backtest: bool = False
    #: What only a page needs: the course over time, the objective's terms, and a rota's loads.
    course: Deferred[Course] | None = None
    terms: Deferred[tuple[tuple[str, float], ...]] | None = None
    loads: Deferred[Loads] | None = None
    origin: Origin = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a report shows of a result. The leading fields are the result's own."""

    status: str
    value: float
    optimum: float | None
    bound: float
    gap: float | None
    violation: float
    steps: int
    window: range
    history: tuple[Checkpoint, ...]
    engine: str
    has_constraints: bool
    decisions: tuple[DecisionRecord, ...]
    slots: Slots
    details: Details
    #: The same slots with the states beside the actions, and then their next values.
    wider: Slots | None = None

    def with_states(self) -> Summary:
        """Return it with the states as further decisions, as a table shows them."""
        if self.wider is None:
            return self
        own = [DecisionRecord(n, np.zeros(n.shape), np.zeros(n.shape)) for n in self.details.states]
        decisions = (*self.decisions, *own)
        slots = LeadingColumns(self.wider, sum(each.average.size for each in decisions))
        details = replace(self.details, namings=tuple(each.naming for each in decisions))
        return replace(self, decisions=decisions, slots=slots, details=details, wider=None)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Several results of one problem, by name."""

    summaries: Mapping[str, Summary]
