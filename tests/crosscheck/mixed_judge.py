"""Jobs that mix a state, queues, late signals, look-ahead, a past and `Leximin`, and their judge.

In each slot a transmitter with a battery serves one of two users, or neither. NumPy simulates every
schedule. ``python -m tests.crosscheck.mixed_judge FIRST COUNT`` runs jobs.
"""

import itertools
import sys
import warnings

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.crosscheck.ruled_judge import main

FEATURES = "state", "queue", "late", "ahead", "past", "leximin", "runs", "budget"
FULL, LONGEST_QUEUE, ROOM = 3, 3, 1e-6


class MixedJob:
    def __init__(self, seed):
        random = np.random.default_rng([seed, 29])
        self.seed, self.count = seed, int(random.integers(4, 8))
        self.has = {name for name in FEATURES if random.random() < 0.6}
        if not self.has & {"state", "queue", "runs"}:
            self.has.add("state")
        self.gains = random.integers(1, 6, (self.count, 2)) / 2
        self.harvests = random.choice([0, 0.5, 1, 2], self.count)
        self.arrivals = 1.0 * (random.random((self.count, 2)) < 0.3)
        self.prices = random.normal(size=(self.count, 2))
        self.start, self.most = int(random.integers(0, 3)), int(random.integers(2, self.count))
        self.unit = 10.0 ** random.choice([0, 0, -4, 5])
        self.past = random.integers(0, 3, random.integers(1, 3) * ("past" in self.has))
        self.known = int(random.integers(1, self.count + 1)) * ("ahead" in self.has)
        self.every = np.array(list(itertools.product(range(3), repeat=self.count)))
        self.log = self.every[random.integers(len(self.every))]
        self._declare()

    def __str__(self):
        return f"{self.seed}: {self.count} slots, {sorted(self.has)}, unit {self.unit:g}"

    def _declare(self):
        late = "late" in self.has
        self.x = tao.Decision(tao.sets.OneHot(3), name="x")
        served, gain, price = self.x[:2], tao.Signal(self.gains), tao.Signal(self.prices)
        rules, self.foreseen = [], [gain if "leximin" in self.has else price]
        if "state" in self.has:
            harvest = tao.Signal(self.harvests, late=late)
            self.energy = energy = tao.State(start=self.start, lower=0, name="energy")
            rules.append(energy.next == cp.minimum(energy + harvest - cp.sum(served), FULL))
            self.foreseen += [harvest] * (not late)
        if "queue" in self.has:
            came = tao.Signal(self.arrivals, late=late)
            self.queue = tao.Queue(came, 2 * served, name="queue")
            rules += [self.queue, self.queue.next <= LONGEST_QUEUE]
        if "runs" in self.has:
            rules.append(tao.Runs(self.x[0], max_on=2))
        if "leximin" in self.has:
            objective = tao.Leximin(self.unit * tao.average(cp.multiply(gain, served)))
        else:
            objective = cp.Maximize(self.unit * tao.average(price @ served))
        budget = [cp.sum(served) <= self.most / self.count] * ("budget" in self.has)
        self.problem = tao.Problem(objective, budget, rules=rules)

    def simulate(self, choices):
        """Return the levels, the slots that break a rule, and the states, of each schedule."""
        served = np.eye(3)[np.atleast_2d(choices)][..., :2]
        energy, queue = [np.full(len(served), 1.0 * self.start)], [np.zeros((len(served), 2))]
        for slot in range(self.count):
            now = served[:, slot]
            energy.append(np.minimum(energy[-1] + self.harvests[slot] - now.sum(axis=1), FULL))
            queue.append(np.maximum(queue[-1] - 2 * now, 0) + self.arrivals[slot])
        energy, queue = np.stack(energy, axis=1), np.stack(queue, axis=1)
        broken = np.zeros(served.shape[:2], bool)
        if "state" in self.has:
            broken |= energy[:, 1:] < 0
        if "queue" in self.has:
            broken |= (queue[:, 1:] > LONGEST_QUEUE).any(axis=2)
        if "runs" in self.has:
            broken[:, 2:] |= served[:, 2:, 0] * served[:, 1:-1, 0] * served[:, :-2, 0] > 0
        if "leximin" in self.has:
            levels = np.sort((served * self.gains).mean(axis=1))
        else:
            levels = (served * self.prices).sum(axis=2).mean(axis=1, keepdims=True)
        return levels, broken, energy, queue

    def keeps_averages(self, choices):
        served = np.eye(3)[np.atleast_2d(choices)][..., :2].sum(axis=1)
        is_stable = (2 * served >= self.arrivals.sum(axis=0)).all(axis=1)
        return (is_stable | ("queue" not in self.has)) & (
            (served.sum(axis=1) <= self.most) | ("budget" not in self.has)
        )

    def best(self, past=()):
        """Return the best levels after a past whose breaches are forgiven, or None."""
        levels, broken, *_ = self.simulate(self.every)
        is_allowed = self.keeps_averages(self.every) & ~broken[:, len(past) :].any(axis=1)
        is_allowed &= (self.every[:, : len(past)] == past).all(axis=1)
        return max(map(tuple, levels[is_allowed].round(9)), default=None)


class MixedJudge:
    def __init__(self, seed):
        self.job, self.faults, self.notes, self.claims = MixedJob(seed), [], [], []

    def require(self, holds, kind, details=""):
        if not holds:
            self.faults.append((f"{self.call}: {kind}", str(details)))

    def attempt(self, work, best):
        """Return a call's result, or None if it says that there is none, and whether it warned."""
        try:
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                return work(), bool(warned)
        except tao.InfeasibleError as error:
            self.require(best is None, "falsely infeasible", error)
            self.claims.append(f"{self.call}: impossible")
            return None, False

    def check_result(self, result, best, forgiven=0):
        """Return the schedule's levels, and whether it keeps the rules."""
        job, choices = self.job, result.schedule[self.job.x].argmax(axis=1)
        levels, broken, energy, queue = (each[0] for each in job.simulate(choices))
        self.require(abs(result.value / job.unit - levels[0]) < ROOM, "false value")
        if "state" in job.has:
            self.require(np.allclose(result.schedule[job.energy], energy[:-1]), "false state")
        if "queue" in job.has:
            self.require(np.allclose(result.schedule[job.queue], queue[:-1]), "false backlog")
        is_broken = broken[forgiven:].any()
        self.require(bool(result.breaches) == is_broken, "false breaches", result.breaches)
        if best is not None and result.bound is not None:
            self.require(result.bound / job.unit > best[0] - ROOM, "false bound", result.bound)
        return levels, not is_broken

    def check_plan(self):
        job, self.call = self.job, "plan"
        best, past = job.best(job.past), np.eye(3)[job.past] if len(job.past) else None
        plan, warned = self.attempt(lambda: job.problem.plan(past=past, time_limit=60), best)
        if plan is None:
            return
        choices = plan.schedule[job.x].argmax(axis=1)
        self.require((choices[: len(job.past)] == job.past).all(), "changed the past")
        levels, keeps_rules = self.check_result(plan, best, len(job.past))
        self.require(keeps_rules, "breaks a rule", choices)
        if "budget" in job.has:
            self.require(warned or (choices < 2).sum() <= job.most, "overspends", choices)
        is_best = best is not None and tuple(levels.round(9)) >= best
        is_proved = "proved the best" in " ".join(str(plan).split())
        if "queue" not in job.has:  # With one, a plan may leave some work, at a gain.
            self.require(is_best and is_proved, "not exact", f"{levels}, not {best}")
        elif is_proved:
            self.require(is_best or best is None, "false proof", f"{levels}, not {best}")
        self.claims.append(f"plan: {'proved' if is_proved else 'checked'}")

    def check_log(self):
        job, self.call = self.job, "evaluate"
        best = job.best()
        audit, _ = self.attempt(lambda: job.problem.evaluate(np.eye(3)[job.log]), best)
        if audit is None:
            return
        levels, keeps_rules = self.check_result(audit, best)
        if audit.status == "passed":
            is_near = best is None or (levels >= np.array(best) - 0.01).all()
            self.require(keeps_rules and is_near, "falsely passed", f"{levels}, not {best}")
        elif "queue" not in job.has and keeps_rules and job.keeps_averages(job.log)[0]:
            self.require(tuple(levels.round(9)) < best, "falsely failed")
        self.claims.append(f"evaluate: {audit.status}")

    def check_backtest(self):
        job, self.call = self.job, "backtest"
        ahead, best = dict.fromkeys(job.foreseen, job.known) if job.known else None, job.best()
        result, warned = self.attempt(lambda: job.problem.backtest(ahead=ahead), best)
        if result is not None:
            self.require(self.check_result(result, best)[1] or warned, "breach and no warning")
            self.claims.append("backtest: checked")

    def check_all(self):
        self.claims += [f"with {name}" for name in self.job.has]
        self.check_plan()
        self.check_log()
        if "leximin" not in self.job.has:
            self.check_backtest()


if __name__ == "__main__":
    sys.exit(bool(main(MixedJudge, *map(int, sys.argv[1:]))))
