import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import cvxtao as tao
from cvxtao import sets
from cvxtao.algorithm.frame import StoredFrame
from examples.benchmarks.workloads import WORKLOADS
from tests.checks import assert_schedule_is_within


def cycle_by_constraints():
    on = cp.Variable(5, boolean=True)
    return sets.MixedInteger(on, [on[i] + on[(i + 1) % 5] <= 1 for i in range(5)])


@pytest.mark.parametrize(
    "make",
    [
        lambda: sets.IndependentSets(nx.cycle_graph(5)),
        cycle_by_constraints,
        lambda: sets.Oracle(cycle_by_constraints().argmin, 5),
        lambda: sets.Matchings(nx.cycle_graph(5)),
    ],
)
def test_the_pentagon_gives_two_fifths_and_not_the_relaxations_half(make):
    x = tao.Decision(make())
    problem = tao.Problem(cp.Maximize(cp.min(x)))
    assert problem.reference().value == pytest.approx(2 / 5, rel=1e-6)
    assert_schedule_is_within(problem.solve(), problem, x, 2 / 5)
    assert problem.plan(5).value == pytest.approx(2 / 5)


def test_airtime_on_fifty_nodes_meets_the_bound_of_the_largest_clique():
    problem, x = WORKLOADS["airtime-50"]()
    clique = max(map(len, nx.find_cliques(nx.random_geometric_graph(50, radius=0.25, seed=0))))
    assert problem.reference().accuracy <= 1e-6
    assert_schedule_is_within(problem.solve(), problem, x, 1 / clique)


def test_a_mixed_integer_oracle_is_exact_where_a_default_gap_would_stop_short():
    random = np.random.default_rng(0)
    sizes = random.integers(10_000, 20_000, 14)
    room, packed = sizes.sum() // 2, cp.Variable(14, boolean=True)
    totals = (np.arange(2**14)[:, None] >> np.arange(14) & 1) @ sizes
    assert (
        sets.MixedInteger(packed, sizes @ packed <= room).argmin(-sizes) @ sizes
        == totals[totals <= room].max()
    )


def test_a_mixed_integer_set_may_be_continuous_in_part():
    power, on = cp.Variable(), cp.Variable(boolean=True)
    generator = sets.MixedInteger(power, [40 * on <= power, power <= 100 * on])
    assert [generator.contains(level) for level in (0, 20, 55.5, 101)] == [True, False, True, False]
    assert generator.bounds() == (0, 100)


n = cp.Variable(2, integer=True)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sets.Cardinality(3, at_least=4), "empty"),
        (lambda: sets.MixedInteger(n, [n >= 0.2, n <= 0.8]), "empty"),
        (lambda: sets.MixedInteger(n, [n >= 0, n[0] <= 1]), "unbounded: entry 1 has no upper"),
        (lambda: sets.MixedInteger(n, [cp.norm(n) <= 2]), "linear"),
        (lambda: sets.MixedInteger(n, [n <= cp.Parameter(name="top")]), "`top`"),
        (lambda: sets.Paths(nx.DiGraph([(0, 1), (1, 0)]), 0, 1), "cycle 0 -> 1"),
        (lambda: sets.Paths(nx.DiGraph([(0, 1)]), 1, 0), "no path"),
        (lambda: sets.Paths(nx.DiGraph([(0, 1)]), 0, "z"), "'z' is not a node"),
        (lambda: sets.Paths(nx.path_graph(2), 0, 1), "directed"),
        (lambda: sets.SpanningTrees(nx.Graph([(0, 1), (2, 3)])), "not connected"),
        (lambda: sets.Matchings(nx.empty_graph(3)), "no edges"),
        (lambda: sets.Union([]), "empty"),
        (lambda: sets.Sum([sets.Binary(2), sets.Binary(3)]), "one shape"),
        (lambda: sets.Image(sets.Binary(2), np.eye(3)), "a column for each"),
    ],
)
def test_a_set_that_cannot_be_used_says_why(make, words):
    with pytest.raises(tao.ModelError, match=words):
        make()


def test_nested_combinators_keep_the_exact_hull_and_the_compiled_loop(monkeypatch):
    random = np.random.default_rng(0)
    tilted = sets.Image(sets.OneHot((2, 3)), random.normal(size=(2, 6)), [1, 0.3])
    either = sets.Union([tilted, sets.Box([0.1, 1.2], 2), sets.Points(random.normal(size=(3, 2)))])
    members = sets.Product([sets.Sum([either, sets.Grid([0, 0.7], 2)]), either])

    def run(members):
        x = tao.Decision(members)
        problem = tao.Problem(cp.Minimize(cp.sum_squares(x - np.array([[3, 0], [0.5, -2]]))))
        return problem.reference().method, problem.run(3.7, 200, average="full").schedule[x]

    _, in_python = run(sets.Oracle(members.argmin, members.shape))
    monkeypatch.setattr(StoredFrame, "advance", None)
    method, compiled = run(members)
    assert method == "exact hull"
    np.testing.assert_allclose(compiled, in_python, atol=1e-12)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), exact=st.booleans(), ties=st.booleans())
def test_a_large_assignment_costs_the_same_as_with_every_seat_written_out(seed, exact, ties):
    random = np.random.default_rng(seed)
    cost = (
        random.integers(-4, 3, (300, 4))
        if ties
        else random.normal(size=(300, 4)) - random.uniform(0, 2, 4)
    )
    capacity = random.multinomial(300, [0.25] * 4) if exact else random.integers(0, 120, 4)
    allowed = (random.random((300, 4)) < 0.8) | np.eye(4, dtype=bool)[np.arange(300) % 4]
    members = sets.Assignment((300, 4), column_capacity=capacity, exact=exact, allowed=allowed)
    seats = np.where(allowed, cost, 1e6)[:, np.repeat(range(4), capacity)]
    seats = seats if exact else np.minimum(seats, 0)
    point = members.argmin(cost)
    assert members.contains(point)
    assert (point * cost).sum() == pytest.approx(seats[linear_sum_assignment(seats)].sum())


def test_a_doubly_stochastic_matrix_from_an_interior_point_solver_is_decomposed():
    x = tao.Decision(sets.Assignment((12, 12), exact=True))
    target = np.random.default_rng(0).uniform(size=(12, 12))
    reference = tao.Problem(cp.Minimize(cp.sum_squares(x - target))).reference()
    members, weights = reference.mixture()
    assert len(weights) <= 11**2 + 1
    assert all(map(x.set.contains, members[x]))
    np.testing.assert_allclose(np.tensordot(weights, members[x], 1), reference.point[x], atol=1e-6)
