"""Holds the calls on a random job against plain CVXPY, enumeration, and the rules by hand.

``python -m tests.crosscheck.job_judge FIRST COUNT`` runs many jobs, and prints what it finds.
"""

import contextlib
import copy
import itertools
import math
import sys
import time
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.crosscheck.jobs import Job
from tests.crosscheck.judge import CLOSE, forced_decomposition
from tests.rules.by_hand import least_spending, switching_cost

RTOL, ENUMERATED, SLOW = 1e-2, 130, 5.0


class JobJudge:
    """`faults` are false verdicts, or broken rules or budgets. `notes` are honest shortfalls."""

    def __init__(self, seed):
        self.job = job = Job(seed)
        self.faults, self.notes, self.claims = [], [], []
        self.random = np.random.default_rng([seed, 9])
        try:
            self.optimum, self.levels = job.plainly()
        except cp.SolverError:
            self.optimum, self.levels = np.nan, None
        self.close = CLOSE * max(1, abs(self.optimum))
        self.q, self.spent = cp.Variable(4), cp.Variable()
        self.goal, self.rules = job.model(self.q, self.spent)

    def require(self, holds, words):
        if not holds:
            self.faults.append(words)

    def at_unit_scale(self, value):
        return self.job.sign * value / self.job.units[1]

    def attempt(self, name, call):
        """Return a call's answer and its warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = call()
            except tao.SolverError:
                self.notes.append(f"{name}: SolverError")
                return None, set()
        kinds = {warning.category for warning in caught}
        is_ours = kinds <= {tao.AccuracyWarning, tao.ConvergenceWarning}
        self.require(is_ours, f"{name}: {[str(w.message) for w in caught]}")
        return answer, kinds

    def measured(self, slots, start=0):
        """Return the cost, the entries or None, and the worst violation over its row's size."""
        self.q.value, self.spent.value = self.job.averages(slots, start)
        worst = 0.0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for rule in self.rules:
                for short in (
                    v for v in rule.variables() if v is not self.q and v is not self.spent
                ):
                    short.value = 0.0
                    short.value = float(rule.violation())
                sides = [np.abs(side.value) for side in rule.args]
                is_row = isinstance(rule, cp.constraints.Inequality | cp.constraints.Equality)
                size = np.maximum(*sides) if is_row else 2 * max(side.max() for side in sides)
                excess = np.nan_to_num(np.abs(rule.residual), nan=np.inf) - 1e-7 * (not is_row)
                worst = max(worst, float(np.max(excess / np.maximum(size, 1e-12))))
            goal = self.goal.value
        if not self.job.is_leximin:
            return float(goal), None, worst
        entries = np.sqrt(goal) if self.job.atom == "root" else goal
        return -entries.min(), entries, worst

    def switching(self, slots, cyclic):
        """Return the cost of switching a slot, or None if a rule is broken."""
        total = switching_cost(slots[:, -1], cyclic, **(self.job.runs or {}))
        return None if total is None else total / len(slots)

    def slots_of(self, name, result):
        """Return a result's flat slots, each of which must be on offer, and check its bound."""
        job = self.job
        slots = np.c_[
            result.schedule[job.x].reshape(len(result.window), -1), result.schedule[job.on]
        ]
        for row in range(min(job.count, len(slots))):
            own = job.listings[(result.window.start + row) % job.count]
            taken = np.unique(slots[row :: job.count], axis=0)
            is_member = np.abs(taken[:, None] - own).max(axis=2).min(axis=1).max() < 1e-7
            is_within = (
                (taken >= own.min(axis=0) - 1e-9) & (taken <= own.max(axis=0) + 1e-9)
            ).all()
            self.require(is_member if job.is_finite else is_within, f"{name}: not a member")
        if result.optimum is not None:
            optimum = self.at_unit_scale(result.optimum)
            self.require(
                abs(optimum - self.optimum) <= 5 * self.close, f"{name}: optimum {optimum}"
            )
        return slots

    def check_value(self, name, result, value):
        shown = self.at_unit_scale(result.value)
        # Ordinary variables may give up a tolerance of the least entry, for the others' levels.
        room = RTOL * abs(value) * (self.job.is_leximin and self.job.atom == "ordinary")
        self.require(abs(shown - value) <= self.close + room, f"{name}: value {shown}, not {value}")

    def error(self, value, entries, violation):
        """Return the worst error over its tolerance."""
        errors = [(abs(value - self.optimum) - self.close) / abs(self.optimum), violation]
        if entries is not None:
            above = 0.0 if self.job.atom == "ordinary" else 1.0  # A share need not take all.
            errors += list(
                np.maximum(self.levels - entries, above * (entries - self.levels)) / self.levels
            )
        return max(errors) / RTOL

    def check_reference(self):
        reference, warned = self.attempt("reference", self.job.problem.reference)
        if reference is None:
            return
        value, bound = self.at_unit_scale(reference.value), self.at_unit_scale(reference.bound)
        self.require(
            bound <= self.optimum + self.close, f"reference: bound {bound}, {self.optimum}"
        )
        self.require(value >= self.optimum - self.close, f"reference: {value} under {self.optimum}")
        if warned:
            self.notes.append("reference: inaccurate")
            return
        self.claims.append(f"reference: {reference.method}")
        self.require(value <= self.optimum + self.close, f"reference: {value}, not {self.optimum}")
        if self.levels is not None:
            levels = self.job.problem.objective.expression.value / self.job.units[1]
            self.claims.append("reference: levels")
            self.require(
                np.allclose(levels, self.levels, 1e-5), f"levels {levels}, not {self.levels}"
            )

    def check_solve(self):
        options = {"rtol": RTOL, "max_steps": 20_000, "time_limit": 5}
        result, _ = self.attempt("solve", lambda: self.job.problem.solve(**options))
        if result is None:
            return None
        slots = self.slots_of("solve", result)
        value, entries, violation = self.measured(slots, result.window.start)
        self.check_value("solve", result, value)
        if result.status != "converged":
            self.notes.append("solve: not converged")
            return None
        self.claims.append("solve: converged")
        self.require(
            (error := self.error(value, entries, violation)) <= 1.002, f"solve: error {error}"
        )
        return slots

    def check_evaluate(self, slots=None):
        """Judge given slots or random ones, perhaps with one that is no member."""
        job, random = self.job, self.random
        if slots is None or len(slots) > 2000:
            slots = np.array([own[random.integers(len(own))] for own in job.listings])
        slots, spoilt = slots.copy(), []
        if random.random() < 0.25:
            spoilt = [int(random.integers(len(slots)))]
            slots[spoilt, -2] = max(own[:, -2].max() for own in job.listings) + 0.01
        log = {job.x: slots[:, :-1].reshape(-1, *job.x.shape), "on": slots[:, -1]}
        options = {"rtol": RTOL, "rules": job.rules(), "cyclic": job.is_cyclic}
        result, warned = self.attempt("evaluate", lambda: job.problem.evaluate(log, **options))
        if result is None:
            return
        self.claims.append(f"evaluate: {result.status}")
        cost, invalid = self.switching(slots, job.is_cyclic), result.invalid.tolist()
        if cost is None:
            is_right = bool(invalid) and set(spoilt) <= set(invalid)
        else:
            is_right = invalid == spoilt
        self.require(is_right, f"evaluate: invalid {invalid}")
        if invalid:
            self.require(result.status == "failed", "evaluate: passed with invalid slots")
            return
        value, entries, violation = self.measured(slots)
        self.check_value("evaluate", result, value + cost)
        error = self.error(value + cost, entries, violation)
        if result.status == "passed":
            self.require(error <= 1.002, f"evaluate: passed with an error of {error}")
        else:  # A cone's size is reckoned more strictly there.
            self.require(error > 0.2 or bool(warned), f"evaluate: failed with an error of {error}")

    def best_by_enumeration(self):
        """Return the least cost of the schedules that keep everything, or None if too many."""
        job = self.job
        if not job.is_finite or math.prod(map(len, job.listings)) > ENUMERATED:
            return None
        best = np.inf
        for slots in map(np.array, itertools.product(*job.listings)):
            if (cost := self.switching(slots, job.is_cyclic)) is not None:
                value, _, violation = self.measured(slots)
                best = min(best, value + cost) if violation <= 1e-12 else best
        return best

    def check_plan(self):
        job, best = self.job, self.best_by_enumeration()
        options = {"rules": job.rules(), "cyclic": job.is_cyclic, "time_limit": 0.5}
        try:
            result, warned = self.attempt("plan", lambda: job.problem.plan(job.count, **options))
        except tao.InfeasibleError:
            self.claims += ["plan: proved impossible"] * (best is not None)
            self.require(job.has_rules and best in (None, np.inf), f"plan: none, but {best} is")
            return
        if result is None:
            return
        slots = self.slots_of("plan", result)
        (value, _, violation), cost = self.measured(slots), self.switching(slots, job.is_cyclic)
        self.claims.append("plan: under rules" if job.has_rules else "plan: made")
        self.require(cost is not None, "plan: breaks a rule")
        self.check_value("plan", result, value := value + (cost or 0.0))
        if tao.ConvergenceWarning in warned:
            self.require(
                best in (None, np.inf) or "found that" in str(result), f"plan: {best} keeps"
            )
            return
        self.require(violation <= 1e-6, f"plan: silently off by {violation}")
        if best is not None:
            bound = self.at_unit_scale(result.bound)
            self.require(bound <= best + self.close, f"plan: bound {bound} over {best}")
            if "proved the best" in " ".join(str(result).split()):
                self.claims.append("plan: proved the best")
                self.require(value <= best + self.close, f"plan: proved {value}, but {best} exists")

    def controlled(self):
        """Return a backtest, or the result of a controller that is copied half way."""
        job = self.job
        options = {"hard": job.problem.constraints[-1:], "rules": job.rules()}
        if job.has_signals:
            return job.problem.backtest(**options)
        controller = job.problem.controller(horizon=10 * job.count, **options)
        for slot in range(10 * job.count):
            controller = copy.copy(controller) if slot == 5 * job.count else controller
            controller.step()
        return controller.result(average="full")

    def least_spending(self):
        """Return the least mean that the rules let a controller spend, with hindsight."""
        prices = np.tile(self.job.prices, 1 if self.job.has_signals else 10)
        return least_spending(prices, **(self.job.runs or {})) / len(prices)

    def check_controller(self):
        job = self.job
        try:
            result, warned = self.attempt("controller", self.controlled)
        except tao.InfeasibleError:
            self.require(self.least_spending() == np.inf, "controller: stuck")
            self.claims.append("controller: refused, as no schedule keeps the rules")
            return
        if result is None:
            return
        slots = self.slots_of("controller", result)
        self.claims.append("controller: ran")
        cost, spent = self.switching(slots, False), job.averages(slots)[1]
        self.require(cost is not None, "controller: breaks a rule")
        self.check_value("controller", result, self.measured(slots)[0] + (cost or 0.0))
        if spent <= job.budget * (1 + 1e-9):
            return
        self.require(bool(warned), f"controller: silently spent {spent} of {job.budget}")
        if self.least_spending() > job.budget:
            self.claims.append("controller: warned, as no schedule keeps the rules and the budget")
        else:  # Only prices that it could not know excuse it.
            self.require(job.has_signals and job.has_rules, f"controller: spent {spent}")
            self.notes.append("controller: later prices took it past the budget, and it warned")

    def check_all(self):
        job = self.job
        if not np.isfinite(self.optimum):
            self.notes.append("plain CVXPY has no answer")
            return
        with forced_decomposition() if job.is_decomposed else contextlib.nullcontext():
            self.check_reference()
            self.check_evaluate(self.check_solve())
            if not job.is_leximin:
                self.check_plan()
                self.check_controller()


def main(first, count):
    counts = Counter()
    for seed in range(first, first + count):
        began, judge = time.monotonic(), JobJudge(seed)
        try:
            judge.check_all()
        except Exception as error:
            judge.faults.append(f"crash: {error!r}"[:300])
        judge.notes += ["slow"] * (time.monotonic() - began > SLOW)
        counts.update([judge.job.features, *judge.notes, *judge.claims], cases=1)
        counts.update(faulty=int(bool(judge.faults)))
        if judge.faults or judge.notes:
            print(
                judge.job,
                "FAULTS" if judge.faults else "notes",
                judge.faults + judge.notes,
                flush=True,
            )
    print(dict(sorted(counts.items())))
    return counts["faulty"]


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
