"""Holds the calls on a job with states against all of its schedules, by each route of the search.

``python -m tests.crosscheck.state_judge FIRST COUNT`` runs jobs, and prints what it finds.
"""

import contextlib
import sys
from unittest import mock

import numpy as np

from cvxtao.problem import statement_of
from tests.crosscheck.ruled_judge import KNOWN, RuledJudge, main, room
from tests.crosscheck.state_jobs import DOMAIN, StateJob

ROUTES = "as is", "prices", "integer", "merged"
#: The seconds for a search that must end, and for one that need not.
ENOUGH, BRIEF = 5.0, 0.25


@contextlib.contextmanager
def only(route, fineness):
    """Switch off the ways of searching that would settle a small job before this one is tried."""
    patches = {}
    if route != "as is":
        patches["strategy.by_enumeration"] = lambda *_: None
    if route == "integer":
        patches["strategy.by_prices"] = lambda *_: False
    if route == "merged":
        patches |= {"prices._first_fineness": lambda *_: fineness, "prices._MANY_STATES": 1}
    with contextlib.ExitStack() as stack:
        for name, new in patches.items():
            stack.enter_context(mock.patch(f"cvxtao.search.{name}", new))
        yield


class WithOneDomain:
    """A result in which the breaches of all atoms' domains have one name."""

    def __init__(self, result):
        self._result = result
        self.breaches = [
            breach._replace(rule=DOMAIN) if breach.rule.startswith(DOMAIN) else breach
            for breach in result.breaches
        ]

    def __getattr__(self, name):
        return getattr(self._result, name)


class StateJudge(RuledJudge):
    """Only the route "as is" must find the optimum and prove it. On the others that is a note."""

    def __init__(self, seed, enough=ENOUGH):
        super().__init__(seed, in_problem=True, job=StateJob(seed))
        self.route, self._enough = ROUTES[0], enough

    def require(self, holds, kind, details=""):
        return super().require(holds, f"{self.route}: {kind}", details)

    def claim(self, words):
        super().claim(f"{self.route}: {words}")

    def note(self, words):
        if self.route == "as is" and self.call == "plan":
            self.require(False, words)
        else:
            super().note(f"{self.route}: {words}")

    def check_schedule(self, result, cyclic):
        choices, outcome = super().check_schedule(WithOneDomain(result), cyclic)
        if choices is None:
            return None, None
        simulated = self.job.schedules(choices, cyclic)
        for store in self.job.stores:
            path = simulated.path(store)[0]
            for key, expected in ((store.state, path[:-1]), (store.state.next, path[1:])):
                shown = result.schedule[key] / store.unit
                is_right = shown.shape == (len(expected), *key.shape) and np.allclose(
                    shown.reshape(expected.shape), expected, 1e-7, 1e-7
                )
                self.require(is_right, "false state", f"{key.name()}: {shown}, not {expected}")
        if self.call == "plan":
            self.check_exactness(result, outcome)
        return choices, outcome

    def check_exactness(self, result, outcome):
        best = self.job.best(self.job.rules, self.job.is_cyclic)
        if outcome.feasible_values[0] == np.inf:
            self.note("no plan that keeps everything") if best < np.inf else None
        elif self.route == "as is":
            value = outcome.value[0]
            self.require(value <= best + room(best), "not exact", f"{value}, but {best} exists")
            self.require("proved the best" in " ".join(str(result).split()), "not proved")
        elif self.cost(result.bound) < best - room(best, KNOWN):
            self.note("not proved")

    def logs(self, cyclic):
        """Leave out those that miss a constraint by so little that `evaluate` may excuse it."""
        logs = np.array(super().logs(cyclic))
        missed = self.job.worst_row(self.job.schedules(logs, cyclic))
        return logs[(missed <= 1e-9) | (missed > 0.05)]

    def check_logs(self):
        job = self.job
        for choices in self.logs(job.is_cyclic)[: None if self.route == "as is" else 1]:
            self.check_log(choices, job.is_cyclic)
        if job.is_cyclic and self.route == "as is":
            for choices in self.logs(False)[:1]:
                self.check_log(choices, False)

    def check_long_run(self):
        """No short cycle beats the bound."""
        self.call, best = "long run", self.best_cycle()
        reference = self.attempt(lambda: self.job.problem.reference(time_limit=BRIEF), best)[0]
        if reference is not None:
            bound = self.cost(reference.bound)
            self.require(bound <= best + room(best), "false bound", f"{bound}, but {best} exists")
            self.claim("bound")

    def controlled(self, job):
        """Run a controller that knows all the data."""
        if job.has_signals:
            ahead = dict.fromkeys(statement_of(job.problem).signals, job.count)
            return job.problem.backtest(ahead=ahead, **self.limit)
        controller = job.problem.controller(horizon=job.count)
        for _ in range(job.count):
            controller.step()
        return controller.result(average="full", **self.limit)

    def check_controller(self):
        """It meets no dead end that the data shows, and its figures are true."""
        job, self.call = self.job, "controller"
        can_keep, faults = (
            job.outcomes(job.every, job.rules, False).keeps_rules.any(),
            len(self.faults),
        )
        result, warned = self.attempt(lambda: self.controlled(job), 0.0)
        if not can_keep and result is None and "no finite value" in str(self.faults[faults:]):
            del self.faults[faults:]  # Outside an atom's domain it must stop.
        if result is None or (found := self.check_schedule(result, False))[0] is None:
            return
        self.claim("ran")
        self.check_figures(result, False)
        if not found[1].keeps_rules[0]:
            self.require(warned, "breaks a rule and no warning", found[0])
            self.require(not can_keep, "breaks a rule", found[0])
        elif not job.rows and found[1].value[0] <= (best := self.optimum(False)) + room(best):
            self.claim("was the best")

    def check_route(self, route):
        """Plan by every route. The other calls go by the first, and by one more in turn."""
        job, self.route, is_first = self.job, route, route == ROUTES[0]
        if not is_first:
            job.renew()
        self.seconds = self.limit["time_limit"] = self._enough if is_first else BRIEF
        checks = [self.check_plan] + [self.check_logs] * (
            is_first or route == ROUTES[1 + job.seed % 3]
        )
        # A function here is for one number of slots, which the long run does not have.
        has_functions = any(rule.kind == "function" and rule.given for rule in job.own)
        if job.has_signals and is_first:
            checks.append(self.check_solve if job.seed % 2 else self.check_reference)
        elif not (job.has_signals or has_functions) and route == ROUTES[job.seed % 4]:
            checks.append(self.check_long_run)
        if is_first and not (has_functions or job.shared):
            checks.append(self.check_controller)
        with only(route, fineness=4 + 4 * (job.seed % 2)):
            for place in self.random.permutation(len(checks)):
                checks[place]()

    def check_all(self):
        for route in ROUTES:
            self.check_route(route)


if __name__ == "__main__":
    sys.exit(bool(main(StateJudge, *map(int, sys.argv[1:]))))
