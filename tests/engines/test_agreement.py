"""All engines reach the subproblem's minimum, which plain CVXPY finds on the user's expressions."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxtao as tao
from cvxtao.engines.choice import build_engine
from cvxtao.model.form import as_printed
from cvxtao.model.model import Model
from cvxtao.model.statement import Statement
from tests.checks import ENGINES, plainly_solved, solvers

# Each is convex, of an argument that is in [0, 2] and can be on the edge of its domain.
SEPARABLE = {
    "affine": lambda u: u,
    "square": lambda u: cp.square(u - 0.7),
    "power 2.0": lambda u: cp.power(u - 0.7, 2.0),
    "sum_squares": lambda u: cp.sum_squares(u - 1.2),
    "quad_form": lambda u: cp.quad_form(u - 1, np.diag([2.0, 0.0, 0.5])),
    "cube": lambda u: cp.power(u, 3),
    "fourth power": lambda u: cp.power(u - 1, 4),
    "power 1.5": lambda u: cp.power(u, 1.5),
    "power 0.3": lambda u: -cp.power(u, 0.3),
    "power -2": lambda u: cp.power(u + 0.5, -2),
    "sqrt": lambda u: -cp.sqrt(u),
    "sqrt inside": lambda u: -cp.sqrt(u - 0.5),
    "inv_pos": cp.inv_pos,
    "abs": lambda u: cp.abs(u - 1),
    "norm1": lambda u: cp.norm1(u - 0.5),
    "pos": lambda u: cp.pos(u - 1),
    "neg": lambda u: cp.neg(u - 1),
    "huber": lambda u: cp.huber(u - 1, 0.4),
    "log": lambda u: -cp.log(u),
    "log1p": lambda u: -cp.log1p(u),
    "exp": cp.exp,
    "entr": lambda u: -cp.entr(u),
    "logistic": lambda u: cp.logistic(2 * u - 2),
    "maximum": lambda u: cp.maximum(u, [0.5, 1, 3], 0.7),
    "minimum": lambda u: -cp.minimum(1.5, u),
}
BLOCKS = {
    "max": cp.max,
    "min": lambda u: -cp.min(u),
    "norm_inf": lambda u: cp.norm_inf(u - 0.8),
    "max with a constant": lambda u: cp.max(cp.hstack([u[:2], 1.1])),
    "max by column": lambda u: cp.max(cp.vstack([u[:2], cp.hstack([u[2], 0.3])]), axis=0),
}
COUPLED = {
    "norm": lambda u: cp.norm(u - 1),
    "log_sum_exp": cp.log_sum_exp,
    "geo_mean": lambda u: -cp.geo_mean(u),
    "mixed": lambda u: cp.square(cp.sum(u) - 2),
    "nested": lambda u: cp.exp(cp.abs(u - 1)),
    "lambda_max": lambda u: cp.lambda_max(cp.bmat([[u[0], u[1]], [u[1], u[2]]])),
}


def check(makers, seed, engines, solver=None):
    """The first maker is the objective, and the others are constraints."""
    random = np.random.default_rng(seed)
    flips = random.random((len(makers), 3)) < 0.3
    tilt = random.choice([0.0, 1.0, -1.0], 3)

    def functions(y):
        parts = [
            make(cp.multiply(1 - 2 * f, y) + 2 * f) for make, f in zip(makers, flips, strict=True)
        ]
        return cp.sum(parts[0]) + tilt @ y, [cp.vec(part, order="C") - 1 for part in parts[1:]]

    f, gs = functions(tao.Decision(tao.sets.Box(0, 2, 3)))
    form = as_printed(Model(Statement(cp.Minimize(f), [g <= 0 for g in gs])))
    built = [build_engine(form, name, solver)[0] for name in engines]
    y = cp.Variable(3)
    f, gs = functions(y)
    for trial in range(3):
        # Round numbers make ties.
        draw = (
            random.choice([0, 0, 0.5, 1], form.count)
            if trial
            else random.uniform(0.1, 2, form.count)
        )
        w, z = np.split(draw * (trial < 2), [form.priced])
        z = z * random.choice([-2, -1, 1, 2], 3)
        lagrangian = f - z @ y + (w @ cp.hstack(gs) if gs else 0)
        wanted = plainly_solved(cp.Problem(cp.Minimize(lagrangian), [y >= 0, y <= 2]))
        # An unpriced pole is out of a solver's reach, so plain CVXPY stops short of it.
        close = 1e-5 if w.all() else 2e-3
        for engine in built:
            rows = engine.minimize(np.r_[w, z])
            y.value = np.clip(-rows[form.priced :], 1e-300, 2)
            with np.errstate(all="ignore"):
                g, value = cp.hstack([*gs, 0]).value[:-1], f.value
            clear = np.abs(g) < 20  # Not on a pole.
            np.testing.assert_allclose(rows[: form.priced][clear], g[clear], rtol=1e-6, atol=1e-4)
            if np.isfinite(value):
                assert value + np.r_[w, z] @ rows == pytest.approx(wanted, abs=close), engine.name
            least = engine.least_value(np.r_[w, z])
            assert least <= wanted + 2e-6, engine.name
            if w.all() or engine.name == "compiled":
                assert least >= wanted - (close if engine.name == "compiled" else 2e-3), engine.name


@pytest.mark.parametrize("name", [*SEPARABLE, *BLOCKS])
def test_each_rule_in_the_objective_and_in_a_constraint(name):
    make = (SEPARABLE | BLOCKS)[name]
    check([make], 0, ENGINES)
    check([SEPARABLE["affine"], make], 1, ENGINES)


@settings(max_examples=60)
@given(
    names=st.lists(st.sampled_from(list(SEPARABLE)), min_size=1, max_size=4),
    block=st.lists(st.sampled_from(list(BLOCKS)), max_size=1),
    seed=st.integers(0, 10**6),
)
def test_random_separable_models(names, block, seed):
    makers = [(SEPARABLE | BLOCKS)[name] for name in names + block]
    check(makers[::-1] if seed % 2 else makers, seed, ENGINES)


@given(
    names=st.lists(st.sampled_from([*COUPLED, *BLOCKS]), min_size=1, max_size=3),
    seed=st.integers(0, 10**6),
)
def test_random_coupled_models(names, seed):
    check([(COUPLED | BLOCKS)[name] for name in names], seed, ["cvxpy", "direct"])


@pytest.mark.parametrize("solver", solvers("ECOS", "SCS", "CLARABEL", "HIGHS", "OSQP"))
def test_each_solver_behind_the_direct_engine(solver):
    check([BLOCKS["max"], SEPARABLE["abs"]], 2, ["direct"], solver)
    check([COUPLED["mixed"], SEPARABLE["pos"]], 3, ["direct"], solver)
    if solver not in ("HIGHS", "OSQP"):
        check([COUPLED["norm"], COUPLED["log_sum_exp"]], 4, ["direct"], solver)
