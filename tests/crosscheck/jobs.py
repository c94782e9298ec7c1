"""Seeded random jobs that mix signals, rules, budgets and leximin, in awkward units.

Each is also written in plain CVXPY at unit scale, with the weights of each slot's members.
"""

import contextlib
import itertools
import warnings

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.checks import plainly_solved
from tests.crosscheck.atoms import NAMES, applied
from tests.crosscheck.generator import CONSTRAINTS, constraint_of
from tests.rules.by_hand import random_options
from tests.sets.cases import CASES
from tests.signals.hindsight import BOXES, VARYING

ENTRIES = ["affine", "least of two", "root", "ordinary"]


class Job:
    """A decision x and a switch move four averages q, which are all that the model looks at.

    ``listings[t]`` has the flat members of slot t, with the switch last. Slot t adds
    ``rates[t] @ member - shift`` to q. ``units`` are those of the data, the objective and the rows.
    """

    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng([seed, 7])
        self.has_signals, self.is_leximin = random.random() < 0.55, random.random() < 0.3
        self.has_rules, self.is_decomposed = random.random(2) < [0.4, 0.35]
        self.is_cyclic = self.has_rules and random.random() < 0.3
        self.count = int(random.choice([3, 4, 5, 6, 7, 20] if self.has_signals else [3, 4, 5, 6]))
        self.units = np.where(random.random(3) < 0.5, 10.0 ** random.integers(-8, 9, 3), 1.0)
        self.sign = -1.0 if self.is_leximin else random.choice([1.0, -1.0])
        self.atom = str(random.choice(ENTRIES if self.is_leximin else NAMES))
        kinds = CONSTRAINTS[:4] if self.is_leximin else CONSTRAINTS
        self.kinds = random.choice(kinds, random.integers(0, 3)).tolist()
        self._choose_set(random)
        self._choose_data(random)
        self.runs = random_options(random, self.is_cyclic) if self.has_rules else None
        self.x, self.on = (
            tao.Decision(self.members, name="x"),
            tao.Decision(tao.sets.Binary(), name="on"),
        )
        self.problem = self._problem()

    def __str__(self):
        parts = (
            type(self.members).__name__,
            self.atom,
            self.kinds,
            self.count,
            self.units,
            self.runs,
        )
        return f"{self.seed}: {self.features}, {', '.join(map(str, parts))}"

    @property
    def features(self):
        flags = self.has_signals, self.is_leximin, self.has_rules, self.is_decomposed
        names = itertools.compress(["signals", "leximin", "rules", "decomposition"], flags)
        return " + ".join(names) or "plain"

    def _choose_set(self, random):
        self.is_finite = True
        if self.has_rules and random.random() < 0.5:  # Few enough schedules to enumerate.
            self.members, listings = tao.sets.Points([1.0]), [[1.0]] * self.count
        elif self.has_signals and random.random() < 0.5:
            case = VARYING[random.integers(len(VARYING))]
            (self.members, listings), self.is_finite = case(random, self.count), case not in BOXES
        else:
            self.members, listed = CASES[random.integers(len(CASES))](random)
            listings = [listed] * self.count
        flat = [
            np.unique(np.reshape(own, (len(own), -1)).astype(float), axis=0) for own in listings
        ]
        self.listings = [np.array([[*p, on] for p in own for on in (0, 1)]) for own in flat]

    def _choose_data(self, random):
        shape = self.count if self.has_signals else 1, 4, self.listings[0].shape[1]
        # Small whole numbers make ties among the levels.
        rates = random.integers(-1, 2, shape) if self.is_leximin else random.normal(size=shape)
        rates = np.broadcast_to(rates, (self.count, *shape[1:]))
        images = np.vstack([own @ rate.T for own, rate in zip(self.listings, rates, strict=True)])
        low, high = images.min(axis=0), images.max(axis=0)
        if self.is_leximin:
            low, high = np.full(4, low.min()), np.full(4, high.max())
        width = np.where(high > low + 1e-9, (high - low) / 2, 1.0)
        self.rates, self.shift = rates / width[:, None], (low + high) / 2 / width
        self.prices = np.broadcast_to(random.uniform(0.5, 2, shape[0]), self.count)
        inside = np.array([random.dirichlet(np.ones(len(own))) @ own for own in self.listings])
        self.inside, spent = self.averages(inside)
        self.budget = spent * random.uniform(1, 1.3)

    def averages(self, slots, start=0):
        """Return q and the mean spending of flat slots."""
        rows = (start + np.arange(len(slots))) % self.count
        q = np.einsum("tij,tj->i", self.rates[rows], slots) / len(slots) - self.shift
        return q, float(self.prices[rows] @ slots[:, -1]) / len(slots)

    def entries(self, q):
        """Return the entries of a leximin objective, before any root or ordinary variable."""
        return cp.minimum(q, q[[1, 0, 3, 3]] + 0.25) + 2 if self.atom == "least of two" else q + 2

    def model(self, q, spent, units=(1.0, 1.0, 1.0)):
        """Return the cost, or the entries, and the constraints. The budget is the last."""
        random, rules = np.random.default_rng([self.seed, 8]), []
        if self.is_leximin:
            goal = self.entries(q)
        else:
            goal = applied(self.atom, q) + random.normal(size=4) @ q + 3
        for kind in self.kinds:
            order = random.permutation(4)
            more, penalty = constraint_of(kind, q[order], self.inside[order], units[2], random)
            rules, goal = rules + more, goal + penalty
        return goal, [*rules, units[2] * spent <= units[2] * self.budget]

    def _problem(self):
        unit, scale, _ = self.units
        flat = cp.hstack([cp.vec(self.x, order="C"), cp.vec(self.on, order="C")])
        if self.has_signals:
            rates, prices = tao.Signal(unit * self.rates), tao.Signal(unit * self.prices)
            q, spent = tao.average(rates @ flat), tao.average(prices * self.on)
        else:
            q, spent = unit * self.rates[0] @ flat, unit * self.prices[0] * self.on
        goal, rules = self.model(q / unit - self.shift, spent / unit, self.units)
        if not self.is_leximin:
            objective = cp.Minimize(scale * goal) if self.sign > 0 else cp.Maximize(-scale * goal)
        elif self.atom == "ordinary":
            share = cp.Variable(4)
            objective, rules = tao.Leximin(share), [share <= scale * goal, *rules]
        else:
            objective = tao.Leximin(scale * (cp.sqrt(goal) if self.atom == "root" else goal))
        return tao.Problem(objective, rules)

    def rules(self):
        if self.runs is None:
            return []
        costs = {k: v * self.units[1] for k, v in self.runs.items() if k.endswith("cost")}
        return [tao.Runs(self.on, **(self.runs | costs))]

    def plainly(self):
        """Return the optimum to be minimised, and the levels or None."""
        slots = range(self.count if self.has_signals else 1)
        weights = [cp.Variable(len(self.listings[t]), nonneg=True) for t in slots]
        q = sum(self.rates[t] @ self.listings[t].T @ weights[t] for t in slots) / len(slots)
        spent = sum(self.prices[t] * self.listings[t][:, -1] @ weights[t] for t in slots)
        goal, rules = self.model(q - self.shift, spent / len(slots))
        rules += [cp.sum(own) == 1 for own in weights]
        if not self.is_leximin:
            return by_any_solver(cp.Problem(cp.Minimize(goal), rules)), None
        levels = leximin_levels(goal, rules)
        levels = np.sqrt(levels) if self.atom == "root" else levels
        return -levels.min(), levels


def by_any_solver(problem):
    with contextlib.suppress(cp.SolverError):
        return plainly_solved(problem)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = problem.solve(solver=cp.SCS, eps_abs=1e-8, eps_rel=1e-8, max_iters=20_000)
    return value if problem.status == cp.OPTIMAL else np.nan


def leximin_levels(entries, rules):
    """Raise the least free entry, and then try to raise each one alone. It uses no multiplier."""
    levels = np.full(entries.size, np.nan)

    def greatest(goal, more):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return cp.Problem(cp.Maximize(goal), rules + more).solve(solver=cp.HIGHS)

    while (free := np.flatnonzero(np.isnan(levels))).size:
        held = [entries[i] >= level for i, level in enumerate(levels) if i not in free]
        least = greatest(cp.min(entries[free]), held)
        highest = np.array([greatest(entries[i], [*held, entries[free] >= least]) for i in free])
        levels[free[highest <= highest.min() + 1e-7]] = least
    return levels
