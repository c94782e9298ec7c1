"""What `State`, `previous` and signed signals mean, and what is said of mistakes with them."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.states.by_hand import AMPLE, least_on_a_lattice, schedules, shifted, within

PRICES = np.array([1.0, 2, 5, 1, 7, 3])
LEVELS = np.array([-1, 0, 1])
ALL = schedules(LEVELS, 6)


@pytest.fixture
def power():
    return tao.Decision(tao.sets.Grid(LEVELS), name="power")


def bill(power):
    return cp.Minimize(tao.average(tao.Signal(PRICES, name="price") * power))


def battery(power, **limits):
    charge = tao.State(name="charge", **limits)
    return tao.Problem(bill(power), rules=charge.next == charge + power), charge


def least_bill(is_kept):
    return (ALL[is_kept] @ PRICES).min() / 6


def test_next_is_always_the_same_object():
    state = tao.State((2, 3))
    assert state.next is state.next
    assert state.next.shape == (2, 3)


def test_a_schedule_has_the_state_at_both_ends_of_each_slot(power):
    problem, charge = battery(power, start=2)
    result = problem.evaluate([1, 1, -1, 0, -1, -1], reference=False)
    assert result.schedule[charge].tolist() == [2, 3, 4, 3, 3, 2]
    assert result.schedule[charge.next].tolist() == [3, 4, 3, 3, 2, 1]


def test_the_defining_rule_may_be_written_from_either_side(power):
    charge = tao.State(lower=0, upper=2)
    plan = tao.Problem(bill(power), rules=charge + power == charge.next).plan(time_limit=AMPLE)
    assert plan.value == pytest.approx(least_bill(within(ALL.cumsum(1), 0, 2)))


def test_a_state_in_the_objective_stands_for_its_mean(power):
    charge = tao.State(start=1)
    problem = tao.Problem(cp.Minimize(cp.square(charge)), rules=charge.next == charge + power)
    assert problem.evaluate([1, 1, -1, 0], reference=False).value == pytest.approx(2**2)


@pytest.mark.parametrize("end", [(2, None), (None, 0), (1, 1), (None, None)])
def test_end_bounds_the_state_after_the_last_slot_only(power, end):
    problem, _ = battery(power, start=1, lower=0, upper=3, end=end)
    levels, (low, high) = 1 + ALL.cumsum(1), end
    is_kept = within(levels[:, -1:], low or 0, 3 if high is None else high) & within(levels, 0, 3)
    assert problem.plan(time_limit=AMPLE).optimum == pytest.approx(least_bill(is_kept))


def test_bounds_that_are_signals_hold_at_the_end_of_their_slot(power):
    lower, upper = np.array([0, 0, 2, 0, 1, 0]), np.array([3, 1, 3, 2, 3, 3])
    problem, _ = battery(power, lower=tao.Signal(lower), upper=tao.Signal(upper))
    expected = least_bill(within(ALL.cumsum(1), lower, upper))
    assert problem.plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_a_cyclic_plan_ends_where_it_started(power):
    problem, charge = battery(power, start=2, lower=0, upper=3)
    plan = problem.plan(cyclic=True, time_limit=AMPLE)
    assert plan.schedule[charge.next][-1] == 2
    is_kept = within(2 + ALL.cumsum(1), 0, 3) & (ALL.sum(1) == 0)
    assert plan.value == pytest.approx(least_bill(is_kept))


def least_with(capacity, start=0):
    return least_on_a_lattice(np.outer(PRICES, LEVELS), LEVELS, capacity, start)


def test_parameters_of_a_state_are_read_at_each_call(power):
    start, capacity = cp.Parameter(), cp.Parameter()
    problem, _ = battery(power, start=start, lower=0, upper=capacity)
    for start.value, capacity.value in [(0, 1), (0, 3), (2, 3)]:
        expected = least_with(int(capacity.value), int(start.value))
        assert problem.plan(time_limit=AMPLE).optimum == pytest.approx(expected)


def test_a_sweep_varies_the_bound_of_a_state(power):
    capacity = cp.Parameter(value=1)
    problem, _ = battery(power, lower=0, upper=capacity)
    study = tao.sweep(problem, capacity, [1, 2, 3], time_limit=AMPLE)
    assert [row["value"] for row in study.rows] == pytest.approx([least_with(n) for n in (1, 2, 3)])


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))], ids=["deep", "pickle"]
)
def test_a_copy_of_a_problem_has_the_same_optimum(power, copied):
    problem, _ = battery(power, lower=0, upper=2)
    assert copied(problem).plan(time_limit=AMPLE).optimum == pytest.approx(least_with(2))


def test_a_pickled_result_keeps_its_states(power):
    problem, charge = battery(power, lower=0, upper=2)
    plan = pickle.loads(pickle.dumps(problem.plan(time_limit=AMPLE)))
    np.testing.assert_array_equal(plan.schedule[charge.next], plan.schedule[power].cumsum())


def test_previous_nests_and_each_level_has_its_own_start(power):
    earlier = tao.previous(tao.previous(power, start=10), start=100)
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(PRICES) * earlier)))
    result = problem.evaluate([1, -1, 0, 1, 1, 1], reference=False)
    assert result.value == pytest.approx(PRICES @ [100, 10, 1, -1, 0, 1] / 6)


@pytest.mark.parametrize(
    ("start", "cyclic", "changes"),
    [(0, False, 3), (-1, False, 4), ("unknown", False, 2), (0, True, 4)],
)
def test_slot_0_sees_the_start_or_nothing_or_the_last_slot(power, start, cyclic, changes):
    problem = tao.Problem(cp.Minimize(tao.average(cp.abs(power - tao.previous(power, start)))))
    result = problem.evaluate([1, 1, 0, -1], cyclic=cyclic, reference=False)
    assert result.value == pytest.approx(changes / 4)


@pytest.mark.parametrize("start", [1, "unknown"])
def test_a_ramp_from_an_unknown_start_leaves_slot_0_free(power, start):
    ramp = cp.abs(power - tao.previous(power, start)) <= 1
    earlier = shifted(ALL, ALL[:, 0] if start == "unknown" else start)
    plan = tao.Problem(bill(power), rules=ramp).plan(time_limit=AMPLE)
    assert plan.optimum == pytest.approx(least_bill(within(ALL - earlier, -1, 1)))


def test_previous_of_a_signal_is_its_data_one_slot_earlier(power):
    lagged = tao.previous(tao.Signal(PRICES - 3), start=4)
    plan = tao.Problem(cp.Minimize(tao.average(lagged * power))).plan(time_limit=AMPLE)
    assert plan.value == pytest.approx(-np.abs(shifted(PRICES - 3, 4)).mean())


def test_a_function_rule_reads_the_slots_of_a_state(power):
    charge = tao.State(lower=0, upper=3)
    rules = [charge.next == charge + power, lambda slots: slots[charge][5] >= 3]
    levels = ALL.cumsum(1)
    expected = least_bill(within(levels, 0, 3) & (levels[:, 4] >= 3))
    plan = tao.Problem(bill(power), rules=rules).plan(time_limit=AMPLE)
    assert plan.optimum == pytest.approx(expected)


def test_a_variable_as_a_bound_sizes_the_store(power):
    size = cp.Variable()
    charge = tao.State(lower=0, upper=size)
    objective = cp.Minimize(bill(power).expr + 0.5 * size)
    plan = tao.Problem(objective, rules=charge.next == charge + power).plan(time_limit=AMPLE)
    assert plan.optimum == pytest.approx(min(least_with(n) + 0.5 * n for n in range(7)))


def test_a_nonnegative_signal_has_that_sign_and_refuses_other_data():
    assert tao.Signal([0, 1], nonneg=True).is_nonneg()
    assert not tao.Signal([0, 1]).is_nonneg()
    with pytest.raises(tao.ModelError, match=r"`weight` is -1.* in slot 1.*nonneg=True"):
        tao.Signal([1, -1], name="weight", nonneg=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": 17, "upper": 23}, r"starts at 0, below its lower bound of 17.*start=17"),
        ({"start": 5, "upper": 3}, r"starts at 5, above its upper bound of 3.*start=3"),
        ({"lower": 1, "upper": -1}, "lower bound of 1, above its upper bound of -1"),
        ({"end": (2, 1)}, "must end at 2 or more, and at 1 or less"),
        ({"upper": 1, "end": (2, None)}, "must end at 2 or more, above its upper bound of 1"),
        ({"lower": 0, "end": (None, -1)}, "must end at -1 or less, below its lower bound of 0"),
        ({"start": [1, 2]}, r"start has shape \(2,\).*State\(\(2,\)"),
        ({"upper": np.nan}, "NaN"),
        ({"start": tao.Signal([1, 2])}, "must be numbers or a parameter"),
        ({"shape": 2, "labels": ["a", "b"], "start": [0, 9], "upper": 1}, r"`tank\[b\]` starts"),
    ],
)
def test_limits_that_make_no_sense_are_refused_at_once(arguments, message):
    with pytest.raises(tao.ModelError, match=message):
        tao.State(name="tank", **arguments)


def test_end_must_be_a_pair():
    with pytest.raises(TypeError, match="give it twice"):
        tao.State(end=5)


def test_a_parameter_that_puts_the_start_out_of_bounds_is_refused_by_the_call(power):
    problem, _ = battery(power, start=3, upper=cp.Parameter(value=2))
    with pytest.raises(tao.ModelError, match="starts at 3, above its upper bound of 2"):
        problem.plan()


MISTAKES = {
    "no rule": (lambda s, x: [s >= 0], "has no defining rule.*`s.next == s"),
    "next is left out": (lambda s, x: [s == s + x], "has no defining rule"),
    "an inequality": (lambda s, x: [s.next <= s + x], "has no defining rule"),
    "next is not alone": (lambda s, x: [s.next - s == x], "`s.next` alone on one side"),
    "two rules": (lambda s, x: [s.next == s + x, s.next == s - x], "two defining rules.*Keep one"),
    "a circle": (lambda s, x: [s.next == s.next + x], "defined by way of itself"),
    "too wide": (lambda s, x: [s.next == s + x * np.ones(2)], r"Declare it as State\(\(2,\)"),
    "a variable": (lambda s, x: [s.next == s + cp.Variable()], "ordinary variable"),
    "an average": (lambda s, x: [s.next == s + tao.average(x)], "no value in a single slot"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_definition_is_refused_with_its_mend(power, mistake):
    rules, message = MISTAKES[mistake]
    with pytest.raises(tao.ModelError, match=message):
        tao.Problem(bill(power), rules=rules(tao.State(name="s"), power)).plan()


def test_a_definition_among_the_constraints_is_sent_to_the_rules(power):
    charge = tao.State()
    with pytest.raises(tao.ModelError, match=r"from the constraints.*to rules="):
        tao.Problem(bill(power), [charge.next == charge + power]).plan()


def test_an_average_is_refused_inside_previous_and_inside_an_averaged_atom(power):
    with pytest.raises(tao.ModelError, match="no value in a single slot"):
        tao.previous(tao.average(power))
    with pytest.raises(tao.ModelError, match="another problem"):
        tao.average(cp.abs(power - tao.average(power)))


def test_previous_refuses_what_is_no_expression_or_no_start(power):
    with pytest.raises(TypeError, match="CVXPY expression"):
        tao.previous([1, 2])
    with pytest.raises(ValueError, match='numbers or "unknown"'):
        tao.previous(power, start="free")


def test_an_end_out_of_reach_is_named(power):
    problem, _ = battery(power, end=(7, None))
    with pytest.raises(tao.InfeasibleError, match="lower end of charge"):
        problem.plan(time_limit=AMPLE)
