"""Column generation on sets in HiGHS, time limits, and mixtures."""

import pickle
from types import SimpleNamespace

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.base import clock
from cvxtao.oracles.interchangeable import averaged, dealt
from cvxtao.oracles.linear import LinearOracle
from cvxtao.reference import columns
from examples.benchmarks import lotteries, panels
from tests.checks import binary_arrays, over_hull


def assert_is_a_lottery(reference, x):
    members, weights = reference.mixture()
    assert weights.min() > 0
    assert len(weights) <= x.size + 1
    assert all(x.set.contains(member) for member in members[x][:200])
    assert weights @ members[x] == pytest.approx(reference.point[x], abs=1e-7)


def small_panel(seed):
    """Ten volunteers of few types, with quotas on overlapping groups."""
    random = np.random.default_rng(seed)
    who = (random.random((5, 6)) < 0.5)[:, random.integers(6, size=10)] * 1.0
    most, seat = random.integers(1, 3, 5), cp.Variable(10, boolean=True)
    listed = binary_arrays(10, lambda p: (who @ p <= most).all() and p.sum() <= 4)
    return tao.sets.MixedInteger(seat, [who @ seat <= most, cp.sum(seat) <= 4]), listed


@pytest.mark.parametrize("seed", range(12))
def test_a_lottery_matches_the_enumerated_hull_whether_or_not_the_relaxation_is_tight(seed):
    members, listed = small_panel(seed)
    weights = np.r_[np.ones(7), 1, 2, 3] if seed % 2 else np.ones(10)

    def model(x):
        return cp.Maximize(weights @ cp.log(x) if seed % 3 else cp.min(x / weights)), []

    x = tao.Decision(members)
    reference = tao.Problem(*model(x)).reference()
    assert reference.value == pytest.approx(over_hull(listed, model)[0], rel=2e-6)
    assert_is_a_lottery(reference, x)


def test_large_groups_on_an_odd_cycle_get_less_than_the_relaxation_promises():
    seat, group = cp.Variable(200, boolean=True), np.arange(200) % 5
    totals = np.eye(5)[group].T @ seat
    x = tao.Decision(tao.sets.MixedInteger(seat, [totals + totals[[1, 2, 3, 4, 0]] <= 21]))
    reference = tao.Problem(cp.Maximize(cp.min(x))).reference()
    assert reference.value == pytest.approx(52 / 200, rel=1e-6)  # Not 52.5.
    assert_is_a_lottery(reference, x)


def test_two_thousand_volunteers_get_equal_chances_from_ten_panels_and_few_searches(monkeypatch):
    calls, solve = [], LinearOracle.solve
    monkeypatch.setattr(LinearOracle, "solve", lambda *a: calls.append(1) or solve(*a))
    x = tao.Decision(tao.sets.MixedInteger(*panels.panel("panel-2000")))
    assert len(calls) == 1
    reference = tao.Problem(tao.Leximin(x)).reference()
    assert reference.point[x] == pytest.approx(0.1, rel=1e-9)  # Flanigan et al. (2021).
    assert len(reference.mixture().weights) == 10
    assert len(calls) < 20
    assert_is_a_lottery(reference, x)


def test_bounds_are_tight_when_asked_for_though_no_single_row_shows_them():
    take = cp.Variable(3, boolean=True)
    rules = [take[0] + take[1] == 1, take[2] <= take[0], take[2] <= take[1]]
    x = tao.Decision(tao.sets.MixedInteger(take, rules), name="x")
    assert tao.Problem(cp.Maximize(x[2])).reference().value == pytest.approx(0, abs=1e-9)
    assert np.array(x.set.bounds()).tolist() == [[0, 0, 0], [1, 1, 0]]
    with pytest.raises(tao.InfeasibleError, match=r"domain of log, as x\[2\] is always 0"):
        tao.Problem(cp.Maximize(cp.sum(cp.log(x)))).reference()


@pytest.mark.parametrize("seed", range(10))
def test_dealing_out_seats_keeps_each_total_and_each_chance(seed):
    random = np.random.default_rng(seed)
    classes = np.r_[0:4, random.integers(4, size=12)]
    weights = random.dirichlet(np.ones(3))
    totals = random.integers(0, np.bincount(classes)) + random.integers(2, size=(3, 4)) * 1.0
    point = weights @ [
        np.where([(classes[:i] == c).sum() < row[c] for i, c in enumerate(classes)], 1.0, 0.0)
        for row in totals
    ]
    point = (point + (np.bincount(classes, point) / np.bincount(classes))[classes]) / 2
    members, shares = dealt(totals, weights, classes, point)
    assert shares @ members == pytest.approx(point, abs=1e-8)
    assert {tuple(np.bincount(classes, m)) for m in members} <= set(map(tuple, totals))


@pytest.mark.parametrize("seed", range(3))
def test_a_mean_of_sixteen_permutations_comes_back_in_few_members(seed):
    assert lotteries.permutations(seed) <= 40


def test_a_mixture_shows_its_labels_and_a_schedules_counts_its_slots():
    duty = tao.Decision(tao.sets.OneHot(3), labels=["Ann", "Bob", "Cy"])
    problem = tao.Problem(cp.Minimize(duty[2]), [duty[0] == 0.25])
    for mixture in (
        problem.reference().mixture(),
        pickle.loads(pickle.dumps(problem.plan(8).mixture())),
    ):
        assert [line.split()[1:] for line in str(mixture).splitlines()[2:]] == [
            ["0.75", "Bob"],
            ["0.25", "Ann"],
        ]
        assert (mixture.weights @ mixture.to_frame()).to_dict() == pytest.approx(
            {"Ann": 0.25, "Bob": 0.75, "Cy": 0}
        )


def test_solve_plays_the_members_that_the_reference_found_and_asks_for_no_more():
    calls, trees = [], tao.sets.SpanningTrees(nx.wheel_graph(6))
    x = tao.Decision(
        tao.sets.Oracle(lambda c: calls.append(1) or trees.argmin(c), 10, bounds=(0, 1))
    )
    problem = tao.Problem(cp.Maximize(cp.sum(cp.log(x + np.arange(10) / 10))))
    problem.reference()
    calls.clear()
    result = problem.solve(rtol=1e-5)
    assert result.status == "converged"
    assert not calls


class Clock:
    """Makes each call of an oracle take one second."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: self.now))

    def committees(self):
        def cheapest(cost):
            self.now += 1
            return tao.sets.Cardinality(40, at_most=7).argmin(cost)

        x = tao.Decision(tao.sets.Oracle(cheapest, 40, bounds=(0, 1)))
        return tao.Problem(cp.Maximize(cp.min(x / np.linspace(1, 2, 40))))


def test_under_a_time_limit_the_steps_get_half_and_no_end_of_a_bracket_is_the_optimum(monkeypatch):
    problem = Clock(monkeypatch).committees()
    with pytest.warns(tao.ConvergenceWarning, match="Raise time_limit") as caught:
        result = problem.solve(time_limit=60)
    assert "solver" not in str(caught[0].message)
    assert (result.status, result.optimum, result.gap) == ("time_limit", None, None)
    assert 0 < result.value <= 7 / 60 <= result.bound < np.inf


def test_a_reference_out_of_time_gives_its_bracket_and_says_to_wait(monkeypatch):
    with pytest.warns(tao.AccuracyWarning, match="stopped early.*more time"):
        reference = Clock(monkeypatch).committees().reference(time_limit=20)
    assert reference.value < 7 / 60 < reference.bound


@pytest.mark.parametrize("call", ["run", "plan", "evaluate"])
def test_no_call_shows_a_spent_bracket_as_the_optimum(call, monkeypatch):
    problem = Clock(monkeypatch).committees()
    monkeypatch.setattr(columns, "MAX_ROUNDS", 3)
    arguments = {"run": (10, 8), "plan": (4,), "evaluate": (np.zeros((2, 40)),)}[call]
    options = {"time_limit": 1e6} if call == "plan" else {}
    with pytest.warns(tao.AccuracyWarning, match="budget"):
        result = getattr(problem, call)(*arguments, **options)
    assert result.optimum is result.gap is None
    assert "only known to be in" in str(result)


def test_columns_far_from_the_origin_stay_in_the_hull():
    points = 1e4 + np.array([[0, 0], [1, 0], [0, 1]])
    x = tao.Decision(tao.sets.Oracle(lambda cost: points[(points @ cost).argmin()], 2))
    assert tao.Problem(cp.Maximize(cp.min(x - 1e4))).reference().value == pytest.approx(
        0.5, rel=1e-6
    )


def test_a_huge_cost_on_one_entry_makes_no_others_look_alike():
    column = averaged(np.array([1.0, 0, 0, 5]), np.array([0, 0, 0, 1]), np.array([1, 1, 2, 1e9]))
    assert column.tolist() == [0.5, 0.5, 0, 5]
