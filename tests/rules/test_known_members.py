"""Plans under rules, where a set is only an oracle."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.rules.by_hand import switching_cost

# A test that wants a good plan from a search which ends by itself must not be cut short.
UNHURRIED = 600


def oracle(members, *, exact):
    return tao.sets.Oracle(members.argmin, members.shape, bounds=(0, 1), exact=exact)


def claims_nothing(result):
    text = " ".join(str(result.report()).split())
    assert (result.status, result.optimum, result.gap) == ("completed", None, None)
    assert result.bound == np.inf
    assert "a better schedule may exist" in text
    assert "proved" not in text


@pytest.mark.parametrize("exact", [True, False])
def test_no_slot_gets_a_member_of_another_slots_set(exact):
    cap = np.array([1.0, 5, 1, 5])
    parts = [oracle(tao.sets.OneHot(2), exact=exact), tao.sets.Box(0, tao.Signal(cap))]
    x = tao.Decision(tao.sets.Product(parts))
    gain = tao.average(tao.Signal([4, 1, 3, 1]) * x[2]) + x[0]
    problem = tao.Problem(cp.Maximize(gain), rules=[tao.Runs(x[0], max_on=1)])
    result = problem.plan(time_limit=UNHURRIED)
    assert (result.schedule[x][:, 2] <= cap).all()
    assert result.value == pytest.approx((4 + 5 + 3 + 5 + 2) / 4)


@pytest.mark.parametrize("exact", [True, False])
def test_under_minimum_runs_a_large_set_does_as_well_as_holding_each_best_action(exact):
    values = np.random.default_rng(0).random((6, 30))
    x = tao.Decision(oracle(tao.sets.Cardinality(30, at_most=8), exact=exact))
    problem = tao.Problem(cp.Maximize(tao.average(tao.Signal(values) @ x)))
    slots = problem.plan(rules=[tao.Runs(x, min_on=3)], time_limit=UNHURRIED).schedule[x]
    held = np.sort(values.reshape(2, 3, 30).sum(axis=1))[:, -8:].sum()
    assert (slots.sum(axis=1) <= 8).all()
    assert all(switching_cost(on, False, min_on=3) == 0 for on in slots.T)
    assert (slots * values).sum() >= held - 1e-9


@pytest.mark.parametrize("exact", [True, False])
def test_a_state_prices_what_the_oracle_is_asked(exact):
    values = np.random.default_rng(1).random((4, 16))
    x = tao.Decision(oracle(tao.sets.Binary(16), exact=exact))
    stock = tao.State(start=12, lower=0)
    gain = cp.Maximize(tao.average(tao.Signal(values) @ x))
    result = tao.Problem(gain, rules=[stock.next == stock - cp.sum(x)]).plan(time_limit=UNHURRIED)
    assert result.schedule[x].sum() == 12
    assert result.value == pytest.approx(np.sort(values, None)[-12:].sum() / 4)


@pytest.mark.parametrize("seed", range(4))
def test_an_inexact_oracle_gets_the_best_plan_after_a_past_and_claims_nothing(seed):
    values = np.random.default_rng(seed).random((6, 3))
    x = tao.Decision(oracle(tao.sets.OneHot(3), exact=False))
    runs = {"min_on": 2, "max_on": 3} if seed % 2 else {}
    problem = tao.Problem(
        cp.Maximize(tao.average(tao.Signal(values) @ x)),
        [x[0] <= 0.5],
        rules=[tao.Runs(x, **runs)] if runs else [],
    )
    result = problem.plan(past=[[1, 0, 0]], time_limit=UNHURRIED)
    every = (np.eye(3)[[0, *rest]] for rest in itertools.product(range(3), repeat=5))
    kept = [
        slots
        for slots in every
        if slots[:, 0].sum() <= 3 and all(switching_cost(on, False, **runs) == 0 for on in slots.T)
    ]
    assert any(np.array_equal(result.schedule[x], slots) for slots in kept)
    assert result.value == pytest.approx(max((slots * values).sum() for slots in kept) / 6)
    claims_nothing(result)


def test_solve_finds_a_cycle_of_an_inexact_oracles_answers():
    x = tao.Decision(oracle(tao.sets.OneHot(2), exact=False))
    problem = tao.Problem(cp.Maximize(cp.min(x)), rules=[tao.Runs(x, min_on=2)])
    result = problem.solve(max_steps=5, time_limit=UNHURRIED)
    assert all(switching_cost(on, True, min_on=2) == 0 for on in result.schedule[x].T)
    assert result.schedule[x].sum(axis=0).tolist() == [2, 2]
    claims_nothing(result)


def test_a_plan_of_an_inexact_oracle_raises_the_later_levels():
    x = tao.Decision(oracle(tao.sets.OneHot(3), exact=False))
    result = tao.Problem(tao.Leximin(x), [x[0] <= 0]).plan(6, time_limit=UNHURRIED)
    assert result.schedule[x].sum(axis=0).tolist() == [0, 3, 3]
    claims_nothing(result)


@pytest.mark.parametrize("has_state", [False, True])
def test_rules_that_no_answer_keeps_are_not_called_infeasible(has_state):
    never_last = tao.sets.Oracle(
        lambda cost: np.eye(3)[cost[:2].argmin()], 3, bounds=(0, 1), exact=False
    )
    x, made = tao.Decision(never_last), tao.State(lower=0)
    rules = [made.next == made + x[2] - 1] if has_state else [x[2] >= 1]
    with pytest.raises(tao.SolverError, match="just the members that are known"):
        tao.Problem(cp.Maximize(x[0]), rules=rules).plan(4, time_limit=UNHURRIED)


def test_a_queue_that_an_inexact_oracle_serves_is_not_called_converged():
    x = tao.Decision(oracle(tao.sets.Binary(2), exact=False))
    arrivals = tao.Signal([[1, 0], [0, 1], [1, 1], [0, 0]])
    queue = tao.Queue(arrivals=arrivals, service=x)
    result = tao.Problem(cp.Maximize(-cp.sum(x)), rules=[queue]).solve(time_limit=UNHURRIED)
    assert result.schedule[x].sum(axis=0).tolist() == [2, 2]
    claims_nothing(result)


def test_a_leximin_plan_of_a_recording_is_raised_from_that_of_its_least_entry():
    x = tao.Decision(oracle(tao.sets.OneHot(3), exact=False))
    gains = tao.average(cp.multiply(tao.Signal([[0, 1, 2], [0, 2, 1]] * 2), x))
    result = tao.Problem(tao.Leximin(gains)).plan(time_limit=UNHURRIED)
    assert result.schedule[x].argmax(axis=1).tolist() == [2, 1, 2, 1]


GAINS = np.random.default_rng(0).gamma(2, 1, (12, 12))


def four_of_twelve(gains=GAINS, **runs):
    x = tao.Decision(oracle(tao.sets.Cardinality(12, at_most=4), exact=False))
    gain = tao.average(tao.Signal(gains) @ x) if gains.ndim == 2 else gains @ x
    return tao.Problem(cp.Maximize(gain), rules=[tao.Runs(x, **runs)]), x


@pytest.mark.parametrize("runs", [{"max_off": 2}, {"max_on": 1}], ids=str)
def test_maximum_runs_get_a_plan_that_is_no_worse_than_taking_turns(runs):
    problem, x = four_of_twelve(**runs)
    slots = problem.plan(time_limit=UNHURRIED).schedule[x]
    turns = np.tile(np.repeat(np.eye(3), 4, axis=1), (4, 1))
    assert (slots.sum(axis=1) <= 4).all()
    assert all(switching_cost(on, False, **runs) == 0 for on in slots.T)
    assert (slots * GAINS).sum() >= (turns * GAINS).sum()


def test_a_start_counts_if_the_oracle_gives_its_actions_when_asked():
    problem, x = four_of_twelve(max_off=2)
    turns = np.tile(np.repeat(np.eye(3), 4, axis=1), (4, 1))
    slots = problem.plan(start=turns, time_limit=1e-9).schedule[x]
    assert (slots * GAINS).sum() >= (turns * GAINS).sum()


def test_a_start_that_the_oracle_cannot_confirm_is_not_trusted():
    problem, x = four_of_twelve(min_on=2)
    with pytest.warns(tao.ConvergenceWarning, match="in 12 slots an oracle cannot confirm"):
        slots = problem.plan(start=np.ones((12, 12)), time_limit=1e-9).schedule[x]
    assert (slots.sum(axis=1) <= 4).all()


@pytest.mark.parametrize(("past", "is_kept"), [([1, 1], True), ([0, 1, 0], False)])
def test_a_cycle_goes_on_from_a_past_that_the_oracle_would_not_have_chosen(past, is_kept):
    problem, x = four_of_twelve(gains := np.arange(12.0), min_on=2)
    slots = problem.plan(6, past=np.outer(past, gains < 2), time_limit=UNHURRIED).schedule[x]
    assert slots[: len(past), 0].tolist() == past
    assert (slots[len(past) :] @ gains == 8 + 9 + 10 + 11).all()
    assert (switching_cost(slots[:, 0], True, min_on=2) == 0) == is_kept


@pytest.mark.parametrize("call", ["plan", "solve"])
def test_leximin_with_a_queue_takes_an_inexact_oracle(call):
    x = tao.Decision(oracle(tao.sets.OneHot(2), exact=False))
    problem = tao.Problem(tao.Leximin(x), rules=[tao.Queue(tao.Signal([1, 0, 1, 0]), x[0])])
    result = getattr(problem, call)(time_limit=UNHURRIED)
    assert result.schedule[x].sum(axis=0).tolist() == [2, 2]
    claims_nothing(result)
