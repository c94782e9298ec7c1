import itertools
import json

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples import fair_classifier

CORNERS = np.array([[0.0, 0], [4, 0], [0, 4], [3, 3]])


def blind_spot(costs=None, **options):
    """The oracle knows the best member for sum(x), and gives it only when x[0] is worth little."""

    def guess(cost):
        (costs if costs is not None else []).append(cost)
        known = CORNERS if abs(cost[0]) < 1e-3 * abs(cost[1]) else CORNERS[:3]
        return known[(known @ cost).argmin()] if cost[0] < 0 or cost[1] < 0 else CORNERS[3]

    x = tao.Decision(tao.sets.Oracle(guess, 2, bounds=(0, 4), **options), name="x")
    return tao.Problem(cp.Maximize(cp.min(x)), [x[0] <= 3.5]), x


def controlled(problem):
    controller = problem.controller()
    for _ in range(9):
        controller.step()
    return controller.result()


CALLS = {
    "solve": lambda p: p.solve(),
    "solve alone": lambda p: p.solve(reference=False),
    "run": lambda p: p.run(10, 20),
    "plan": lambda p: p.plan(2),
    "evaluate": lambda p: p.evaluate([[4, 0], [0, 4]]),
    "controller": controlled,
}


@pytest.mark.parametrize("call", CALLS)
def test_no_result_claims_an_optimum_or_a_bound(call, tmp_path):
    result = CALLS[call](blind_spot(exact=False)[0])
    assert result.status in ("completed", "passed")
    assert (result.optimum, result.gap, result.regret, result.bound) == (None, None, None, np.inf)
    assert all(entry.gap is None and entry.bound == np.inf for entry in result.history)
    for suffix in ("json", "html", "md", "txt"):
        result.report().write(path := tmp_path / f"report.{suffix}")
        text = " ".join(path.read_text(encoding="utf-8").split())
        assert "a better schedule may exist" in text
        assert not any(claim in text for claim in ("the optimum.", "proved", "dual bound."))
    stored = json.loads((tmp_path / "report.json").read_text())
    assert stored["optimum"] is stored["bound"] is None


@pytest.mark.parametrize("call", ["reference", "diagnose"])
def test_a_call_that_must_certify_refuses(call):
    with pytest.raises(tao.ModelError, match="`x` has exact=False"):
        getattr(blind_spot(exact=False)[0], call)()


def test_an_oracle_that_is_caught_out_is_told_of_the_option():
    with pytest.raises(tao.OracleError, match=r"Oracle\(\.\.\., exact=False\)"):
        blind_spot()[0].solve()


def test_it_needs_bounds():
    with pytest.raises(tao.ModelError, match="bounds="):
        tao.sets.Oracle(np.sign, 2, exact=False)


def test_no_cost_is_asked_twice_and_known_answers_are_mixed_first():
    problem, _ = blind_spot(costs := [], exact=False)
    values = [problem.solve().value for _ in range(3)]
    assert values[0] >= 2 * (1 - 1e-3)
    assert values[2] >= values[0] * (1 - 1e-3)
    asked = len(costs)
    problem.solve()
    assert len(costs) == asked == len({tuple((c / (abs(c).max() or 1)).round(9)) for c in costs})


def test_constraints_out_of_reach_give_a_warning_and_no_proof():
    x = blind_spot(exact=False)[1]
    with pytest.warns(tao.ConvergenceWarning, match="No mixture of the oracle's answers"):
        result = tao.Problem(cp.Minimize(x[0]), [cp.sum(x) >= 7]).solve()
    assert result.status == "completed"
    assert result.violation >= 1


def test_it_serves_inside_other_sets_and_beside_signals():
    x = tao.Decision(tao.sets.Product([blind_spot(exact=False)[1].set, tao.sets.Binary()]))
    gain = tao.average(tao.Signal([1, -1, 2]) * x[0]) + x[2]
    result = tao.Problem(cp.Maximize(gain), [x[2] <= 0.5]).solve()
    assert (result.status, result.optimum) == ("completed", None)
    assert result.value >= (4 - 3 + 8) / 3 + 0.49


def test_a_learner_gives_a_classifier_that_keeps_parity_after_few_fits():
    features, label, group = fair_classifier.make_data(1000)
    problem, yes, models = fair_classifier.build(features, label, group)
    members, weights = problem.solve().mixture()
    odds = weights @ [models[answers.tobytes()](features) for answers in members[yes]]
    assert max(abs(odds[own].mean() - odds.mean()) for own in (group, ~group)) <= 0.01001
    assert np.abs(odds - label).mean() < 0.75 * min(label.mean(), 1 - label.mean())
    assert len(models) <= 40


def test_an_image_takes_the_declared_bounds_and_not_those_that_the_oracle_finds():
    never_last = tao.sets.Oracle(
        lambda cost: np.eye(3)[cost[:2].argmin()], 3, bounds=(0, 1), exact=False
    )
    image = tao.sets.Image(never_last, 2 * np.eye(3))
    assert image.bounds()[1].tolist() == [2, 2, 2]
    assert image.contains([0, 0, 2]) is None


def test_a_plan_of_a_recording_shares_the_answers_out_among_its_slots():
    values = np.random.default_rng(0).random((6, 3))
    one_of = tao.sets.Oracle(tao.sets.OneHot(3).argmin, 3, bounds=(0, 1), exact=False)
    x = tao.Decision(one_of)
    result = tao.Problem(cp.Maximize(tao.average(tao.Signal(values) @ x)), [x >= 1 / 3]).plan()
    best = max(values[range(6), turns].mean() for turns in itertools.permutations([0, 1, 2] * 2))
    assert result.schedule[x].sum(axis=0).tolist() == [2, 2, 2]
    assert (result.schedule[x] * values).sum() / 6 == pytest.approx(best)
    assert (result.value, result.optimum, result.bound) == (pytest.approx(best), None, np.inf)


def test_a_plan_of_a_recording_gives_the_nearest_miss():
    x = blind_spot(exact=False)[1]
    problem = tao.Problem(cp.Maximize(tao.average(tao.Signal([1, 2, 3]) * x[0])), [x[1] <= -1])
    with pytest.warns(tao.ConvergenceWarning, match="nearest misses"):
        assert problem.plan().violation == pytest.approx(1)
