"""Input as people write it gives what the clean form gives."""

import copy
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxtao as tao
from cvxtao import sets
from examples import paper

TABLES = [
    np.ndarray.tolist, lambda a: tuple(map(tuple, a)), np.asfortranarray, pd.DataFrame,
    lambda a: a.astype(np.int8), lambda a: a.astype(np.uint8), lambda a: a.astype(bool),
    lambda a: a.astype(np.float32), lambda a: pd.DataFrame(a).astype("Int64"),
    sp.csr_array, sp.coo_matrix, sp.lil_matrix,
]  # fmt: skip

LISTS = [
    np.ndarray.tolist, tuple, lambda a: range(1, 4), pd.Series, pd.Index, iter,
    lambda a: a.astype(np.uint8), lambda a: a.astype(np.float32), lambda a: a[:, None],
    lambda a: a[None, :], lambda a: sp.csr_array(a[None, :]),
]  # fmt: skip


def answers(members):
    costs = np.random.default_rng(0).normal(size=(6, *members.shape))
    return members.shape, members.bounds(), [members.argmin(cost) for cost in costs]


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize(
    "make",
    [
        sets.Points,
        lambda t: sets.Box(0, t),
        lambda t: sets.Image(sets.Binary(2), t),
        lambda t: sets.Assignment((3, 2), allowed=t),
    ],
)
def test_a_table_in_any_form(make, form):
    table = np.array([[0.0, 1], [1, 0], [1, 1]])
    np.testing.assert_equal(answers(make(form(table))), answers(make(table)))


@pytest.mark.parametrize("form", LISTS)
@pytest.mark.parametrize(
    "make",
    [
        lambda v: sets.Grid(v, 2),
        lambda v: sets.Box(0, v, 3),
        lambda v: sets.Assignment((4, 3), column_capacity=v),
        lambda v: sets.Image(sets.Binary(3), np.eye(3), v),
    ],
)
def test_a_list_in_any_form(make, form):
    values = np.array([1.0, 2, 3])
    np.testing.assert_equal(answers(make(form(values))), answers(make(values)))


@pytest.mark.parametrize(
    "form", [f for f in TABLES if isinstance(f(np.eye(2)), np.ndarray | sp.sparray | sp.spmatrix)]
)
def test_the_data_of_a_model_in_any_form(form):
    x = tao.Decision(sets.Binary(2))
    problem = tao.Problem(
        cp.Minimize(cp.sum_squares(x)), form(np.array([[1.0, 1], [0, 1]])) @ x >= [1, 0.75]
    )
    assert problem.solve().optimum == pytest.approx(0.25**2 + 0.75**2)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: x >= 0.3, lambda x: [np.float32(0.3) <= x], lambda x: (-x <= -0.3,),
        lambda x: [[0.3 - x <= 0], True], lambda x: cp.NonNeg(x - 0.3),
        lambda x: iter([x >= 0.3] * 2),
    ],
)  # fmt: skip
def test_a_constraint_written_any_way(write):
    x = tao.Decision(sets.Binary())
    problem = tao.Problem(cp.Minimize(2 * x), write(x))
    result = problem.solve()
    assert (result.optimum, result.multipliers[problem.constraints[0]]) == pytest.approx(
        (0.6, 2), rel=1e-3
    )


@pytest.mark.parametrize("count", [1e2, np.int16(100), np.float32(100), np.array(100)])
def test_a_count_in_any_form(count):
    problem, _ = paper.build()
    assert (
        problem.run(count, count, average=np.int64(3)).value
        == problem.run(100, 100, average=3).value
    )
    assert sets.Binary(count).shape == sets.Cardinality(count, at_most=count).shape == (100,)


def test_the_callers_data_is_neither_changed_nor_kept():
    table, graph, matrix = np.array([[0.0, 1], [2, 3]]), nx.cycle_graph(4), sp.csr_array(np.eye(2))
    made = [
        sets.Points(table),
        sets.Box(0, table),
        sets.Grid(table[0]),
        sets.Image(sets.Binary(2), matrix),
    ]
    made += [make(graph) for make in (sets.IndependentSets, sets.Matchings, sets.SpanningTrees)]
    untouched = copy.deepcopy(made)
    table += 5
    matrix.data *= 5
    graph.add_edge(0, 2)
    np.testing.assert_equal(
        [answers(members) for members in made], [answers(members) for members in untouched]
    )


def test_a_problem_pickles_after_it_was_solved():
    problem = tao.Problem(
        cp.Maximize(cp.min(tao.Decision(sets.IndependentSets(nx.cycle_graph(5)))))
    )
    problem.solve()
    assert pickle.loads(pickle.dumps(problem)).reference().value == pytest.approx(0.4)


@pytest.mark.parametrize("bad", [["a", "b"], {"a": 1}, [1j], None])
def test_what_is_not_numbers_is_named(bad):
    with pytest.raises(TypeError, match="points must be"):
        sets.Points(bad)
