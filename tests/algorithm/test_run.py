import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import cvxtao as tao
from cvxtao.results import schedule
from examples import paper
from tests.checks import ENGINES, PAPER_ROWS, algorithm_1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("redundant", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(("V", "steps"), [(997.3, 60), (10.37, 120)], ids=["transient", "steady"])
def test_run_is_algorithm_1_slot_for_slot(engine, quadratic, redundant, V, steps):
    problem, x = paper.build(quadratic, redundant)
    result = problem.run(V, steps, average="full", engine=engine)
    xs, w, z = algorithm_1(V, steps, quadratic=quadratic, rows=PAPER_ROWS[: 2 + redundant])
    np.testing.assert_array_equal(result.schedule[x], xs)
    np.testing.assert_allclose([result.multipliers[c] for c in problem.constraints], w, atol=1e-5)
    np.testing.assert_allclose(result.prices[x], z, atol=1e-5)
    assert (result.status, result.engine, result.steps) == ("completed", engine, steps)


@pytest.mark.parametrize(
    ("steps", "average", "start"),
    [
        (1, "staggered", 0),
        (2, "staggered", 1),
        (3, "staggered", 1),
        (64, "staggered", 32),
        (127, "staggered", 32),
        (100, "full", 0),
        (100, 37, 37),
        (100, 99, 99),
    ],
)
def test_the_window_and_everything_measured_on_it(steps, average, start):
    problem, x = paper.build()
    result = problem.run(7.3, steps, average=average)
    xs = algorithm_1(7.3, steps, quadratic=False, rows=PAPER_ROWS[:2])[0][start:]
    mean = xs.mean(axis=0)
    shortfalls = np.maximum(-PAPER_ROWS[:2] @ np.r_[mean, 1], 0)
    assert result.window == range(start, steps)
    np.testing.assert_array_equal(result.schedule["x"], xs)
    np.testing.assert_allclose([result.average[x], x.value], [mean, mean])
    assert result.gap == pytest.approx(mean @ [1.5, 1] - 1.25)
    assert [result.violations[c] for c in problem.constraints] == pytest.approx(shortfalls)
    assert result.violation == pytest.approx(shortfalls.max())
    assert (result.history[-1].step, result.history[-1].value) == (steps, result.value)


def test_a_run_goes_on_from_an_earlier_one():
    problem, x = paper.build(quadratic=True)
    rest = problem.run(50, 100, average="full", start=problem.run(50, 80))
    np.testing.assert_array_equal(rest.schedule[x], problem.run(50, 180, average=80).schedule[x])


def test_starting_from_the_reference_skips_the_transient():
    problem, _ = paper.build()
    assert (
        problem.run(1000, 300, average="full").violation > 0.02
        or abs(problem.run(1000, 300).gap) > 0.1
    )
    warm = problem.run(1000, 300, average="full", start=problem.reference())
    assert max(abs(warm.gap), warm.violation) < 0.03


def test_the_gap_is_positive_when_a_maximum_is_missed():
    x = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Maximize(x)).run(10, 1)
    assert (result.value, result.optimum, result.gap, result.bound) == pytest.approx((0, 1, 1, 1))


def test_the_subproblem_is_dpp_and_has_the_papers_parameters():
    x, need = tao.Decision(tao.sets.Grid([0, 3], 2)), cp.Parameter(nonneg=True, value=2.0)
    problem = tao.Problem(cp.Minimize(cp.sum_squares(x)), [need * cp.square(x[0]) <= 1, x[1] == 1])
    subproblem = problem.subproblem()
    assert subproblem.is_dcp(dpp=True)
    for name, value in {"w": [0.5], "w_eq": [-1.0], "z": [2.0, 3.0]}.items():
        subproblem.param_dict[name].value = np.array(value)
    subproblem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(subproblem.var_dict["y"].value, [0.5, 2], atol=1e-6)
    assert subproblem.value == pytest.approx(-0.5 - 0.5 - 4 + 1)


def test_the_subproblem_is_canonicalized_once_however_long_the_run(monkeypatch):
    problems, apply = [], SolvingChain.apply
    monkeypatch.setattr(
        SolvingChain,
        "apply",
        lambda chain, p, *rest: (problems.append(p), apply(chain, p, *rest))[1],
    )
    paper.build(quadratic=True)[0].run(10, 50, engine="cvxpy", reference=False)
    parametrized = [problem for problem in problems if problem.parameters()]
    assert len(parametrized) == 1
    assert parametrized[0].is_dcp(dpp=True)
    assert len(problems) == 1


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_a_dense_schedule_past_the_limit_points_to_slots(monkeypatch, engine):
    monkeypatch.setattr(schedule, "MAX_DENSE", 100)
    problem, x = paper.build()
    result = problem.run(10, 200, engine=engine)
    with pytest.raises(ValueError, match=r"slots\(\)"):
        result.schedule[x]
    np.testing.assert_allclose(np.mean([slot[x] for slot in result.slots()], axis=0), x.value)


def test_a_result_cannot_be_changed():
    problem, x = paper.build()
    result = problem.run(10, 20)
    with pytest.raises(AttributeError):
        result.value = 0
    for array in (result.schedule[x], result.average[x], result.prices[x]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 7
