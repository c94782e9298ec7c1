import json
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.reference.limits import Limits
from tests.crosscheck.jobs import leximin_levels
from tests.sets.cases import CASES


def water_filling(unit=1.0):
    """Four users share one slot. Two can use only a tenth and a fifth of it."""
    turn = tao.Decision(tao.sets.OneHot(4), name="turn", labels=["Ann", "Bob", "Cy", "Di"])
    return tao.Problem(tao.Leximin(unit * turn), [turn[:2] <= [0.1, 0.2]]), turn


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_levels_match_a_plain_sequence_over_the_enumerated_hull(case, seed):
    random = np.random.default_rng(seed)
    members, listed = case(random)
    flat = np.reshape(listed, (len(listed), -1)).astype(float)
    gains = random.integers(-1, 2, (5, flat.shape[1]))[[0, 1, 2, 3, 4, 0]]  # With ties.
    weights = cp.Variable(len(flat), nonneg=True)
    levels = leximin_levels(gains @ flat.T @ weights + 1, [cp.sum(weights) == 1])
    x = tao.Decision(members)
    problem = tao.Problem(tao.Leximin(gains @ cp.vec(x, order="C") + 1))
    reference = problem.reference()
    assert gains @ reference.point[x].ravel() + 1 == pytest.approx(levels, abs=1e-5)
    assert reference.value == pytest.approx(levels.min(), abs=1e-6)
    result = problem.solve(rtol=0, atol=0.01)
    assert result.status == "converged"
    assert gains @ result.schedule[x].mean(axis=0).ravel() + 1 == pytest.approx(levels, abs=0.01)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_levels_are_those_of_water_filling_in_any_unit(unit):
    problem, turn = water_filling(unit)
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert result.optimum == pytest.approx(0.1 * unit)
    assert result.schedule[turn].mean(axis=0) == pytest.approx([0.1, 0.2, 0.35, 0.35], rel=1e-3)
    assert isinstance(problem.objective, tao.Leximin)


def test_a_log_with_the_best_least_entry_fails_if_another_is_below_its_level(tmp_path):
    problem, _ = water_filling()
    logs = {"fair": [2, 4, 7, 7], "uneven": [2, 4, 10, 4], "worse": [2, 3, 11, 4]}
    results = {name: problem.evaluate(np.repeat(np.eye(4), n, axis=0)) for name, n in logs.items()}
    assert [result.status for result in results.values()] == ["passed", "failed", "failed"]
    assert results["uneven"].gap == pytest.approx(0, abs=1e-9)
    assert "[Di] has 0.2 against 0.35" in " ".join(str(results["uneven"]).split())
    assert "at the optimum in its least entry only" in str(results["uneven"])
    ranking = str(tao.compare(dict(reversed(results.items()))))
    assert all(f"{rank}. {name}" in ranking for rank, name in enumerate(logs, start=1))
    results["uneven"].report().write(path := tmp_path / "report.json")
    assert json.loads(path.read_text())["levels"]["levels"] == pytest.approx([0.1, 0.2, 0.35, 0.35])


def test_ordinary_variables_are_raised_beyond_the_least():
    link, flow = tao.Decision(tao.sets.OneHot(2)), cp.Variable(3)
    rules = [flow[0] <= 0.1, flow[0] + flow[1] <= link[0], flow[2] <= 2 * link[1]]
    result = tao.Problem(tao.Leximin(flow), rules).solve()
    assert result.status == "converged"
    assert result.average[flow] == pytest.approx([0.1, 0.6, 0.6], rel=1e-3)


def test_levels_of_zero_and_of_logs_are_found():
    turn = tao.Decision(tao.sets.OneHot(3))
    result = tao.Problem(tao.Leximin(turn), [turn[0] <= 0]).solve()
    assert result.average[turn] == pytest.approx([0, 0.5, 0.5], abs=1e-3)
    point = tao.Problem(tao.Leximin(cp.log(turn)), [turn[0] <= 0.1]).reference().point[turn]
    assert point == pytest.approx([0.1, 0.45, 0.45], rel=1e-5)


def test_a_level_that_hangs_on_a_tangent_is_right_or_comes_with_a_warning(recwarn):
    x = tao.Decision(tao.sets.Box(-2, 2, 2))
    point = tao.Problem(tao.Leximin(x + np.array([0, 5])), [cp.norm(x) <= 1]).reference().point[x]
    assert point == pytest.approx([1, 0], abs=1e-3)
    assert abs(point[1]) <= 5e-6 or recwarn.pop(tao.AccuracyWarning)


REFUSED = {
    "run": lambda p: p.run(1, 1),
    "controller": lambda p: p.controller(),
    "diagnose": lambda p: p.diagnose(),
    "subproblem": lambda p: p.subproblem(),
    "no reference": lambda p: p.solve(reference=False),
    "engine": lambda p: p.solve(engine="direct"),
}


@pytest.mark.parametrize("call", REFUSED)
def test_a_call_that_cannot_take_it_says_so(call):
    with pytest.raises(tao.ModelError, match="cannot take a Leximin objective"):
        REFUSED[call](water_filling()[0])


def test_bad_entries_are_refused():
    x = tao.Decision(tao.sets.Binary(2))
    with pytest.raises(tao.ModelError, match="not concave"):
        tao.Problem(tao.Leximin(cp.square(x)))
    with pytest.raises(TypeError, match="CVXPY expression"):
        tao.Leximin(3)
    with pytest.raises(tao.InfeasibleError):
        tao.Problem(tao.Leximin(x), [x >= 2]).reference()


def test_a_sweep_and_the_markdown_report_keep_the_levels(tmp_path):
    turn, cap = tao.Decision(tao.sets.OneHot(3)), cp.Parameter(value=0.2)
    problem = tao.Problem(tao.Leximin(turn), [turn[0] <= cap])
    assert tao.sweep(problem, cap, [0.2]).rows[0]["steps"] == problem.solve().steps
    assert "Leximin" in tao.sweep(problem, "V", [10], steps=8).rows[0]["error"]
    problem.solve().report().write(path := tmp_path / "report.md")
    assert "Leximin levels" in path.read_text(encoding="utf-8")


@pytest.mark.parametrize("rates", [[1e5, 1e5, 1e-6], [0.1, 1e2, 1e6, 1e-5]])
def test_entries_in_very_different_units_get_one_level(rates):
    turn = tao.Decision(tao.sets.OneHot(len(rates)))
    problem = tao.Problem(tao.Leximin(cp.multiply(rates, turn)))
    assert rates * problem.reference(rtol=1e-4).point[turn] == pytest.approx(
        1 / np.sum(1 / np.array(rates)), rel=1e-4
    )


def listed(points):
    points = np.array(points, dtype=float)
    return tao.Decision(
        tao.sets.Oracle(lambda cost: points[(points @ cost).argmin()], points.shape[1])
    )


def test_levels_that_are_all_zero_are_neither_unbounded_nor_noise():
    x = listed([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]])
    gains = np.array([[0, 0, 1], [3, 0, 0], [3, -1, 0], [2, 0, 0], [1, 0, 2]])
    problem = tao.Problem(tao.Leximin(gains @ x), [np.array([[0, 1, 2], [1, 0, -1]]) @ x <= [1, 0]])
    assert problem.evaluate(np.zeros((1, 3))).status == "passed"
    x = listed([[0, 0, 0, 0], [0, 0, 0, 1]])
    gains = np.array([[1, 1, 2, 0], [0, 0, -1, -1], [2, -1, 0, 2]])
    assert tao.Problem(tao.Leximin(gains @ x)).evaluate(np.zeros((1, 4))).status == "passed"


def test_ctrl_c_keeps_the_levels_so_far(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(Limits, "count_round", interrupt)
    with pytest.warns(tao.AccuracyWarning, match="3 of 4 entries not yet at their levels"):
        assert water_filling()[0].reference().value == pytest.approx(0.1)
