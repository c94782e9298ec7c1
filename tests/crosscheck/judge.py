"""Holds every call's answer against the enumerated hull, solved in plain CVXPY at unit scale.

``python -m tests.crosscheck.judge FIRST COUNT`` runs many cases, and prints what it finds. With
``--decompose``, every model that can be decomposed is, however small.
"""

import contextlib
import itertools
import math
import re
import sys
import warnings
from collections import Counter
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao.reference.decomposition import method
from cvxtao.sets.base import choices_of
from tests.checks import ENGINES, over_hull
from tests.crosscheck.generator import Case

# How far plain CVXPY itself may be off.
CLOSE = 2e-5
# The most schedules that are enumerated to check a plan.
ENUMERATED = 120
SOLVERS = [s for s in ("HIGHS", "OSQP", "CLARABEL", "ECOS", "SCS") if s in cp.installed_solvers()]


@contextlib.contextmanager
def forced_decomposition():
    """Decompose whatever can be, whether it pays or not."""
    with mock.patch.multiple(method, FEWEST_ENTRIES=0, is_worthwhile=lambda *_: True):
        yield


class Judge:
    """`faults` are false verdicts. `notes` are honest shortfalls. `claims` were checked."""

    def __init__(self, seed, **pinned):
        self.case = case = Case(seed, **pinned)
        self.faults, self.notes, self.claims, self.method = [], [], [], None
        self.flat = case.points.reshape(len(case.points), -1)
        self.x, v = case.decision()
        self.problem = tao.Problem(*case.model(v, case.units, case.offset))
        self.plain = cp.Variable(self.flat.shape[1])
        self.plain_model = case.model(self.plain)
        self.is_feasible = case.kind != "infeasible by 1e-4"
        self.optimum = np.nan
        if self.is_feasible:
            try:
                self.optimum = case.sign * over_hull(self.flat, case.model)[0]
            except cp.SolverError:
                self.optimum = np.nan
        self.close = CLOSE * max(1, abs(self.optimum)) + 1e-14 * case.offset
        if case.kind == "domain edge":
            self.close *= 50  # A root of a solver's tolerance.

    def at_unit_scale(self, value):
        return self.case.sign * value / self.case.units[1] - self.case.offset

    def require(self, holds, words):
        if not holds:
            self.faults.append(words)

    def attempt(self, name, call):
        """Return a call's answer and its warnings, if it has one."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                answer = call()
        except tao.InfeasibleError:
            self.require(not self.is_feasible, f"{name}: infeasible")
        except tao.SolverError as error:
            if not ("cannot express" in str(error) and name.split()[-1] in SOLVERS):
                self.notes.append(f"{name}: {type(error).__name__}")
        except tao.ModelError as error:
            self.require("compiled engine cannot serve" in str(error), f"{name}: {error}")
        else:
            kinds = {warning.category for warning in caught}
            self.require(
                kinds <= {tao.AccuracyWarning, tao.ConvergenceWarning},
                f"{name}: {[str(w.message) for w in caught]}",
            )
            return answer, kinds
        return None, set()

    def check_reference(self, solver=None):
        """Return whether there was one."""
        name = f"reference {solver or ''}".strip()
        reference, warned = self.attempt(name, lambda: self.problem.reference(solver=solver))
        if reference is None:
            return False
        self.require(self.is_feasible, f"{name}: solved an infeasible problem")
        self.method = reference.method
        value, bound = self.at_unit_scale(reference.value), self.at_unit_scale(reference.bound)
        self.require(
            bound <= self.optimum + self.close, f"{name}: bound {bound} over {self.optimum}"
        )
        allowed = self.close + 1e-6 * self.case.offset
        self.require(value >= self.optimum - allowed, f"{name}: {value} under {self.optimum}")
        if warned:
            self.notes.append(f"{name}: inaccurate")
        else:
            self.require(value <= self.optimum + allowed, f"{name}: {value}, not {self.optimum}")
        return True

    def check_result(self, name, result, rtol=None):
        """Recompute from the slots. With ``rtol``, hold the result to its claim of convergence."""
        slots = result.schedule[self.x].reshape(len(result.window), -1) / self.case.units[0]
        distinct = np.unique(slots, axis=0)
        self.require(
            np.abs(distinct[:, None] - self.flat).max(axis=2).min(axis=1).max() < 1e-7,
            f"{name}: not a member",
        )
        bound = self.at_unit_scale(result.bound)
        self.require(
            not bound > self.optimum + self.close, f"{name}: bound {bound} over {self.optimum}"
        )
        mean = slots.mean(axis=0)
        value, errors = self.recomputed(mean)
        if not np.isfinite(value):  # Rounding may have put a point on a domain's edge outside it.
            value, errors = self.recomputed(mean + 1e-13 * (self.flat.mean(axis=0) - mean))
        if np.isfinite(value) and np.isfinite(result.value):
            excess = self.at_unit_scale(result.value) - value
            if excess > self.close and name.split()[-1] in SOLVERS:
                # A named solver may leave a slack larger than need be. The value must be its own.
                self.notes.append(f"{name}: ordinary variables are not the best")
                excess = (result.value - self.problem.objective.value) / self.case.units[1]
            self.require(abs(excess) <= self.close, f"{name}: value is not {value}")
        if rtol is None:
            return errors
        size = abs(self.optimum + self.case.offset)
        if (
            size < CLOSE
        ):  # The spread over Y stands in. Each entry of u - at is within 2 on the hull.
            size = max(16.0, np.ptp([self.recomputed(corner)[0] for corner in self.corners()]))
        self.require(
            not abs(value - self.optimum) > rtol * size + self.close,
            f"{name}: {value}, not {self.optimum}",
        )
        self.require(
            errors <= rtol * 1.001, f"{name}: converged with a relative violation of {errors}"
        )
        return errors

    def corners(self):
        picks = np.random.default_rng(0).random((16, self.flat.shape[1])) < 0.5
        return np.where(picks, self.flat.min(axis=0), self.flat.max(axis=0))

    def recomputed(self, mean, slack=1e-7):
        """Return the cost at a mean, and its worst violation relative to the constraint's size."""
        v, (objective, rules) = self.plain, self.plain_model
        v.value = mean
        for rule in rules:
            for short in (variable for variable in rule.variables() if variable is not v):
                short.value = 0.0
                short.value = float(rule.violation())
        worst = 0.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for rule in rules:
                sides = [np.abs(side.value) for side in rule.args]
                if isinstance(rule, cp.constraints.Inequality | cp.constraints.Equality):
                    size = np.maximum(*sides)
                    # A side of zero leaves the size to the spread, which is at most this.
                    size = np.where(
                        np.minimum(*sides) < 1e-12, 10 * mean.size * np.ptp(self.flat), size
                    )
                else:
                    size = 2 * max(side.max() for side in sides)
                excess = np.nan_to_num(np.abs(rule.residual), nan=np.inf) - slack
                worst = max(worst, float(np.max(excess / np.maximum(size, 1e-12))))
            return self.case.sign * objective.value, worst

    def check_solve(self, name, rtol=1e-3, **options):
        result, _ = self.attempt(name, lambda: self.problem.solve(rtol=rtol, **options))
        if result is None:
            return False
        is_converged = result.status == "converged"
        self.claims += [f"{name}: converged"] * is_converged
        # Without a reference, a miss of 1e-4 may take longer to prove than the steps allow.
        may_go_on = options.get("reference") is False and not is_converged
        self.require(self.is_feasible or may_go_on, f"{name}: not infeasible")
        self.check_result(name, result, rtol if is_converged else None)
        return is_converged

    def check_run(self, engine, solver=None):
        _, f, row = self.case.units
        V, name = 30 * max(self.case.units[0], row) ** 2 / f, f"run {engine} {solver or ''}".strip()
        result, _ = self.attempt(
            name, lambda: self.problem.run(V, 6, engine=engine, solver=solver, reference=False)
        )
        if result is not None:
            self.check_result(name, result)

    def check_plan(self):
        """Plan as many slots as can be enumerated, and hold any proof against every schedule."""
        counts = {slots: math.comb(len(self.flat) + slots - 1, slots) for slots in (4, 3, 2, 1)}
        horizon = next((slots for slots, count in counts.items() if count <= ENUMERATED), 4)
        result, warned = self.attempt("plan", lambda: self.problem.plan(horizon, time_limit=0.5))
        if result is None:
            return
        warned = tao.ConvergenceWarning in warned
        errors, value = self.check_result("plan", result), self.at_unit_scale(result.value)
        self.require(warned or errors <= 1e-6, f"plan: silently off by {errors}")
        self.require(
            warned or not value < self.optimum - 10 * self.close, "plan: beats the optimum"
        )
        words = " ".join(str(result).split())
        if counts[horizon] <= ENUMERATED and (
            "proved the best" in words or re.search("slots? keeps", words)
        ):
            self.claims.append("plan: proved")
            schedules = itertools.combinations_with_replacement(self.flat, horizon)
            measured = [self.recomputed(np.mean(slots, axis=0), slack=1e-12) for slots in schedules]
            best = min(
                (cost for cost, error in measured if error <= 0 and cost < np.inf), default=np.inf
            )
            if warned:
                self.require(best == np.inf, f"plan: none keeps the constraints, but {best} does")
            else:
                allowed = self.close + 1e-5 * abs(value + self.case.offset)
                self.require(value <= best + allowed, f"plan: proved {value}, but {best} exists")

    def check_all(self, time_limit=None):
        """Make every call. Return whether `solve` converged with its defaults."""
        if self.is_feasible and not np.isfinite(self.optimum):
            self.notes.append("plain CVXPY has no answer")
            self.optimum = np.nan
        else:
            self.check_reference()
            # The first two serve few cases. The others serve most, and take turns.
            for solver in (*SOLVERS[:2], SOLVERS[2:][self.case.seed // 3 % len(SOLVERS[2:])]):
                if self.check_reference(solver):
                    self.check_run("direct", solver)
        is_converged = self.check_solve("solve", time_limit=time_limit)
        self.check_solve("solve alone", 3e-2, reference=False, max_steps=2048)
        for engine in ENGINES:
            self.check_solve(f"solve {engine}", 3e-2, engine=engine, max_steps=64)
            self.check_run(engine)
        self.check_plan()
        if self.is_feasible and not is_converged:
            self.notes.append("solve: not converged")
        return is_converged

    def check_decomposed(self, time_limit=None):
        """Check `reference` and `solve` by decomposition, if the set is made of choices."""
        if choices_of(self.x.set) is None:
            return
        self.claims.append("made of choices")
        with forced_decomposition():
            if self.check_reference():
                self.claims.append("decomposed" if self.method == "decomposition" else "fell back")
            if not self.check_solve("solve", time_limit=time_limit) and self.is_feasible:
                self.notes.append("solve: not converged")


def main(first, count, *, decompose=False):
    counts = Counter()
    for seed in range(first, first + count):
        judge = Judge(seed)
        try:
            (judge.check_decomposed if decompose else judge.check_all)(time_limit=10)
        except Exception as error:
            judge.faults.append(f"crash: {error!r}"[:300])
        counts.update(cases=1, feasible=int(judge.is_feasible), faulty=int(bool(judge.faults)))
        counts.update(judge.notes + judge.claims)
        if judge.faults or judge.notes:
            print(
                judge.case,
                "FAULTS" if judge.faults else "notes",
                judge.faults + judge.notes,
                flush=True,
            )
    print(dict(counts))
    return counts["faulty"]


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--decompose"]
    sys.exit(bool(main(*numbers, decompose="--decompose" in sys.argv)))
