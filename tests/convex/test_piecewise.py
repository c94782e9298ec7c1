"""HiGHS called directly must agree with CVXPY on each atom that it takes."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.base import internals

C = np.random.default_rng(0).normal(size=(3, 4))
COSTS = {
    "max": lambda x: cp.max(x + C),
    "max down": lambda x: cp.max(x + C, axis=0) @ np.arange(1, 5),
    "min across": lambda x: (
        -cp.sum(cp.multiply(cp.min(x + C, axis=1, keepdims=True), C[:, :1] ** 2))
    ),
    "abs": lambda x: cp.sum(cp.abs(x - C)),
    "norm_inf": lambda x: cp.norm_inf(x - C, axis=1) @ np.arange(1, 4),
    "pos": lambda x: cp.sum(cp.pos(C - x)),
    "maximum": lambda x: cp.sum(cp.maximum(x + C, C[::-1], 0.2, -x[0, 1], 2 * x[:1] - 1)),
    "minimum": lambda x: -cp.sum(cp.minimum(x + C, 0.7, C[::-1] + 1, 1 - x)),
    "one against many": lambda x: cp.sum(cp.maximum(-x[0, 0], C)),
    "nested": lambda x: cp.max(cp.abs(cp.pos(x - C)) - cp.minimum(x, 0.3)),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_optimum_and_its_bound_are_cvxpys(name, monkeypatch):
    def model(x):
        cost = COSTS[name](x) + 0.3 * cp.sum(cp.multiply(C, x)) + 20
        return cp.Minimize(cost), [cp.sum(x) == 2.3, cp.max(x[0] - x[1]) <= -0.1]

    plain = cp.Problem(*model(cp.Variable(C.shape, bounds=[-1, 1])))
    plain.solve(solver=cp.CLARABEL, canon_backend="SCIPY")
    problem = tao.Problem(*model(tao.Decision(tao.sets.Box(-np.ones(C.shape), 1))))
    monkeypatch.setattr(internals, "solve", lambda *_: pytest.fail("It went through CVXPY."))
    reference = problem.reference()
    assert reference.value == pytest.approx(plain.value, rel=1e-7)
    assert reference.bound == pytest.approx(plain.value, rel=1e-7)


def test_a_kept_hull_is_not_pickled_and_dies_with_its_set():
    members = tao.sets.Points([[0, 1], [1, 0], [2, 2]])
    before, alive = len(pickle.dumps(members)), weakref.ref(members)
    tao.Problem(cp.Minimize(cp.max(tao.Decision(members)))).reference()
    assert len(pickle.dumps(members)) < before + 500
    del members
    gc.collect()
    assert alive() is None
