"""A huge cost, which forbids or forces an entry, leaves the other costs their say."""

from fractions import Fraction

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

from cvxtao import sets
from cvxtao.base.jit import Kernel
from cvxtao.oracles import kernel
from cvxtao.oracles.wide import defeats_tolerances
from cvxtao.sets.joint import Joint
from tests.sets import cases

HUGE = [1e12, 1e18, 1e30, 1e300]


def total(point, cost):
    pairs = zip(np.ravel(point).tolist(), np.ravel(cost).tolist(), strict=True)
    return sum(Fraction(level) * Fraction(price) for level, price in pairs if level)


def wide_costs(random, size):
    for huge in HUGE:
        for sizes in (
            [huge], [-huge], [huge, -huge], [huge, 2 * huge, 3 * huge], [-huge, -0.7 * huge],
            [*HUGE, *np.negative(HUGE)],
        ):  # fmt: skip
            cost = random.normal(size=size)
            count = random.choice([1, 2, size // 2 + 1, size])
            entries = random.permutation(size)[:count]
            cost[entries] = random.choice(sizes, entries.size) + random.integers(2) * cost[entries]
            yield cost


def union(random):
    (a, first), (b, second) = cases.cardinality(random), cases.cardinality(random)
    listed = random.integers(-2, 3, (4, 4)) / 10
    return sets.Union([a, sets.Points(listed), b]), [*first, *listed, *second]


def minkowski_sum(random):
    (a, first), (b, second) = cases.points(random), cases.binary(random)
    return sets.Sum([a, b]), [p + q for p in first for q in second]


def product(random):
    (a, first), (b, second) = cases.paths(random), cases.grid(random)
    return sets.Product([a, b]), [np.r_[p, q] for p in first for q in second]


def unmixed_image(random):
    members, listed = cases.paths(random)
    matrix = np.diag(random.choice([-2, 1, 4], len(listed[0])))[::-1]
    return sets.Image(members, matrix, 1), np.array(listed) @ matrix.T + 1


@pytest.mark.parametrize("case", [*cases.LEAVES, union, minkowski_sum, product, unmixed_image])
@pytest.mark.parametrize("seed", range(6))
def test_the_answer_is_the_cheapest_member_in_exact_arithmetic(case, seed):
    random = np.random.default_rng(seed)
    members, listed = case(random)
    listed = np.array(listed, dtype=float).reshape(len(listed), -1)
    for cost in wide_costs(random, listed.shape[1]):
        answer = members.argmin(cost.reshape(members.shape))
        assert (listed == answer.ravel()).all(axis=1).any()
        assert total(answer, cost) == min(total(member, cost) for member in listed), cost


@pytest.mark.parametrize("huge", HUGE)
def test_a_toll_on_every_path_leaves_the_choice_to_the_other_edges(huge):
    dag = nx.DiGraph([(0, 1), (1, 2), (1, 3), (2, 4), (3, 4)])
    for toll in (huge, -huge):
        assert sets.Paths(dag, 0, 4).argmin([toll, 3, 1, 3, 1]).tolist() == [1, 0, 1, 0, 1]


@pytest.mark.parametrize("huge", HUGE)
def test_continuous_entries_share_a_cost_that_one_of_them_must_pay(huge):
    level = cp.Variable(4, bounds=[0, 1])
    members = sets.MixedInteger(level, [level[0] + level[1] >= 0.3, level[2:] <= level[:2]])
    assert members.argmin([huge, huge, -1, -2]) == pytest.approx([0, 0.3, 0, 0.3])
    assert members.argmin([huge, huge, -2, -1]) == pytest.approx([0.3, 0, 0.3, 0])


@pytest.mark.parametrize(
    ("shape", "rows", "columns"), [((160, 4), 1, 40), ((4, 160), 40, 1), ((12, 8), 2, 3)]
)
@pytest.mark.parametrize("exact", [False, True])
def test_a_large_assignment_costs_what_an_exact_flow_does(shape, rows, columns, exact):
    members = sets.Assignment(shape, row_capacity=rows, column_capacity=columns, exact=exact)
    supply = shape[0] * rows
    for cost in list(wide_costs(np.random.default_rng(0), shape[0] * shape[1]))[::5]:
        graph = nx.DiGraph([] if exact else [("in", "out")])
        graph.add_nodes_from([("in", {"demand": -supply}), ("out", {"demand": supply})])
        for (i, j), price in np.ndenumerate(cost.reshape(shape)):
            graph.add_edge("in", i, capacity=rows)
            graph.add_edge(i, ~j, capacity=1, weight=int(Fraction(price) * 2**100))
            graph.add_edge(~j, "out", capacity=columns)
        # NetworkX's own infinity is a float, which cannot be added to numbers this long.
        nx.set_edge_attributes(graph, {("in", "out"): supply}, "capacity")
        answer = members.argmin(cost.reshape(shape))
        assert members.contains(answer)
        assert total(answer, cost) * 2**100 == nx.network_simplex(graph)[0]


def test_the_kernel_gives_the_same_answers_ties_included():
    random = np.random.default_rng(0)
    compiled = Kernel(kernel.argmin).compiled()
    for step in [1, 0.1, np.pi] * 8:
        listed = [sets.Points(step * random.integers(-1, 2, (12, 4))) for _ in range(3)]
        parts = [sets.OneHot(4), sets.Sum(listed[1:]), sets.Binary(4)]
        joint = Joint([listed[0], sets.Union([listed[1], sets.OneHot(4)]), sets.Union(parts)])
        recipe = joint.recipe()
        for wide in wide_costs(random, joint.size):
            for cost in (wide, wide.round(), wide * (np.abs(wide) > 1)):
                room, point = np.zeros((2, recipe.room))
                room[: joint.size] = cost
                compiled(recipe, room, point, np.zeros((1, 0), np.int64), 0)
                assert point[: joint.size].tolist() == joint.argmin(cost).tolist()


@pytest.mark.parametrize("cost", [[0, 0], [1, 1e-17], [3e12, -1e10, 0], [1e18, -1e18]])
def test_noise_and_large_units_stay_on_the_quick_path(cost):
    assert not defeats_tolerances(np.array(cost, dtype=float))
