"""The model and the run behind ``version_2.npz``. That file is never to be written again."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

BIDS = (np.arange(1800).reshape(600, 3) ** 2 * 7919 % 1009 + 1) / 1000


def build():
    bids = tao.Signal(shape=3, name="bids")
    win = tao.Decision(tao.sets.OneHot(4), name="win")
    paid = tao.average(cp.multiply(bids, win[:3]))
    budget = paid <= [0.1, 0.2, 0.15]
    return tao.Problem(cp.Minimize(cp.sum_squares(paid - 0.3)), [budget]), budget


def play(controller, rows):
    return [int(controller.step({"bids": row})["win"].argmax()) for row in rows]
