"""Rules that link slots, against enumeration and the rules written out by hand."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.model.rules import rules_of_a_call
from cvxtao.rules.rules import Rules
from cvxtao.search.optimum import relaxed_optimum
from cvxtao.search.strategy import RuledSearch
from tests.checks import binary_arrays
from tests.rules.by_hand import random_options, switching_cost


def pump(prices, share=0.4):
    on = tao.Decision(tao.sets.Binary(), name="on")
    cost = tao.average(tao.Signal(prices, name="price") * on)
    return tao.Problem(cp.Minimize(cost), [on >= share]), on


def small_case(seed):
    """Return a problem, its switch, its slots, and its value on a schedule or None."""
    random = np.random.default_rng(seed)
    count, share = int(random.integers(1, 13)), random.random() * 0.8
    if seed % 4 < 2:
        prices = random.normal(1, 1, count)
        return (
            *pump(prices, share),
            count,
            lambda s: prices @ s / count if s.mean() >= share else None,
        )
    on = tao.Decision(tao.sets.Binary())
    return (
        tao.Problem(cp.Minimize(cp.square(on - share))),
        on,
        count,
        lambda s: (s.mean() - share) ** 2,
    )


@pytest.mark.parametrize("is_priced", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_a_plan_is_the_best_of_all_schedules(seed, is_priced, monkeypatch):
    if is_priced:
        monkeypatch.setattr("cvxtao.search.prices._FEWEST", 0)
        monkeypatch.setattr("cvxtao.search.prices._FIRST_FREE", 1)
    (problem, on, count, value_of), cyclic = small_case(seed), bool(seed % 2)
    options = random_options(np.random.default_rng([seed, is_priced]), cyclic)

    def total(slots):
        cost = switching_cost(slots, cyclic, **options)
        value = None if cost is None else value_of(np.array(slots))
        return np.inf if value is None else value + cost / count

    best, rules = (
        min(map(total, itertools.product((0, 1), repeat=count))),
        [tao.Runs(on, **options)],
    )
    if best == np.inf:
        with pytest.raises(tao.InfeasibleError, match="Runs"):
            problem.plan(count, rules=rules, cyclic=cyclic, time_limit=60)
        return
    plan = problem.plan(count, rules=rules, cyclic=cyclic, time_limit=60)
    assert [plan.value, total(plan.schedule[on]), plan.bound] == pytest.approx([best] * 3, abs=1e-6)
    assert plan.optimum <= best + 1e-6


@pytest.mark.parametrize("seed", range(30))
def test_a_log_is_invalid_exactly_if_it_breaks_a_rule(seed):
    random, cyclic = np.random.default_rng(seed), bool(seed % 2)
    options, on = random_options(random, cyclic), tao.Decision(tao.sets.Binary())
    problem, rules = tao.Problem(cp.Maximize(on)), [tao.Runs(on, **options)]
    for _ in range(12):
        log = (
            np.repeat(np.arange(4) + random.integers(2), random.integers(1, 4, 4))[
                : random.integers(1, 9)
            ]
            % 2
        )
        result = problem.evaluate(log, rules=rules, cyclic=cyclic, reference=False)
        cost = switching_cost(log, cyclic, **options)
        assert bool(result.invalid.size) == (cost is None)
        assert cost is None or result.value == pytest.approx(log.mean() - cost / log.size)


@pytest.mark.parametrize("seed", range(12))
def test_a_controller_keeps_the_rules_across_a_restart(seed, tmp_path):
    random = np.random.default_rng(seed)
    options, prices = random_options(random, False), random.normal(1, 1, 150)
    options.pop("max_starts" if "max_off" in options else "", None)
    problem, on = pump(prices, 0.1)
    rules = [tao.Runs(on, **options)]
    result = problem.backtest(rules=rules)
    slots = result.schedule[on]
    assert result.value == pytest.approx(
        (prices @ slots + switching_cost(slots, False, **options)) / 150
    )
    controller = problem.controller(horizon=150, rules=rules)
    for slot, price in enumerate(prices):
        if slot == 77:
            controller.save(tmp_path / "pump.npz")
            controller = problem.controller(resume=tmp_path / "pump.npz", rules=rules * (seed % 2))
        assert controller.step({"price": price})[on] == slots[slot]
    assert controller.result("full").value == pytest.approx(result.value)


def test_start_costs_make_a_controller_switch_less():
    prices = np.random.default_rng(0).normal(5, 1, 2000)
    problem, on = pump(prices)
    free, charged = (problem.backtest(rules=[tao.Runs(on, start_cost=c)]) for c in (0, 10))
    assert charged.value < 0.9 * problem.evaluate(free, rules=tao.Runs(on, start_cost=10)).value


def test_rules_that_leave_no_action_change_nothing():
    free = tao.Signal(shape=2, name="free")
    x = tao.Decision(tao.sets.OneHot(2, allowed=free), name="x", labels=["Ann", "Bo"])
    controller = tao.Problem(cp.Maximize(x[0])).controller(rules=[tao.Runs(x, min_on=2)])
    controller.step({free: [0, 1]})
    with pytest.raises(tao.InfeasibleError, match=r"x \[Bo\]"):
        controller.step({free: [1, 0]})
    assert controller.steps == 1
    assert [controller.step({free: [1, 1]})[x].argmax() for _ in range(2)] == [1, 0]


def test_a_long_plan_equals_the_formulation_by_hand():
    count = 1200
    prices = 50 + 20 * np.sin(np.arange(count) / 4) + np.random.default_rng(0).normal(0, 9, count)
    on, start = cp.Variable(count + 1, boolean=True), cp.Variable(count + 2, nonneg=True)
    rules = [on[0] == 0, start[2:] >= cp.diff(on), cp.sum(on) >= 0.4 * count]
    rules.append(start[2:] + start[1:-1] + start[:-2] <= on[1:])
    by_hand = cp.Problem(cp.Minimize(prices @ on[1:] + 30 * cp.sum(start)), rules)
    by_hand.solve(cp.HIGHS, mip_rel_gap=0)
    problem, x = pump(prices)
    plan = problem.plan(rules=[tao.Runs(x, min_on=3, start_cost=30)], time_limit=60)
    assert (plan.value, plan.bound) == pytest.approx([by_hand.value / count] * 2, rel=1e-6)


@pytest.mark.parametrize("as_signal", [False, True])
def test_the_rota_is_proved_best(as_signal):
    free = np.ones((26, 12, 3), bool)
    free[:, 10:, 0] = False
    for person, offset in itertools.product(range(12), (0, 11)):
        free[(5 * person + offset) % 25 :][:2, person] = False
    allowed = tao.Signal(free) if as_signal else free.any(axis=0)
    duty = tao.Decision(tao.sets.Assignment((12, 3), exact="columns", allowed=allowed))
    shares = np.r_[np.ones(9), 0.8, 0.6, 0.5] * 6 / 10.9
    problem = tao.Problem(cp.Minimize(cp.max(duty @ [3, 2, 1] / shares)))
    rules = [tao.Runs(cp.sum(duty, axis=1), max_on=1), lambda slots: slots[duty] <= free]
    plan = problem.plan(26, rules=rules, cyclic=False, time_limit=60)
    weeks = plan.schedule[duty]
    assert (weeks <= free).all()
    assert (weeks.sum(axis=1) == 1).all()
    assert (weeks[1:] + weeks[:-1]).sum(axis=2).max() == 1
    assert [(weeks.mean(axis=0) @ [3, 2, 1] / shares).max(), plan.bound] == pytest.approx(
        [1.048077] * 2
    )
    assert "No plan of this length that keeps the rules is better" in " ".join(str(plan).split())


def test_a_long_plan_without_signals_is_found_by_reordering():
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(on), [on >= 0.3])
    plan = problem.plan(5003, rules=[tao.Runs(on, min_on=5, max_off=40)], time_limit=60)
    assert switching_cost(plan.schedule[on], True, min_on=5, max_off=40) == 0
    assert (plan.value, plan.bound) == pytest.approx([1501 / 5003] * 2)


def test_a_function_may_have_variables_and_is_judged_in_a_log():
    x = tao.Decision(tao.sets.Grid([0, 1, 2, 3]))
    problem = tao.Problem(cp.Maximize(x))

    def ramp(slots):
        return [slots[x][0] == 0, cp.diff(slots[x]) <= 1]

    def even(slots):
        return cp.sum(slots[x]) == 2 * cp.Variable(integer=True)

    assert problem.plan(5, rules=[ramp]).schedule[x].tolist() == [0, 1, 2, 3, 3]
    assert problem.plan(5, rules=[ramp, even]).value == pytest.approx(8 / 5)
    judged = problem.evaluate([0, 1, 3, 3, 0], rules=[ramp, even])
    assert judged.invalid.tolist() == [2, 4]
    assert "ramp" in str(judged)


def test_over_a_bare_oracle_known_members_are_ordered_without_proof():
    x = tao.Decision(tao.sets.Oracle(lambda cost: np.eye(2)[np.argmin(cost)], 2))
    problem = tao.Problem(cp.Maximize(cp.min(x)))
    plan = problem.plan(8, rules=[tao.Runs(x[0], min_on=2, start_cost=1)])
    assert plan.value == pytest.approx(0.5 - 1 / 8)
    assert plan.bound == pytest.approx(0.5)
    with pytest.raises(tao.SolverError, match="oracle"):
        problem.plan(3, rules=[tao.Runs(x, max_on=1)])


def test_reports_show_the_runs(tmp_path):
    problem, on = pump(np.ones(8))
    result = problem.evaluate(
        [1, 1, 1, 0, 1, 0, 0, 0], rules=[tao.Runs(on, min_on=2, start_cost=2)]
    )
    assert (result.invalid.tolist(), result.value) == ([5], 1.0)
    assert "2 starts, at a cost of 0.5" in str(result)
    result.report().write(tmp_path / "runs.md")
    assert "| on | 2 | 1 | 3 | 0.5 |" in (tmp_path / "runs.md").read_text()


def test_errors_name_the_cause():
    on, level = (
        tao.Decision(tao.sets.Binary(), name="on"),
        tao.Decision(tao.sets.Box(0, 1), name="level"),
    )
    other = tao.Decision(tao.sets.Binary(), name="other")
    problem = tao.Problem(cp.Minimize(on + level), [on >= 0.6])

    def always(slots):
        return slots[on] == 1

    for rules, error, words in [
        ([tao.Runs(level)], tao.ModelError, "`level` is 0.5"),
        ([tao.Runs(2 * on)], tao.ModelError, "is 2"),
        ([tao.Runs(other)], tao.ModelError, "`other`, which is not in this problem"),
        ([lambda slots: slots[other] == 1], tao.ModelError, "another problem"),
        ([lambda slots: on == 1], tao.ModelError, "uses `on` itself"),
        ([on >= 0], TypeError, "belongs to the Problem"),
        ([tao.Runs(on, before=2)], tao.ModelError, "cyclic=False"),
        (
            [tao.Runs(on, max_on=1)],
            tao.InfeasibleError,
            r"Runs\(on\) together with the constraints",
        ),
        (
            [tao.Runs(1 - on), always, tao.Runs(on, max_on=3)],
            tao.InfeasibleError,
            r"keeps the rule `always` and Runs\(on\) with",
        ),
    ]:
        with pytest.raises(error, match=words):
            problem.plan(6, rules=rules)
    with pytest.raises(TypeError, match="only Runs"):
        problem.controller(rules=[always])
    with pytest.raises(tao.ModelError, match="min_on is more than max_on"):
        tao.Runs(on, min_on=3, max_on=2)
    for options in (
        {"min_on": 0},
        {"min_off": 1.5},
        {"start_cost": -1},
        {"before": 0},
        {"max_on": [1, 2]},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            tao.Runs(on, **options)


@pytest.mark.parametrize("seed", range(16))
def test_limits_on_the_longest_runs_alone_match_enumeration(seed):
    random, cyclic = np.random.default_rng(seed), seed % 4 == 0
    options = {"max_on": int(random.integers(1, 8)), "max_off": int(random.integers(1, 5))}
    options |= {} if cyclic else {"before": int(random.choice([-5, -2, 1, 2, 9]))}
    prices, on = random.normal(random.normal(), size=6), tao.Decision(tao.sets.Points([0, 1]))
    plan = tao.Problem(cp.Minimize(tao.average(tao.Signal(prices) * on))).plan(
        rules=[tao.Runs(on, **options)], cyclic=cyclic
    )
    kept = binary_arrays(6, lambda slots: switching_cost(slots, cyclic, **options) is not None)
    assert plan.value == pytest.approx((kept @ prices).min() / 6)


def test_a_wide_bracket_around_the_optimum_proves_no_plan_the_best():
    problem, on = pump(np.array([1.0, 9, 1, 9, 2, 2]), share=1 / 3)
    instance = problem._instance()
    rules = Rules(instance.timeline(6), rules_of_a_call(tao.Runs(on, min_on=2)))
    search = RuledSearch(rules, relaxed_optimum(instance, rules), np.inf).search
    search.optimum = replace(search.optimum, upper=search.optimum.lower + 5, accuracy=15.0)
    search.offer(np.array([[1.0], [1], [0], [0], [0], [0]]))
    assert search.best.found.value == pytest.approx(10 / 6)
    assert not search.is_proved


def test_a_switch_is_refused_for_one_listed_member_that_is_neither_extreme_nor_midway():
    x = tao.Decision(tao.sets.Points(np.vstack([np.zeros(3), np.eye(3)])))
    with pytest.raises(tao.ModelError, match=r"is 0\.5 for some action"):
        tao.Problem(cp.Maximize(cp.sum(x))).plan(4, rules=[tao.Runs(x[0] + x[1] / 2, max_on=2)])
