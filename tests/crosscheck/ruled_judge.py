"""Holds the calls on a job with rules against all of its schedules.

``python -m tests.crosscheck.ruled_judge call FIRST COUNT`` runs jobs whose rules are given to the
calls, and prints what it finds. With ``problem`` for ``call``, the problem has rules too.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np

import cvxtao as tao
from tests.crosscheck.breaches import wrong_breaches
from tests.crosscheck.ruled_jobs import RuledJob, given

# How far a proved figure may be off at unit scale, and how far an `optimum` may.
PROVED, KNOWN = 5e-6, 1e-4
RTOL, SECONDS, SLOW = 1e-3, 2.0, 5.0


def room(value, rtol=PROVED):
    return rtol * max(1.0, abs(value)) if np.isfinite(value) else 0.0


class RuledJudge:
    """`faults` are false verdicts, as (kind, details). `notes` are honest shortfalls.

    `claims` were checked. Every figure here is a cost at unit scale.
    """

    def __init__(self, seed, in_problem, job=None):
        self.job = job or RuledJob(seed, in_problem)
        self.faults, self.notes, self.claims = [], [], []
        self.random, self.call = np.random.default_rng([seed, 12]), ""
        self.seconds, self.limit = SECONDS, {"time_limit": SECONDS} if in_problem else {}

    def require(self, holds, kind, details=""):
        if not holds:
            self.faults.append((f"{self.call}: {kind}", str(details)[:300]))
        return holds

    def claim(self, words):
        self.claims.append(f"{self.call}: {words}")

    def note(self, words):
        self.notes.append(f"{self.call}: {words}")

    def cost(self, value):
        return self.job.sign * value / self.job.scale

    def attempt(self, call, best):
        """Return a call's answer or None, and its warnings.

        An error that says there is no optimum is held against the ``best`` that is known.
        """
        answer = None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = call()
            except tao.InfeasibleError as error:
                self.claim("proved impossible")
                self.require(best == np.inf, "false InfeasibleError", f"{best} exists. {error}")
            except tao.UnboundedError as error:
                is_moot = best == np.inf and "if any schedule keeps" in str(error)
                self.require(best == -np.inf or is_moot, "false UnboundedError", error)
            except tao.SolverError:
                self.note("SolverError" + ", and there is no schedule" * int(best == np.inf))
            except tao.ModelError as error:
                self.require(False, "refused", error)
            except Exception as error:
                self.require(False, "crash", repr(error))
        for warning in caught:
            is_ours = warning.category in (tao.AccuracyWarning, tao.ConvergenceWarning)
            is_ours |= "`previous` differs from the present" in str(warning.message)
            self.require(is_ours, "stray warning", warning.message)
        return answer, [warning.category for warning in caught]

    def optimum(self, cyclic):
        """Return what `optimum` means: it is under the problem's rules, and ignores a call's."""
        return self.job.best(self.job.own, cyclic) if self.job.own else self.job.relaxed

    def check_schedule(self, result, cyclic):
        """Check a result's slots and value. Return the choices and their outcome, or two None."""
        job = self.job
        choices = job.actions.choices(result)
        is_offered = choices is not None and job.is_offered(choices[None])[0]
        if not self.require(is_offered, "not a member"):
            return None, None
        outcome = job.outcomes(choices, job.rules, cyclic)
        value, shown = outcome.value[0], self.cost(result.value)
        if outcome.keeps_rules[0] and (outcome.keeps_constraints[0] or not job.shared):
            self.require(abs(shown - value) <= room(value), "false value", f"{shown}, not {value}")
        if job.own:
            wrong = wrong_breaches(result, job.rules, job.schedules(choices, cyclic))
            self.require(not wrong, "false breaches", wrong)
        return choices, outcome

    def check_figures(self, result, cyclic):
        """Check `bound`, `optimum` and `gap`."""
        job, optimum = self.job, self.optimum(cyclic)
        bound, best = self.cost(result.bound), job.best(job.rules, cyclic)
        self.require(bound <= best + room(best), "false bound", f"{bound}, but {best} exists")
        if result.optimum is not None:
            shown = self.cost(result.optimum)
            is_right = abs(shown - optimum) <= room(optimum, KNOWN)
            self.require(is_right, "false optimum", f"{shown}, not {optimum}")
            self.claim("optimum")
        elif np.isfinite(optimum) and job.own:
            self.note("optimum unknown")
        else:
            self.require(not np.isfinite(optimum), "no optimum", optimum)
        if result.gap is None or not np.isfinite(result.value):
            self.require(result.optimum is None or result.gap is not None, "no gap")
            return
        gap, value = result.gap / job.scale, self.cost(result.value)
        least = value - optimum - room(optimum, PROVED if result.optimum is None else KNOWN)
        self.require(gap >= least, "gap understated", f"{gap}, not {value - optimum}")
        if result.optimum is not None:
            distance = value - self.cost(result.optimum)
            self.require(abs(gap - distance) <= room(value), "false gap", f"{gap}, not {distance}")

    def check_plan(self):
        job, self.call = self.job, "plan"
        best = job.best(job.rules, job.is_cyclic)
        options = {"rules": given(job.added), "cyclic": job.is_cyclic, "time_limit": self.seconds}
        result, warned = self.attempt(lambda: job.problem.plan(job.count, **options), best)
        if result is None:
            return
        choices, outcome = self.check_schedule(result, job.is_cyclic)
        if choices is None:
            return
        self.check_figures(result, job.is_cyclic)
        self.require(outcome.keeps_rules[0], "breaks a rule", choices)
        if not outcome.keeps_constraints[0]:
            self.require(tao.ConvergenceWarning in warned, "breaks a constraint", choices)
            self.require(best == np.inf or "found that" in str(result), "false proof of none", best)
            return
        value = outcome.value[0]
        if "proved the best" in " ".join(str(result).split()):
            self.claim("proved the best")
            is_best = value <= best + room(best, KNOWN)
            self.require(is_best, "false proof of the best", f"{value}, but {best} exists")
        elif value > best + room(best, KNOWN):
            self.note("not the best")

    def logs(self, cyclic):
        """Return the best schedule, a feasible one, one that breaks just one rule, and any."""
        job = self.job
        values = job.outcomes(job.every, job.rules, cyclic).feasible_values
        schedules = job.schedules(job.every, cyclic)
        broken = sum((rule.is_broken(schedules) for rule in job.rules), np.zeros(len(values)))
        kinds = values == values.min(), values < np.inf, broken == 1, broken >= 0
        return [self.random.choice(job.every[kind]) for kind in kinds if kind.any()]

    def evaluated(self, points, cyclic):
        job, self.call = self.job, "evaluate"
        log, options = job.actions.log(points), {"rules": given(job.added), "cyclic": cyclic}
        # A problem may be unbounded without the call's rules, and the log is still judged.
        known = max(self.optimum(cyclic), -1e300)
        return self.attempt(lambda: job.problem.evaluate(log, **options, **self.limit), known)[0]

    def check_logs(self):
        for choices in self.logs(self.job.is_cyclic):
            self.check_log(choices, self.job.is_cyclic)
        if self.job.is_cyclic:  # The optimum of an open schedule is another.
            self.check_log(self.logs(False)[0], False)

    def check_log(self, choices, cyclic):
        job = self.job
        if (result := self.evaluated(job.actions.members[choices], cyclic)) is None:
            return
        outcome, status = self.check_schedule(result, cyclic)[1], result.status
        self.check_figures(result, cyclic)
        self.claim(status)
        if outcome.keeps_rules[0]:
            # Where a variable has a cap, either that or the rule on it may be what is broken.
            is_unclear = job.shared and not outcome.keeps_constraints[0]
            self.require(is_unclear or not result.invalid.size, "valid slots invalid", choices)
        else:
            self.require(result.invalid.size, "broken rule unseen", choices)
        if not (outcome.keeps_rules[0] and outcome.keeps_constraints[0]):
            self.require(status == "failed", "infeasible log not failed", choices)
            return
        optimum = self.optimum(cyclic)
        if optimum == -np.inf:
            self.require(status != "failed", "feasible log failed", choices)
        elif status == "completed":
            self.require(job.own and result.optimum is None, "no verdict", choices)
        elif abs(optimum) > 0.01:  # The tolerance around zero has another size.
            error = abs(outcome.value[0] - optimum) / (RTOL * abs(optimum))
            is_right = error <= 1.15 if status == "passed" else error >= 0.85
            self.require(is_right, f"falsely {status}", f"{choices}, {error} tolerances off")

    def check_log_outside_the_set(self):
        job = self.job
        points, slot = job.actions.members[self.logs(False)[0]], self.random.integers(job.count)
        points[slot, -1] += 0.25
        if (result := self.evaluated(points, False)) is None:
            return
        self.require(result.status == "failed" and slot in result.invalid, "non-member unseen")
        if job.own:
            found = {b.slot for b in result.breaches if "set of" in b.rule and b.amount > 0}
            self.require(found == {slot}, "false breaches", f"{result.breaches}, for slot {slot}")

    def best_cycle(self):
        """Return the least cost of the short cycles, which the long run can do as well as."""
        job, best = self.job, np.inf
        for count in range(1, job.count + 1):
            choices = job.choices_of_length(count)
            if any("max_starts" in rule.options for rule in job.own):  # Each pass would use some.
                choices = choices[~np.ptp(job.actions.on[choices] * 1, axis=1).any(axis=1)]
            best = min(best, job.outcomes(choices, job.own, True).feasible_values.min())
        return best

    def check_reference(self):
        job, self.call = self.job, "reference"
        best = self.optimum(False) if job.has_signals else self.best_cycle()
        reference, warned = self.attempt(lambda: job.problem.reference(**self.limit), best)
        if reference is None:
            return
        bound = self.cost(reference.bound)
        self.require(bound <= best + room(best), "false bound", f"{bound}, but {best} exists")
        if warned:
            self.note("inaccurate")
        if reference.value is None:
            self.require(warned, "no value and no warning")
            return
        value = self.cost(reference.value)
        least = best if job.has_signals else max(bound, job.relaxed)
        self.require(value >= least - room(least), "false value", f"{value}, under {least}")
        if not warned:
            self.claim("optimum")
            self.require(value <= best + room(best, KNOWN), "false optimum", f"{value}, not {best}")

    def check_solve(self):
        job, self.call = self.job, "solve"
        cyclic = not job.has_signals
        best = self.best_cycle() if cyclic else self.optimum(False)
        result, warned = self.attempt(lambda: job.problem.solve(rtol=0.01, **self.limit), best)
        if result is None:
            return
        choices = job.actions.choices(result)
        if not self.require(choices is not None and job.is_offered(choices[None])[0], "no member"):
            return
        outcome, shown = job.outcomes(choices, job.own, cyclic), self.cost(result.value)
        value, bound = outcome.value[0], self.cost(result.bound)
        self.require(outcome.keeps_rules[0] and not result.breaches, "breaks a rule", choices)
        self.require(abs(shown - value) <= room(value), "false value", f"{shown}, not {value}")
        self.require(bound <= best + room(best), "false bound", f"{bound}, but {best} exists")
        if result.gap is not None:
            gap = result.gap / job.scale
            self.require(gap >= value - best - room(best, KNOWN), "gap understated", gap)
        if result.status != "converged":
            self.require(warned, "not converged and no warning")
            self.note("not converged")
            return
        self.claim("converged")
        points = job.actions.members[choices][None]
        is_near = all(row.excess(points) <= 0.0101 * max(1, abs(row.limit)) for row in job.rows)
        self.require(is_near, "breaks a constraint", choices)
        self.require(value <= best + room(best, 0.0102), "falsely converged", f"{value}, {best}")

    def controlled(self, job):
        options = {"hard": job.hard, "rules": given(job.added)}
        if job.has_signals:
            return job.problem.backtest(**options, **self.limit)
        controller = job.problem.controller(horizon=job.count, **options)
        for _ in range(job.count):
            controller.step()
        return controller.result(average="full", **self.limit)

    def first_breaches(self, choices):
        """Return the first slot in which each schedule breaks a rule, or else its length."""
        schedules = self.job.schedules(choices, False)
        broken = np.zeros(schedules.load.shape, bool)
        for rule in self.job.rules:
            broken |= (rule.excess(schedules) > 1e-9).reshape(*broken.shape, -1).any(axis=2)
        return np.where(broken.any(axis=1), broken.argmax(axis=1), self.job.count)

    def check_controller(self):
        job, self.call = self.job, "controller"
        keeps_rules = job.outcomes(job.every, job.rules, False).keeps_rules
        is_one_switch = job.actions.on.shape[1] == 1 and job.actions.allowed is None
        is_one_switch &= [rule.kind for rule in job.rules] == ["runs"]
        # Only a call's rules may stop it. With one switch, it can see every dead end coming.
        may_stop = job.added and not (is_one_switch and keeps_rules.any())
        may_stop = may_stop or job.relaxed == np.inf
        result, warned = self.attempt(lambda: self.controlled(job), np.inf if may_stop else 0.0)
        if result is None or (choices := self.check_schedule(result, False)[0]) is None:
            return
        self.claim("ran")
        self.check_figures(result, False)
        if (slot := self.first_breaches(choices)[0]) < job.count:
            alike = job.every[(job.every[:, :slot] == choices[:slot]).all(axis=1)]
            latest = self.first_breaches(alike).max()
            self.require(job.own and latest < job.count, "breaks a rule", f"{choices}, slot {slot}")
            self.require(warned, "breaks a rule and no warning", choices)
            if latest == slot:
                self.claim("broke a rule, as no action kept them")
            else:
                self.note("broke a rule sooner than it had to")
            return
        self.check_budgets(choices, warned, keeps_rules, is_one_switch)

    def check_budgets(self, choices, warned, keeps_rules, is_one_switch):
        job = self.job
        hard = [row for row in job.rows if job.is_hard(row)]

        def keeps(choices):
            points = job.schedules(choices, False).points
            return np.all([row.excess(points) <= 1e-9 for row in hard], axis=0)

        if np.all(keeps(choices)):
            self.claim("kept the budgets")
            return
        self.require(warned, "misses a budget and no warning", choices)
        if not (keeps(job.every) & keeps_rules).any():
            self.claim("warned, as no schedule keeps the rules and the budgets")
            return
        if self.require(not self.is_promised(hard, is_one_switch), "misses a budget", choices):
            self.note("missed a budget that hindsight keeps, and warned")

    def is_promised(self, hard, is_one_switch):
        """Say whether the manual promises to keep these budgets, if any schedule does."""
        job, senses = self.job, [row.sense for row in hard]
        if job.actions.allowed is not None:
            return False
        members, is_off = job.actions.members, ~job.actions.on.any(axis=1)
        spends = np.vstack([row.use @ members.T for row in hard])
        is_idle = (spends == 0).all(axis=0) & (spends >= 0).all()
        if not job.rules:
            return "<=" not in senses or (">=" not in senses and is_idle.any())
        return is_one_switch and senses == ["<="] and len(spends) == 1 and is_idle[is_off].any()

    def check_units(self):
        """A controller decides alike in any units."""
        self.call, found = "controller", []
        plain = RuledJob(self.job.seed, self.job.in_problem, has_units=False)
        for job in (self.job, plain):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    found.append(job.actions.choices(self.controlled(job)))
                except tao.Error as error:
                    found.append(type(error).__name__)
        self.claim("compared in other units")
        self.require(np.array_equal(*found), "depends on units", found)

    def check_refusal(self):
        """A controller refuses functions and ordinary variables in the problem's rules."""
        self.call = "controller"
        try:
            self.job.problem.controller(horizon=self.job.count)
        except tao.ModelError:
            self.claim("refused")
        else:
            self.require(False, "takes a rule that it cannot keep")

    def check_all(self):
        job = self.job
        checks = [self.check_plan, self.check_logs]
        checks += [self.check_log_outside_the_set] * (job.seed % 4 == 0)
        has_functions = any(rule.kind == "function" for rule in job.own)
        # A function here is for one number of slots, which the long run does not have.
        if job.own and (job.has_signals or not has_functions):
            has_past = any(rule.options.get("before", "unknown") != "unknown" for rule in job.own)
            checks.append(self.check_reference)
            checks += [self.check_solve] * int(job.has_signals or not has_past)  # A cycle has none.
        if has_functions or any(rule.has_variables for rule in job.own):
            checks.append(self.check_refusal)
        elif all(rule.kind == "runs" for rule in job.added):
            checks += [self.check_controller] + [self.check_units] * (set(job.units) != {1.0})
        for place in self.random.permutation(len(checks)):  # A problem remembers earlier calls.
            checks[place]()


def main(judge_of, first, count):
    counts, faults = Counter(), Counter()
    for seed in range(first, first + count):
        began, judge = time.monotonic(), judge_of(seed)
        try:
            judge.check_all()
        except Exception as error:
            judge.require(False, "crash", repr(error))
        judge.notes += ["slow"] * (time.monotonic() - began > SLOW)
        counts.update(judge.notes + judge.claims, jobs=1, faulty=int(bool(judge.faults)))
        faults.update({kind for kind, _ in judge.faults})
        if judge.faults or judge.notes:
            found = *dict(judge.faults).items(), *dict.fromkeys(judge.notes)
            print(judge.job, "FAULTS" if judge.faults else "notes", found, flush=True)
    print("Counts:", dict(sorted(counts.items())))
    print("Jobs with each fault:", dict(sorted(faults.items())))
    return counts["faulty"]


if __name__ == "__main__":
    where, *numbers = sys.argv[1:]
    in_problem = {"call": False, "problem": True}[where]
    sys.exit(bool(main(lambda seed: RuledJudge(seed, in_problem), *map(int, numbers))))
