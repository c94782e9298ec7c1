"""One model for each kind of DCP input, on three entries in the hull of `POINTS`."""

import cvxpy as cp
import numpy as np

POINTS = np.array([[0, 0, 1], [3, 0, 0], [0, 2, 0], [1, 2, 3], [2, 2, 0.5]])
TARGET = np.array([2.5, 0.2, 2.0])


def maximize(x):
    return cp.Maximize(cp.sum(cp.sqrt(x))), [cp.sum(x) <= 3]


def equality(x):
    return cp.Minimize(cp.sum_squares(x - TARGET)), [x[0] + 2 * x[1] == 3]


def vector(x):
    return cp.Minimize(cp.sum(x)), [x >= [1, 0.9, 0.7]]


def matrix(x):
    limits = np.array([[2, 3, 4], [3, 1.5, 5.0]])
    return cp.Maximize(x @ [1, 2, 3]), [cp.vstack([x, 2 * x[::-1]]) <= limits]


def nested(x):
    return cp.Minimize(cp.square(cp.norm1(x - TARGET) + 1)), [cp.max(cp.exp(x)) <= 4]


def log_in_a_constraint(x):
    return cp.Minimize(x @ [1, 2, 3]), [cp.sum(cp.log(x)) >= -0.5]


def second_order_cone(x):
    return cp.Maximize(x[0] + x[1]), [cp.SOC(x[2], x[:2] - 0.2)]


def semidefinite(x):
    return cp.Minimize(cp.sum(x)), [cp.bmat([[x[0], 1], [1, x[1]]]) >> 0]


def exponential_cone(x):
    return cp.Maximize(x[0] + 1), [cp.ExpCone(x[0], x[1], x[2])]


def power_cone(x):
    return cp.Maximize(x[2] - 0.2 * x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]


def epigraph(x):
    t = cp.Variable(name="t")
    return cp.Maximize(t), [t <= x, cp.sum(x) <= 3.3]


def slack(x):
    short = cp.Variable(3, nonneg=True)
    return cp.Minimize(cp.sum(x) + 4 * cp.sum_squares(short)), [x + short >= TARGET]


def bounded_variable(x):
    helper = cp.Variable(bounds=[0, 0.4])
    return cp.Minimize(x @ [2, 1, 1] + 0.1 * helper), [x[0] + helper == 1.3]


def parameters(x):
    weight, level = cp.Parameter(nonneg=True, value=2.0), cp.Parameter(3, value=TARGET)
    return cp.Minimize(x[2] + 1), [weight * cp.sum_squares(x - level) <= 5]


MODELS = [
    maximize, equality, vector, matrix, nested, log_in_a_constraint, second_order_cone,
    semidefinite, exponential_cone, power_cone, epigraph, slack, bounded_variable, parameters,
]  # fmt: skip
