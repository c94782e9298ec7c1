import signal
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import cvxtao as tao
from cvxtao.reference import instance
from examples import paper
from examples.benchmarks.workloads import WORKLOADS, gpu, link_loads, network
from tests.checks import ENGINES, assert_schedule_is_within, needs_gpu_table

PUBLISHED = [
    pytest.param("gpu-maxmin", 0.5779329, marks=needs_gpu_table),
    pytest.param("gpu-fair", 44.77988, marks=needs_gpu_table),
    ("abilene-peak", 599282),
    ("abilene-squares", 3.509965e12),
    ("germany50-peak", 191.5),
    ("paper-linear", 1.25),
    ("paper-quadratic", 0.5),
]


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize(("name", "optimum"), PUBLISHED)
def test_solve_converges_with_nothing_to_tune(name, optimum, reference):
    problem, x = WORKLOADS[name]()
    result = problem.solve(reference=reference)
    assert result.status == "converged"
    assert result.steps <= 33_000
    assert_schedule_is_within(result, problem, x, optimum)
    assert result.optimum == (pytest.approx(optimum, rel=1e-6) if reference else None)


def test_the_routing_optimum_is_that_of_a_hand_scaled_linear_program():
    loads = link_loads("abilene").toarray()
    links, choices = loads.shape
    one_each = np.kron(np.eye(choices // 3), np.ones(3))
    plain = linprog(
        np.eye(1, choices + 1, choices)[0],
        np.c_[loads / loads.max(), -np.ones(links)], np.zeros(links),
        np.c_[one_each, np.zeros(choices // 3)], np.ones(choices // 3),
    )  # fmt: skip
    assert network("abilene")[0].reference().value == pytest.approx(plain.fun * loads.max())


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize(
    "build",
    [
        pytest.param(gpu, marks=needs_gpu_table),
        partial(network, "abilene"),
        partial(network, "abilene", cp.sum_squares),
        partial(network, "germany50"),
    ],
)
def test_the_units_of_the_data_change_neither_verdict_nor_steps(build, reference):
    results = [build(scale=scale)[0].solve(reference=reference) for scale in (1, 1e-6, 1e6)]
    assert {result.status for result in results} == {"converged"}
    assert max(r.steps for r in results) <= 2 * min(r.steps for r in results)


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_solves(engine):
    problem, x = network("abilene")
    assert_schedule_is_within(problem.solve(engine=engine), problem, x, 599282)


def test_without_a_reference_nothing_solves_the_one_shot_problem(monkeypatch):
    monkeypatch.setattr(instance, "find_reference", None)
    result = paper.build()[0].solve(reference=False)
    assert (result.status, result.optimum, result.gap) == ("converged", None, None)
    assert result.bound <= 1.25


def test_the_schedule_is_made_of_the_oracles_answers_in_order():
    answers = []

    def argmin(cost):
        answers.append(np.eye(3)[cost.argmin()])
        return answers[-1]

    x = tao.Decision(tao.sets.Oracle(argmin, 3))
    result = tao.Problem(cp.Minimize(cp.sum_squares(x - [0.9, 0.23, 0.41]))).solve(
        engine="compiled"
    )
    np.testing.assert_array_equal(result.schedule[x], answers[-len(result.window) :])


def hard():
    x = tao.Decision(tao.sets.Binary(), name="x")
    return tao.Problem(cp.Minimize(x), [x >= 1 / np.pi]), x


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_steps": 50}, "step_limit"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_stopping_short_warns_and_returns_the_work(limit, status):
    problem, x = hard()
    with pytest.warns(tao.ConvergenceWarning, match=next(iter(limit))) as caught:
        result = problem.solve(rtol=1e-7, **limit)
    assert caught[0].filename == __file__
    assert result.status == status
    assert result.schedule[x].mean() == pytest.approx(result.value)


@pytest.mark.parametrize("reference", [True, False])
def test_the_papers_epsilon_is_atol(reference):
    result = hard()[0].solve(atol=1e-5, rtol=0, reference=reference)
    assert result.value == pytest.approx(1 / np.pi, abs=1e-5)


def test_a_zero_optimum_and_a_zero_side_are_judged_by_their_spread():
    x = tao.Decision(tao.sets.Binary(2))
    problem = tao.Problem(cp.Minimize(cp.abs(x[0] - 1 / np.pi)), [x[1] - np.sqrt(2) * x[0] == 0])
    result = problem.solve()
    assert result.value <= 1e-3 * (1 - 1 / np.pi)
    assert result.violation <= 1e-3 * (1 + np.sqrt(2))


def test_without_a_reference_a_zero_optimum_needs_atol_and_the_warning_says_so():
    x = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(cp.abs(x - 1 / np.pi)))
    with pytest.warns(tao.ConvergenceWarning, match="may be zero.*atol"):
        problem.solve(reference=False, max_steps=2**15)
    assert problem.solve(reference=False, atol=1e-4).value <= 1e-4


def test_tracking_a_small_target_does_not_stop_at_doing_nothing():
    x = tao.Decision(tao.sets.Grid([0, 500, 1000], 2))
    problem = tao.Problem(cp.Minimize(cp.sum_squares(x - [12, 7])))
    result = problem.solve()
    assert result.status == "converged"
    np.testing.assert_allclose(result.schedule[x].mean(axis=0), [12, 7], atol=0.44)
    with pytest.warns(tao.ConvergenceWarning):
        assert problem.solve(max_steps=8).status == "step_limit"


@pytest.mark.parametrize("reference", [True, False])
def test_a_large_constant_does_not_hide_what_the_actions_can_change(reference):
    x = tao.Decision(tao.sets.Points([[0.999, 1], [1, 5]]))
    result = tao.Problem(cp.Minimize(x[1]), [x[0] >= 0.9999]).solve(reference=reference)
    assert result.schedule[x][:, 0].mean() >= 0.9999 - 1e-5
    on = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Minimize(1e6 + cp.abs(on - 0.37))).solve(reference=reference)
    assert result.schedule[on].mean() == pytest.approx(0.37, abs=0.01)


@pytest.mark.parametrize("reference", [True, False])
def test_a_small_requirement_is_not_lost_in_the_spread(reference):
    x = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Minimize(x), [x >= 3e-4]).solve(
        rtol=1e-2, reference=reference, max_steps=10**7
    )
    assert result.value == pytest.approx(3e-4, rel=1e-2)


@pytest.mark.parametrize("engine", ["direct", "compiled"])
def test_ctrl_c_returns_the_result_so_far(engine):
    def interrupt(checkpoint):
        if checkpoint.step >= 100:
            signal.raise_signal(signal.SIGINT)

    problem, x = paper.build()
    result = problem.run(100, 10**9, engine=engine, callback=interrupt)
    assert (result.status, result.window) == ("interrupted", range(32, result.steps))
    np.testing.assert_allclose(result.schedule[x].mean(axis=0), result.average[x])


def test_a_callback_sees_the_history_and_can_stop_the_run():
    seen = []

    def watch(checkpoint):
        seen.append(checkpoint)
        if checkpoint.step == 64:
            raise StopIteration

    result = hard()[0].solve(rtol=1e-7, callback=watch)
    assert (result.status, result.steps, result.history) == ("interrupted", 64, tuple(seen))


def test_a_bar_shows_only_when_asked_or_on_a_terminal(capfd):
    problem, _ = paper.build(quadratic=True)
    problem.solve()
    problem.run(10, 100, engine="direct", solver="OSQP")
    assert capfd.readouterr() == ("", "")
    problem.run(10, 100, progress=True)
    assert "100%" in capfd.readouterr().err
