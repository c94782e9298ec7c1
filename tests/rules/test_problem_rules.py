"""Rules in the problem: every call keeps them, and the optimum is the optimum under them."""

import itertools
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.cli import main
from tests.rules.by_hand import switching_cost

PRICES = np.array([3.0, 9, 1, 8, 2, 7, 7, 1, 6, 2])
RUNS = {"min_on": 2, "min_off": 2, "start_cost": 1.5}


def pump(**runs):
    on = tao.Decision(tao.sets.Binary(), name="on")
    cost = tao.average(tao.Signal(PRICES, name="price") * on)
    return tao.Problem(cp.Minimize(cost), [on >= 0.4], rules=tao.Runs(on, **RUNS | runs)), on


def pump_values(**runs):
    """Return the value of each schedule that keeps everything."""
    every = (s for s in itertools.product((0, 1), repeat=10) if sum(s) >= 4)
    costs = {s: switching_cost(s, False, **RUNS | runs) for s in every}
    return {s: (PRICES @ s + cost) / 10 for s, cost in costs.items() if cost is not None}


def test_every_call_has_the_optimum_under_the_rules():
    best = min(pump_values().values())
    assert best > np.sort(PRICES)[:4].sum() / 10
    for call in ("plan", "solve", "backtest"):
        result = getattr(pump()[0], call)()
        assert (result.optimum, result.bound) == pytest.approx((best, best))
        assert result.gap == pytest.approx(result.value - best, abs=1e-9)
        assert (result.breaches, result.regret) == ((), None)
        assert result.history[-1].value == pytest.approx(result.value)
    problem, on = pump()
    reference = problem.reference()
    assert (reference.value, reference.bound) == pytest.approx((best, best))
    assert reference.point[on] >= 0.4
    with pytest.raises(tao.ModelError, match="rules"):
        reference.mixture()


def test_evaluate_passes_the_best_and_fails_the_worst():
    values, (problem, _) = pump_values(), pump()
    best, worst = (problem.evaluate(pick(values, key=values.get)) for pick in (min, max))
    assert (best.status, best.gap) == ("passed", pytest.approx(0, abs=1e-9))
    assert worst.status == "failed"
    assert worst.gap == pytest.approx(max(values.values()) - min(values.values()))
    table = str(tao.compare({"best": best, "worst": worst}))
    assert table.index("best") < table.index("worst")
    with pytest.raises(ValueError, match=r"rules differ.*min_on=2.*min_on=3"):
        tao.compare({"two": best, "three": pump(min_on=3)[0].plan()})


def test_rules_of_a_call_are_added_and_the_optimum_ignores_them():
    problem, on = pump()
    plan = problem.plan(rules=[tao.Runs(on, max_starts=1)])
    assert plan.optimum == pytest.approx(min(pump_values().values()))
    assert plan.value == pytest.approx(min(pump_values(max_starts=1).values()))
    assert plan.gap > 0
    live = problem.backtest(rules=[tao.Runs(on, max_starts=1)])
    assert live.optimum == pytest.approx(plan.optimum)


def test_an_unknown_past_frees_the_first_run_and_its_start():
    problem, _ = pump(before="unknown")
    log = [1, 0, 0, 1, 1, 0, 0, 1, 1, 1]
    result = problem.evaluate(log, reference=False)
    assert result.breaches == ()
    assert result.value == pytest.approx((PRICES @ log + 2 * 1.5) / 10)
    assert [b.slot for b in pump()[0].evaluate(log, reference=False).breaches] == [1]


@pytest.mark.parametrize(("most", "rest"), [(2, 3), (1, 1), (3, 4)])
def test_solve_proves_the_best_cycle(most, rest):
    on = tao.Decision(tao.sets.Binary(), name="on")
    problem = tao.Problem(cp.Maximize(on), rules=tao.Runs(on, max_on=most, min_off=rest))
    result, share = problem.solve(), most / (most + rest)
    assert result.status == "converged"
    assert (result.value, result.optimum, result.bound) == pytest.approx((share,) * 3)
    assert switching_cost(result.schedule[on], True, max_on=most, min_off=rest) == 0
    assert problem.reference().bound == pytest.approx(share)
    assert problem.evaluate(result).status == "passed"


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_a_peak_is_one_variable_for_all_slots(unit):
    load = np.array([3.0, 1, 4, 1, 5, 2])
    on, peak = tao.Decision(tao.sets.Binary(), name="on"), cp.Variable(name="peak")
    rule = tao.Signal(load * unit) + 2.5 * unit * on <= peak
    problem = tao.Problem(cp.Minimize(peak), [on >= 4 / 6], rules=rule)
    plan = problem.plan()
    assert (plan.value, plan.optimum, peak.value) == pytest.approx((5.5 * unit,) * 3)
    assert f"peak = {5.5 * unit:.7g}" in str(plan)
    assert problem.evaluate([1, 1, 0, 1, 1, 0]).gap == pytest.approx(2 * unit)
    with pytest.raises(tao.ModelError, match="`peak`"):
        problem.controller()


def rota():
    days = pd.Index(["Mon", "Tue", "Wed"])
    need = tao.Signal(pd.DataFrame([[1, 1], [2, 0], [1, 2]], days, ["early", "late"]), name="need")
    shifts = tao.sets.Assignment((3, 2), column_capacity=3)
    duty = tao.Decision(shifts, name="duty", labels=[["Ann", "Bob", "Cy"], ["early", "late"]])
    cover = (cp.sum(duty, axis=0) == need).set_label("cover")
    return tao.Problem(cp.Minimize(cp.sum(duty, axis=1) @ [1, 2, 4]), rules=[cover]), duty


def test_a_constraint_holds_in_every_slot_and_breaches_are_a_table():
    problem, duty = rota()
    for result in (problem.plan(), problem.backtest()):
        assert result.schedule[duty].sum(axis=1).tolist() == [[1, 1], [2, 0], [1, 2]]
        assert (result.value, result.optimum) == pytest.approx((13 / 3, 13 / 3))
    log = np.array(result.schedule[duty])
    log[2] = [[1, 0], [0, 0], [0, 0]]
    judged = problem.evaluate(log)
    assert judged.status == "failed"
    assert pd.DataFrame(judged.breaches).to_dict("records") == [
        {"slot": "Wed", "rule": "cover", "entry": "late", "amount": 2.0}
    ]
    assert pickle.loads(pickle.dumps(judged)).breaches == judged.breaches


def test_a_slot_that_leaves_its_set_is_a_breach():
    x = tao.Decision(tao.sets.Grid([0, 2, 5], shape=2), name="x")
    (breach,) = tao.Problem(cp.Minimize(cp.sum(x))).evaluate([[0, 2], [5, 2.5]]).breaches
    assert (breach.slot, breach.entry, breach.amount) == (1, 1, 0.5)


def test_a_function_is_a_rule_of_the_problem():
    x = tao.Decision(tao.sets.Grid([0, 1, 2, 3]), name="x")
    cost = tao.average(tao.Signal(PRICES[:6]) * x)

    def ramp(slots):
        return [cp.abs(cp.diff(slots[x])) <= 1]

    problem = tao.Problem(cp.Minimize(cost), [x >= 1.5], rules=[ramp])
    every = np.array(list(itertools.product(range(4), repeat=6)))
    kept = every[(np.abs(np.diff(every)).max(axis=1) <= 1) & (every.sum(axis=1) >= 9)]
    assert problem.reference().value == pytest.approx((kept @ PRICES[:6]).min() / 6)
    assert problem.rules == (ramp,)
    with pytest.raises(tao.ModelError, match="`ramp`"):
        problem.backtest()


def test_what_cannot_keep_a_rule_refuses_it_by_name():
    problem, on = pump()
    for call in (lambda: problem.run(10, 10), problem.subproblem):
        with pytest.raises(tao.ModelError, match=r"Runs\(on"):
            call()
    with pytest.raises(tao.ModelError, match="engine='cvxpy'"):
        problem.solve(engine="cvxpy")
    with pytest.raises(tao.ModelError, match="single slot"):
        tao.Problem(cp.Minimize(on), rules=on <= 2 * tao.average(on))
    with pytest.raises(tao.ModelError, match="rules="):
        tao.Problem(cp.Minimize(on), [on >= tao.Signal(PRICES)])
    with pytest.raises(tao.ModelError, match="`before`"):
        tao.Problem(cp.Minimize(on), rules=tao.Runs(on, min_on=3, before=1)).solve()
    with pytest.raises(TypeError, match="A rule is"):
        tao.Problem(cp.Minimize(on), rules=on)
    ruled = tao.Problem(cp.Minimize(on), rules=tao.Runs(on, min_on=2))
    assert "does not apply. The paper's problem has no rules" in str(ruled.diagnose())


def test_rules_that_nothing_keeps_are_infeasible():
    on = tao.Decision(tao.sets.Binary(), name="on")
    problem = tao.Problem(cp.Minimize(on), [on >= 0.5], rules=tao.Runs(on, max_on=2, min_off=3))
    for call in (problem.reference, problem.solve, lambda: problem.plan(10)):
        with pytest.raises(tao.InfeasibleError, match="Runs"):
            call()


@pytest.mark.parametrize("is_a_function", [False, True])
def test_a_sweep_keeps_the_rules(is_a_function):
    x, cap = tao.Decision(tao.sets.Grid([0, 1, 2, 3]), name="x"), cp.Parameter(name="cap", value=0)
    rule = (lambda slots: [slots[x] <= cap]) if is_a_function else x <= cap
    problem = tao.Problem(cp.Maximize(tao.average(tao.Signal(PRICES) * x)), rules=rule)
    with ThreadPoolExecutor(2) as pool:
        study = tao.sweep(problem, cap, [1.5, 2.5], executor=pool)
    assert [row["value"] for row in study.rows] == pytest.approx([4.6, 9.2])
    assert cap.value == 0


def test_the_command_keeps_the_rules(tmp_path):
    model, log, report = (str(tmp_path / name) for name in ("model.py", "log.csv", "report.json"))
    (tmp_path / "model.py").write_text(
        "import cvxpy as cp, cvxtao as tao\n"
        "on = tao.Decision(tao.sets.Binary(), name='on')\n"
        "problem = tao.Problem(cp.Maximize(on), rules=tao.Runs(on, max_on=2, min_off=3))\n"
    )
    assert main(["solve", model, "-o", report]) == 0
    assert json.loads((tmp_path / "report.json").read_text())["optimum"] == pytest.approx(0.4)
    (tmp_path / "log.csv").write_text("on\n1\n1\n1\n0\n0\n")
    assert main(["evaluate", model, log, "--time-limit", "2", "-o", report]) == 1
    assert main(["solve", model, "--horizon", "7", "--schedule", log]) == 0
    assert main(["evaluate", model, log, "--cyclic"]) == 0


def test_the_gap_never_understates_when_the_search_has_no_time():
    values = pump_values()
    log = sorted(values, key=values.get)[3]
    result = pump()[0].evaluate(log, time_limit=1e-9)
    assert result.bound <= min(values.values()) + 1e-9
    assert result.gap >= values[log] - min(values.values()) - 1e-9
    assert (result.optimum, result.status) == (None, "completed")
    assert "at most" in str(result)


@pytest.mark.parametrize("call", ["plan", "backtest", "evaluate", "controller"])
def test_the_history_and_the_plot_end_at_the_headline(call):
    problem, on = pump()
    if call == "controller":
        controller = problem.controller()
        for price in PRICES:
            controller.step({"price": price})
        result = controller.result("full")
    else:
        result = (
            problem.evaluate(problem.plan()) if call == "evaluate" else getattr(problem, call)()
        )
    slots = result.schedule[on]
    for entry in result.history:
        first = slots[: entry.step]
        paid = 1.5 * np.count_nonzero(np.diff(first, prepend=0) > 0)
        assert entry.full.value == pytest.approx((PRICES[: entry.step] @ first + paid) / entry.step)
    assert result.history[-1].value == pytest.approx(result.value)


def test_doing_nothing_is_a_plan_where_the_solver_finds_none(monkeypatch):
    monkeypatch.setattr("cvxtao.search.strategy.solve", lambda *_: -np.inf)
    x = tao.Decision(tao.sets.Grid([-1, 0, 1]))
    cost = tao.average(tao.Signal(PRICES) * x)
    plan = tao.Problem(cp.Minimize(cost), rules=lambda s: [cp.abs(cp.cumsum(s[x])) <= 1]).plan()
    assert (plan.value, plan.optimum, plan.breaches) == (0, None, ())


@pytest.mark.parametrize("big", [1e6, 1e9 + 0.5, 1e12])
def test_a_large_number_in_a_rule_excuses_no_breach(big):
    q, on = (
        tao.Decision(tao.sets.Grid(range(9)), name="q"),
        tao.Decision(tao.sets.Binary(), name="on"),
    )
    for rule in (
        q <= 5 + big * (1 - on),
        q <= cp.minimum(5 * on, big),
        lambda slots: [slots[q] <= 5 + big * (1 - slots[on])],
    ):
        problem = tao.Problem(cp.Maximize(q + 10 * on), rules=rule)
        (breach,) = problem.evaluate({q: [5, 6], on: [1, 1]}, reference=False).breaches
        assert (breach.slot, breach.amount) == (1, 1)


def test_a_rule_with_an_integer_variable_can_bound_the_long_run():
    x, level, more = tao.Decision(tao.sets.Binary()), cp.Variable(), cp.Variable(boolean=True)
    with pytest.warns(tao.AccuracyWarning):
        found = tao.Problem(cp.Maximize(level), rules=level <= x + more).reference(time_limit=0.5)
    assert found.bound >= 2


def test_a_cycle_keeps_a_function_when_it_is_repeated():
    x = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Maximize(x), rules=lambda s: [s[x][1:] + s[x][:-1] <= 1])
    with pytest.warns(tao.ConvergenceWarning, match="ignores the rules' functions"):
        assert problem.solve(max_steps=5).value == 0.5


@pytest.mark.parametrize("call", ["plan", "backtest"])
def test_a_rule_can_make_a_switch_zero_or_one(call):
    duty = tao.Decision(tao.sets.Binary(2))
    worth, works = tao.average(tao.Signal(np.tile([1.0, 2], (6, 1))) @ duty), cp.sum(duty)
    problem = tao.Problem(cp.Maximize(worth), rules=[works <= 1, tao.Runs(works, max_on=2)])
    result = getattr(problem, call)()
    assert (result.value, result.optimum) == pytest.approx((8 / 6, 8 / 6))
    with pytest.raises(tao.ModelError, match="is 2 for some action"):
        tao.Problem(cp.Maximize(worth), rules=[works >= 0, tao.Runs(works, max_on=2)]).plan()


def test_a_plan_gets_no_allowance_for_rounding():
    x, y = tao.Decision(tao.sets.Grid([0, 0.5, 1])), tao.Decision(tao.sets.Grid([0, 1e6 + 0.5]))
    problem = tao.Problem(cp.Maximize(x + y / 5e5), rules=x + y <= 1e6 + 1)
    assert problem.plan(2).schedule[x].tolist() == [0.5, 0.5]
    assert problem.evaluate({x: [1], y: [1e6 + 0.5]}).optimum == pytest.approx(2.5)


def test_a_loose_bound_on_a_variable_excuses_no_breach():
    x, cap = tao.Decision(tao.sets.Grid([0, 1.5, 5.5])), cp.Variable(bounds=[-1e9, 1e9])
    problem = tao.Problem(cp.Maximize(x), rules=[x <= cap, cap <= 3.3, cap >= -1e9 * x])
    assert problem.evaluate([5.5, 5.5], reference=False).breaches
    assert not problem.evaluate([1.5, 1.5], reference=False).breaches


def test_a_controller_s_late_window_has_an_unknown_past():
    on = tao.Decision(tao.sets.Binary())
    runs = tao.Runs(on, min_on=5, min_off=3, before=1)
    problem = tao.Problem(cp.Minimize(on), [on >= 0.5], rules=runs)
    controller = problem.controller()
    for _ in range(10):
        controller.step()
    assert controller.result().window.start == 4
    assert problem.evaluate(controller.result()).breaches == ()


@pytest.mark.parametrize("seed", range(4))
def test_a_dive_proves_no_more_than_the_whole_search(seed, monkeypatch):
    monkeypatch.setattr("cvxtao.integer.neighbourhoods.MANY_INTEGERS", 0)
    need = np.random.default_rng(seed).uniform(0, 4, 6)
    on, sizes = tao.Decision(tao.sets.Binary(2)), np.array([1.5, 2.6])
    rules = [sizes @ on >= tao.Signal(need), tao.Runs(on, min_on=2, start_cost=0.7)]
    every = np.array(list(itertools.product((0, 1), repeat=12))).reshape(-1, 6, 2)
    values = [
        (slots @ sizes).sum() + sum(costs)
        for slots in every[(every @ sizes >= need).all(axis=1)]
        if None
        not in (costs := [switching_cost(s, False, min_on=2, start_cost=0.7) for s in slots.T])
    ]
    plan = tao.Problem(cp.Minimize(sizes @ on), rules=rules).plan()
    assert (plan.value, plan.bound) == pytest.approx((min(values) / 6,) * 2)


def test_a_rule_that_pins_a_switch_leaves_the_long_run_bounded():
    x = tao.Decision(tao.sets.Binary(2))
    objective = cp.Minimize(np.array([-1.3, 2.6]) @ x + cp.sum_squares(x))
    rules = [tao.Runs(x, min_off=2, start_cost=0.3), x[0] <= 0]
    assert tao.Problem(objective, rules=rules).reference().value == pytest.approx(0, abs=1e-9)


def test_an_average_without_signals_works_as_its_expression_but_not_in_a_slot():
    x, price = tao.Decision(tao.sets.Grid([0, 1, 2], shape=2), name="x"), tao.Signal(PRICES)
    mean = tao.average(x)
    assert mean is not x
    cost = tao.average(price * x[0] + 3 * mean[1])
    result = tao.Problem(cp.Minimize(cost), [mean >= [2, 0.5]]).plan()
    assert result.value == pytest.approx(2 * PRICES.mean() + 1.5)
    assert mean.value == pytest.approx([2, 0.5])
    assert np.array_equal(result.schedule[mean], result.schedule[x])
    for misuse in (
        lambda: tao.average(price * mean),
        lambda: tao.Runs(mean / 2),
        lambda: tao.Problem(cp.Minimize(cost)).plan(rules=lambda s: [s[x][0] <= mean]),
    ):
        with pytest.raises(tao.ModelError, match="single slot"):
            misuse()


def test_a_leximin_cycle_raises_every_level():
    turn = tao.Decision(tao.sets.OneHot(3))
    problem = tao.Problem(tao.Leximin(turn), [turn[0] <= 0.1], rules=tao.Runs(turn, min_on=2))
    result = problem.solve(time_limit=600)
    slots = result.schedule[turn]
    assert result.status == "converged"
    assert slots.mean(axis=0) == pytest.approx([0.1, 0.45, 0.45])
    assert (slots <= np.roll(slots, 1, axis=0) + np.roll(slots, -1, axis=0)).all()
    assert problem.reference(time_limit=600).value == pytest.approx(0.1)
    assert turn.value == pytest.approx([0.1, 0.45, 0.45])


def test_each_level_of_a_leximin_cycle_may_need_another_length():
    turn = tao.Decision(tao.sets.OneHot(4))
    rest = turn[1] + tao.previous(turn[1]) + tao.previous(tao.previous(turn[1])) <= 1
    gains = tao.Leximin(cp.multiply([1, 1, 2, 3], turn))
    problem = tao.Problem(gains, [turn[0] <= 1 / 8], rules=rest)
    result = problem.solve(time_limit=600)
    # The first two reach their limits, and the others share 13 slots of 24 as 3 to 2.
    assert result.status == "converged"
    assert result.schedule[turn].mean(axis=0) == pytest.approx([1 / 8, 1 / 3, 13 / 40, 13 / 60])
    with pytest.warns(tao.ConvergenceWarning, match="higher ones may not be"):
        assert problem.solve(max_steps=8, time_limit=600).status == "step_limit"


def test_a_leximin_cycle_raises_the_levels_of_ordinary_variables():
    turn, share = tao.Decision(tao.sets.OneHot(2)), cp.Variable()
    entries = cp.hstack([turn[0], share, 1 - share])
    problem = tao.Problem(tao.Leximin(entries), [turn[0] <= 0.25], rules=tao.Runs(turn, max_on=3))
    assert problem.solve(time_limit=600).status == "converged"
    assert entries.value == pytest.approx([0.25, 0.5, 0.5], abs=1e-5)


@pytest.mark.parametrize("other", [-1e3, 1e6])
def test_an_entry_of_another_size_hides_no_level_of_a_cycle(other):
    turn, idle = tao.Decision(tao.sets.OneHot(2)), tao.Decision(tao.sets.Points([0]))
    entries = cp.hstack([idle + other, idle, turn[0], 2 * turn[1]])
    problem = tao.Problem(tao.Leximin(entries), rules=tao.Runs(turn, min_on=2))
    for result in (problem.solve(time_limit=600), problem.plan(6, time_limit=600)):
        assert result.schedule[turn].mean(axis=0) == pytest.approx([2 / 3, 1 / 3])


def test_a_function_leaves_each_turn_of_a_cycle_its_starts():
    on = tao.Decision(tao.sets.Binary())
    rules = [tao.Runs(on, max_on=2, min_off=3, max_starts=1), lambda slots: [slots[on] <= 1]]
    assert tao.Problem(cp.Maximize(on), rules=rules).solve().value == pytest.approx(0.4)
