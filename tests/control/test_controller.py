import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.control import log
from examples import paper
from examples.benchmarks.workloads import fading_link, network
from tests.checks import ENGINES


def stepped(controller, x, count):
    return np.array([controller.step()[x] for _ in range(count)])


def faded(controller, x, count, odds_of_good=0.25, seed=0):
    draws = np.random.default_rng(seed).random(count) < odds_of_good
    return np.array([controller.step({x: int(k)})[x] for k in draws]), draws


def test_without_the_odds_the_fading_link_uses_least_power_and_follows_changes():
    need = cp.Parameter(value=1.0)
    problem, x = fading_link(None, need)
    controller = problem.controller()
    slots, draws = faded(controller, x, 100_000)
    np.testing.assert_allclose(slots.mean(axis=0), [1, 0.75], rtol=0.02)
    np.testing.assert_array_equal(slots[:, 0], slots[:, 1] * (1 + draws))
    result = controller.result()
    assert result.optimum == pytest.approx(1 - draws[result.window.start :].mean())
    np.testing.assert_array_equal(result.schedule[x], slots[result.window.start :])
    np.testing.assert_array_equal(result.scenarios[x], draws[result.window.start :])
    # At even odds the good slots alone carry the rate.
    np.testing.assert_allclose(
        faded(controller, x, 20_000, 0.6)[0].mean(axis=0), [1, 0.5], rtol=0.02
    )
    need.value = 1.4
    np.testing.assert_allclose(
        faded(controller, x, 20_000, 0.6)[0].mean(axis=0), [1.4, 0.8], rtol=0.02
    )
    assert controller.result().window.start >= 120_000


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("quadratic", [False, True])
def test_with_V_the_steps_are_those_of_run(engine, quadratic):
    problem, x = paper.build(quadratic)
    controller, run = (
        problem.controller(V=10, engine=engine),
        problem.run(10, 150, average="full", engine=engine),
    )
    np.testing.assert_array_equal(stepped(controller, x, 150), run.schedule[x])
    result, staggered = controller.result(), problem.run(10, 150, engine=engine)
    assert (result.window, result.value, result.gap) == (
        staggered.window,
        staggered.value,
        staggered.gap,
    )
    assert result.history[-1].full.value == pytest.approx(run.value)


def test_a_start_from_the_reference_skips_the_transient():
    problem, x = paper.build()

    def error(start):
        mean = stepped(problem.controller(V=1000, start=start), x, 1000).mean(axis=0)
        return max(abs(mean @ [1.5, 1] - 1.25), 1.5 - mean @ [2, 1], 1.5 - mean @ [1, 2])

    assert error(problem.reference()) <= 0.02 < error(None)


@pytest.mark.parametrize(
    "source", [lambda p: p.reference(), lambda p: p.solve(), lambda p: p.run(100, 20_000)]
)
def test_a_lifted_controller_starts_from_any_result(source):
    problem, x = paper.build(quadratic=True)
    np.testing.assert_allclose(
        stepped(problem.controller(start=source(problem)), x, 600).mean(axis=0), 0.5, atol=0.02
    )


def test_the_step_is_sized_for_rtol_on_real_traffic():
    controller = network("abilene")[0].controller()
    for _ in range(2**15):
        controller.step()
    assert controller.result().value == pytest.approx(599282, rel=1e-2)


def test_a_changed_parameter_acts_at_the_next_step_and_keeps_the_multipliers():
    x, need = tao.Decision(tao.sets.Binary()), cp.Parameter(value=0.5)
    problem = tao.Problem(cp.Minimize(x), [x >= need])
    controller = problem.controller(V=100)
    stepped(controller, x, 10)
    need.value = 0.2
    assert controller.result().optimum == pytest.approx(0.5)
    controller.step()
    assert controller.result().multipliers[problem.constraints[0]] == pytest.approx(
        (10 * 0.5 + 0.2) / 100
    )


def test_a_parameter_of_zero_may_take_a_multiplier_away_and_bring_it_back():
    x, gains = tao.Decision(tao.sets.OneHot(2)), cp.Parameter(2, value=np.array([1.0, 3.0]))
    controller = tao.Problem(cp.Minimize(cp.sum_squares(cp.multiply(gains, x) - 0.1))).controller()
    for value in ([1.0, 3.0], [0.0, 3.0], [2.0, 1.0]):
        gains.value = np.array(value)
        stepped(controller, x, 6000)
        assert abs(controller.result().gap) < 0.01


def test_later_slots_make_up_for_an_action_that_was_not_taken():
    x = tao.Decision(tao.sets.Binary(), name="x")
    problem = tao.Problem(cp.Minimize(x), [x >= 0.4])
    controller, done = problem.controller(start=problem.reference()), []
    for slot in range(1024):
        done.append(controller.step()[x])
        if slot % 3 == 0:
            controller.taken({"x": 0})
            done[-1] = 0
    assert np.mean(done) == pytest.approx(0.4, abs=0.005)
    assert controller.result().schedule[x].tolist() == done[512:]


def test_any_set_inside_Y_can_be_offered():
    x = tao.Decision(tao.sets.OneHot(2), extended=(0, 2))
    controller = tao.Problem(cp.Minimize(cp.square(cp.sum(x) - 9))).controller()
    both = tao.sets.Grid([0, 2], 2)
    for slot in range(4096):
        controller.step({x: both} if slot % 2 else None)
    result = controller.result()
    assert (result.optimum, result.value) == pytest.approx([(2.5 - 9) ** 2] * 2)


def test_with_too_many_different_offers_there_is_no_optimum_to_compare_with():
    x = tao.Decision(tao.sets.Box(0, 1))
    controller = tao.Problem(cp.Maximize(x)).controller()
    for top in np.linspace(0.1, 1, 700):
        assert controller.step({x: tao.sets.Box(0, top)})[x] == top
    assert controller.result().optimum is None
    assert "no longer all known" in str(controller.result())


@pytest.mark.parametrize("V", [None, 50])
def test_a_constraint_that_cannot_be_met_is_named_once(V):
    problem, x = fading_link(None, 1.5)
    controller = problem.controller(V=V)
    with pytest.warns(tao.ConvergenceWarning, match=r"constraint 1 \(`1.5 <= x\[0\]`\)") as caught:
        faded(controller, x, 10_000)
    assert len(caught) == 1
    assert controller.result().violation == pytest.approx(0.25, abs=0.03)


def test_a_long_transient_is_no_cause_for_alarm():
    problem, x = paper.build()
    assert not stepped(problem.controller(V=1e6), x, 5000).any()


@pytest.mark.parametrize(
    ("offer", "error"),
    [
        (lambda x: None, ValueError),
        (lambda x: 0, TypeError),
        (lambda x: {x: 2}, ValueError),
        (lambda x: {x: -1}, ValueError),
        (lambda x: {x: 0.5}, ValueError),
        (lambda x: {"y": 0}, ValueError),
        (lambda x: {x: tao.sets.Binary(3)}, tao.ModelError),
        (lambda x: {x: tao.sets.Box(0, 3, 2)}, tao.ModelError),
        (lambda x: {x: tao.sets.Oracle(lambda cost: [5, 0], 2)}, tao.ModelError),
        (lambda x: {x: tao.sets.Oracle(lambda cost: 1 / 0, 2)}, tao.OracleError),
    ],
)
def test_a_step_that_fails_leaves_the_state_as_it_was(offer, error):
    problem, x = fading_link(None)
    failing, unbroken = problem.controller(V=3), problem.controller(V=3)
    for controller in (failing, unbroken):
        faded(controller, x, 20)
    with pytest.raises(error):
        failing.step(offer(x))
    assert failing.steps == 20
    np.testing.assert_array_equal(faded(failing, x, 50)[0], faded(unbroken, x, 50)[0])


def test_only_the_last_slots_are_kept(monkeypatch):
    monkeypatch.setattr(log, "MOST_SLOTS", 100)
    problem, x = paper.build()
    controller = problem.controller(V=10)
    slots = stepped(controller, x, 1030)
    assert controller.result().window == range(930, 1030)
    np.testing.assert_array_equal(controller.result().schedule[x], slots[930:])


def test_the_report_also_covers_the_slots_before_the_window():
    x = tao.Decision(tao.sets.Binary())
    controller = tao.Problem(cp.Minimize(x), [x >= 0.25]).controller(V=100)
    mean = np.mean([controller.step()[x] for _ in range(2000)])
    assert mean < 0.22
    assert f"all slots  value {mean:.7g}, violation {0.25 - mean:.3g}" in str(controller.result())
