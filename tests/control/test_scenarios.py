import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples.benchmarks.workloads import fading_link


def test_the_reference_is_over_the_weighted_sum_of_the_hulls():
    problem, x = fading_link()
    reference = problem.reference()
    assert (reference.value, reference.method) == (pytest.approx(0.75), "exact hull")
    members, weights = reference.mixture()
    assert all(map(x.set.contains, members[x]))
    np.testing.assert_allclose(weights @ members[x], [1, 0.75], atol=1e-8)
    with pytest.raises(tao.InfeasibleError):
        fading_link(need=1.26)[0].reference()


def test_scenarios_of_bare_oracles_get_column_generation():
    parts = [tao.sets.Oracle(tao.sets.Points([[0, 0], [rate, 1]]).argmin, 2) for rate in (1, 2)]
    x = tao.Decision(tao.sets.Scenarios(parts, [0.75, 0.25]))
    assert tao.Problem(cp.Minimize(x[1]), [x[0] >= 1]).reference().value == pytest.approx(0.75)


@pytest.mark.parametrize("reference", [True, False])
def test_solve_takes_each_action_from_the_scenario_drawn(reference):
    problem, x = fading_link()
    result = problem.solve(rtol=1e-2, reference=reference)
    slots = result.schedule[x]
    np.testing.assert_array_equal(slots[:, 0], slots[:, 1] * (1 + result.scenarios[x]))
    assert slots[:, 0].mean() >= 0.99
    assert slots[:, 1].mean() == pytest.approx(0.75, rel=1.001e-2)


def test_the_seed_fixes_the_draws_on_every_engine_and_for_a_controller():
    problem, x = fading_link()
    first, second, other = (
        problem.run(7.3, 500, average="full", seed=seed, engine=engine)
        for seed, engine in ((1, "compiled"), (1, "direct"), (2, "compiled"))
    )
    np.testing.assert_array_equal(first.scenarios[x], second.scenarios[x])
    rates, powers = second.schedule[x].T
    np.testing.assert_array_equal(rates, powers * (1 + second.scenarios[x]))
    assert not np.array_equal(first.scenarios[x], other.scenarios[x])
    assert first.scenarios[x].mean() == pytest.approx(0.25, abs=0.06)
    controller = problem.controller(V=7.3)
    np.testing.assert_array_equal(
        [controller.step({x: k})[x] for k in first.scenarios[x]], first.schedule[x]
    )


def test_calls_that_need_the_odds_or_foresight_say_why_not():
    for call in (lambda p: p.reference(), lambda p: p.solve(), lambda p: p.run(1, 1)):
        with pytest.raises(tao.ModelError, match="no probabilities"):
            call(fading_link(None)[0])
    with pytest.raises(tao.ModelError, match="chance decides"):
        fading_link()[0].plan(8)


@pytest.mark.parametrize("odds", [[0.5, 0.6], [1.5, -0.5], [1.0]])
def test_probabilities_must_be_a_distribution(odds):
    with pytest.raises(tao.ModelError, match="sum to 1"):
        fading_link(odds)


def test_scenarios_do_not_nest():
    with pytest.raises(tao.ModelError, match="outermost"):
        tao.sets.Product([fading_link()[1].set])
