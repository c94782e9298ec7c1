import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples import paper

CALLS = {
    "reference": lambda problem: problem.reference(),
    "solve": lambda problem: problem.solve(),
    "run": lambda problem: problem.run(10, 10),
    "solve alone": lambda problem: problem.solve(reference=False),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture
def x():
    return tao.Decision(tao.sets.Grid([0, 1, 2], 2), name="rate")


def test_a_non_convex_constraint_is_quoted_with_the_way_out(x):
    with pytest.raises(
        tao.ModelError, match=r"(?s)constraint 2 .*rate\[0\].*not convex.*decision set"
    ):
        tao.Problem(cp.Minimize(x[0]), [x >= 0, cp.square(x[0]) >= 1])


def test_a_non_concave_maximum_is_refused(x):
    with pytest.raises(tao.ModelError, match=r"objective .* not concave"):
        tao.Problem(cp.Maximize(cp.sum_squares(x)))


def test_nan_data_is_refused(x):
    with pytest.raises(tao.ModelError, match=r"constraint 1 .*NaN"):
        tao.Problem(cp.Minimize(x[0]), [x >= np.array([1, np.nan])])


def test_an_infinite_limit_is_no_limit(x):
    result = tao.Problem(cp.Maximize(cp.sum(x)), [x <= np.array([np.inf, 0.5])]).solve()
    assert (result.status, result.optimum) == ("converged", pytest.approx(2.5))


@every_call
def test_an_unset_parameter_is_named(x, call):
    with pytest.raises(tao.ModelError, match=r"`need`.*no value"):
        call(tao.Problem(cp.Minimize(x[0]), [x >= cp.Parameter(name="need")]))


@pytest.mark.parametrize("kind", ["integer", "boolean"])
def test_an_integer_variable_points_to_decision(x, kind):
    with pytest.raises(tao.ModelError, match=r"`n`.*Decision"):
        tao.Problem(cp.Minimize(x[0] + cp.Variable(name="n", **{kind: True})))


@every_call
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_infeasibility_names_the_constraints_in_conflict(x, call, scale):
    constraints = [scale * cp.sum(x) >= scale * 3, x[1] >= -1, x[0] <= 0.9]
    with pytest.raises(tao.InfeasibleError) as caught:
        call(tao.Problem(cp.Minimize(cp.sum_squares(x)), constraints))
    assert [f"constraint {n}" in str(caught.value) for n in (1, 2, 3)] == [True, False, True]


@every_call
@pytest.mark.parametrize(
    "model",
    [
        lambda x, t: (cp.Minimize(t), [t >= x[0] + 1, t <= 0.5]),
        lambda x, t: (cp.Minimize(x[0]), [cp.SOC(x[0] - 3, x[1:])]),
        lambda x, t: (cp.Maximize(cp.log(x[0] - 3)), []),
        lambda x, t: (cp.Maximize(cp.sqrt(x[0] + x[1] - 3)), [cp.sum(x) <= 2]),
        lambda x, t: (cp.Maximize(t), [x[0] >= 3]),
    ],
)
def test_infeasibility_is_found_in_variables_cones_and_domains(x, call, model):
    with pytest.raises(tao.InfeasibleError):
        call(tao.Problem(*model(x, cp.Variable())))


@every_call
@pytest.mark.parametrize("gain", [lambda t: t, cp.log, cp.sqrt])
def test_an_unbounded_variable_is_named(x, call, gain):
    t = cp.Variable(name="t")
    with pytest.raises(tao.UnboundedError, match="`t`"):
        call(tao.Problem(cp.Maximize(gain(t)), [t >= x[0]]))


def test_a_far_optimum_is_not_called_unbounded(x):
    t = cp.Variable()
    problem = tao.Problem(cp.Maximize(cp.log(t) - 1e-12 * t + x[0]), [t >= x[0]])
    assert problem.reference().value == pytest.approx(np.log(1e12) - 1 + 2, rel=1e-6)


@every_call
@pytest.mark.parametrize(
    ("answer", "words"), [([0, np.nan], "NaN"), ([0, 1, 0], r"shape \(3,\)"), (None, "NoneType")]
)
def test_a_bad_answer_of_an_oracle_is_an_oracle_error(call, answer, words):
    x = tao.Decision(tao.sets.Oracle(lambda cost: answer, 2, bounds=(0, 1)))
    with pytest.raises(tao.OracleError, match=words):
        call(tao.Problem(cp.Minimize(cp.sum(x))))


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda p: p.run(0, 10), ValueError),
        (lambda p: p.run(np.inf, 10), ValueError),
        (lambda p: p.run(1, 2.5), ValueError),
        (lambda p: p.run(1, 10, average=10), ValueError),
        (lambda p: p.run(1, 10, average="half"), ValueError),
        (lambda p: p.run(1, 10, start=0), TypeError),
        (lambda p: p.run(1, 10, start=paper.build()[0].reference()), ValueError),
        (lambda p: p.solve(engine="fast"), ValueError),
        (lambda p: p.solve(rtol=0), ValueError),
        (lambda p: p.solve(time_limit=-1), ValueError),
        (lambda p: p.solve(callback=3), TypeError),
        (lambda p: p.solve(solver="NO_SUCH"), tao.SolverError),
    ],
)
def test_a_bad_argument_is_refused(call, error):
    with pytest.raises(error):
        call(paper.build()[0])
