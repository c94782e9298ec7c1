import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.results.result import summary_of
from cvxtao.sets import Binary, Box, OneHot, Oracle, Points
from examples import paper
from examples.benchmarks.workloads import fading_link
from tests.checks import over_hull
from tests.sets.cases import CASES


def parts_of(result):
    split = summary_of(result).details.regret.split()
    return split.actions, split.mix, split.slack


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_seeded_log_is_judged_as_by_hand(case, seed):
    random = np.random.default_rng(seed)
    members, listed = case(random)
    flat = np.array(listed, dtype=float).reshape(len(listed), -1)
    target, row = random.normal(size=(2, flat.shape[1]))
    limit = row @ flat.mean(axis=0) + 0.01

    def model(v):
        return cp.Minimize(cp.sum_squares(v - target) + 1), [row @ v <= limit]

    log = flat[random.integers(len(flat), size=30)]
    log[random.integers(30, size=6), random.integers(flat.shape[1], size=6)] += [
        1,
        -1,
        1,
        0.5,
        40,
        -1,
    ]
    invalid = [t for t, slot in enumerate(log) if not (slot == flat).all(axis=1).any()]
    x = tao.Decision(members)
    problem = tao.Problem(*model(cp.vec(x, order="C")))
    result, mean = problem.evaluate(log.reshape(30, *x.shape)), log.mean(axis=0)

    assert result.status == "failed"
    assert result.value == pytest.approx(((mean - target) ** 2).sum() + 1)
    assert result.violations[problem.constraints[0]] == pytest.approx(max(row @ mean - limit, 0))
    assert result.optimum == pytest.approx(over_hull(flat, model)[0], rel=1e-6)
    if summary_of(result).details.validity.unchecked:
        assert set(result.invalid) <= set(invalid)
    else:
        assert result.invalid.tolist() == invalid
    z = np.ravel(result.prices[x])
    np.testing.assert_allclose(result.regret, log @ z - (flat @ z).min(), atol=1e-8)
    assert (np.delete(result.regret, invalid) >= 0).all()
    actions, mix, slack = parts_of(result)
    assert actions + mix + slack == pytest.approx(result.gap)
    assert actions == pytest.approx(result.regret.mean(), abs=1e-8)
    assert slack == pytest.approx(result.multipliers[problem.constraints[0]] * (limit - row @ mean))


@pytest.mark.parametrize(
    ("log", "parts"),
    [
        ([[0, 0, 1]] * 2 + [[1, 0, 0], [0, 1, 0]], None),
        ([[1, 0, 0], [0, 1, 0]] * 2, (0, 0, 0)),
        ([[1, 0, 0]] * 4, (0, 0.5, 0)),
    ],
)
def test_the_gap_is_put_down_to_its_cause(log, parts):
    x = tao.Decision(OneHot(3))
    result = tao.Problem(cp.Minimize(cp.sum_squares(x[:2]) + 3 * x[2])).evaluate(log)
    # The prices are (1, 1, 3), so the third action loses 2, and the mix 2 * (1/4)**2.
    assert parts_of(result) == pytest.approx(parts or (1, 0.125, 0), abs=1e-6)
    assert result.status == ("passed" if parts == (0, 0, 0) else "failed")


def test_a_constraint_left_slack_or_broken_is_priced():
    on = tao.Decision(Binary())
    problem = tao.Problem(cp.Maximize(-2 * on), [on >= 0.25])
    assert parts_of(problem.evaluate([1, 1, 0, 0])) == pytest.approx((0, 0, 0.5), abs=1e-8)
    assert parts_of(problem.evaluate([0, 0])) == pytest.approx((0, 0, -0.5), abs=1e-8)


def test_an_impossible_log_fails_though_its_average_is_optimal():
    on = tao.Decision(Binary(), name="on")
    result = tao.Problem(cp.Minimize(on), [on >= 0.25]).evaluate({"on": [0.25, 2, -1.25, 0]})
    assert (result.status, result.value, result.invalid.tolist()) == ("failed", 0.25, [0, 1, 2])
    assert tao.Problem(cp.Maximize(on)).evaluate([4, 4]).value == 4


def stepped(problem, offers=None):
    controller = problem.controller()
    for slot in range(40):
        controller.step(offers and offers(slot))
    return controller.result()


@pytest.mark.parametrize(
    "call", [lambda p: p.solve(), lambda p: p.run(10, 50), lambda p: p.plan(7), stepped]
)
def test_our_own_results_give_back_their_value_and_have_a_regret(call):
    problem, x = paper.build(quadratic=True)
    result = call(problem)
    judged = problem.evaluate(pickle.loads(pickle.dumps(result)))
    assert judged.value == pytest.approx(result.value, rel=1e-12)
    assert judged.invalid.size == result.invalid.size == 0
    z = problem.reference().prices[x]
    np.testing.assert_allclose(result.regret, result.schedule[x] @ z, atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(judged)).regret, result.regret)


def test_under_chance_each_slot_meets_its_own_scenario():
    problem, x = fading_link()
    result = problem.run(5, 200)
    z, rates = problem.reference().prices[x], 1 + result.scenarios[x]
    expected = result.schedule[x] @ z - np.minimum(0, rates * z[0] + z[1])
    np.testing.assert_allclose(result.regret, expected, atol=1e-9)
    np.testing.assert_allclose(problem.evaluate(result).regret, expected, atol=1e-9)
    blind = problem.evaluate(result.schedule[x])
    assert ((blind.regret >= 0) & (blind.regret <= expected + 1e-9)).all()
    problem, x = fading_link(None)
    live = stepped(problem, lambda slot: {x: slot % 2})
    assert (live.regret >= 0).all()
    assert (problem.evaluate(live).value, problem.evaluate(live).optimum) == (live.value, None)


def test_a_set_that_cannot_tell_leaves_slots_unchecked():
    x = tao.Decision(Oracle(Points([0, 1, 2]).argmin, ()), name="x")
    result = tao.Problem(cp.Minimize(x), [x >= 1]).evaluate([0, 1, 2])
    assert (result.status, summary_of(result).details.validity.unchecked) == ("passed", {"x": 1})


def test_without_a_reference_only_slots_and_constraints_are_judged():
    on, extra = tao.Decision(Binary()), cp.Variable(nonneg=True)
    problem = tao.Problem(cp.Minimize(on + 3 * extra), [on + extra >= 0.5, on >= 0.25])
    result = problem.evaluate([1, 1], reference=False)
    assert (result.status, result.gap, result.regret) == ("passed", None, None)
    assert "passed" in str(result)
    assert problem.evaluate([0, 0], reference=False).status == "failed"


def test_a_memory_map_is_read_and_later_changes_do_not_reach_the_result(tmp_path):
    log = np.memmap(tmp_path / "log", np.float32, "w+", shape=(300_000, 2))
    log[::3, 0] = 0.5
    x = tao.Decision(Box(0, 1, 2))
    result = tao.Problem(cp.Minimize(cp.sum(x))).evaluate(log)
    log[:] = 1
    assert result.schedule[x].mean(axis=0).tolist() == [1 / 6, 0]


@pytest.mark.parametrize(
    ("schedule", "error", "words"),
    [
        (np.zeros((3, 2)), TypeError, "several decisions"),
        ({"a": np.zeros((3, 2))}, ValueError, "no slots for `b`"),
        ({"a": np.zeros((3, 2)), "b": [0, 0]}, ValueError, "`a` has 3, `b` has 2"),
        ({"a": np.zeros((2, 3)), "b": [0, 0]}, ValueError, r"\(slots, 2\)"),
        ({"a": np.array([[0, 0], [0, np.nan]]), "b": [0, 0]}, tao.ModelError, r"slot 1, a\[Bob\]"),
        ({"a": np.zeros((0, 2)), "b": []}, ValueError, "no slots"),
        ({"a": [[0, 0]], "b": [0], "c": [0]}, ValueError, "`c` is not a key"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused_with_its_cause(schedule, error, words):
    a = tao.Decision(Binary(2), name="a", labels=["Ann", "Bob"])
    problem = tao.Problem(cp.Minimize(cp.sum(a) + tao.Decision(Binary(), name="b")))
    with pytest.raises(error, match=words):
        problem.evaluate(schedule)


def test_a_controller_reports_all_its_slots_and_warns_once_of_an_action_not_on_offer():
    x = tao.Decision(OneHot(2), name="x", labels=["Ann", "Bob"])
    controller = tao.Problem(cp.Maximize(cp.min(x))).controller()
    controller.step()
    controller.taken({x: [0, 1]})
    controller.step()
    with pytest.warns(
        tao.AccuracyWarning, match=r"slot 1 .* x has 2 \(Ann, Bob\), but must have 1"
    ):
        controller.taken({x: [1, 1]})
    for _ in range(6):
        controller.step()
        controller.taken({x: [0, 0]})
    full = controller.result(average="full")
    assert (full.window, full.average[x].tolist()) == (range(8), [1 / 8, 2 / 8])
