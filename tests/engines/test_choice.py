import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.algorithm.frame import StoredFrame
from cvxtao.oracles.kernel import argmin
from cvxtao.sets.joint import Joint
from examples.benchmarks.workloads import WORKLOADS, cover


def test_auto_takes_the_fastest_and_the_report_says_why():
    assert WORKLOADS["paper-quadratic"]()[0].run(1, 1).engine == "compiled"
    result = WORKLOADS["conic"]()[0].run(1, 1)
    assert result.engine == "direct"
    assert "no rule for `norm" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (cp.log_sum_exp, "`log_sum_exp`"),
        (lambda x: cp.square(x[0] + x[1]), "`square` mixes"),
        (lambda x: cp.quad_form(x, np.ones((2, 2))), "`quad_form` couples"),
        (lambda x: cp.maximum(x[0], x[1]), "`maximum` couples"),
        (lambda x: cp.sum(cp.exp(cp.abs(x))), "`exp` has another atom"),
        (lambda x: cp.max(x) - cp.min(x), "more than once under `max`"),
    ],
)
def test_naming_an_engine_that_cannot_serve_names_the_atom(make, words):
    problem = tao.Problem(cp.Minimize(make(tao.Decision(tao.sets.Binary(2)))))
    with pytest.raises(tao.ModelError, match=words):
        problem.run(1, 1, engine="compiled")


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize("engine", ["cvxpy", "direct", "compiled"])
def test_every_engine_solves_a_linear_model_whose_subproblem_is_empty(engine, reference):
    result = WORKLOADS["paper-linear"]()[0].solve(engine=engine, reference=reference)
    assert (result.engine, result.value) == (engine, pytest.approx(1.25, rel=1e-3))


def test_the_cvxpy_engine_refuses_a_model_that_would_take_gigabytes():
    with pytest.raises(tao.ModelError, match="parameters"):
        cover(10_000)[0].run(1, 1, engine="cvxpy", reference=False)


def test_a_solver_without_a_direct_interface_goes_through_cvxpy():
    x = tao.Decision(tao.sets.Binary(2))
    result = tao.Problem(cp.Minimize(cp.abs(x[0] - x[1]) + 1)).run(5, 4, solver="SCIPY")
    assert (result.engine, result.optimum) == ("cvxpy", pytest.approx(1))


@pytest.mark.parametrize(
    "members",
    [
        tao.sets.Points(np.random.default_rng(0).normal(size=(9, 2, 3))),
        tao.sets.Grid([-1, 0, 2], (2, 3)),
        tao.sets.Box(-1, np.arange(6).reshape(2, 3)),
        tao.sets.OneHot((2, 3)),
        tao.sets.OneHot((2, 3), allowed=[[0, 1, 1], [1, 0, 1]]),
        tao.sets.Assignment((2, 3)),
        tao.sets.Assignment((2, 3), row_capacity=[2, 1], allowed=[[1, 1, 0], [1, 1, 1]]),
        tao.sets.Assignment((2, 3), exact="rows", column_capacity=2),
        tao.sets.Product([tao.sets.Cardinality(3, at_least=1, at_most=2)] * 2),
    ],
)
def test_the_compiled_loop_makes_the_decisions_of_the_python_loop(members, monkeypatch):
    def run(members):
        x, target = tao.Decision(members), np.random.default_rng(1).uniform(size=(2, 3))
        problem = tao.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(cp.exp(x)) <= 9])
        return problem.run(3.7, 300, average="full", engine="compiled", reference=False).schedule[x]

    in_python = run(tao.sets.Oracle(members.argmin, members.shape))
    monkeypatch.setattr(StoredFrame, "advance", None)
    np.testing.assert_array_equal(run(members), in_python)


def test_a_subclass_that_replaces_argmin_is_not_compiled_away():
    class AlwaysOn(tao.sets.Binary):
        def argmin(self, cost):
            return np.ones(())

    x = tao.Decision(AlwaysOn())
    assert tao.Problem(cp.Minimize(x)).run(1, 8, reference=False).value == 1


@pytest.mark.parametrize("seed", range(6))
def test_compiled_oracles_break_ties_as_the_sets_do(seed):
    random = np.random.default_rng(seed)
    shape, exact = (
        [(9, 4), (4, 9), (7, 7)][seed % 3],
        ["columns", "rows", True][seed % 3] if seed > 2 else False,
    )
    assignment = tao.sets.Assignment(shape, exact=exact, column_capacity=1 + (seed == 0))
    for members in (assignment, tao.sets.Cardinality(30, at_least=seed, at_most=5 * seed + 1)):
        recipe, size = Joint([members]).recipe(), np.prod(members.shape)
        for cost in random.integers(-3, 3, (20, size)).astype(float):
            room, point = np.resize(cost, recipe.room), np.zeros(recipe.room)
            argmin(recipe, room, point, np.zeros((1, 0), int), 0)
            np.testing.assert_array_equal(
                point[:size], members.argmin(cost.reshape(members.shape)).ravel()
            )
