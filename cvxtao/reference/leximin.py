"""The leximin optimum, by one certified problem for each level.

A *stage* raises the least of the entries that are still free. Those with a positive multiplier
can go no higher without another going lower, so they are then held at their level.
"""

import contextlib
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Mask
from cvxtao.convex.affine import Affine, picking, placed
from cvxtao.convex.program import Program
from cvxtao.convex.solvers import is_linear
from cvxtao.errors import AccuracyWarning, Error, SolverError, warn
from cvxtao.model.form import Form, lifted
from cvxtao.model.leximin import entry_rows
from cvxtao.model.model import Model
from cvxtao.reference.certificate import Feasibility
from cvxtao.reference.columns import MAX_ROUNDS, Hulls
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import NEARLY_CLOSED, CertifiedOptimum, certified, find_reference
from cvxtao.reference.relaxed import mixtures_near, realised, relaxation_of
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.levels import Levels

# An error in one level can grow in the next, so each is found more finely than asked.
_FINER = 1e-2

# A multiplier is positive if it is at least this share of the greatest.
_POSITIVE = 1e-3

# The shares of their size by which held entries may give way, if a solver needs room.
_ROOM = (0.0, 1e-9, 1e-7)


def find_leximin(
    form: Form,
    evaluator: Evaluator,
    solver: str | None,
    rtol: float,
    hulls: Hulls,
    *,
    tolerance: float | None = None,
) -> CertifiedOptimum:
    """Return the optimum of the least entry, at the point where every entry is at its level."""
    started, limits = time.perf_counter(), hulls.limits
    found = _by_relaxations(form.model, solver, rtol, limits)
    if found is None:
        first = find_reference(form, evaluator, solver, rtol, hulls, tolerance=tolerance)
        found = _raised(first, hulls, solver, rtol)
    assert found.levels is not None
    doubts, accuracy = found.levels.doubts, found.levels.accuracy
    if accuracy == np.inf and (hulls.rounds >= MAX_ROUNDS or not limits.is_shared):
        advice = "Give the set a `hull`." if hulls.rounds >= MAX_ROUNDS else "Give it more time."
        warn(
            AccuracyWarning,
            f"It was stopped early, with {np.isinf(doubts).sum():,} of {doubts.size:,} entries not "
            f"yet at their levels. {advice}",
        )
    elif np.inf > accuracy > max(rtol, (tolerance or 0.0) / 10):
        warn(
            AccuracyWarning,
            f"The levels are accurate to about {accuracy:.0e}, not the {rtol:.1e} asked. Each "
            "hangs on the last digits of those below it. Raise rtol.",
        )
    return replace(found, seconds=time.perf_counter() - started)


def _by_relaxations(
    model: Model, solver: str | None, rtol: float, limits: Limits
) -> CertifiedOptimum | None:
    """Find the levels without integers. They are the true ones if members mix to that point."""
    relaxed = list(map(relaxation_of, model.actions.sets))
    if not any(relaxed):
        return None
    wider = model.offering([r or own for r, own in zip(relaxed, model.actions.sets, strict=True)])
    hulls = Hulls(wider.actions, limits.halved())  # Finding members takes time too.
    try:
        first = certified(lifted(wider), Evaluator(wider, solver), hulls, solver, rtol)
        found = _raised(first, hulls, solver, rtol)
    except (Error, OutOfTimeError):
        return None  # The true sets will tell the cause.
    mixtures = mixtures_near(model.actions, found.at.inputs, limits.columns_deadline)
    reached = realised(model.actions, replace(first.primal, inputs=found.at.inputs), mixtures)
    form, evaluator = lifted(model), Evaluator(model, solver)
    if reached is None or first.accuracy > rtol:
        return None
    if (checked := Feasibility(form, evaluator).check(reached)) is None:
        return None
    columns = found.columns | {index: reached.columns[index] for index in mixtures}
    assert found.levels is not None
    levels = replace(
        found.levels, doubts=found.levels.doubts + abs(checked[0].entries - found.at.entries)
    )
    found = replace(found, form=form, columns=columns, levels=levels, method="column generation")
    found = _moved(found, evaluator, checked[0].inputs)
    return found if found.accuracy <= rtol else None


def _raised(
    first: CertifiedOptimum, hulls: Hulls, solver: str | None, rtol: float
) -> CertifiedOptimum:
    """Go on from an optimum of the least entry, stage by stage, for as long as there is time."""
    stages, limits = _Stages(first, hulls, solver, rtol), hulls.limits
    try:
        while stages.is_free.any() and not limits.are_columns_late and not hulls.is_spent:
            stages.advance()
            limits.count_round()
    except OutOfTimeError:
        pass
    except KeyboardInterrupt:
        if not limits.keeps_partial:
            raise
    return stages.optimum()


class _Stages:
    """The latest point, and for each entry its level if it is held, or else its present value."""

    def __init__(
        self, first: CertifiedOptimum, hulls: Hulls, solver: str | None, rtol: float
    ) -> None:
        self._first, self._hulls, self._solver, self._rtol = first, hulls, solver, rtol
        self._model, self._evaluator = first.form.model, Evaluator(first.form.model, solver)
        self._inputs, self._columns = first.at.inputs, first.columns
        self._values = self._evaluator.at(self._inputs, doubt=1e-9).entries
        self._doubts, self._errors = np.zeros((2, self._values.size))
        self.is_free = np.ones(self._values.size, bool)
        self._is_zero = ~self.is_free
        # The simplex method's corners are exact to rounding, whatever the bracket allows for.
        self._is_exact = (
            first.solver == cp.HIGHS and is_linear(self._model.program) and not first.columns
        )

    def advance(self) -> None:
        """Solve one stage, and hold the entries that can go no higher."""
        is_free, rtol = self.is_free, self._rtol
        found, given = self._solved(rtol if self._is_exact else _FINER * rtol)
        if self._hulls.is_spent and found.accuracy > rtol:
            return
        inputs, level = found.at.inputs[:-1], -found.at.value
        entries = self._evaluator.at(inputs, doubt=1e-9).entries
        prices = np.abs(found.model_multipliers[0][-entries.size :])
        is_held = is_free & (prices >= _POSITIVE * prices[is_free].max())
        is_held &= entries <= max(entries[is_held].min(), level) + rtol * abs(level)
        error = found.upper - found.lower
        if found.accuracy <= rtol:  # The bracket's allowance is far more than the usual error.
            is_corner = self._is_exact and found.solver == cp.HIGHS
            error = 0.0 if is_corner else max(error - found.primal.solution.error, 0.0)
        # What the point falls short of its own claims, or of the level before, is an error too.
        short = max(level, self._values[is_free].min()) - entries[is_free].min()
        self._errors[is_held] = error + max(short, 0.0)
        # The errors of lower levels count at their multipliers, and twice that on a curve.
        inherited = 2 * prices[~is_free] @ (self._errors + given)[~is_free]
        self._doubts[is_held] = self._errors[is_held] + inherited
        may_be_zero = self._first.is_zero or self._first.value < 0
        self._is_zero[is_held] = may_be_zero and (found.is_zero or abs(level) <= inherited + error)
        levels = np.where(is_held, np.minimum(entries, level), entries)
        self._values = np.where(is_free, levels, self._values)
        self._inputs, self._columns, self.is_free = inputs, found.columns, is_free & ~is_held

    def _solved(self, rtol: float) -> tuple[CertifiedOptimum, Array]:
        """Return a stage's optimum, and by how much the held entries were let give way."""
        for share in _ROOM:
            given = share * np.abs(self._values)
            staged = _staged(self._model, self._values - given, self.is_free)
            with contextlib.suppress(SolverError, ProvenInfeasibleError):
                evaluator = Evaluator(staged, self._solver)
                return certified(lifted(staged), evaluator, self._hulls, self._solver, rtol), given
        raise SolverError(
            f"No solver could raise the {self.is_free.sum():,} highest entries of Leximin with the "
            "others held at their levels. Name another solver, or maximise cp.min of the entries."
        )

    def optimum(self) -> CertifiedOptimum:
        """Return the first optimum, moved to the latest point."""
        entries = self._evaluator.at(self._inputs, doubt=1e-9).entries
        doubts = np.where(self.is_free, np.inf, self._doubts + np.abs(entries - self._values))
        program, spread = self._model.program, self._first.form.ranges.objective
        may_exceed = program.arguments[entry_rows(program)].touches(self._model.ordinary_terms)
        levels = Levels.of(self._values, doubts, self._is_zero, may_exceed, spread)
        found = replace(self._first, columns=self._columns, levels=levels)
        return _moved(found, self._evaluator, self._inputs)


def _moved(found: CertifiedOptimum, evaluator: Evaluator, inputs: Array) -> CertifiedOptimum:
    """Put another optimal point in the place of the one that was certified."""
    at = evaluator.at(inputs, doubt=1e-9)
    at = replace(at, value_noise=max(at.value_noise, found.at.value_noise))
    lower, upper = min(found.lower, at.value), max(found.upper, at.value)
    accuracy = found.accuracy if found.is_zero else (upper - lower) / abs(found.at.value)
    is_open = found.is_open or accuracy > max(found.accuracy, NEARLY_CLOSED)
    return replace(found, at=at, lower=lower, upper=upper, accuracy=accuracy, is_open=is_open)


def _staged(model: Model, values: Array, is_free: Mask) -> Model:
    """Maximise a new input: the rise of the least free entry. The last rows are the entries'."""
    program, unbounded = model.program, np.full(1, np.inf)
    # With a constant in them, the rows are held to their own size and not to their terms'.
    base = float(values[is_free].min())
    count, sides = len(program.rows), Affine.stack([model.left, model.right])
    # The sides of the rows go along as further rows, so that they get the same new terms.
    wider = program.with_rows(sides, equal=False).beside(Program.box(-unbounded, unbounded))
    entries = wider.arguments[entry_rows(wider)]
    wider = wider.with_rows(entries, equal=False).folded(
        np.zeros(wider.width), wider.objective.used()
    )
    left, right = wider.rows[count : 2 * count], wider.rows[2 * count : 3 * count]
    entries = wider.rows[3 * count :]
    rise = placed(is_free[:, None] * 1.0, program.inputs, wider.width)
    floors = Affine(rise.matrix, np.where(is_free, base, values))
    wider = wider.keeping(slice(count)).with_rows(floors + entries.times(-1.0), equal=False)
    objective = Affine(-picking([program.inputs], wider.width).matrix, np.full(1, -base))
    staged = model.varied(replace(wider, objective=objective))
    staged.left, staged.right = Affine.stack([left, floors]), Affine.stack([right, entries])
    return staged
