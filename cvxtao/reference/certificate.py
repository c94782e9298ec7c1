"""Checks a solver's answer, by feasibility and by the dual function, and retries if it fails."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.minimize import Solution, minimize
from cvxtao.convex.solvers import candidates
from cvxtao.model.form import Form
from cvxtao.reference.columns import Hulls
from cvxtao.reference.master import Candidate, Rescaling
from cvxtao.verdict.evaluator import SOLVED, Evaluator, Measurement
from cvxtao.verdict.tolerance import Optimum, Tolerance

# A point is feasible if no row is off by more than this share of its size.
_FEASIBLE = 1e-7

# Where a solution is this many of its units from zero, the solver's tolerances mean nothing.
_TRUSTED_REACH = 1e5


def convex_side(
    form: Form, multipliers: Array, rescaling: Rescaling, solver: str | None
) -> Solution | None:
    """Solve the subproblem, whose `floor` is the convex side's share of the dual function."""
    found = minimize(
        form.subproblem(multipliers),
        rescaling.box(form),
        solver,
        objective_size=rescaling.objective_size,
        order=rescaling.order,
    )
    most = _TRUSTED_REACH / rescaling.share if form.model.has_ordinary else np.inf
    return None if found is None or found.reach > most else found


def dual_value(form: Form, multipliers: Array, rescaling: Rescaling, solver: str | None) -> float:
    """Return d(w, z), a lower bound on the optimum whatever the multipliers are."""
    found = convex_side(form, multipliers, rescaling, solver)
    return -np.inf if found is None else found.floor + form.oracle_value(multipliers)


class Feasibility:
    """Holds a solver's points to the user's constraints."""

    def __init__(self, form: Form, evaluator: Evaluator) -> None:
        self._form, self._evaluator = form, evaluator
        self.tolerance = Tolerance(evaluator, _FEASIBLE, 0.0, None)

    def check(self, found: Candidate) -> tuple[Measurement, float] | None:
        """Return a feasible point as measured, and what its tiny violations are worth."""
        point = self._evaluator.at(found.inputs, doubt=1e-9)
        if found.outside > _FEASIBLE or not np.isfinite(point.value):
            return None
        allowed = self.tolerance.rows(point) + self.tolerance.solver_noise
        if not (point.violations <= allowed).all():
            return None
        point = replace(point, value_noise=max(point.value_noise, self._rounding_error(point)))
        return point, self._worth(point, found)

    def _worth(self, point: Measurement, priced: Candidate) -> float:
        origin = self._form.origin
        own = origin >= 0
        return float(np.abs(priced.solution.rows[: own.size])[own] @ point.violations[origin[own]])

    def refutes(self, best: "Certificate", bound: float, dual: Candidate) -> bool:
        """Say whether the best point shows a bound to be false.

        By weak duality no true bound is above a point's value, with its violations counted at the
        bound's own multipliers.
        """
        if (point := best.point) is None or best.primal is None:
            return False
        doubt = point.value_noise + _FEASIBLE * abs(point.value)
        excess = bound - point.value - self._worth(point, dual) - doubt
        # The objective's range takes much memory to find in a large model, and is seldom needed.
        return excess > 0 and excess > (best.primal.outside + SOLVED) * self._form.ranges.objective

    def _rounding_error(self, point: Measurement) -> float:
        """Return how far rounding moves the objective. In a norm near 0, no term shows that."""
        program, inputs = self._evaluator.model.program, point.inputs
        if not program.atoms:
            return 0.0
        shaken = inputs * (1 + 1e-15 * np.random.default_rng(0).uniform(-4, 4, inputs.size))
        change = program.objective(program.terms(shaken)) - program.objective(program.terms(inputs))
        error = abs(float(change[0]))
        return (
            error if error <= point.value_noise else min(error, 1e-14 * self._form.ranges.objective)
        )


@dataclass(frozen=True)
class Certificate:
    """The best feasible point and the best dual bound so far. They may be from different attempts.

    Attributes
    ----------
    worth : float
        What the point's tiny violations are worth at the multipliers.
    """

    point: Measurement | None = None
    primal: Candidate | None = None
    worth: float = 0.0
    dual: Candidate | None = None
    bound: float = -np.inf
    method: str = ""

    @property
    def optimum(self) -> Optimum | None:
        """The bracket around the optimum, once it has both ends."""
        if self.point is None or self.dual is None:
            return None
        value = self.point.value
        return Optimum(self.point, min(self.bound, value), max(self.bound, value + self.worth))


class Certifier:
    """Solves a form in better and better units until the bracket is narrow enough."""

    def __init__(
        self, form: Form, evaluator: Evaluator, hulls: Hulls, solver: str | None, rtol: float
    ):
        self._form, self._hulls = form, hulls
        self._solver, self._rtol = solver, rtol
        self._feasibility = Feasibility(form, evaluator)
        self.best = Certificate()
        self.centre: Array | None = None
        self._closest = 1.0
        self.has_objective = bool(form.program.objective.matrix.nnz or form.cost.any())

    @property
    def accuracy(self) -> float:
        """The bracket's width over the optimum's size, or over the spread if that size is zero."""
        optimum = self.best.optimum
        if optimum is None:
            return np.inf
        width = optimum.upper - optimum.lower
        if not optimum.is_zero:
            return width / abs(optimum.at.value)
        size = self._feasibility.tolerance.size_of_zero(optimum.at)
        return width / (size or self._form.ranges.objective)

    @property
    def is_accurate(self) -> bool:
        """Whether the bracket is narrow enough. One around zero must be far narrower."""
        optimum = self.best.optimum
        return optimum is not None and self.accuracy <= self._rtol * (
            1e-3 if optimum.is_zero else 1
        )

    def refine(self) -> None:
        """Zoom in on the solution, and then turn to other solvers."""
        solvers = candidates(self._form.program, self._solver)
        for name in [None, *(name for name in solvers[1:] if name != cp.SCS or self.accuracy > 1)]:
            for share in (1.0, 1e-2, 1e-4, 1e-6):
                is_late = self._hulls.limits.is_late and self.best.optimum is not None
                if self._is_done() or self._hulls.is_spent or is_late:
                    return
                if share == 1.0 and name is None and self.best.optimum is not None:
                    continue
                self.attempt(share, None if name is None else [name])

    def _is_done(self) -> bool:
        optimum = self.best.optimum
        if optimum is None or self.accuracy > self._rtol:
            return False
        # A small optimum looks like zero until it is seen from close by.
        return not optimum.is_zero or optimum.lower == optimum.upper or self._closest <= 1e-6

    def attempt(self, share: float = 1.0, order: list[str] | None = None) -> None:
        """Solve once, and keep whichever end of the bracket improves."""
        form, best = self._form, self.best
        size, self._closest = None, min(self._closest, share)
        if best.point is not None and share < 1:
            size = max(abs(best.point.value), share * share * form.ranges.objective)
        rescaling = Rescaling(self.centre, share if self.centre is not None else 1.0, size, order)
        found = self._hulls.solve(form, rescaling, self._solver, self._rtol)
        if found is None:
            return
        if not self.has_objective:
            found = replace(found, multipliers=np.zeros(form.count))
        self.offer(
            found, dual_value(form, found.multipliers, rescaling, self._solver), self._hulls.method
        )

    def offer(self, found: Candidate, bound: float, method: str) -> None:
        """Check a point, and keep it or the bound at its multipliers wherever that is better."""
        best = self.best
        if (checked := self._feasibility.check(found)) is not None:
            point, worth = checked
            highest = max(bound, best.bound)

            def cost(value: float, worth: float) -> float:
                """Count it against a point that its violations take it below the bound."""
                return max(value + 2 * worth, 2 * highest - value if worth else -np.inf)

            if best.point is None or cost(point.value, worth) <= cost(best.point.value, best.worth):
                best = replace(best, point=point, primal=found, worth=worth, method=method)
        if best.dual is not None and self._feasibility.refutes(best, best.bound, best.dual):
            best = replace(best, dual=None, bound=-np.inf)
        if bound > best.bound and not self._feasibility.refutes(best, bound, found):
            best = replace(best, dual=found, bound=bound)
        self.best = best
        self.centre = found.inputs if best.point is None else best.point.inputs
