"""Queues. Every backlog and delay is recomputed from the actions."""

import collections
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import cvxtao as tao
from examples.benchmarks.queues import Downlink, Grid, Switch


def server(jobs, *limits, rate=1, **options):
    work = tao.Decision(tao.sets.Binary(), name="work")
    queue = tao.Queue(tao.Signal(jobs, name="jobs"), rate * work, name="queue", **options)
    return tao.Problem(cp.Minimize(work), [limit(queue) for limit in limits], rules=queue)


def waits_by_hand(jobs, service):
    line, waits = collections.deque(), []
    for slot, (came, served) in enumerate(zip(jobs, service, strict=True)):
        waits += [slot - line.popleft() for _ in range(min(int(served), len(line)))]
        line += [slot] * came
    return np.array(waits + [len(jobs) - slot for slot in line])


@pytest.mark.parametrize("seed", range(4))
def test_evaluate_gives_the_backlogs_and_the_delays_of_a_log(seed):
    random = np.random.default_rng(seed)
    jobs, work = random.poisson(0.9, 200), 1 * (random.random(200) < 0.55)
    result = server(jobs, rate=2).evaluate(work)
    backlogs = [0]
    for came, served in zip(jobs, 2 * work, strict=True):
        backlogs.append(max(backlogs[-1] - served, 0) + came)
    waits = waits_by_hand(jobs, 2 * work)
    assert result.schedule["queue"].tolist() == backlogs[:-1]
    assert result.optimum == pytest.approx(jobs.mean() / 2)
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert own.delay("queue") == pytest.approx(waits.mean())
        for share in (0, 0.5, 0.9, 1):
            assert own.delay("queue", share) == np.quantile(waits, share, method="inverted_cdf")


def test_service_that_comes_before_the_arrivals_does_not_pass():
    result = server(np.repeat([0, 1], 50)).evaluate(np.repeat([1, 0], 50))
    assert result.status == "failed"
    assert "The backlog of queue grows, from 0 to 50" in " ".join(str(result).split())


def test_the_reference_is_that_of_plain_cvxpy_under_the_stability_rows():
    link = Downlink(1500)
    x = cp.Variable((1500, 2), nonneg=True)
    served = cp.sum(cp.multiply(link.rates, x), axis=0) >= link.arrivals.sum(axis=0)
    plain = cp.Problem(cp.Minimize(cp.sum(x) / 1500), [cp.sum(x, axis=1) <= 1, served]).solve()
    assert link.build(3).reference().value == pytest.approx(plain, rel=1e-6)


@pytest.mark.parametrize("V", [5.5, 20.5])
def test_with_V_it_is_the_textbooks_rule(V):
    link = Downlink(2500)
    link.rates[:, 1] *= 1.0001  # No two weights then tie.
    expected, problem = link.by_hand(V), link.build()
    assert np.array_equal(problem.backtest(V=V, reference=False).schedule["serve"], expected)
    run = problem.run(V, 2500, reference=False)
    assert np.array_equal(run.schedule["serve"], expected[run.window.start :])
    controller = problem.controller(V=V)
    for rate, came, serve in zip(link.rates[:200], link.arrivals, expected, strict=False):
        assert np.array_equal(controller.step({"rate": rate})["serve"], serve)
        controller.observe({"came": came})
    live = controller.result(reference=False)
    assert np.allclose(
        live.multipliers["stability of queue"], live.schedule[problem.rules[0].next][-1] / V
    )


def test_a_limit_on_the_backlog_is_met_near_the_least_cost():
    link = Downlink(40_000)
    result = link.build(7.3).backtest(reference=False)
    watts, backlog = link.figures(result.schedule["serve"])
    assert 7.1 < backlog <= 7.3
    assert watts < 0.55


def test_by_default_the_backlog_is_short_within_rtol():
    link = Downlink(40_000)
    watts, backlog = link.figures(link.build().backtest(reference=False).schedule["serve"])
    assert watts < 1.012 * (link.arrivals.mean(axis=0) @ [1 / 3, 1 / 2] - 1 / 18)
    assert backlog < 22


def test_a_live_run_is_its_backtest_across_a_restart(tmp_path):
    link = Downlink(300)
    controller, actions = link.build(6).controller(horizon=300), []
    for slot, (rate, came) in enumerate(zip(link.rates, link.arrivals, strict=True)):
        actions.append(controller.step({"rate": rate})["serve"])
        if slot == 150:
            controller.save(tmp_path / "a.npz")
            controller = link.build(6).controller(resume=tmp_path / "a.npz")
        controller.observe({"came": came})
        controller = pickle.loads(pickle.dumps(controller)) if slot == 200 else controller
    result, live = link.build(6).backtest(), controller.result("full")
    assert np.array_equal(actions, result.schedule["serve"])
    assert np.allclose(live.delay("queue"), result.delay("queue"))
    assert live.optimum == pytest.approx(result.optimum)


def test_a_network_sends_only_what_it_holds_and_needs_no_highs(monkeypatch):
    grid = Grid(2500)
    monkeypatch.setattr("cvxtao.control.restriction.Offered.least", None)
    sent, delay = grid.figures(grid.build(8).backtest(reference=False).schedule["link"])
    assert sent <= 1.01 * 4 * grid.arrivals.sum() / 2500
    assert delay <= 8.1


def test_without_an_objective_it_is_max_weight():
    switch = Switch(4, 2000)
    match = switch.build().backtest(reference=False).schedule["match"]
    backlog = np.zeros((4, 4))
    for own, came in zip(match, switch.arrivals, strict=True):
        best = backlog[linear_sum_assignment(backlog, maximize=True)].sum()
        assert (own * backlog).sum() == best
        backlog = np.maximum(backlog - own, 0) + came


def test_a_queue_that_cannot_be_stable_is_named():
    jobs = np.random.default_rng(0).poisson(1.3, 3000)
    with pytest.raises(tao.InfeasibleError, match="stability of queue"):
        server(jobs).reference()
    result = server(jobs).backtest()
    assert result.optimum is None
    assert "The backlog of queue grows" in " ".join(str(result).split())
    controller = server(jobs).controller()
    with pytest.warns(tao.ConvergenceWarning, match="stability of queue"):
        [controller.step({"jobs": came}) for came in jobs]


def test_a_plan_leaves_as_little_as_it_can_and_keeps_a_limit():
    jobs = [2, 0, 1, 0, 0, 2, 0, 1]
    every = np.indices([2] * 8).reshape(8, -1).T
    backlog, total = np.zeros(len(every)), 0
    for came, served in zip(jobs, 3 * every.T, strict=True):
        total, backlog = total + backlog, np.maximum(backlog - served, 0) + came
    for limit in (9, 0.8):
        result = server(jobs, lambda q, limit=limit: q <= limit, rate=3).plan()
        assert result.value == every[(backlog == 1) & (total <= 8 * limit)].mean(axis=1).min()
        assert result.schedule["queue"].mean() <= limit
        assert result.optimum == pytest.approx(0.25)


def test_queues_without_signals_can_be_planned_solved_and_run():
    work = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(work), rules=tao.Queue(0.5, 2 * work))
    assert problem.reference().value == pytest.approx(0.25)
    assert problem.plan(9).value == pytest.approx(2 / 9)
    assert problem.run(10, 400).value == pytest.approx(0.25, abs=0.01)
    assert problem.solve(rtol=0.02, max_steps=401, time_limit=60).status == "converged"


def test_a_measured_backlog_replaces_the_computed_one():
    controller = server([0.0]).controller(V=5)
    assert [controller.step({"jobs": 0, "queue": q})["work"] for q in (4, 6)] == [0, 1]
    with pytest.raises(ValueError, match="cannot be below 0"):
        controller.step({"jobs": 0, "queue": -1})


def test_a_queue_beside_a_battery():
    random = np.random.default_rng(0)
    jobs, sun = random.poisson(0.4, 400), random.integers(0, 2, 400)
    work, charge = tao.Decision(tao.sets.Binary()), tao.State(start=3, lower=0)
    queue = tao.Queue(tao.Signal(jobs, late=True), work)
    rules = [queue, charge.next == cp.minimum(charge + tao.Signal(sun) - work, 8)]
    result = tao.Problem(cp.Minimize(queue), rules=rules).backtest(reference=False)
    assert not result.breaches
    assert result.schedule[work].sum() >= jobs.sum() - 5


def test_a_sweep_over_V_trades_the_objective_for_the_delay():
    study = tao.sweep(Downlink(3000).build(), "V", [2, 8, 32], reference=False)
    values, delays = ([row[key] for row in study.rows] for key in ("value", "delay"))
    assert values == sorted(values, reverse=True)
    assert delays == sorted(delays)
    assert study.plot().axes[0].lines[0].get_xdata().tolist() == delays


def test_what_cannot_be_served_is_refused_by_name():
    work = tao.Decision(tao.sets.Binary(2))
    queue = tao.Queue([0.1, 0.2], work, name="q")
    with pytest.raises(tao.ModelError, match="`q` is used, but is not among"):
        tao.Problem(cp.Minimize(cp.sum(work)), [queue <= 3])
    with pytest.raises(tao.ModelError, match="holds the queue `q`"):
        tao.Queue(cp.minimum(queue, work), 1)
    with pytest.raises(tao.ModelError, match="only affine upper limits"):
        tao.Problem(cp.Minimize(0), [cp.max(queue) <= 3], rules=queue).controller()
    with pytest.raises(tao.ModelError, match="may improve as `q` grows"):
        tao.Problem(cp.Maximize(cp.sum(queue)), rules=queue).reference()
    with pytest.raises(tao.ModelError, match="no rule but queues"):
        tao.Problem(cp.Minimize(0), rules=[queue, work <= queue]).run(1, 10)
    assert tao.Problem(cp.Minimize(0), rules=queue).rules[0] is queue


def test_a_backlog_that_is_stuck_does_not_pass():
    work = np.repeat([1, 0, 1, 0], [40, 50, 1, 4])
    assert server(np.ones(95), rate=5).evaluate(work, reference=False).status == "failed"


def test_what_came_in_the_last_slot_need_not_have_left():
    assert server([1, 1, 1, 1]).evaluate([0, 1, 1, 1], reference=False).status == "passed"


def test_a_server_with_a_cost_of_starting_still_rests():
    jobs, on = np.random.default_rng(0).poisson(0.3, 3000), tao.Decision(tao.sets.Binary())
    queue = tao.Queue(tao.Signal(jobs, late=True), on)
    problem = tao.Problem(cp.Minimize(on), [queue <= 6], rules=[queue, tao.Runs(on, start_cost=5)])
    result = problem.backtest(reference=False)
    assert result.schedule[queue].mean() < 6.3
    assert result.value < 0.62  # Starting at 12 jobs, and stopping at none, costs 0.39.


@pytest.mark.parametrize("wait", [1.5, 3])
def test_a_tight_limit_on_the_delay_is_met_without_serving_an_empty_queue(wait):
    random = np.random.default_rng(0)
    jobs = random.poisson(0.8, 20_000)
    rates = np.minimum(np.floor(1.5 * np.log2(1 + 2 * random.exponential(size=20_000))), 6)
    came, way = tao.Signal(jobs, late=True), tao.Decision(tao.sets.OneHot(3))  # Idle, local, send.
    queue = tao.Queue(came, way[1] + tao.Signal(rates) * way[2])
    limit = queue <= wait * tao.average(came)
    problem = tao.Problem(cp.Minimize(way[1] + 0.8 * way[2]), [limit], rules=queue)
    slots = problem.backtest(reference=False).schedule[way]
    backlogs = [0]
    for arrived, served in zip(jobs, slots[:, 1] + rates * slots[:, 2], strict=True):
        backlogs.append(max(backlogs[-1] - served, 0) + arrived)
    assert np.mean(backlogs[:-1]) <= 1.01 * wait * jobs.mean()
    assert np.count_nonzero((np.array(backlogs[:-1]) == 0) & (slots[:, 0] == 0)) < 100


@pytest.mark.parametrize(("limited", "least"), [("service", 1), ("backlog", 2)])
def test_a_peak_that_only_a_rule_bounds_is_not_called_unbounded(limited, least):
    serve, peak = tao.Decision(tao.sets.Binary()), cp.Variable()
    queue = tao.Queue(tao.Signal([2, 0, 0, 1, 0, 0]), serve)
    rule = (serve if limited == "service" else queue) <= peak
    problem = tao.Problem(cp.Minimize(peak), rules=[queue, rule])
    assert problem.plan(time_limit=600).value == pytest.approx(least)
    assert problem.evaluate([1] * 6).value == pytest.approx(least)
    if limited == "backlog":
        with pytest.raises(tao.ModelError, match="leaves out the limits on backlogs"):
            problem.reference()


def test_a_leximin_solve_at_its_least_level_is_not_said_to_be_out_of_time():
    x = tao.Decision(tao.sets.OneHot(2))
    problem = tao.Problem(tao.Leximin(x), rules=[tao.Queue(tao.Signal([1, 0, 1, 0]), x[0])])
    result = problem.solve(time_limit=600)
    assert (result.status, result.schedule[x].sum(axis=0).tolist()) == ("completed", [2, 2])
