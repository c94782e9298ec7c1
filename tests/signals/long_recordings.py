"""Models of a recording that are hard to sample. Each takes a function that makes a signal."""

import cvxpy as cp
import numpy as np

import cvxtao as tao


def _auction(signal, value, cost, budget):
    x = tao.Decision(tao.sets.OneHot(value.shape[1] + 1), name="x")
    spend = tao.average(cp.multiply(signal(cost), x[:-1]))
    return tao.Problem(cp.Maximize(tao.average(signal(value) @ x[:-1])), [spend <= budget]), x


def ads(signal, random, n):
    value = random.lognormal(size=(n, 4))
    return _auction(signal, value, value * random.uniform(0.5, 1.5, (n, 4)), [0.1, 0.2, 0.3, 9])


def all_tied(signal, random, n):
    bids = random.lognormal(size=(n, 4))
    return _auction(signal, bids, bids, [0.1, 0.2, 0.3, 0.15])


def few_values(signal, random, n):
    value, cost = random.integers(1, 4, (2, n, 3)).astype(float)
    return _auction(signal, value, cost, [0.21, 0.33, 0.4])


def rare_bidder(signal, random, n):
    value = random.lognormal(size=(n, 3)) * np.c_[np.ones((n, 2)), 50 * (random.random(n) < 5e-4)]
    return _auction(signal, value, 1.0 * (value > 0), [0.2, 0.3, 2e-4])


def giants(signal, random, n):
    value = random.pareto(1.1, (n, 3))
    cost = value * random.uniform(0.5, 1.5, (n, 3))
    return _auction(signal, value, cost, 0.2 * cost.mean(axis=0))


def drifting(signal, random, n):
    value = random.lognormal(size=(n, 3)) * np.geomspace([1, 100, 1], [100, 1, 1], n)
    return _auction(signal, value, np.ones((n, 3)), [0.2, 0.2, 0.2])


def fair_rates(signal, random, n):
    x = tao.Decision(tao.sets.OneHot(4), name="x")
    rates = tao.average(cp.multiply(signal(random.exponential([1, 2, 5, 30], (n, 4))), x))
    return tao.Problem(cp.Maximize(cp.sum(cp.log(rates)))), x


def peak_load(signal, random, n):
    x, peak = tao.Decision(tao.sets.OneHot(3), name="x"), cp.Variable()
    loads = tao.average(cp.multiply(signal(random.uniform(1, [2, 3, 9], (n, 3))), x))
    return tao.Problem(cp.Minimize(peak), [loads <= peak]), x


def barred_and_exact(signal, random, n):
    allowed = np.c_[np.ones(n), random.random((n, 3)) < 0.6]
    x = tao.Decision(tao.sets.OneHot(4, allowed=signal(allowed)), name="x")
    gain = tao.average(signal(random.lognormal(size=(n, 4))) @ x)
    return tao.Problem(cp.Maximize(gain), [x[3] == 0, x[1] == 0.25, cp.sum(x) <= 1]), x


def box_and_grid(signal, random, n):
    x = tao.Decision(tao.sets.Box(0, signal(random.uniform(0, 2, n))), name="x")
    y = tao.Decision(tao.sets.Grid([0, 1, 3], 2), name="y")
    price = signal(random.normal(5, 2, n))
    cost = tao.average(price * x + signal(random.uniform(3, 9, (n, 2))) @ y)
    return tao.Problem(cp.Minimize(cost), [x + cp.sum(y) >= 2.5, y[0] <= 0.5]), x


def menu(signal, random, n):
    x = tao.Decision(tao.sets.Points([[0.1, 0], [0.3, 1], [0.7, 4], [0.7, 4]]), name="x")
    rate = tao.average(signal(random.integers(1, 4, n).astype(float)) * x[0])
    return tao.Problem(cp.Minimize(x[1]), [rate >= 0.93]), x


MODELS = [
    *(ads, all_tied, few_values, rare_bidder, giants, drifting),
    *(fair_rates, peak_load, barred_and_exact, box_and_grid, menu),
]
