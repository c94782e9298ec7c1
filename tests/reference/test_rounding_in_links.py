"""A coefficient that is only rounding, beside a constant term, must not constrain its decision."""

import contextlib

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.crosscheck.judge import forced_decomposition


@pytest.mark.parametrize("way", [contextlib.nullcontext, forced_decomposition])
@pytest.mark.parametrize("noise", [1e-17, -4.4e-16, 4.4e-16, 9e-16, -3e-15, 1e-13, 1e-11])
@pytest.mark.parametrize("atom", [cp.norm1, cp.norm2])
def test_a_switch_stays_free_to_be_on(atom, noise, way):
    one, on = tao.Decision(tao.sets.Points([1.0])), tao.Decision(tao.sets.Binary())
    cost = 1 + atom(cp.hstack([6.4 * one + noise * on - 6.4, 4 * on - 2]))
    problem = tao.Problem(cp.Minimize(cost), [on >= 0.1])
    with way():
        assert problem.reference().value == pytest.approx(1, rel=1e-6)
        assert problem.plan(4, time_limit=60).value == pytest.approx(1)
        plan = problem.plan(5, rules=[tao.Runs(on, min_on=2, min_off=3)], time_limit=60)
    assert np.sum(plan.schedule[on]) == 2
    assert plan.value == pytest.approx(1.4)
