"""However coarse a dynamic program is, its bound is valid and its path is a real one."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.model.rules import RuleList
from cvxtao.rules.rules import Rules
from cvxtao.search.units import units_of
from tests.states.by_hand import ends, schedules, within

COUNT, LEVELS, SEEDS = 8, np.array([-1.0, 0.0, 1.0]), range(6)
ALL = schedules(LEVELS, COUNT)


class Case(NamedTuple):
    """A unit, its costs, and the cost of each schedule in `ALL`."""

    recursion: object
    prices: np.ndarray
    weights: np.ndarray
    costs: np.ndarray


def drawn(kind, seed):
    random, x = np.random.default_rng(seed), tao.Decision(tao.sets.Grid(LEVELS))
    drift, prices = random.uniform(-0.3, 0.3, COUNT), random.normal(size=(COUNT, 3))
    state, other, keep = (
        tao.State(start=0.1, lower=-1, upper=1.3),
        tao.State(),
        random.uniform(0.7, 1),
    )
    moved, worth = 0.6 * x + tao.Signal(drift), np.zeros(COUNT)
    if kind == "two states":
        rules = [
            state.next == keep * state + moved + other,
            other.next == 0.5 * other - 0.2 * state,
        ]
        first, second, after = 0.1, 0.0, []
        for slot in range(COUNT):
            step = 0.6 * ALL[:, slot] + drift[slot] + second
            first, second = keep * first + step, 0.5 * second - 0.2 * first
            after.append(first)
        after = np.transpose(after)
    else:
        of_cvxpy, of_numpy = {
            "leaking": (keep * state, lambda s, _: keep * s),
            "priced": (keep * state, lambda s, _: keep * s),
            "flipping": (-keep * state, lambda s, _: -keep * s),
            "scaled by the action": (state * x, lambda s, a: s * a),
            "curved": (0.7 * cp.square(state), lambda s, _: 0.7 * s**2),
            "curved and priced": (cp.abs(state), lambda s, _: np.abs(s)),
        }[kind]
        rules = [state.next == of_cvxpy + moved]
        after = ends(lambda t, s, a: of_numpy(s, a) + 0.6 * a + drift[t], 0.1, ALL)
    timeline = tao.Problem(cp.Minimize(x), rules=rules)._instance().timeline(COUNT)
    units = units_of(Rules(timeline, RuleList()))
    (recursion,) = units.recursions.values()
    assert units.listing.members.ravel().tolist() == LEVELS.tolist()
    weights = np.zeros((COUNT, recursion.priced.size))
    if "priced" in kind:
        worth = random.normal(size=COUNT)
        weights[:, recursion.priced == timeline.model.derived.nexts[0]] = worth[:, None]
    costs = prices[np.arange(COUNT), ALL.astype(int) + 1].sum(axis=1) + after @ worth
    return Case(recursion, prices, weights, np.where(within(after, -1, 1.3), costs, np.inf))


BY_STEPS = ["leaking", "priced", "flipping", "scaled by the action"]
BY_LABELS = ["curved", "curved and priced", "two states"]


@pytest.mark.parametrize("kind", BY_STEPS + BY_LABELS)
def test_a_coarse_program_brackets_the_least_cost_and_a_fine_one_finds_it(kind):
    loose = 0
    for seed in SEEDS:
        recursion, prices, weights, costs = drawn(kind, seed)
        assert (recursion._folded(weights) is not None) == (kind in BY_STEPS)
        for fineness in (4, 8, 16, 3**COUNT):
            path = recursion.cheapest(prices, weights, fineness)
            assert path.bound <= costs.min() + 1e-9
            if path.cost < np.inf:
                number = np.ravel_multi_index(path.members, (3,) * COUNT)
                assert path.cost == pytest.approx(costs[number])
            loose += path.bound < costs.min() - 1e-6
        assert (path.bound, path.cost) == pytest.approx((costs.min(), costs.min()))
    assert loose, "No case was coarse enough to merge anything."


@pytest.mark.parametrize("kind", ["leaking", "curved"])
def test_a_unit_that_is_forced_out_of_bounds_has_an_infinite_bound(kind):
    recursion, prices, weights, costs = drawn(kind, 0)
    prices[:, :2] = np.inf
    assert costs[-1] == np.inf  # That of the one schedule that is left.
    path = recursion.cheapest(prices, weights, 8)
    assert path.cost == path.bound == np.inf
