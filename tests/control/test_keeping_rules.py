"""A controller under rules and hard budgets: in any units, and whatever interrupts it."""

import itertools
import os
import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from tests.rules.by_hand import switching_cost


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("size", [3, 8])
def test_each_slot_has_the_cheapest_action_that_keeps_the_rules(size, unit):
    random = np.random.default_rng(size)
    x = tao.Decision(tao.sets.Grid(unit * np.arange(3), shape=size))
    price, need = tao.Signal(shape=size), tao.Signal(shape=())
    rules = [cp.sum(x) >= need, cp.abs(x[0] - x[1]) <= unit]
    controller = tao.Problem(cp.Minimize(tao.average(price @ x)), rules=rules).controller()
    every = np.array(list(itertools.product(range(3), repeat=size)))
    for _ in range(12):
        prices, wanted = random.normal(1, 1, size), random.integers(2 * size)
        kept = every[(every.sum(axis=1) >= wanted) & (np.abs(every[:, 0] - every[:, 1]) <= 1)]
        action = controller.step({price: prices, need: wanted * unit})[x]
        assert action / unit == pytest.approx(kept[(kept @ prices).argmin()])


@pytest.mark.parametrize("size", [2, 20])
def test_where_no_action_keeps_the_rules_it_breaks_them_least_and_warns_once(size):
    on, need = tao.Decision(tao.sets.Binary(size)), tao.Signal(shape=())
    rule = (cp.sum(on) >= need).set_label("cover")
    controller = tao.Problem(cp.Minimize(cp.sum(on)), rules=rule).controller()
    with pytest.warns(tao.AccuracyWarning, match="slot 1, .*`cover`") as caught:
        totals = [controller.step({need: n})[on].sum() for n in (1, size + 3, 0, size + 1)]
    assert (totals, len(caught)) == ([1, size, 0, size], 1)
    assert controller.result("full").breaches == ((1, "cover", None, 3), (3, "cover", None, 1))


def test_the_problem_s_runs_give_way_and_the_call_s_do_not():
    on, worth = tao.Decision(tao.sets.Binary(), name="on"), tao.Signal(shape=())
    objective, runs = cp.Maximize(tao.average(worth * on)), tao.Runs(on, min_on=3)
    own, added = (
        tao.Problem(objective, rules=runs).controller(),
        tao.Problem(objective).controller(rules=runs),
    )
    down = {worth: 1, on: tao.sets.Points([0])}
    assert own.step({worth: 1})[on] == added.step({worth: 1})[on] == 1
    with pytest.raises(tao.InfeasibleError, match="`on`"):
        added.step(down)
    with pytest.warns(tao.AccuracyWarning, match="Runs of `on`"):
        assert own.step(down)[on] == 0
    assert own.result("full").breaches == ((1, "Runs(on, min_on=3)", None, 2),)


def test_an_action_taken_that_breaks_a_rule_or_leaves_its_set_is_listed():
    on = tao.Decision(tao.sets.Binary(), name="on")
    controller = tao.Problem(cp.Maximize(on)).controller(rules=[tao.Runs(on, min_on=3)])
    controller.step(), controller.step()
    with pytest.warns(tao.AccuracyWarning, match="slot 1 breaks the Runs of `on`"):
        controller.taken({on: 0})
    assert [breach.slot for breach in controller.result("full").breaches] == [1]
    plain = tao.Problem(cp.Maximize(on)).controller()
    plain.step()
    with pytest.warns(tao.AccuracyWarning, match="not on offer"):
        plain.taken({on: 0.75})
    assert plain.result().breaches == ((0, "the set of on", None, 0.25),)


def test_a_rule_on_a_bare_oracle_is_refused():
    members = tao.sets.Oracle(lambda cost: 1.0 * (cost < 0), shape=3, bounds=(0, 1))
    x = tao.Decision(members)
    with pytest.raises(tao.ModelError, match="`few`"):
        tao.Problem(cp.Maximize(cp.sum(x)), rules=(cp.sum(x) <= 1).set_label("few")).controller()


def test_a_window_is_judged_from_where_its_runs_stood():
    on, prices = tao.Decision(tao.sets.Binary()), np.random.default_rng(0).normal(size=12)
    price, options = tao.Signal(shape=()), {"min_on": 3, "min_off": 2, "start_cost": 0.2}
    problem = tao.Problem(cp.Minimize(tao.average(price * on)), rules=tao.Runs(on, **options))
    controller = problem.controller()
    past = [int(controller.step({price: value})[on]) for value in prices][:4]
    result, paid = controller.result(), switching_cost(past, False, **options)
    costs = {
        s: switching_cost([*past, *s], False, **options)
        for s in itertools.product((0, 1), repeat=8)
    }
    best = min(prices[4:] @ s + cost - paid for s, cost in costs.items() if cost is not None)
    assert (result.window, result.optimum) == (range(4, 12), pytest.approx(best / 8))


@pytest.mark.parametrize(
    "make",
    [
        tao.sets.Points,
        lambda m: tao.sets.Oracle(
            lambda c: m[(m @ c).argmin()], shape=2, bounds=(m.min(0), m.max(0))
        ),
    ],
)
def test_no_decision_depends_on_units(make):
    worth = tao.Signal(np.random.default_rng(1).uniform(-1, 2, 60))

    def schedule(unit):
        x = tao.Decision(make(np.array([[0, 0], [1, unit], [1, 3 * unit]])))
        budget = x[1] <= 0.4 * unit
        problem = tao.Problem(cp.Maximize(tao.average(worth * (x[0] + x[1] / unit / 4))), [budget])
        return problem.backtest(hard=[budget], rules=[tao.Runs(x[0], min_on=4)]).schedule[x] / [
            1,
            unit,
        ]

    first, *others = map(schedule, (1.0, 2.0**-27, 2.0**27))
    assert first[:, 1].sum() <= 24
    assert switching_cost(first[:, 0], False, min_on=4) == 0
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize(
    ("members", "rule", "floors"),
    [
        (tao.sets.OneHot(3), None, [0.5, 0.3, 0.2]),
        (tao.sets.Cardinality(3, at_most=2), None, [0.7, 0.7, 0.55]),
        (tao.sets.Binary(3), lambda x: cp.sum(x) <= 1, [0.3, 0.3, 0.35]),
    ],
)
def test_floors_that_can_be_met_together_are_met(members, rule, floors):
    worth, x = (
        tao.Signal(np.random.default_rng(0).random((60, 3)) * [1, 9, 90]),
        tao.Decision(members),
    )
    least = x >= floors
    problem = tao.Problem(
        cp.Maximize(tao.average(worth @ x)), [least], rules=rule(x) if rule else ()
    )
    result = problem.backtest(hard=[least])
    assert (result.schedule[x].sum(axis=0) >= 60 * np.array(floors) - 1e-9).all()
    assert not result.breaches


def test_floors_over_a_vast_horizon_are_not_written_out():
    x = tao.Decision(tao.sets.OneHot(3))
    floors = x >= 0.3
    problem = tao.Problem(cp.Minimize(x @ [1, 2, 3]), [floors])
    controller = problem.controller(horizon=10**12, hard=[floors])
    assert controller.step()[x].tolist() == [1, 0, 0]


def test_a_lone_floor_on_a_sum_is_met():
    x = tao.Decision(tao.sets.Cardinality(2, at_most=1))
    floor = cp.sum(x) >= 1
    controller = tao.Problem(cp.Minimize(x @ [1, 2]), [floor]).controller(horizon=5, hard=[floor])
    assert sum(controller.step()[x].sum() for _ in range(5)) == 5


def test_what_was_spent_stays_spent(tmp_path):
    price, x = cp.Parameter(value=10.0), tao.Decision(tao.sets.Binary())
    budget, spent = price * x <= 2, 0.0
    problem = tao.Problem(cp.Maximize(x), [budget])
    controller = problem.controller(horizon=100, hard=[budget])
    for slot in range(100):
        price.value = 10.0 if slot < 70 else 1.0
        spent += price.value * (action := controller.step()[x])
        if slot == 75:
            controller.save(tmp_path / "saved.npz")
            controller = problem.controller(resume=tmp_path / "saved.npz")
            controller.taken({x: action})
    assert 150 <= spent <= 200


@pytest.mark.parametrize("slot", [0, 2, 64, 1021, 1500])
@pytest.mark.parametrize("is_in_the_row", [False, True])
def test_one_outlier_is_soon_forgotten(slot, is_in_the_row):
    def late_means(outlier):
        data = np.random.default_rng(0).lognormal(size=(6000, 2))
        data[slot, int(is_in_the_row)] *= outlier
        on, price, gain = (
            tao.Decision(tao.sets.Binary()),
            tao.Signal(shape=()),
            tao.Signal(shape=()),
        )
        problem = tao.Problem(cp.Minimize(tao.average(price * on)), [tao.average(gain * on) >= 0.7])
        controller = problem.controller()
        taken = np.array([controller.step({price: p, gain: g})[on] for p, g in data])
        return taken[-2000:] @ data[-2000:] / 2000

    assert late_means(1e9) == pytest.approx(late_means(1), rel=0.2)


def interrupted(call, line):
    """Call it, with Ctrl-C at so many lines into the controller's code. Say whether that came."""
    lines = itertools.count()

    def trace(frame, event, _):
        if f"cvxtao{os.sep}control" not in frame.f_code.co_filename:
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


def test_an_interrupt_at_any_line_leaves_the_controller_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr("cvxtao.control.log.MOST_SLOTS", 4)
    on, price = tao.Decision(tao.sets.Binary()), tao.Signal(shape=())
    budget = on <= 0.6
    objective = cp.Minimize(tao.average(price * on) + cp.square(on))
    problem = tao.Problem(objective, [budget], rules=tao.Runs(on, min_on=2, start_cost=0.1))
    calm, upset = (problem.controller(horizon=20, hard=[budget]) for _ in range(2))
    for value in np.random.default_rng(0).normal(-1, 2, 6):
        action = calm.step({price: value})[on]
        calm.taken({on: action})
        for call in (lambda v=value: upset.step({price: v}), lambda a=action: upset.taken({on: a})):
            line = 0
            while interrupted(call, line):
                line += 1
            assert line > 20
    for name, controller in (("calm.npz", calm), ("upset.npz", upset)):
        controller.save(tmp_path / name)
    with np.load(tmp_path / "calm.npz") as first, np.load(tmp_path / "upset.npz") as second:
        assert all(np.array_equal(first[name], second[name]) for name in first)


def test_a_file_of_other_sets_or_rules_is_refused(tmp_path):
    def problem(make, rules=lambda x: ()):
        x = tao.Decision(make(tao.Signal(shape=2, name="s")), name="x")
        worth = tao.average(tao.Signal(shape=2, name="v") @ x)
        return tao.Problem(cp.Maximize(worth), [cp.sum(x) <= 1], rules=rules(x))

    models = [
        (lambda s: tao.sets.Box(0, s),),
        (lambda s: tao.sets.Box(0, 3 * s),),
        (lambda s: tao.sets.OneHot(2, allowed=s),),
        (lambda s: tao.sets.Grid([0, 1], shape=2),),
        (lambda s: tao.sets.Grid([0, 0.5, 1], shape=2),),
        (lambda s: tao.sets.Binary(2), lambda x: x[0] <= x[1]),
        (lambda s: tao.sets.Binary(2), lambda x: x[1] <= x[0]),
        (lambda s: tao.sets.Binary(2), lambda x: tao.Runs(x, min_on=2, before="unknown")),
        (lambda s: tao.sets.Binary(2), lambda x: tao.Runs(x, min_on=3, before="unknown")),
    ]
    for saved in models:
        problem(*saved).controller().save(tmp_path / "saved.npz")
        assert problem(*saved).controller(resume=tmp_path / "saved.npz").steps == 0
        for other in (model for model in models if model is not saved):
            with pytest.raises(tao.ModelError, match="different model"):
                problem(*other).controller(resume=tmp_path / "saved.npz")


@pytest.mark.parametrize(("load", "count"), [(0.95, 0), (1.15, 1)])
def test_overload_is_reported_within_a_few_thousand_slots(load, count):
    x, arrivals = tao.Decision(tao.sets.Assignment((3, 3))), tao.Signal(shape=(3, 3))
    controller = tao.Problem(cp.Minimize(0), [x >= tao.average(arrivals)]).controller()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for row in np.random.default_rng(0).random((4000, 3, 3)) < load / 3:
            controller.step({arrivals: row})
    assert [warning.category for warning in caught] == [tao.ConvergenceWarning] * count


@pytest.mark.skipif(os.name != "posix", reason="Other systems cannot sync a folder.")
def test_saving_syncs_the_folder(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    tao.Problem(cp.Minimize(tao.Decision(tao.sets.Binary()))).controller().save(tmp_path / "a.npz")
    assert synced == [(tmp_path / "a.npz").stat().st_ino, tmp_path.stat().st_ino]


@pytest.mark.parametrize("size", [2, 20])
def test_a_rule_on_one_slot_comes_before_the_problem_s_runs(size):
    on, fuse = tao.Decision(tao.sets.Binary(size)), tao.Signal(shape=())
    rules = [cp.sum(on) <= fuse, tao.Runs(on, min_on=3)]
    controller = tao.Problem(cp.Maximize(cp.sum(on)), rules=rules).controller()
    controller.step({fuse: size})
    with pytest.warns(tao.AccuracyWarning, match="Runs"):
        assert controller.step({fuse: size - 0.01})[on].sum() == size - 1


def test_a_slot_is_judged_by_the_rule_of_its_time(tmp_path):
    x, cap = tao.Decision(tao.sets.Grid([1, 2, 3])), cp.Parameter(value=3.0)
    problem = tao.Problem(cp.Maximize(x), rules=(x <= cap).set_label("cap"))
    controller = problem.controller()
    controller.step()
    cap.value = 0.5
    with pytest.warns(tao.AccuracyWarning):
        controller.step()
    cap.value = 2.0
    controller.step()
    controller.save(tmp_path / "saved.npz")
    result = problem.controller(resume=tmp_path / "saved.npz").result("full")
    assert result.breaches == ((1, "cap", None, 0.5),)


def test_switches_that_differ_only_in_their_past_have_their_own_optimum():
    worth, x, y = tao.Signal(shape=()), *(tao.Decision(tao.sets.Binary(40)) for _ in range(2))
    rules = [tao.Runs(x, min_on=60), tao.Runs(y, min_on=60, before="unknown")]
    problem = tao.Problem(cp.Maximize(tao.average(worth * cp.sum(x + y))), rules=rules)
    controller = problem.controller()
    for slot in range(40):
        controller.step({worth: 100.0 if slot < 24 else -1.0})
    assert controller.result().optimum == pytest.approx(40 * (800 - 16 + 800) / 24)


def test_after_an_unknown_past_the_first_slot_needs_no_start():
    on = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(on), rules=on >= tao.Signal([1, 0, 0, 0]))
    result = problem.backtest(rules=tao.Runs(on, max_starts=0, before="unknown"))
    assert result.schedule[on].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("switches", [1, 2])
def test_a_hard_floor_that_no_action_can_reach_gives_a_warning(switches):
    on = tao.Decision(tao.sets.Binary(switches), name="on")
    floor = cp.sum(on) >= switches + 0.5
    controller = tao.Problem(cp.Minimize(cp.sum(on)), [floor]).controller(horizon=4, hard=[floor])
    with pytest.warns(tao.AccuracyWarning, match="no action was found that keeps the budget"):
        actions = [controller.step()[on] for _ in range(4)]
    assert np.all(actions)
