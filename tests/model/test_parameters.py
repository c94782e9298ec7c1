"""Parameters that CVXPY does not list, that are computed, or that are awkward to assign."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxtao as tao
from cvxtao.sets import Binary, Box


def in_a_perspective(x, p):
    s = cp.Variable(nonneg=True)
    return cp.Minimize(cp.perspective(cp.square(x - p), s) + p), [s == 1]


def only_in_a_perspective(x, p):
    s = cp.Variable(nonneg=True)
    return cp.Minimize(cp.perspective(cp.abs(x - p) + p, s)), [s == 1]


def in_a_support_function(x, p):
    v = cp.Variable(1)
    distance = cp.suppfunc(v, [cp.abs(v) <= 2])(cp.reshape(x - p, 1, order="C"))
    return cp.Minimize(distance + x), []


def in_a_partial_problem(x, p):
    v = cp.Variable()
    inner = cp.Problem(cp.Minimize(v), [v >= x, v >= 2 * p - x])
    return cp.Minimize(partial_optimize(inner, opt_vars=[v], solver="CLARABEL")), []


def in_a_power_cone(x, p):
    # The mean of 1 and e^-1 with the weight p on the first is e^(p - 1).
    return cp.Maximize(x), [cp.PowCone3D(1.0, np.exp(-1), x, p)]


def in_a_general_power_cone(x, p):
    return cp.Maximize(x), [cp.PowConeND(np.array([1, np.exp(-1)]), x, cp.hstack([p, 1 - p]))]


def in_a_width(x, p):
    return cp.Minimize(cp.huber(x + 1, p)), []


def in_a_variables_bounds(x, p):
    return cp.Minimize(x), [x >= cp.Variable(bounds=[p, 2])]


def behind_a_callback(x, p):
    return cp.Minimize(p * x), [x >= cp.CallbackParam(lambda: p.value**2)]


def only_behind_a_callback(x, p):
    return cp.Minimize(x), [x >= cp.CallbackParam(lambda: p.value**2)]


OPTIMA = {
    in_a_perspective: lambda p: p,
    only_in_a_perspective: lambda p: p,
    in_a_support_function: lambda p: p,
    in_a_partial_problem: lambda p: p,
    in_a_power_cone: lambda p: np.exp(p - 1),
    in_a_general_power_cone: lambda p: np.exp(p - 1),
    in_a_width: lambda p: 2 * p - p * p,
    in_a_variables_bounds: lambda p: p,
    behind_a_callback: lambda p: p**3,
    only_behind_a_callback: lambda p: p**2,
}
everywhere = pytest.mark.parametrize("model", OPTIMA, ids=lambda model: model.__name__)


def build(model):
    x, p = tao.Decision(Binary(), name="x"), cp.Parameter(value=0.25, nonneg=True, name="p")
    return tao.Problem(*model(x, p)), p


@everywhere
@pytest.mark.filterwarnings("ignore::cvxtao.ConvergenceWarning")
def test_a_sweep_reaches_a_parameter_wherever_it_is(model):
    problem, p = build(model)
    problem.reference()  # CVXPY now holds caches, which a copy would have stale.
    rows = tao.sweep(problem, p, [0.5, 0.8], max_steps=2).rows
    expected = [OPTIMA[model](0.5), OPTIMA[model](0.8)]
    assert [row["optimum"] for row in rows] == pytest.approx(expected, rel=1e-5)
    assert p.value == 0.25


@everywhere
@pytest.mark.filterwarnings("ignore:The action taken")
def test_a_controller_sees_the_change_also_across_a_restart(model, tmp_path):
    problem, p = build(model)
    controller = problem.controller()
    controller.step()
    controller.taken({"x": 0.5})
    controller.save(tmp_path / "c.npz")
    p.value = 0.8
    for each in (controller, problem.controller(resume=tmp_path / "c.npz")):
        each.step()
        assert each.result().optimum == pytest.approx(OPTIMA[model](0.8), rel=1e-5)
    assert p.value == 0.8


@everywhere
def test_a_result_is_of_the_values_at_its_call(model):
    problem, p = build(model)
    controller = problem.controller()
    controller.step()
    p.value = 0.8
    assert controller.result().optimum == pytest.approx(OPTIMA[model](0.25), rel=1e-5)


@pytest.mark.parametrize(
    "model", [only_in_a_perspective, in_a_support_function, in_a_partial_problem]
)
@pytest.mark.parametrize("moved", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_of_a_problem_with_an_inner_model_is_solved(model, moved):
    problem, _ = build(model)
    problem.reference()
    assert moved(problem).reference().value == pytest.approx(0.25, rel=1e-5)


def test_a_file_without_the_unlisted_parameters_still_opens(tmp_path):
    problem, path = build(only_in_a_perspective)[0], tmp_path / "c.npz"
    controller = problem.controller()
    controller.step()
    controller.save(path)
    with np.load(path) as archive:
        arrays = dict(archive) | {"parameters": np.zeros(0)}
    np.savez(path, **arrays)
    assert problem.controller(resume=path).steps == 1


def test_a_controller_follows_a_parameter_of_its_extended_set():
    top = cp.Parameter(value=1.0)
    x = tao.Decision(Binary(), extended=lambda y: [y >= 0, y <= top])
    controller = tao.Problem(cp.Maximize(x)).controller(V=10)
    top.value = 3.0
    controller.step()
    assert controller.result().prices[x] == pytest.approx(-0.3)  # (x - y) / V


def test_a_sparse_parameter_is_saved_and_resumed(tmp_path):
    need = cp.Parameter((2, 2), sparsity=([0], [1]))
    need.value_sparse = sp.coo_array(([0.5], ([0], [1])), shape=(2, 2))
    x = tao.Decision(Box(0, 1, (2, 2)))
    problem = tao.Problem(cp.Minimize(cp.sum(x)), [x >= need])
    controller = problem.controller()
    controller.step()
    controller.save(tmp_path / "c.npz")
    assert problem.controller(resume=tmp_path / "c.npz").result().optimum == pytest.approx(0.5)


def test_a_deep_copy_of_a_controller_never_mixes_two_values():
    problem, p = build(behind_a_callback)
    controller = copy.deepcopy(problem.controller())
    p.value = 0.5
    controller.step()
    assert controller.result().optimum == pytest.approx(0.125)


def test_faults_of_hidden_and_computed_parameters_are_named():
    problem, p = build(only_in_a_perspective)
    p.value = None
    with pytest.raises(tao.ModelError, match="`p` in the objective has no value"):
        problem.solve()
    x, square = tao.Decision(Binary()), cp.CallbackParam(lambda: p.value**2, name="square")
    problem = tao.Problem(cp.Minimize(x), [x >= square])
    with pytest.raises(tao.ModelError, match="`square` could not be computed"):
        problem.solve()
    with pytest.raises(ValueError, match="`square` is computed"):
        tao.sweep(problem, square, [1])
    with pytest.raises(tao.ModelError, match="NaN"):
        tao.Problem(*only_in_a_perspective(x, np.nan))
