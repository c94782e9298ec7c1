"""Sets that HiGHS searches, with numbers for which its absolute tolerances were not made."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao import sets

UNITS = [1e-13, 1e-10, 1e-8, 1.0, 1e8, 1e16]


@pytest.mark.parametrize("unit", UNITS)
def test_the_unit_of_a_row_does_not_change_a_mixed_integer_set(unit):
    packed, level = cp.Variable(3, boolean=True), cp.Variable(2, bounds=[0, 1])
    knapsack = sets.MixedInteger(packed, [packed @ (unit * np.array([2, 3, 4])) <= 5.95 * unit])
    assert knapsack.argmin([-3, -4, -5]).tolist() == [1, 1, 0]
    corner = sets.MixedInteger(level, [unit * cp.sum(level) <= 1.2 * unit]).argmin([-3, -4])
    assert corner == pytest.approx([0.2, 1])


@pytest.mark.parametrize("unit", UNITS)
def test_the_unit_of_a_variable_does_not_change_a_mixed_integer_set(unit):
    power, on = cp.Variable(2), cp.Variable(2, boolean=True)
    rules = [0.4 * unit * on <= power, power <= unit * on]
    fleet = sets.MixedInteger(power, [*rules, cp.sum(power) <= 1.2 * unit, sum(power) >= unit / 20])
    assert fleet.argmin([-3, -4]) / unit == pytest.approx([0.4, 0.8])
    assert fleet.argmin([1, 2]) / unit == pytest.approx([0.4, 0])
    assert (fleet.contains([0.5 * unit, 0]), fleet.contains([0.2 * unit, 0])) == (True, False)
    x = tao.Decision(fleet)
    assert tao.Problem(cp.Minimize(cp.max(x) / unit)).reference().value == pytest.approx(0.2)


@pytest.mark.parametrize("unit", UNITS)
def test_the_unit_does_not_change_which_points_a_sum_contains(unit):
    total = sets.Sum([sets.Points([0, 10 * unit]), sets.Grid([0, unit, 3 * unit])])
    found = [level for level in range(15) if total.contains(level * unit)]
    assert found == [0, 1, 3, 10, 11, 13]


@pytest.mark.parametrize("unit", UNITS)
def test_a_set_whose_bounds_follow_from_no_single_row_is_scaled_too(unit):
    level = cp.Variable(2)
    diamond = sets.MixedInteger(level, [cp.norm1(level - unit) <= unit / 2])
    assert diamond.argmin([1, -2]) / unit == pytest.approx([1, 1.5])


@pytest.mark.parametrize(("M", "limit"), [(1e4, 1), (1e8, 0.1), (1e6, 1e-3)])
def test_a_big_M_lets_no_flow_through_a_closed_switch(M, limit):
    flow, on = cp.Variable(2, nonneg=True), cp.Variable(2, boolean=True)
    rules = [flow <= M * on, cp.sum(on) <= 1, 3 * flow - 2 * flow[::-1] <= limit]
    members = sets.MixedInteger(flow, rules)
    assert members.argmin([-1, -1]).sum() == pytest.approx(limit / 3)
    assert not members.contains([limit, limit])


def test_a_number_too_large_for_branch_and_bound_gives_a_warning():
    flow, on = cp.Variable(nonneg=True), cp.Variable(boolean=True)
    with pytest.warns(tao.AccuracyWarning, match="big-M"):
        sets.MixedInteger(flow, [flow <= 1e9 * on, flow <= 3])


def test_loose_bounds_do_not_blur_membership():
    level, count = cp.Variable(2), cp.Variable(integer=True)
    turned = np.array([[1, 1], [1, -1]]) @ level
    diamond = sets.MixedInteger(level, [cp.abs(level) <= 1e10, cp.abs(turned) <= 1])
    assert (diamond.contains([0.5, 0.5]), diamond.contains([0.9, 0.9])) == (True, False)
    counts = sets.MixedInteger(count, [count >= 0, count <= 1e8])
    assert [counts.contains(level) for level in (-1, 0.5, 7)] == [False, False, True]


@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e18])
def test_a_huge_penalty_does_not_hide_the_other_costs(penalty):
    packed = cp.Variable(4, integer=True)
    knapsack = sets.MixedInteger(packed, [packed >= 0, packed <= 1, packed @ [1, 2, 3, 4] <= 6])
    assert knapsack.argmin([penalty, -3e-3, -4e-3, -5e-3]).tolist() == [0, 1, 0, 1]
    pairs = sets.Assignment((3, 3), row_capacity=2, column_capacity=2, exact=True)
    cost = np.array([[penalty, 1, 1], [1, 1.1, 1.2], [1, 1.3, 1.1]])
    assert (1 - pairs.argmin(cost)).tolist() == [[1, 0, 0], [0, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("loose", [1e6, 1e8])
def test_loose_limits_and_noise_do_not_change_a_mixed_integer_set(loose):
    level, on = cp.Variable(2), cp.Variable(boolean=True)
    rules = [level >= 0, level <= loose, level[0] + 1e-17 * level[1] <= 3 * on, level[1] <= 2 - on]
    members = sets.MixedInteger(level, rules)
    assert members.argmin([-1, -2]) == pytest.approx([3, 1])
    assert members.argmin([-1, -4]) == pytest.approx([0, 2])
