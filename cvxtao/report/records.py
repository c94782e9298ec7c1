"""The plain data that a result holds and a report reads. All is in the user's units and signs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from cvxtao.base.arrays import Array, Indices

#: A checkpoint holds so many of the multipliers.
MULTIPLIERS_KEPT = 32


@dataclass(frozen=True)
class Snapshot:
    """One average, of the slots from `start` on. `gap` is None without a reference."""

    start: int
    value: float
    gap: float | None
    violation: float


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


@dataclass(frozen=True, eq=False)
class ScalarRows:
    """Every scalar line of the constraints, as ``left <= right`` or ``left == right``.

    Attributes
    ----------
    order : array of int
        The lines, the worst first.
    tolerances : array or None
        None where the call has no tolerance.
    """

    label: Callable[[int], str]
    left: Array
    right: Array
    equal: Array
    violations: Array
    multipliers: Array
    tolerances: Array | None
    order: Indices


@dataclass(frozen=True, eq=False)
class Details:
    """What a report shows beyond the fields of a result.

    Attributes
    ----------
    is_within : bool or None
        Whether the schedule meets the call's tolerance, if it has one.
    priced : int
        How many of the multipliers are w, and not z.
    settled : int or None
        The step at which the multipliers were seen to settle.
    """

    call: str
    objective: str
    lines: Callable[[], ScalarRows]
    gap_tolerance: float
    is_within: bool | None
    relative_gap: float | None
    engine_reason: str
    solver: str | None
    reference: str
    seconds: Mapping[str, float]
    priced: int
    settled: int | None
