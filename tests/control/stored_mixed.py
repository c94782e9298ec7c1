"""The model behind ``version_1_mixed*.npz``, each saved after 12 steps by the first release.

Those files are never to be written again. A saved controller knows its model by the sets' bounds
among other things, and here the tight bounds differ from those that single rows show.
"""

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao.sets import Grid, MixedInteger, Product

#: By file: the V that it was given, and the value of its result.
FILES = {"version_1_mixed.npz": (None, 0.09415), "version_1_mixed_fixed.npz": (20, 0.106025)}


def build():
    b = cp.Variable(3, boolean=True)
    first_is_stuck = MixedInteger(b, [b[0] <= b[1], b[0] <= b[2], b[1] + b[2] <= 1])
    p, on = cp.Variable(2), cp.Variable(2, boolean=True)
    continuous = MixedInteger(p, [p >= on, p <= 5 * on, p[0] <= p[1], cp.sum(p) <= 6])
    x = tao.Decision(Product([first_is_stuck, continuous, Grid([0, 1, 2])]), name="x")
    cost = cp.sum_squares(x - 0.13 * np.arange(1, 7))
    return tao.Problem(cp.Minimize(cost), [cp.sum(x) >= 4])
