"""The model and the run behind ``version_1.npz``. That file is never to be written again."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

DRAWS = np.arange(600) ** 2 // 7 % 2


def build(weight=1.0):
    channels = [tao.sets.Points([[0, 0], [rate, 1]]) for rate in (1, 2)]
    x, need = tao.Decision(tao.sets.Scenarios(channels), name="x"), cp.Parameter(value=0.9)
    cost = cp.square(x[1]) - weight * cp.log(1 + x[0])
    return tao.Problem(cp.Minimize(cost), [x[0] >= need]), need


def play(controller, draws):
    return [controller.step({"x": k})["x"].tolist() for k in draws]
