"""Small recorded models, with their optima from plain CVXPY and from enumeration."""

import itertools

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.checks import binary_arrays, plainly_solved

sets = tao.sets


def mixed(listed):
    """A point in the hull of the listed members, and what makes it so."""
    listed = np.asarray(listed, dtype=float)
    weights = cp.Variable(len(listed), nonneg=True)
    flat = listed.reshape(len(listed), -1).T @ weights
    return cp.reshape(flat, listed.shape[1:], order="C"), cp.sum(weights) == 1


class Priced:
    """Some decisions earn and spend at recorded rates, under a budget that binds.

    ``listings[i][t]`` lists the members, or the corners, of decision i in slot t.
    """

    def __init__(self, random, members, listings):
        self.listings = [[np.asarray(each, dtype=float) for each in own] for own in listings]
        self.count = len(listings[0])
        self.decisions = [tao.Decision(own, name=f"x{i}") for i, own in enumerate(members)]
        self.gains, self.costs = (
            [random.normal(size=(self.count, *x.shape)) for x in self.decisions] for _ in range(2)
        )
        costs = [
            (own[t] * rates[t]).reshape(len(own[t]), -1).sum(axis=1)
            for own, rates in zip(self.listings, self.costs, strict=True)
            for t in range(self.count)
        ]
        self.limit = sum(0.7 * c.min() + 0.3 * c.max() for c in costs) / self.count + 0.01
        gain, cost = (
            tao.average(
                sum(
                    cp.sum(cp.multiply(tao.Signal(rates), x))
                    for rates, x in zip(data, self.decisions, strict=True)
                )
            )
            for data in (self.gains, self.costs)
        )
        self.problem = tao.Problem(cp.Maximize(gain), [cost <= self.limit])

    def optimum(self):
        gain, cost, rules = 0, 0, []
        for own, gains, costs in zip(self.listings, self.gains, self.costs, strict=True):
            for t in range(self.count):
                x, rule = mixed(own[t])
                gain += cp.sum(cp.multiply(gains[t], x)) / self.count
                cost += cp.sum(cp.multiply(costs[t], x)) / self.count
                rules.append(rule)
        return plainly_solved(cp.Problem(cp.Maximize(gain), [cost <= self.limit, *rules]))

    def best_plan(self):
        totals = np.zeros((1, 2))
        for own, gains, costs in zip(self.listings, self.gains, self.costs, strict=True):
            for t in range(self.count):
                rates = np.c_[gains[t].ravel(), costs[t].ravel()] / self.count
                totals = (totals[:, None] + own[t].reshape(len(own[t]), -1) @ rates).reshape(-1, 2)
        return totals[totals[:, 1] <= self.limit, 0].max()

    def recomputed(self, result):
        """The mean gain and cost of a result's slots."""
        rows = np.array(result.window) % self.count
        return [
            sum((rates[rows] * result.schedule[x]).sum() for rates, x in pairs) / len(rows)
            for data in (self.gains, self.costs)
            for pairs in [zip(data, self.decisions, strict=True)]
        ]

    def holds_members(self, result):
        return all(
            np.isclose(own[t % self.count], slot).reshape(len(own[t % self.count]), -1).all(1).any()
            for own, x in zip(self.listings, self.decisions, strict=True)
            for t, slot in zip(result.window[:60], result.schedule[x], strict=False)
        )


def masked_one_hot(random, count):
    allowed = random.random((count, 3)) < 0.5
    allowed[np.arange(count), random.integers(3, size=count)] = True
    return sets.OneHot(3, allowed=tao.Signal(allowed)), [np.eye(3)[row] for row in allowed]


def masked_rows(random, count):
    allowed = np.c_[random.random((count, 2)) < 0.6, np.ones(count)]
    listings = [list(itertools.product(np.eye(3)[row > 0], repeat=2)) for row in allowed]
    return sets.OneHot((2, 3), allowed=tao.Signal(allowed)), listings


def masked_assignment(random, count):
    allowed = random.random((count, 2, 3)) < 0.7
    every = binary_arrays((2, 3), lambda p: max(*p.sum(0), *p.sum(1)) <= 1)
    listings = [every[(every <= mask).all(axis=(1, 2))] for mask in allowed]
    return sets.Assignment((2, 3), allowed=tao.Signal(allowed)), listings


def moving_box(random, count):
    sun = random.uniform(0, 3, (count, 2))
    signal = tao.Signal(sun)
    listings = [list(itertools.product(*np.c_[-row / 2, np.sqrt(row)])) for row in sun]
    return sets.Box(-signal / 2, cp.sqrt(signal)), listings


def box_under_a_number(random, count):
    caps = random.integers(0, 3, count)
    listings = [list(itertools.product([0, cap], repeat=2)) for cap in caps]
    return sets.Box(0, tao.Signal(caps), shape=2), listings


def knapsack(random, count):
    sizes, room = random.integers(1, 5, (count, 3)), random.integers(2, 8, count)
    take, every = cp.Variable(3, boolean=True), binary_arrays(3)
    members = sets.MixedInteger(take, [tao.Signal(sizes) @ take <= tao.Signal(room)])
    return members, [every[every @ own <= most] for own, most in zip(sizes, room, strict=True)]


def off_or_masked(random, count):
    members, listings = masked_one_hot(random, count)
    off = np.zeros((1, 3))
    return sets.Union([sets.Points(off), members]), [np.r_[off, own] for own in listings]


def masked_beside_a_switch(random, count):
    members, listings = masked_one_hot(random, count)
    listings = [[np.r_[p, on] for p in own for on in (0, 1)] for own in listings]
    return sets.Product([members, sets.Binary()]), listings


def masked_image(random, count):
    (members, listings), row = masked_one_hot(random, count), random.normal(size=3)
    return sets.Image(members, row, 2), [own @ row + 2 for own in listings]


def masked_sum(random, count):
    (a, first), (b, second) = masked_one_hot(random, count), masked_one_hot(random, count)
    listings = [(p[:, None] + q).reshape(-1, 3) for p, q in zip(first, second, strict=True)]
    return sets.Sum([a, b]), listings


BOXES = [moving_box, box_under_a_number]
VARYING = [
    masked_one_hot, masked_rows, masked_assignment, knapsack, off_or_masked,
    masked_beside_a_switch, masked_image, masked_sum, *BOXES,
]  # fmt: skip


def priced(case, seed, count):
    """A model on a case of `VARYING`, or on a set that is the same in every slot."""
    random = np.random.default_rng(seed)
    if case in VARYING:
        members, listings = case(random, count)
        return Priced(random, [members], [listings])
    members, listed = case(random)
    return Priced(random, [members], [[listed] * count])
