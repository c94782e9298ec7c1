import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxtao as tao
from cvxtao.sets.joint import Joint
from tests.checks import over_hull
from tests.sets.cases import CASES

pytestmark = pytest.mark.parametrize("case", CASES)
seeds = st.integers(0, 10**6)


def made(case, seed):
    random = np.random.default_rng(seed)
    members, listed = case(random)
    return random, members, np.array(listed, dtype=float)


@given(seed=seeds)
def test_argmin_returns_a_cheapest_member_for_costs_of_any_sign_and_size(case, seed):
    random, members, listed = made(case, seed)
    flat = listed.reshape(len(listed), -1)
    for scale in (1.0, 1e-9, 1e9):
        for cost in (random.normal(size=members.shape), random.integers(-1, 2, members.shape)):
            point = members.argmin(scale * cost)
            assert point.shape == members.shape
            assert np.abs(flat - point.ravel()).max(axis=1).min() < 1e-9
            assert np.sum(cost * point) == pytest.approx((flat @ cost.ravel()).min(), abs=1e-9)
            assert np.array_equal(point, members.argmin(scale * cost))


@given(seed=seeds)
def test_bounds_are_those_of_the_members(case, seed):
    _, members, listed = made(case, seed)
    np.testing.assert_allclose(
        members.bounds(), (listed.min(axis=0), listed.max(axis=0)), atol=1e-9
    )


@settings(max_examples=2)
@given(seed=seeds)
def test_the_box_around_an_image_of_many_sets_holds_their_members_and_is_no_wider(case, seed):
    random, members, listed = made(case, seed)
    pairs = [(members, listed.reshape(len(listed), -1)), (tao.sets.OneHot(5), np.eye(5))] * 51
    blocks = [random.integers(-2, 3, (3, points.shape[1])) * 1.0 for _, points in pairs]
    images = [block @ points.T for block, (_, points) in zip(blocks, pairs, strict=True)]
    lower, upper = Joint([part for part, _ in pairs]).extent(sp.csr_array(np.hstack(blocks)))
    assert (lower <= sum(image.min(axis=1) for image in images) + 1e-9).all()
    assert (upper >= sum(image.max(axis=1) for image in images) - 1e-9).all()
    each = [Joint([p]).extent(sp.csr_array(b)) for b, (p, _) in zip(blocks, pairs, strict=True)]
    assert (upper - lower <= sum(high - low for low, high in each) + 1e-9).all()


@settings(max_examples=10)
@given(seed=seeds)
def test_contains_tells_members_from_other_points(case, seed):
    random, members, listed = made(case, seed)
    assert all(members.contains(point) for point in random.choice(listed, 5))
    for _ in range(5):
        point = random.choice(listed) + random.choice([-1, 0, 0, 0.5, 1], members.shape)
        is_listed = np.abs(listed - point).reshape(len(listed), -1).max(axis=1).min() < 1e-9
        answer = members.contains(point)
        assert answer == is_listed or (answer is None and isinstance(members, tao.sets.Oracle))
    assert members.contains(np.zeros(listed[0].size + 1)) is False


@settings(max_examples=4)
@given(seed=seeds)
def test_reference_equals_the_enumerated_hull_on_a_nonlinear_model(case, seed):
    random, members, listed = made(case, seed)
    size = listed[0].size
    A, target = random.normal(size=(3, size)), 2 * random.normal(size=3)
    centre, tilt = listed.mean(axis=0).ravel(), random.normal(size=size)

    def model(x):
        flat = cp.vec(x, order="C")
        cost = cp.norm(A @ flat - target) + 0.1 * tilt @ flat + 10
        return cp.Minimize(cost), [
            cp.sum_squares(flat - centre) <= 0.5,
            tilt @ flat >= tilt @ centre - 0.2,
        ]

    x = tao.Decision(members)
    reference = tao.Problem(*model(x)).reference()
    assert reference.value == pytest.approx(over_hull(listed, model)[0], rel=2e-6)
    mixture = reference.mixture()
    assert_is_a_mixture(mixture.members[x], mixture.weights, listed, reference.point[x])


@settings(max_examples=8)
@given(seed=seeds)
def test_a_slightly_inexact_point_still_has_a_mixture(case, seed):
    random, members, listed = made(case, seed)
    point = random.choice(listed, 4).mean(axis=0) + random.uniform(-1e-8, 1e-8, members.shape)
    assert_is_a_mixture(*Joint([members]).mixture(point.ravel()), listed, point)


def assert_is_a_mixture(members, weights, listed, point):
    members, listed = (table.reshape(len(table), -1) for table in (members, listed))
    assert len(weights) <= point.size + 1
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    assert np.abs(members[:, None] - listed).max(axis=2).min(axis=1).max() < 1e-9
    np.testing.assert_allclose(weights @ members, point.ravel(), atol=2e-6)
