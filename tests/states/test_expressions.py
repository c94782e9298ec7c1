"""Which expressions of one slot are accepted, and the values that they are given."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.timeline import simulation
from tests.checks import binary_arrays, plainly_solved
from tests.states.by_hand import AMPLE, ends, schedules, shifted, within

DATA = np.array([0.5, -1.25, 2.0, -0.75, 1.5, -2.0])


def gain(action):
    return tao.average(tao.Signal(DATA) * action)


def test_piecewise_linear_rules_and_averages_are_accepted_over_a_box():
    x, slots = tao.Decision(tao.sets.Box(-2, 2)), cp.Variable(6)
    cost = tao.average(cp.maximum(x - tao.Signal(DATA), 2 * (tao.Signal(DATA) - x)))
    problem = tao.Problem(cp.Minimize(cost), rules=cp.abs(x - tao.previous(x)) <= 1)
    plain = cp.Problem(
        cp.Minimize(cp.mean(cp.maximum(slots - DATA, 2 * (DATA - slots)))),
        [cp.abs(slots) <= 2, cp.abs(cp.diff(slots)) <= 1, cp.abs(slots[0]) <= 1],
    )
    plan = problem.plan(time_limit=AMPLE)
    assert plan.optimum == pytest.approx(plainly_solved(plain), rel=1e-6)
    assert np.abs(np.diff(plan.schedule[x], prepend=0)).max() <= 1 + 1e-7


def test_a_piecewise_linear_average_may_span_units_too_many_to_list():
    on, need = tao.Decision(tao.sets.Binary(20)), np.array([3.5, 25, 0, 12.25])
    cost = tao.average(3 * cp.pos(tao.Signal(need) - cp.sum(on)) + cp.sum(on))
    counts = np.c_[:21]
    expected = (3 * (need - counts).clip(0) + counts).min(axis=0).mean()
    assert tao.Problem(cp.Minimize(cost)).plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_a_convex_average_is_accepted_over_a_box():
    x = tao.Decision(tao.sets.Box(-1, 1))
    problem = tao.Problem(cp.Minimize(tao.average(cp.square(x - tao.Signal(DATA)))))
    plan = problem.plan(time_limit=AMPLE)
    assert plan.value == pytest.approx(np.mean((DATA.clip(-1, 1) - DATA) ** 2), rel=1e-4)


def test_a_curved_rule_is_accepted_on_listed_actions():
    x, every = tao.Decision(tao.sets.Grid([-2, 0, 1])), schedules([-2, 0, 1], 6)
    problem = tao.Problem(cp.Maximize(gain(x)), rules=cp.square(x - tao.previous(x)) <= 4)
    expected = (every[within(every - shifted(every, 0), -2, 2)] @ DATA).max() / 6
    assert problem.plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_a_state_times_an_action_is_accepted_on_listed_actions():
    x, age, every = tao.Decision(tao.sets.Binary()), tao.State(start=1), schedules([0, 1], 6)
    problem = tao.Problem(cp.Minimize(age + gain(x)), rules=age.next == age * (1 - x) + 1)
    ages = shifted(ends(lambda _, old, polls: old * (1 - polls) + 1, 1, every), 1)
    expected = (ages + DATA * every).mean(axis=1).min()
    assert problem.plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_a_concave_cost_is_accepted_on_each_row_of_a_one_hot_matrix():
    picks, sizes = tao.Decision(tao.sets.OneHot((2, 3))), np.array([0.0, 1, 4])
    cost = tao.average(cp.sum(cp.sqrt(picks @ sizes))) - gain(cp.sum(picks @ sizes))
    expected = 2 * (np.sqrt(sizes) - np.outer(DATA, sizes)).min(axis=1).mean()
    assert tao.Problem(cp.Minimize(cost)).plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_each_entry_of_a_cardinality_may_be_a_unit():
    weights, polls = np.array([1.0, 3, 7]), tao.Decision(tao.sets.Cardinality(3, at_most=1))
    age = tao.State(3, start=1)
    rule = age.next == cp.multiply(age, 1 - polls) + 1
    every = binary_arrays(3, lambda p: p.sum() <= 1)[schedules(range(4), 6).astype(int)]
    ages, total = np.ones((len(every), 3)), 0.0
    for slot in range(6):
        total, ages = total + ages @ weights, ages * (1 - every[:, slot]) + 1
    problem = tao.Problem(cp.Minimize(weights @ age), rules=rule)
    plan = problem.plan(6, cyclic=False, time_limit=AMPLE)
    assert plan.optimum == pytest.approx(total.min() / 6)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda s, x: s.next == s + 0.9 * cp.pos(x) - cp.neg(x), "not convex.*Use a Grid"),
        (lambda s, x: s.next == s * x + 1, "not convex.*Use a Grid"),
        (lambda s, x: cp.abs(x) >= 0.5, "not convex"),
        (lambda s, x: cp.square(x - tao.previous(x)) <= 1, "function of the slots"),
    ],
    ids=["losses", "a product", "a dead band", "a curved rule"],
)
def test_any_other_rule_over_a_box_is_refused_with_a_way_to_write_it(rule, message):
    x = tao.Decision(tao.sets.Box(-1, 1))
    with pytest.raises(tao.ModelError, match=message):
        tao.Problem(cp.Minimize(gain(x)), rules=rule(tao.State(), x)).plan()


def test_a_weight_on_a_convex_term_over_a_box_must_be_declared_nonnegative():
    x, weights = tao.Decision(tao.sets.Box(0, 1)), np.abs(DATA)

    def plan(**sign):
        cost = tao.average(tao.Signal(weights, **sign) * cp.pos(1 - x) + x)
        return tao.Problem(cp.Minimize(cost)).plan(time_limit=AMPLE)

    with pytest.raises(tao.ModelError, match="nonneg=True"):
        plan()
    assert plan(nonneg=True).optimum == pytest.approx(np.minimum(weights, 1).mean())


# Each takes a vector whose entries are between -0.9 and 1.4.
ATOMS = {
    "abs": cp.abs,
    "maximum": lambda v: cp.maximum(v, -2 * v, 0.3),
    "minimum": lambda v: cp.minimum(v, 0.3),
    "max": cp.max,
    "min": cp.min,
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "sum_largest": lambda v: cp.sum_largest(v, 2),
    "entr": lambda v: cp.entr(v + 1),
    "exp": cp.exp,
    "huber": lambda v: cp.huber(v, 0.5),
    "log": lambda v: cp.log(v + 1),
    "log1p": cp.log1p,
    "logistic": lambda v: cp.logistic(5 * v),
    "square": cp.square,
    "cube": lambda v: cp.power(v + 1, 3),
    "sqrt": lambda v: cp.sqrt(v + 1),
    "inv_pos": lambda v: cp.inv_pos(v + 1),
    "sum_squares": cp.sum_squares,
    "product": lambda v: cp.multiply(v, v[::-1] - 0.2),
    "inner product": lambda v: v @ v[::-1],
    "quotient": lambda v: v / (v[::-1] + 1),
    "negative reciprocal": lambda v: 1 / (v - 2),
    "norm2": cp.norm2,
    "log_sum_exp": cp.log_sum_exp,
}
LEVELS, OFFSETS = [-0.6, 0.0, 0.4, 1.1], np.random.default_rng(0).uniform(-0.3, 0.3, (12, 3))


def simulated(atom):
    """A problem in which a state takes the atom's value, and the simulation of its slots."""
    x = tao.Decision(tao.sets.Grid(LEVELS, shape=3))
    value = ATOMS[atom](x + tao.Signal(OFFSETS))
    state = tao.State(value.shape)
    problem = tao.Problem(cp.Minimize(cp.sum(state)), rules=state.next == value)
    return problem, state, problem._instance().timeline(len(OFFSETS)).simulation


def by_cvxpy(atom, actions):
    return np.array([ATOMS[atom](cp.Constant(row)).value for row in actions + OFFSETS])


def test_the_atoms_here_reach_every_operation_of_the_tape():
    used = set().union(*(simulated(atom)[2].tape.operations.tolist() for atom in ATOMS))
    assert used >= set(simulation._OPERATIONS.values())


@pytest.mark.parametrize("atom", ATOMS)
def test_an_atom_has_the_value_that_cvxpy_gives_it(atom):
    problem, state, _ = simulated(atom)
    actions = np.random.default_rng(1).choice(LEVELS, OFFSETS.shape)
    found = problem.evaluate(actions, reference=False).schedule[state.next]
    np.testing.assert_allclose(found, by_cvxpy(atom, actions), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("atom", ATOMS)
def test_the_interval_of_an_atom_holds_its_value_all_over_the_box(atom):
    own, random = simulated(atom)[2], np.random.default_rng(2)
    lower, upper = (end[:, own.derived.nexts] for end in own.bounds)
    assert atom in ("norm2", "log_sum_exp") or np.isfinite([lower, upper]).all()
    corners = -0.6 + 1.7 * binary_arrays(3)
    for actions in [*corners, -OFFSETS, *random.uniform(-0.6, 1.1, (4, *OFFSETS.shape))]:
        assert within(by_cvxpy(atom, actions).reshape(lower.shape), lower, upper).all()


def test_a_plan_avoids_an_action_outside_an_atoms_domain():
    x = tao.Decision(tao.sets.Grid([-1, 1, 2]))
    plan = tao.Problem(cp.Minimize(tao.average(cp.log(x)))).plan(3, time_limit=AMPLE)
    assert plan.schedule[x].tolist() == [1, 1, 1]
