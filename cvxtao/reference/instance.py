"""Keeps a problem's reading and its reference, for as long as no parameter changes."""

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, dense
from cvxtao.base.parameters import Values
from cvxtao.base.signal import require_recorded
from cvxtao.errors import SolverError
from cvxtao.model.backlogs import without_backlogs
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.statement import Statement
from cvxtao.reference.columns import Hulls
from cvxtao.reference.conflict import row_tolerance
from cvxtao.reference.folding import folded_optimum
from cvxtao.reference.leximin import find_leximin
from cvxtao.reference.limits import Limits
from cvxtao.reference.optimum import (
    REFERENCE_RTOL,
    CertifiedOptimum,
    find_reference,
    warn_of_accuracy,
)
from cvxtao.reference.resolving import MovedLimits, can_resolve
from cvxtao.reference.sifting.method import Sifted, Sifting, sample_size
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.chunks import Chunks
from cvxtao.timeline.remainder import Remainder
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

# A recording in memory is sifted if its slots have so many terms, and would fill so many samples.
_MANY_TERMS, _MANY_SAMPLES = 1 << 22, 4


class Instance:
    """A statement at given values of its parameters, with what has been worked out of it."""

    def __init__(
        self, statement: Statement, values: Values, before: CertifiedOptimum | None = None
    ) -> None:
        """``before`` is the `last_optimum` of the instance that this one follows."""
        self._model = Model(statement, values, is_loose=True)
        self._evaluators: dict[str | None, Evaluator] = {}
        self._references: dict[tuple[str | None, float], CertifiedOptimum] = {}
        self._moved = before and MovedLimits.of(before, self._model)
        self._sifted: dict[Hashable, Sifted | None] = {}
        #: The bound and the best slots of the last search under the problem's rules, by its slots.
        self.searched: dict[Hashable, tuple[float, Array | None]] = {}

    @property
    def last_optimum(self) -> CertifiedOptimum | None:
        """One from which the optimum at other values of the parameters may be quickly found."""
        own = [found for (solver, _), found in self._references.items() if solver is None]
        return own[0] if own and own[0].form.model is self._model and can_resolve(own[0]) else None

    def has_values(self, values: dict[int, Any]) -> bool:
        """Say whether it is of these values."""
        own = self._model.values
        return all(np.array_equal(dense(value), dense(own[key])) for key, value in values.items())

    @cached_property
    def data(self) -> Timeline | None:
        """The slots of the signals, if there are any. Its model has no box for the averages."""
        return Timeline.of(self._model, "this call") if self._model.statement.signals else None

    @cached_property
    def recording(self) -> Timeline | None:
        """The same, with a model that has one."""
        if (recording := copy.copy(self.data)) is None:
            return None
        recording.model = self._model.within(*recording.bounds())
        return recording

    def timeline(self, count: int, first: int = 0, cyclic: bool = False) -> Timeline:
        """Return so many slots from ``first`` on, of any recording played over and over."""
        recording = self.recording or Timeline(self.model, {}, 1)
        is_all = count == recording.count and not first % count
        if is_all and not cyclic:
            timeline = copy.copy(recording)
        else:
            data, index = recording.cycled(first, count).data, recording.index if is_all else None
            timeline = Timeline(
                recording.model, data, count, first % recording.count, index, cyclic
            )
        if timeline.model.derived is not None and not (is_all and not cyclic and recording.data):
            timeline.model = timeline.model.within(*timeline.bounds())  # States range with time.
        return timeline

    def like(self, other: Timeline) -> Timeline:
        """Return the slots of another instance's timeline, after the same past."""
        whole = self.timeline(other.whole.count, other.whole.first, other.cyclic)
        if other.past is not None:
            return Remainder(whole, other.past)
        whole.starts, whole.elapsed = other.starts, other.elapsed
        return whole

    @property
    def of_a_slot(self) -> Model:
        """The model of one slot, whatever the data."""
        return self._model

    @property
    def model(self) -> Model:
        """The model of one slot."""
        return self._model if self.recording is None else self.recording.model

    @cached_property
    def stable(self) -> "Instance":
        """The problem whose optimum stands for that of one with queues."""
        return Instance(without_backlogs(self._model.statement), self._model.values)

    @cached_property
    def whole(self) -> Model:
        """The model whose optimum is sought: with signals, that of a whole pass."""
        return self.model if self.recording is None else Unrolled(self.recording)

    @cached_property
    def form(self) -> Form:
        """Its lifted form."""
        return self._moved.form if self._moved else lifted(self.whole)

    def evaluator(self, solver: str | None = None) -> Evaluator:
        """Return what measures its averages."""
        if solver not in self._evaluators:
            self._evaluators[solver] = Evaluator(self.whole, solver)
        return self._evaluators[solver]

    def reference(
        self,
        solver: str | None = None,
        rtol: float = REFERENCE_RTOL,
        limits: Limits | None = None,
        tolerance: float | None = None,
    ) -> CertifiedOptimum:
        """Return the optimum. One that came with a warning is not kept, so that it warns again."""
        if (known := self._references.get((solver, rtol))) is not None:
            return replace(known, seconds=0.0)
        if self._moved and not solver and (again := self._moved.optimum(self.evaluator(), rtol)):
            self._references = {(solver, rtol): again}
            return again
        statement, hulls = self._model.statement, Hulls(self.whole.actions, limits)
        statement.refuse_inexact("Leximin" if statement.leximin else "This call")
        find = find_leximin if statement.leximin else find_reference
        try:
            found = find(
                self.form, self.evaluator(solver), solver, rtol, hulls, tolerance=tolerance
            )
        except SolverError:
            if hulls.is_spent or not self._tighten():
                raise
            return self.reference(solver, rtol, limits, tolerance)
        is_level = found.levels is None or found.levels.accuracy <= rtol
        if found.accuracy <= rtol and is_level and not found.loosened:
            self._references = {(solver, rtol): found}
        return found

    def _tighten(self) -> bool:
        """Take the tight bounds, which may show that an entry is stuck. Say if any are new."""
        loose, tight = self._model, Model(self._model.statement, self._model.values)
        if np.array_equal(loose.actions.bounds(), tight.actions.bounds()):
            return False
        self._model, self._evaluators, self._moved = tight, {}, None
        for derived in ("data", "recording", "whole", "form"):
            vars(self).pop(derived, None)
        return True

    def reference_for(
        self, solver: str | None, rtol: float, atol: float, limits: Limits | None = None
    ) -> CertifiedOptimum:
        """Return an optimum that is fine enough to hold a schedule to these tolerances."""
        tolerance = row_tolerance(self.whole, rtol, atol)
        return self.reference(solver, accuracy_for(rtol), limits, tolerance)

    @cached_property
    def chunks(self) -> Chunks | None:
        """The recording, if nothing but averages links its slots."""
        model, statement = self._model, self._model.statement
        is_linked = statement.rules or statement.leximin or not statement.is_exact
        if is_linked or not statement.signals or any(isinstance(s, Scenarios) for s in model.sets):
            return None
        require_recorded(statement.signals, "this call")
        return Chunks(model)

    @cached_property
    def sifting(self) -> Sifting | None:
        """The first pass over a recording that is long or on Dask, if its sets come in bulk."""
        if (chunks := self.chunks) is None:
            return None
        is_long = chunks.count * self._model.slot_map.rows.size > _MANY_TERMS
        is_long = is_long and chunks.count > _MANY_SAMPLES * sample_size(self._model)
        sifting = Sifting(chunks) if is_long or chunks.is_on_dask else None
        return None if sifting is None or sifting.model is None else sifting

    def sifted(
        self, solver: str | None = None, rtol: float = REFERENCE_RTOL, limits: Limits | None = None
    ) -> Sifted | None:
        """Return the optimum from passes over the chunks, or None if it takes the whole."""
        if (sifting := self.sifting) is None:
            return None
        if (solver, rtol) in self._sifted:
            known = self._sifted[solver, rtol]
            return known and replace(known, optimum=replace(known.optimum, seconds=0.0))
        found = sifting.optimum(solver, rtol, limits := limits or Limits())
        if found is not None and found.optimum.accuracy <= rtol:
            self._sifted = {(solver, rtol): found}
        elif sifting.chunks.can_load and not limits.is_late:
            self._sifted, found = {(solver, rtol): None}, None
        elif found is None:
            raise SolverError(
                "No working set of the slots had a feasible point, and there is no proof that the "
                "whole has none. Leave the constraints a little more room."
            )
        else:
            advice = "Give it more time" if limits.is_late else "Cut the recording"
            warn_of_accuracy(found.optimum, rtol, "", f"{advice}, or raise rtol.")
        return found

    def slot_optimum(
        self,
        solver: str | None = None,
        rtol: float = REFERENCE_RTOL,
        limits: Limits | None = None,
        tolerance: float | None = None,
    ) -> CertifiedOptimum:
        """Return the optimum in the terms of one slot, which is all that most calls need."""
        if (sifted := self.sifted(solver, rtol, limits)) is not None:
            return sifted.optimum
        return folded_optimum(self.reference(solver, rtol, limits, tolerance))


def accuracy_for(rtol: float) -> float:
    """Return how accurate an optimum must be to hold a schedule to a tolerance."""
    return min(REFERENCE_RTOL, max(rtol / 10, 1e-9)) if rtol else REFERENCE_RTOL
