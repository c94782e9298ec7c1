"""The certified optimum of the one-shot problem."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, frozen
from cvxtao.errors import AccuracyWarning, SolverError, warn
from cvxtao.model.form import Form
from cvxtao.model.model import Model
from cvxtao.model.multipliers import by_constraint, model_rows
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.reference.certificate import Certifier
from cvxtao.reference.columns import Hulls, OutOfTimeError
from cvxtao.reference.failures import require_bounded, require_feasible
from cvxtao.sets.base import flat_bounds
from cvxtao.sets.joint import Joint
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Optimum


@dataclass(frozen=True)
class CertifiedOptimum:
    """What the rest of the library needs of a reference. Values are to be minimised."""

    form: Form
    optimum: Optimum
    multipliers: Array
    columns: dict[int, Array]
    seconds: float


@dataclass(frozen=True, eq=False)
class Mixture:
    """Members of the decision sets, and weights whose mean is the optimal point.

    It also unpacks as ``members, weights``.

    Attributes
    ----------
    members : mapping
        For each decision an array with one member a row. Row k of all of them is one action.
    weights : array
        Positive, and summing to 1.
    """

    members: Mapping[Any, Any]
    weights: Array

    def __iter__(self) -> Iterator[Any]:
        return iter((self.members, self.weights))


@dataclass(frozen=True, eq=False)
class Reference:
    """The best that any schedule can do, from `Problem.reference`.

    Attributes
    ----------
    value : float
        The objective at `point`, which is feasible.
    bound : float
        A dual bound. The true optimum lies between it and `value`.
    accuracy : float
        The width of that bracket over ``abs(value)``, or over the objective's spread if the
        optimum is zero.
    point : mapping
        The optimal average of each decision, and the value of each ordinary variable.
    multipliers, prices : mapping
        The paper's w by constraint, and z by decision.
    method : str
        ``"exact hull"`` or ``"column generation"``.
    solver : str
    """

    value: float
    bound: float
    accuracy: float
    point: Mapping[Any, Any] = field(repr=False)
    multipliers: Mapping[Any, Any] = field(repr=False)
    prices: Mapping[Any, Any] = field(repr=False)
    method: str
    solver: str
    _found: CertifiedOptimum = field(repr=False)

    def mixture(self) -> Mixture:
        """Write the optimal point as a mixture of at most dimension + 1 actions.

        Examples
        --------
        >>> import cvxpy as cp, cvxtao as tao
        >>> x = tao.Decision(tao.sets.Binary())
        >>> mixture = tao.Problem(cp.Minimize(x), [x >= 0.25]).reference().mixture()
        >>> mixture.members[x], mixture.weights
        (array([1., 0.]), array([0.25, 0.75]))
        """
        found = self._found
        model = found.form.model
        # Where columns were generated, the point is a mixture of those, and the oracle can rest.
        parts = [
            Points(found.columns[index])
            if index in found.columns and not isinstance(part, Scenarios)
            else part
            for index, part in enumerate(model.actions.sets)
        ]
        members, weights = Joint(parts).mixture(found.optimum.at.inputs[: model.size])
        return Mixture(model.decisions.keyed(members), frozen(weights))


def find_reference(
    form: Form, evaluator: Evaluator, solver: str | None, rtol: float, deadline: float = np.inf
) -> Reference:
    """Solve and certify a lifted form."""
    started, model = time.perf_counter(), form.model
    hulls = Hulls(model.actions, deadline)
    certifier = _certified(form, evaluator, hulls, solver, rtol)
    if hulls.users_hulls and not _agrees_with_oracles(form, hulls, certifier, rtol):
        hulls = Hulls(model.actions, deadline, trust_users=False)
        certifier = _certified(form, evaluator, hulls, solver, rtol)
    best, optimum = certifier.best, certifier.best.optimum
    if optimum is None or best.primal is None or best.dual is None:
        raise _no_answer(model, hulls, solver)
    value, bound = model.sign * optimum.at.value + 0.0, model.sign * optimum.lower + 0.0
    if certifier.accuracy > rtol:
        why = "Column generation ran out of its budget. " if hulls.is_spent else ""
        low, high = sorted((bound, model.sign * optimum.upper))
        warn(
            AccuracyWarning,
            f"{why}The reference is accurate to {certifier.accuracy:.1e}, not the {rtol:.1e} "
            f"asked: the optimum lies in [{low:.10g}, {high:.10g}]. Try another solver, or "
            "leave the constraints a little more room.",
        )
    multipliers, solution = best.dual.multipliers, best.dual.solution
    rows = model_rows(form, np.r_[multipliers, solution.rows[form.count :]])
    return Reference(
        value=value,
        bound=bound,
        accuracy=certifier.accuracy,
        point=model.variables.keyed(optimum.at.inputs),
        multipliers=by_constraint(model, rows, solution.cones),
        prices=model.decisions.keyed(form.prices(multipliers)),
        method=hulls.method,
        solver=best.primal.solution.solver,
        _found=CertifiedOptimum(
            form, optimum, multipliers, best.primal.columns, time.perf_counter() - started
        ),
    )


def _certified(
    form: Form, evaluator: Evaluator, hulls: Hulls, solver: str | None, rtol: float
) -> Certifier:
    model = form.model
    certifier = Certifier(form, evaluator, hulls, solver, rtol)
    certifier.attempt()
    if certifier.best.point is None and not hulls.is_spent:
        feasible = require_feasible(model, hulls, solver)
        certifier.centre = certifier.centre if feasible is None else feasible
    else:
        feasible = certifier.centre
    if certifier.best.optimum is None and model.has_ordinary and feasible is not None:
        require_bounded(model, hulls, solver, feasible)
    certifier.refine()
    return certifier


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


def _no_answer(model: Model, hulls: Hulls, solver: str | None) -> Exception:
    if hulls.is_spent and hulls.is_late:
        return OutOfTimeError()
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
