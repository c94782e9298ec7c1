"""Recorded signals against plain CVXPY with a variable for each slot, and against enumeration."""

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.sets.slots import SlotSets
from tests.checks import plainly_solved
from tests.sets import cases
from tests.signals.hindsight import BOXES, VARYING, Priced, masked_one_hot, priced

FIXED = [case for case in cases.CASES if case not in (cases.independent_sets, cases.nested)]


@pytest.mark.parametrize("case", VARYING + FIXED, ids=lambda case: case.__name__)
def test_the_optimum_and_the_plan_are_the_best_in_hindsight(case):
    model = priced(case, 0, 3)
    optimum, plan = model.optimum(), model.problem.plan()
    assert model.problem.reference().value == pytest.approx(optimum, abs=1e-6)
    gain, cost = model.recomputed(plan)
    assert plan.value == pytest.approx(gain)
    assert cost <= model.limit + 1e-6
    assert gain == pytest.approx(optimum if case in BOXES else model.best_plan(), abs=1e-6)
    assert case in BOXES or model.holds_members(plan)
    judged = model.problem.evaluate(dict(plan.schedule))
    assert (judged.value, judged.invalid.size) == (pytest.approx(gain), 0)


@pytest.mark.parametrize("call", ["solve", "run"])
def test_played_slots_are_allowed_and_give_the_value(call):
    random = np.random.default_rng(1)
    (first, listings), (second, listed) = masked_one_hot(random, 5), cases.oracle(random)
    model = Priced(random, [first, second], [listings, [listed] * 5])
    result = model.problem.solve(rtol=0.01) if call == "solve" else model.problem.run(10, 53)
    assert model.holds_members(result)
    assert result.value == pytest.approx(model.recomputed(result)[0])
    assert result.optimum == pytest.approx(model.optimum(), abs=1e-6)
    assert result.bound >= result.optimum - 1e-6
    if call == "solve":
        assert result.status == "converged"
        assert result.value == pytest.approx(result.optimum, rel=0.01)
        assert result.window.start % 5 == result.window.stop % 5 == 0


# Of a scalar, a vector and a matrix signal, a parameter, and a vector and a matrix decision.
EXPRESSIONS = [
    lambda s, v, M, p, x, X: s * x + p * v,
    lambda s, v, M, p, x, X: M @ x - X @ v,
    lambda s, v, M, p, x, X: cp.multiply(M, X).T @ v[:2] + x / v,
    lambda s, v, M, p, x, X: M.T @ X,
    lambda s, v, M, p, x, X: X @ M.T - s,
    lambda s, v, M, p, x, X: cp.multiply(cp.log(1 + p * v), x) / cp.norm(v),
    lambda s, v, M, p, x, X: cp.multiply(cp.maximum(v, s), cp.cumsum(x)) * cp.max(M),
    lambda s, v, M, p, x, X: cp.hstack([s * x[0], cp.sum(M, axis=1), v[::-1] @ X[1]]),
    lambda s, v, M, p, x, X: cp.vec(M, order="F") @ cp.vec(X, order="C") * s**2,
    lambda s, v, M, p, x, X: cp.diag(v) @ x + cp.trace(M @ X.T) * cp.quad_over_lin(v, s),
    lambda s, v, M, p, x, X: cp.multiply(cp.mean(M, axis=0) - cp.cumsum(v), 1 - x),
    lambda s, v, M, p, x, X: cp.multiply(cp.min(M, axis=1, keepdims=True), X) + cp.entr(M),
    lambda s, v, M, p, x, X: cp.outer(v, x) + cp.vstack([v, x, s * x]),
]


@pytest.mark.parametrize("number", range(len(EXPRESSIONS)))
def test_functions_of_signals_average_as_in_plain_cvxpy(number):
    random, write, count = np.random.default_rng(number), EXPRESSIONS[number], 4
    data = [random.uniform(0.5, 2, (count, *shape)) for shape in [(), (3,), (2, 3)]]
    x, X = tao.Decision(tao.sets.OneHot(3)), tao.Decision(tao.sets.Binary((2, 3)))
    p = cp.Parameter(value=3.0)
    mean = tao.average(write(*map(tao.Signal, data), p, x, X))
    target = random.normal(size=mean.shape)
    problem = tao.Problem(cp.Minimize(cp.sum_squares(mean - target) + cp.sum(x) - cp.sum(X)))
    problem.reference()
    p.value = 0.7

    def plain(xs, Xs):
        slots = zip(*data, xs, Xs, strict=True)
        return sum(write(*map(cp.Constant, t[:3]), 0.7, *t[3:]) for t in slots) / count

    xs = [cp.Variable(3, nonneg=True) for _ in range(count)]
    Xs = [cp.Variable((2, 3), bounds=[0, 1]) for _ in range(count)]
    objective = cp.sum_squares(plain(xs, Xs) - target) + 1 - cp.sum(sum(Xs)) / count
    optimum = plainly_solved(cp.Problem(cp.Minimize(objective), [cp.sum(own) == 1 for own in xs]))
    assert problem.reference().value == pytest.approx(optimum, rel=1e-5, abs=1e-6)
    log = {x: np.eye(3)[random.integers(3, size=count)], X: random.integers(2, size=(count, 2, 3))}
    problem.evaluate(log)
    assert mean.value == pytest.approx(plain(*(map(cp.Constant, v) for v in log.values())).value)


@pytest.mark.parametrize("kind", ["one hot", "box", "assignment", "product"])
def test_a_long_recording_sells_in_its_best_slots_with_no_set_for_each(kind, monkeypatch):
    random, count, sets = np.random.default_rng(0), 20_000, tao.sets
    price, is_open = random.random(count), random.random(count) < 0.5
    both = tao.Signal(np.c_[is_open, np.ones(count)])
    members = {
        "one hot": lambda: sets.OneHot(2, allowed=both),
        "box": lambda: sets.Box(0, both),
        "assignment": lambda: sets.Assignment((1, 2), allowed=both),
        "product": lambda: sets.Product([sets.Box(0, both[0]), sets.Binary()]),
    }[kind]()
    made, at = [], SlotSets.at
    monkeypatch.setattr(SlotSets, "at", lambda *given: made.append(1) or at(*given))
    x = tao.Decision(members)
    sell = cp.vec(x, order="C")[0]
    problem = tao.Problem(cp.Maximize(tao.average(tao.Signal(price) * sell)), [sell <= 0.1])
    best, plan = np.sort(price[is_open])[-count // 10 :].sum() / count, problem.plan()
    sold = plan.schedule[x].reshape(count, 2)[:, 0]
    assert (plan.optimum, sold @ price / count) == pytest.approx((best, best), rel=1e-5)
    assert not sold[~is_open].any()
    assert problem.evaluate(np.tile([1, 0], (count, 1)), reference=False).invalid.tolist() == list(
        np.flatnonzero(~is_open)
    )
    assert len(made) < 1000


def test_a_plan_keeps_its_budget_without_the_integer_search(monkeypatch):
    monkeypatch.setattr("cvxtao.search.counts.Counting.improve", lambda _: None)
    for seed in range(3):
        model = priced(masked_one_hot, seed, 100)
        assert model.recomputed(model.problem.plan())[1] <= model.limit + 1e-6
