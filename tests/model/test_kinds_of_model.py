import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.checks import assert_schedule_is_within, over_hull
from tests.model.models import MODELS, POINTS


def built(model, **options):
    x = tao.Decision(tao.sets.Points(POINTS), name="x", **options)
    return tao.Problem(*model(x)), x


@pytest.mark.parametrize("model", MODELS)
def test_reference_has_cvxpys_value_and_multipliers(model):
    problem, _ = built(model)
    reference = problem.reference()
    optimum, constraints = over_hull(POINTS, model)
    assert reference.value == pytest.approx(optimum, rel=1e-6)
    for ours, theirs in zip(problem.constraints, constraints, strict=True):
        found, wanted = reference.multipliers[ours], theirs.dual_value
        for a, b in (
            zip(found, wanted, strict=True) if isinstance(wanted, list) else [(found, wanted)]
        ):
            assert np.shape(a) == np.shape(b) or np.shape(a) == ours.shape == ()
            np.testing.assert_allclose(a, b, rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("reference", [True, False])
@pytest.mark.parametrize("model", MODELS)
def test_solve_reaches_the_optimum(model, reference):
    problem, x = built(model)
    rtol = 1e-3 if reference else 1e-2
    result = problem.solve(reference=reference, rtol=rtol)
    optimum = over_hull(POINTS, model)[0]
    assert result.status == "converged"
    assert_schedule_is_within(result, problem, x, optimum, rtol)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    assert sign * (result.bound - optimum) <= 1e-6
    assert "converged" in str(result)


@pytest.mark.parametrize("model", MODELS)
def test_run_approaches_the_optimum(model):
    result = built(model)[0].run(V=30, steps=2048)
    assert result.value == pytest.approx(over_hull(POINTS, model)[0], rel=0.08)
    assert result.violation < 0.05


def test_several_decisions_of_different_shapes():
    on = tao.Decision(tao.sets.Binary(), name="on")
    route = tao.Decision(tao.sets.OneHot((2, 2)), name="route")
    need = route[0, 1] + route[1, 0] + 2 * on >= 2.5
    result = tao.Problem(cp.Minimize(3 * on + route[0, 1] + 2 * route[1, 0]), need).solve()
    assert result.optimum == pytest.approx(1 + 3 * 0.75)
    assert result.schedule["on"].shape == (len(result.window),)
    np.testing.assert_allclose(result.average[route], [[0, 1], [0, 1]], atol=5e-3)
    for slot, a, b in zip(result.slots(), result.schedule[on], result.schedule[route], strict=True):
        assert slot[on] == a
        assert np.array_equal(slot["route"], b)


def test_parameters_are_read_at_each_call():
    x, need = tao.Decision(tao.sets.Grid([0, 4])), cp.Parameter(value=1.0)
    problem = tao.Problem(cp.Minimize(cp.square(x)), [x >= need])
    first = problem.solve()
    need.value = 3.0
    assert problem.solve().optimum == pytest.approx(9)
    assert first.optimum == pytest.approx(1)
    assert first.schedule[x].mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "extended",
    [(-1, 4), "hull", lambda y: [cp.norm(y - 1) <= 3], lambda y: [y >= 0, cp.sum(y) <= 6]],
)
def test_every_form_of_the_extended_set_leads_to_the_same_optimum(extended):
    def model(x):
        return cp.Minimize(cp.sum_squares(x - [3, 2, 3])), [x[1] <= 1.5]

    result = built(model, extended=extended)[0].run(V=40, steps=1024)
    assert result.optimum == pytest.approx(over_hull(POINTS, model)[0], rel=1e-6)
    assert result.value == pytest.approx(result.optimum, rel=0.05)
    assert result.bound <= result.optimum


def test_the_extended_set_is_where_y_moves():
    x = tao.Decision(tao.sets.Binary(), extended=(-5, 1))
    result = tao.Problem(cp.Minimize(x)).run(V=10, steps=1)
    assert result.prices[x] == pytest.approx((0 - -5) / 10)


@pytest.mark.parametrize("extended", [(0, 2), lambda y: [cp.sum(y) <= 5, y >= 0]])
def test_an_extended_set_that_leaves_out_a_member_is_refused(extended):
    with pytest.raises(tao.ModelError, match="not contain"):
        tao.Decision(tao.sets.Points(POINTS), extended=extended)
