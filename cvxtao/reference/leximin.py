"""The leximin optimum, by one certified problem for each level.

A *stage* raises the least of the entries that are still free. Those with a positive multiplier
can go no higher without another going lower, so they are then held at their level.
"""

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
from cvxtao.reference.columns import Hulls
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.optimum import CertifiedOptimum, certified, find_reference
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
    if accuracy == np.inf and not limits.is_shared:
        warn(
            AccuracyWarning,
            f"It was stopped early, with {np.isinf(doubts).sum():,} of {doubts.size:,} entries not "
            "yet at their levels. Give it more time.",
        )
    elif np.inf > accuracy > max(rtol, (tolerance or 0.0) / 10):
        warn(
            AccuracyWarning,
            f"The higher levels are accurate to about {accuracy:.0e}, not the {rtol:.1e} asked. "
            "They hang on the last digits of the lower ones. "
            "Raise rtol.",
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
    hulls = Hulls(wider.actions, limits)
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
    """Go on from an optimum of the least entry, stage by stage."""
    model, latest = first.form.model, first
    evaluator, inputs = Evaluator(model, solver), first.at.inputs
    values = evaluator.at(inputs, doubt=1e-9).entries
    is_free, doubts, errors = np.ones(values.size, bool), *np.zeros((2, values.size))
    # The simplex method's corners are exact to rounding, whatever the bracket allows for.
    is_exact = first.solver == cp.HIGHS and is_linear(model.program) and not first.columns
    finer = rtol if is_exact else _FINER * rtol
    while is_free.any() and not hulls.limits.are_columns_late and not hulls.is_spent:
        try:
            latest, given = _stage(model, values, is_free, hulls, solver, finer)
        except OutOfTimeError:
            break
        inputs, level = latest.at.inputs[:-1], -latest.at.value
        entries = evaluator.at(inputs, doubt=1e-9).entries
        prices = np.abs(latest.model_multipliers[0][-values.size :])
        if hulls.is_spent and latest.accuracy > rtol:
            values = np.where(is_free, entries, values)
            break
        is_held = is_free & (prices >= _POSITIVE * prices[is_free].max())
        is_held &= entries <= max(entries[is_held].min(), level) + rtol * abs(level)
        if not (is_exact and latest.solver == cp.HIGHS and latest.accuracy <= rtol):
            errors[is_held] = max(latest.upper - latest.lower - latest.primal.solution.error, 0.0)
        # The errors of lower levels count at their multipliers, and twice that on a curve.
        doubts[is_held] = errors[is_held] + 2 * prices[~is_free] @ (errors + given)[~is_free]
        values = np.where(is_free, np.where(is_held, np.minimum(entries, level), entries), values)
        is_free &= ~is_held
        hulls.limits.count_round()
    levels = Levels.of(values, np.where(is_free, np.inf, doubts), first.form.ranges.objective)
    return _moved(replace(first, columns=latest.columns, levels=levels), evaluator, inputs)


def _moved(found: CertifiedOptimum, evaluator: Evaluator, inputs: Array) -> CertifiedOptimum:
    """Put another optimal point in the place of the one that was certified."""
    at = evaluator.at(inputs, doubt=1e-9)
    at = replace(at, value_noise=max(at.value_noise, found.at.value_noise))
    lower, upper = min(found.lower, at.value), max(found.upper, at.value)
    accuracy = found.accuracy if found.is_zero else (upper - lower) / abs(found.at.value)
    return replace(found, at=at, lower=lower, upper=upper, accuracy=accuracy)


def _stage(
    model: Model, values: Array, is_free: Mask, hulls: Hulls, solver: str | None, rtol: float
) -> tuple[CertifiedOptimum, Array]:
    """Return a stage's optimum, and by how much the held entries were let give way."""
    for share in _ROOM:
        given = share * np.abs(values)
        staged = _staged(model, values - given, is_free)
        try:
            return certified(lifted(staged), Evaluator(staged, solver), hulls, solver, rtol), given
        except (SolverError, ProvenInfeasibleError):
            continue
    raise SolverError(
        f"No solver could raise the {is_free.sum():,} highest entries of Leximin with the others "
        "held at their levels. Name another solver, or maximise cp.min of the entries."
    )


def _staged(model: Model, values: Array, is_free: Mask) -> Model:
    """Add an input t and maximise it. The last rows keep free entries over t, and others held."""
    program, unbounded = model.program, np.full(1, np.inf)
    count, sides = len(program.rows), Affine.stack([model.left, model.right])
    # The sides of the rows go along as further rows, so that they get the same new terms.
    wider = program.with_rows(sides, equal=False).beside(Program.box(-unbounded, unbounded))
    entries = wider.arguments[entry_rows(wider)]
    wider = wider.with_rows(entries, equal=False).folded(
        np.zeros(wider.width), wider.objective.used()
    )
    left, right = wider.rows[count : 2 * count], wider.rows[2 * count : 3 * count]
    entries, t = (
        wider.rows[3 * count :],
        placed(is_free[:, None] * 1.0, program.inputs, wider.width),
    )
    floors = Affine(t.matrix, np.where(is_free, 0.0, values))
    wider = wider.keeping(slice(count)).with_rows(floors + entries.times(-1.0), equal=False)
    staged = model.varied(
        replace(wider, objective=picking([program.inputs], wider.width).times(-1.0))
    )
    staged.left, staged.right = Affine.stack([left, floors]), Affine.stack([right, entries])
    return staged
