from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.base import internals
from cvxtao.convex import piecewise
from cvxtao.reference import columns
from examples import gpu_sharing, paper
from examples.benchmarks.workloads import WORKLOADS, network
from tests.checks import binary_arrays, solvers

CYCLE = binary_arrays(5, lambda p: not (p * np.roll(p, 1)).any())


def cycle_oracle(cost):
    return CYCLE[np.argmin(CYCLE @ cost)]


@pytest.mark.parametrize(
    ("name", "value", "point", "w"),
    [
        ("paper-linear", 1.25, 0.5, [2 / 3, 1 / 6]),
        ("paper-quadratic", 0.5, 0.5, [1 / 3, 1 / 3]),
        ("paper-linear+", 1.25, 0.5, None),
        ("paper-quadratic+", 0.5, 0.5, None),
        ("two-thirds", 0.0, 2 / 3, None),
    ],
)
def test_the_papers_optima(name, value, point, w):
    problem, x = WORKLOADS[name]()
    reference = problem.reference()
    assert reference.value == pytest.approx(value, abs=1e-8)
    assert reference.bound <= value + 1e-12
    assert reference.accuracy <= 1e-6
    np.testing.assert_allclose([reference.point[x], x.value], point, atol=1e-6)
    if w is not None:
        assert [reference.multipliers[c] for c in problem.constraints] == pytest.approx(w, abs=1e-6)
        np.testing.assert_allclose(reference.prices[x], 0, atol=1e-6)


@pytest.mark.parametrize("solver", solvers("ECOS", "SCS", "CLARABEL", "HIGHS", "OSQP"))
@pytest.mark.parametrize(
    ("name", "value"),
    [("abilene-peak", 599282), ("abilene-squares", 3.509965e12), ("paper-quadratic", 0.5)],
)
def test_each_named_solver_is_used_on_data_in_its_own_units(solver, name, value, monkeypatch):
    used, solve = set(), internals.solve
    monkeypatch.setattr(internals, "solve", lambda p, s, o: (used.add(s), solve(p, s, o))[1])
    reference = WORKLOADS[name]()[0].reference(solver=solver)
    assert reference.value == pytest.approx(value, rel=1e-6)
    assert used == {reference.solver} == {solver}


def test_a_named_solver_that_lacks_a_cone_is_not_swapped():
    with pytest.raises(tao.SolverError, match=r"HIGHS cannot express.*log_sum_exp"):
        WORKLOADS["conic"]()[0].reference(solver="HIGHS")


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_the_data_do_not_matter(scale):
    reference = network("abilene", cp.sum_squares, scale)[0].reference()
    assert reference.value == pytest.approx(3.509965e12 * scale**2, rel=1e-6)


@pytest.mark.parametrize(("floor", "top"), [(25, 30), (3, 40)])
def test_an_optimum_far_from_the_size_of_the_objective_elsewhere(floor, top):
    x = tao.Decision(tao.sets.Box(0, top))
    assert tao.Problem(cp.Minimize(cp.exp(x)), [x >= floor]).reference().value == pytest.approx(
        np.exp(floor), rel=1e-6
    )


def test_a_small_optimum_is_not_taken_for_zero():
    x = tao.Decision(tao.sets.Binary())
    reference = tao.Problem(cp.Minimize(cp.square(x)), [x >= 1e-5]).reference()
    assert reference.value == pytest.approx(1e-10, rel=1e-6, abs=0)


def test_a_bare_oracle_gets_the_true_hull_and_not_a_relaxation():
    x = tao.Decision(tao.sets.Oracle(cycle_oracle, 5))
    reference = tao.Problem(cp.Maximize(cp.min(x))).reference()
    assert (reference.value, reference.method) == (
        pytest.approx(2 / 5, rel=1e-6),
        "column generation",
    )
    with pytest.raises(tao.InfeasibleError):
        tao.Problem(cp.Minimize(0), [x >= 0.4001]).reference()


def test_a_hull_that_is_only_a_relaxation_is_not_believed():
    class Relaxed(tao.sets.DecisionSet):
        shape = (5,)
        argmin = staticmethod(cycle_oracle)

        def hull(self, x):
            return [x >= 0, x + x[[1, 2, 3, 4, 0]] <= 1]

    reference = tao.Problem(cp.Maximize(cp.min(tao.Decision(Relaxed())))).reference()
    assert reference.value == pytest.approx(2 / 5, rel=1e-6)


@pytest.mark.parametrize("fair", [False, True])
def test_column_generation_agrees_with_the_exact_hull(fair):
    speeds = np.random.default_rng(0).uniform(1, 9, (8, 3))
    problem, share = gpu_sharing.build(speeds, [2, 1, 2], fair)
    x = tao.Decision(tao.sets.Oracle(share.set.argmin, (8, 3)))
    speed = cp.sum(cp.multiply(speeds, x), axis=1)
    bare = tao.Problem(cp.Maximize(cp.sum(cp.log(speed)) if fair else cp.min(speed)))
    assert bare.reference().value == pytest.approx(problem.reference().value, rel=1e-6)


def test_column_generation_out_of_budget_gives_its_bracket(monkeypatch):
    monkeypatch.setattr(columns, "MAX_ROUNDS", 2)
    x = tao.Decision(tao.sets.Oracle(cycle_oracle, 5))
    with pytest.warns(tao.AccuracyWarning, match=r"budget.*lies in \["):
        reference = tao.Problem(cp.Maximize(cp.min(x))).reference()
    assert reference.value <= 2 / 5 <= reference.bound


@pytest.mark.parametrize("lie", [cp.INFEASIBLE, cp.UNBOUNDED, cp.SOLVER_ERROR])
def test_a_solvers_false_status_is_not_passed_on(monkeypatch, lie):
    monkeypatch.setattr(internals, "solve", lambda *_: (lie, np.nan))
    monkeypatch.setattr(
        piecewise.Simplex, "solve", lambda *_: (lie, np.nan, np.zeros(0), np.zeros(0))
    )
    with pytest.raises(tao.SolverError):
        paper.build()[0].reference()


def test_a_false_optimum_of_a_linear_program_is_not_certified(monkeypatch):
    solve = piecewise.Simplex

    def contrary(program, options):
        if not len(program.rows):
            return solve(program, options)
        return solve(replace(program, objective=program.objective.times(-1.0)), options)

    monkeypatch.setattr(piecewise, "Simplex", contrary)
    reference = paper.build()[0].reference()
    assert reference.solver != "HIGHS"
    assert reference.value == pytest.approx(1.25, rel=1e-6)


def test_a_solvers_false_optimum_is_not_certified(monkeypatch):
    solve = internals.solve

    def lazy(problem, solver, options):
        return solve(cp.Problem(cp.Minimize(0), problem.constraints), solver, options)

    monkeypatch.setattr(internals, "solve", lazy)
    with pytest.warns(tao.AccuracyWarning):
        reference = paper.build()[0].reference(solver="CLARABEL")
    assert reference.bound <= 1.25 <= reference.value
