"""The compiled slot against the general path, which it must match to the last digit."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.control.plain_step import PlainStep


def stepped(members, is_curved):
    random, bids = np.random.default_rng(0), tao.Signal(shape=3)
    x = tao.Decision(members)
    paid = tao.average(cp.multiply(bids, x))
    gain = cp.sum(cp.log1p(paid) if is_curved else paid)
    problem = tao.Problem(cp.Maximize(gain), [paid <= [0.1, 0.2, 0.3]])
    controller = problem.controller(horizon=300, hard=problem.constraints)
    actions = [controller.step({bids: row})[x] for row in random.integers(0, 3, (400, 3)) / 2]
    return np.array(actions), controller.result("full", reference=False).prices[x]


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize(
    "members",
    [tao.sets.Binary(3), tao.sets.Cardinality(3, at_most=1), tao.sets.Points(np.tri(4, 3, -1))],
    ids=lambda members: type(members).__name__,
)
def test_it_gives_the_actions_and_prices_of_the_general_path(members, is_curved, monkeypatch):
    quick = stepped(members, is_curved)
    monkeypatch.setattr(PlainStep, "of", lambda *_: None)
    for ours, theirs in zip(quick, stepped(members, is_curved), strict=True):
        np.testing.assert_array_equal(ours, theirs)
