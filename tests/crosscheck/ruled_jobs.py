"""Seeded random jobs with rules and budgets, so small that NumPy can judge every schedule."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.crosscheck import rule_kinds
from tests.crosscheck.action_sets import FAMILIES, one_of_three
from tests.crosscheck.rule_kinds import FUNCTIONS, SLOT_RULES, Schedules

#: By the number of members, the most slots that leave at most 8,000 schedules.
MOST_SLOTS = {2: 12, 3: 8, 4: 6, 6: 5}


@dataclass
class Row:
    """A constraint on the mean of ``use @ point``, where ``use`` may have a row for each slot."""

    use: np.ndarray
    sense: str
    limit: float

    def excess(self, points):
        over = (self.use * points).sum(axis=2).mean(axis=1) - self.limit
        return {"<=": over, ">=": -over, "==": np.abs(over)}[self.sense]

    def on(self, mean, unit=1.0):
        left, right = unit * mean, unit * self.limit
        return {"<=": left <= right, ">=": left >= right, "==": left == right}[self.sense]


@dataclass
class Shared:
    """An ordinary variable of the problem, which rules bound from below.

    It costs ``weight`` apiece, and its sum may have a ``cap``. It may also have to make up what the
    mean load lacks of ``cover``. So its best value is the greatest of its lower bounds.
    """

    variable: cp.Variable
    unit: float
    floor: float
    weight: float = 0.0
    cap: float = np.inf
    cover: float = -np.inf


class Outcomes(NamedTuple):
    """Of each schedule: its cost at unit scale, and whether it keeps the rules and constraints."""

    value: np.ndarray
    keeps_rules: np.ndarray
    keeps_constraints: np.ndarray

    @property
    def feasible_values(self):
        return np.where(self.keeps_rules & self.keeps_constraints, self.value, np.inf)


class RuledJob:
    """``own`` are the rules of the problem, and ``added`` those of a call.

    Without ``has_units`` it is the same job with every unit 1.
    """

    def __init__(self, seed, in_problem, *, has_units=True):
        self.seed, self.in_problem = seed, in_problem
        self._random = random = np.random.default_rng([seed, 11, in_problem])
        self._odds_of_a_unit = random.choice([0.0, 0.3, 0.8]) * has_units
        self.units, self.shared = [], {}
        self.has_signals, self.is_live = random.random(2) < [0.7, 0.45]
        self.is_cyclic = bool(random.random() < (0.15 if self.has_signals else 0.5))
        self.sign, self.scale = random.choice([1.0, -1.0]), self._unit()
        self._choose_actions(random)
        self._choose_rules(random)
        self._choose_objective(random)
        self._choose_rows(random)
        self.problem, self.hard = self._problem()

    def __str__(self):
        own, added = ([r.options or r.name for r in rules] for rules in (self.own, self.added))
        flags = ", signals" * int(self.has_signals) + ", cyclic" * self.is_cyclic
        return (
            f"{self.seed}: {self.family.__name__}, {self.count} slots{flags}, {self.curve}, rows "
            f"{[row.sense for row in self.rows]}, problem {own}, call {added}, "
            f"units {' '.join(f'{unit:g}' for unit in self.units)}"
        )

    @property
    def rules(self):
        return self.own + self.added

    def is_hard(self, row):
        """Say whether a controller takes a row as a budget. It refuses floors that signals move."""
        is_constant = row.use.ndim == 1 and self.actions.allowed is None
        is_floor = row.limit < 0 if row.sense == "<=" else row.limit > 0
        return row.sense != "==" and (is_constant or not is_floor)

    def _unit(self):
        chance, power = self._random.random(), self._random.integers(-8, 9)
        self.units.append(10.0**power if chance < self._odds_of_a_unit else 1.0)
        return self.units[-1]

    def draw(self, sample):
        """Return a sample for each slot if there are signals, and else one for all."""
        return sample(self.count) if self.has_signals else sample(1)[0]

    def data(self, values):
        return tao.Signal(values) if self.has_signals else values

    def limit(self, reached):
        """Return a limit that the anchor keeps, but for one time in 25."""
        return reached + self._random.choice([0, 0.5, 1, -0.5], p=[0.5, 0.3, 0.16, 0.04])

    def variable(self, name, size=None):
        """Return a variable of the problem at unit scale. A scalar may be free."""
        if name not in self.shared:
            nonneg = bool(size or self._random.random() < 0.6)
            variable = cp.Variable(size or (), nonneg=nonneg, name=name)
            self.shared[name] = Shared(variable, self._unit(), 0.0 if nonneg else -np.inf)
        return self.shared[name].variable / self.shared[name].unit

    def _choose_actions(self, random):
        self.family, size = FAMILIES[random.integers(len(FAMILIES))], self._unit()
        self.actions = self.family(size)
        choices, width = self.actions.members.shape
        self.count = int(random.integers(4, MOST_SLOTS[choices] + 1))
        if self.family is one_of_three and self.has_signals:
            absent = random.integers(0, 6, (self.count, 1))
            self.actions = one_of_three(size, absent != np.arange(3))
        self.weights = 1.0 + random.permutation(3)[:width]
        self.loads, self.load = (
            self.actions.members @ self.weights,
            self.actions.flat @ self.weights,
        )
        self.every = self.choices_of_length(self.count)

    def choices_of_length(self, count):
        """Return every schedule, as the number of each slot's member."""
        every = np.indices([len(self.loads)] * count).reshape(count, -1).T
        return every[self.is_offered(every)]

    def is_offered(self, choices):
        if self.actions.allowed is None:
            return np.ones(len(choices), bool)
        return self.actions.allowed[np.arange(self.count), choices].all(axis=1)

    def schedules(self, choices, cyclic):
        choices, actions = np.atleast_2d(choices), self.actions
        return Schedules(actions.members[choices], self.loads[choices], actions.on[choices], cyclic)

    def _choose_rules(self, random):
        rules = [
            rule_kinds.runs(self, random, may_be_unknown=self.in_problem)
            for _ in range(random.choice(3, p=[0.3, 0.63, 0.07] if self.is_live else [0.6, 0.4, 0]))
        ]
        kept = self.every
        for rule in rules:
            is_kept = ~rule.is_broken(self.schedules(kept, self.is_cyclic))
            kept = kept[is_kept] if is_kept.any() else kept
        self.anchor = self.schedules(kept[random.integers(len(kept))], self.is_cyclic)
        kinds = []
        if not self.is_live:
            least = not self.in_problem
            kinds += random.choice(FUNCTIONS, random.integers(least, 3 + least)).tolist()
        if self.in_problem:
            slot_rules = SLOT_RULES[:5] if self.is_live else SLOT_RULES
            kinds += random.choice(slot_rules, random.integers(not (rules or kinds), 3)).tolist()
        rules += [kind(self, random, self._unit()) for kind in dict.fromkeys(kinds)]
        self.own, self.added = [], []
        for place in random.permutation(len(rules)):
            rule, chance = rules[place], random.random()
            is_own = self.in_problem and (rule.kind == "slot" or not self.own or chance < 0.6)
            (self.own if is_own else self.added).append(rule)

    def _choose_objective(self, random):
        width = len(self.weights)
        self.prices = self.draw(lambda size: random.normal(size=(size, width)))
        self.curve = str(random.choice(["linear", "abs", "square"], p=[0.6, 0.2, 0.2]))
        self.target = random.uniform(self.loads.min(), self.loads.max())
        for name, shared in self.shared.items():
            role = random.choice(["cost", "cost", "cap", "both"])
            if role != "cap":
                shared.weight = random.uniform(0.1, 1) / shared.variable.size
            if name == "peak" and random.random() < 0.25:
                shared.cover = np.round(self.anchor.load.mean() + self.loads.max())
            if role != "cost":
                shared.cap = self.limit(self._least(name, self.anchor, self.rules).item())

    def _choose_rows(self, random):
        width, self.rows = len(self.weights), []
        if self.is_live and random.random() < 0.3:  # A floor or a budget for each entry.
            uses, senses = np.eye(width), [random.choice(["<=", ">=", ">="])] * width
        else:
            uses = random.integers(0, 3, (random.integers(int(self.is_live), 4), width))
            uses = [use if use.any() else self.weights for use in uses]
            senses = random.choice(["<=", ">=", "=="], len(uses), p=[0.5, 0.42, 0.08])
        for use, sense in zip(uses, senses, strict=True):
            if self.has_signals and random.random() < 0.25:
                use = random.integers(1, 4, (self.count, 1)) * use
            total, side = (use * self.anchor.points).sum(), -1 if sense == ">=" else 1
            total = total if sense == "==" else side * self.limit(side * total)
            self.rows.append(Row(use, str(sense), total / self.count))

    def _model(self, mean_of, variables, unit):
        """Return the cost and the constraints, given how to average ``use @ point``."""
        load, constraints = mean_of(self.weights), [r.on(mean_of(r.use), unit()) for r in self.rows]
        cost = mean_of(self.prices) + 3
        if self.curve != "linear":
            cost += {"abs": cp.abs, "square": cp.square}[self.curve](load - self.target) / 2
        for shared, variable in zip(self.shared.values(), variables, strict=True):
            if shared.weight:
                cost += shared.weight * cp.sum(variable)
            if shared.cap < np.inf:
                constraints.append(Row(None, "<=", shared.cap).on(cp.sum(variable), unit()))
            if shared.cover > -np.inf:
                constraints.append(Row(None, ">=", shared.cover).on(load + variable, unit()))
        return cost, constraints

    def _problem(self):
        flat, data = self.actions.flat, self._unit()

        def mean_of(use):
            if use.ndim == 1:
                return use @ flat
            return tao.average(tao.Signal(data * use) @ flat) / data

        cost, constraints = self._model(mean_of, map(self.variable, self.shared), self._unit)
        goal = cp.Minimize(self.scale * cost) if self.sign > 0 else cp.Maximize(-self.scale * cost)
        own = {"rules": given(self.own)} if self.own else {}
        hard = [c for c, row in zip(constraints, self.rows, strict=False) if self.is_hard(row)]
        return tao.Problem(goal, constraints, **own), hard

    @functools.cached_property
    def relaxed(self):
        """The optimum over the hull without any rule, by plain CVXPY. It may be infinite."""
        shares = cp.Variable((self.count, len(self.loads)), nonneg=True)
        points = shares @ self.actions.members

        def mean_of(use):
            return cp.sum(cp.multiply(np.broadcast_to(use, points.shape), points)) / self.count

        variables = [
            cp.Variable(s.variable.shape, nonneg=not s.floor) for s in self.shared.values()
        ]
        cost, constraints = self._model(mean_of, variables, lambda: 1.0)
        constraints.append(cp.sum(shares, axis=1) == 1)
        if self.actions.allowed is not None:
            constraints.append(shares <= self.actions.allowed)
        if cp.Problem(cp.Minimize(0), constraints).solve(solver=cp.SCIPY) == np.inf:
            return np.inf
        if any(s.weight and s.floor == s.cover == -np.inf for s in self.shared.values()):
            return -np.inf
        return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)

    def _least(self, name, schedules, rules):
        """Return the least sum of a shared variable, for each schedule."""
        shared, count = self.shared[name], len(schedules.load)
        least = np.maximum(shared.floor, shared.cover - schedules.load.mean(axis=1))[:, None]
        for rule in (rule for rule in rules if name in rule.needs):
            least = np.maximum(least, rule.needs[name](schedules).reshape(count, -1))
        return least.sum(axis=1)

    def outcomes(self, choices, rules, cyclic):
        schedules = self.schedules(choices, cyclic)
        count, length = schedules.load.shape
        value = (self.prices * schedules.points).sum(axis=2).mean(axis=1) + 3
        off = np.abs(schedules.load.mean(axis=1) - self.target)
        value += {"linear": 0, "abs": off, "square": off**2}[self.curve] / 2
        keeps_rules, keeps_constraints = np.ones((2, count), bool)
        for rule in rules:
            keeps_rules &= ~rule.is_broken(schedules)
            value += rule.cost(schedules) / length
        for row in self.rows:
            keeps_constraints &= row.excess(schedules.points) <= 1e-9
        for name, shared in self.shared.items():
            least = self._least(name, schedules, rules)
            keeps_constraints &= least <= shared.cap + 1e-9
            value += shared.weight * least if shared.weight else 0.0
        return Outcomes(value, keeps_rules, keeps_constraints)

    def best(self, rules, cyclic):
        """Return the least cost of any schedule: infinite if there is none, or no least."""
        return self.outcomes(self.every, rules, cyclic).feasible_values.min()


def given(rules):
    """Return some rules as cvxtao takes them."""
    return [part for rule in rules for part in rule.given]
