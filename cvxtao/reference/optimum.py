"""The certified optimum of the one-shot problem."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.errors import AccuracyWarning, SolverError, warn
from cvxtao.model.form import Form, lifted
from cvxtao.model.model import Model
from cvxtao.model.multipliers import model_rows
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.reference.certificate import Certifier
from cvxtao.reference.columns import Hulls
from cvxtao.reference.conflict import loosened_or_refused
from cvxtao.reference.decomposition.method import decompose, structure_of
from cvxtao.reference.failures import ProvenInfeasibleError, require_bounded, require_feasible
from cvxtao.reference.limits import OutOfTimeError
from cvxtao.reference.master import Candidate
from cvxtao.reference.pool import Columns
from cvxtao.sets.base import flat_bounds
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Optimum

#: The accuracy of a reference, unless the caller asks for another.
REFERENCE_RTOL = 1e-6

#: A solver's best effort still counts as the optimum if it is this accurate.
NEARLY_CLOSED = 1e-4


@dataclass(frozen=True)
class CertifiedOptimum(Optimum):
    """The bracket around a form's optimum, and what proves it. Its ends are to be minimised.

    Attributes
    ----------
    multipliers : array
        The form's λ, at which the dual function is `lower`.
    model_multipliers : (array, list)
        Those of each row of the model, and of each cone.
    primal, columns
        The solver's answer, and what the point mixes for each set without hull constraints.
    loosened : float
        The share of their size by which the rows of `form` are looser than the user's.
    is_open : bool
        Whether the bracket is too wide for either end to be shown as the optimum.
    """

    form: Form
    multipliers: Array
    model_multipliers: tuple[Array, list[Any]]
    primal: Candidate
    columns: dict[int, Columns]
    accuracy: float
    method: str
    solver: str
    seconds: float
    loosened: float = 0.0
    is_open: bool = False

    @property
    def value(self) -> float:
        """The optimum, in the user's sign."""
        return self.form.model.sign * self.at.value + 0.0

    @property
    def bracket(self) -> str:
        """Its ends as text, in the user's sign."""
        low, high = sorted(self.form.model.sign * end + 0.0 for end in (self.lower, self.upper))
        return f"[{low:.10g}, {high:.10g}]"


def find_reference(
    form: Form,
    evaluator: Evaluator,
    solver: str | None,
    rtol: float,
    hulls: Hulls | None = None,
    *,
    tolerance: float | None = None,
) -> CertifiedOptimum:
    """Solve and certify a lifted form, or a looser one if its constraints conflict by rounding.

    ``tolerance`` is the call's own for the constraints, where that is not ``rtol``.
    """
    hulls, limit = hulls or Hulls(form.model.actions), rtol if tolerance is None else tolerance
    try:
        return _solved(form, evaluator, hulls, solver, rtol)
    except ProvenInfeasibleError as proof:
        looser = loosened_or_refused(proof, evaluator, hulls, solver, limit)
    except SolverError:
        looser = (
            None if hulls.is_spent else loosened_or_refused(None, evaluator, hulls, solver, limit)
        )
        if looser is None:
            raise
    assert looser is not None
    model, share = looser
    try:
        found = _solved(lifted(model), Evaluator(model, solver), hulls, solver, rtol)
    except ProvenInfeasibleError as proof:
        raise proof.error() from None
    return replace(found, loosened=share)


def _solved(
    form: Form, evaluator: Evaluator, hulls: Hulls, solver: str | None, rtol: float
) -> CertifiedOptimum:
    """Warn of a wide bracket, with the advice that fits its cause."""
    found, limits = certified(form, evaluator, hulls, solver, rtol), hulls.limits
    if found.accuracy <= rtol or (limits.is_shared and (limits.is_late or hulls.is_spent)):
        return found
    why, advice = "", "Try another solver, or leave the constraints a little more room."
    if limits.is_late:
        why, advice = "It was stopped early. ", "Give it more time, or raise rtol."
    elif hulls.is_spent:
        why, advice = "Column generation ran out of its budget. ", "Give the set a `hull`."
    warn_of_accuracy(found, rtol, why, advice)
    return found


def warn_of_accuracy(found: CertifiedOptimum, rtol: float, why: str, advice: str) -> None:
    """Say that a bracket is wider than was asked."""
    caveat = ", unless the constraints leave no room at all" * found.at.is_violated
    warn(
        AccuracyWarning,
        f"{why}The reference is accurate to {found.accuracy:.1e}, not the {rtol:.1e} asked: the "
        f"optimum lies in {found.bracket}{caveat}. {advice}",
    )


def certified(
    form: Form, evaluator: Evaluator, hulls: Hulls, solver: str | None, rtol: float
) -> CertifiedOptimum:
    """Return the narrowest bracket that can be had of a form as it is, and warn of nothing."""
    started, model = time.perf_counter(), form.model
    certifier = _searched(form, evaluator, hulls, solver, rtol)
    if hulls.users_hulls and not _agrees_with_oracles(form, hulls, certifier, rtol):
        hulls = Hulls(model.actions, hulls.limits, trust_users=False)
        certifier = _searched(form, evaluator, hulls, solver, rtol)
    found = as_optimum(certifier, form, rtol, is_cut_short=hulls.limits.is_late or hulls.is_spent)
    if found is None:
        raise _no_answer(model, hulls, solver, certifier.best.dual)
    return replace(found, seconds=time.perf_counter() - started)


def as_optimum(
    certifier: Certifier, form: Form, rtol: float, *, is_cut_short: bool
) -> CertifiedOptimum | None:
    """Return a certifier's bracket, if it has both ends."""
    best, optimum = certifier.best, certifier.best.optimum
    if optimum is None or best.primal is None or best.dual is None:
        return None
    multipliers, solution = best.dual.multipliers, best.dual.solution
    rows = model_rows(form, np.r_[multipliers, solution.rows[form.count :]])
    return CertifiedOptimum(
        **vars(optimum),
        form=form,
        multipliers=multipliers,
        model_multipliers=(rows, solution.cones),
        primal=best.primal,
        columns=best.primal.columns,
        accuracy=certifier.accuracy,
        method=best.method,
        solver=best.primal.solution.solver,
        seconds=0.0,
        is_open=certifier.accuracy > max(rtol, 0.0 if is_cut_short else NEARLY_CLOSED),
    )


def _searched(
    form: Form, evaluator: Evaluator, hulls: Hulls, solver: str | None, rtol: float
) -> Certifier:
    certifier = Certifier(form, evaluator, hulls, solver, rtol)
    try:
        _search(certifier, form, hulls, solver)
    except KeyboardInterrupt:
        if not hulls.limits.keeps_partial or certifier.best.optimum is None:
            raise
        hulls.limits.deadline = -np.inf
    return certifier


def _search(certifier: Certifier, form: Form, hulls: Hulls, solver: str | None) -> None:
    model = form.model
    if solver is None and (structure := structure_of(form)) is not None:
        decompose(structure, certifier, hulls.limits)
        if certifier.is_accurate or hulls.limits.is_late:
            return
    certifier.attempt()
    if certifier.best.point is None and not hulls.is_spent:
        feasible = require_feasible(model, hulls, solver)
        certifier.centre = certifier.centre if feasible is None else feasible
    else:
        feasible = certifier.centre
    if certifier.best.optimum is None and model.has_ordinary and feasible is not None:
        require_bounded(model, hulls, solver, feasible)
    certifier.refine()


def _agrees_with_oracles(form: Form, hulls: Hulls, certifier: Certifier, rtol: float) -> bool:
    """Say whether a point found with a user's hull is certified, and is a mixture of members."""
    point, actions = certifier.best.point, form.model.actions
    if point is None or certifier.accuracy > rtol:
        return False
    for index in hulls.users_hulls:
        lower, upper = flat_bounds(actions.sets[index])
        target = point.inputs[actions.spans[index]]
        members, weights = nearest_mixture(actions.oracles[index], target, upper - lower, 1e-7)
        if (
            np.abs(weights @ members - target) > 1e-6 * (upper - lower) + 1e-12 * np.abs(upper)
        ).any():
            return False
    return True


def _no_answer(model: Model, hulls: Hulls, solver: str | None, dual: Candidate | None) -> Exception:
    if hulls.limits.is_late or (hulls.is_spent and hulls.limits.is_shared):
        return OutOfTimeError(None if dual is None else dual.multipliers)
    if hulls.is_spent:
        return SolverError(
            f"Column generation found no feasible point in {hulls.rounds} rounds, and no proof "
            "that there is none. Give the set a `hull`, or use solve(reference=False)."
        )
    on_matrices = sorted({f"`{atom.name}`" for atom in model.program.atoms if atom.symmetric})
    symmetry = f" Check that the argument of {' and '.join(on_matrices)} is always symmetric."
    return SolverError(
        f"{solver or 'Every solver'} failed to give an answer that passes the checks, and the "
        "problem is not provably infeasible or unbounded. It may be feasible only on the edge of a "
        "constraint or of an atom's domain. Loosen it, name another solver, or pass "
        f"reference=False.{symmetry * bool(on_matrices)}"
    )
