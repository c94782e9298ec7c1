"""Recordings that are sifted in chunks, on threads or on Dask, against the same taken whole."""

import os
import pickle
import threading
from functools import partial
from unittest import mock

import cvxpy as cp
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

import cvxtao as tao
from cvxtao.base import dask_arrays
from cvxtao.reference import instance
from cvxtao.reference.sifting import method
from tests.signals.long_recordings import MODELS, ads


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(method, "_FEWEST_SLOTS", 2000)
    monkeypatch.setattr(method, "_MOST", 500)


@pytest.fixture
def nothing_loads(monkeypatch):
    monkeypatch.setattr(dask_arrays, "MAX_DENSE", 0)


def on_dask(values, name=None):
    return tao.Signal(da.from_array(values, chunks=(7000, *values.shape[1:])), name=name)


def built(model, signal, n=20_000):
    return model(signal, np.random.default_rng(0), n)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
@pytest.mark.usefixtures("nothing_loads")
def test_chunks_give_the_optimum_of_the_whole_and_a_plan_that_it_accepts(model):
    (problem, x), whole = built(model, on_dask), built(model, tao.Signal)[0]
    best, plan = problem.reference(), problem.plan(time_limit=0.1)
    assert best.accuracy <= 1e-6
    assert best.value == pytest.approx(whole.reference().value, rel=2e-6)
    assert isinstance(plan.schedule[x], da.Array)
    slots = {key.name(): slots.compute() for key, slots in plan.schedule.items()}
    judged = whole.evaluate(slots, rtol=1e-6, reference=False)
    assert (judged.status, judged.value) == ("passed", pytest.approx(plan.value, rel=1e-12))


def test_a_memory_map_is_sifted_and_the_plan_adds_up_by_hand(tmp_path, monkeypatch):
    monkeypatch.setattr(instance, "_MANY_TERMS", 0)
    monkeypatch.setattr(instance, "Unrolled", None)  # The whole is never built.
    np.save(tmp_path / "price.npy", price := np.random.default_rng(0).normal(size=30_000))
    on, signal = tao.Decision(tao.sets.Binary()), np.load(tmp_path / "price.npy", mmap_mode="r")
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(signal) * on)), [on >= 0.7])
    least, slots = np.sort(price)[:21_000].sum() / 30_000, problem.plan().schedule[on]
    assert problem.reference().value == pytest.approx(least, rel=1e-6)
    assert (slots.sum(), price @ slots / 30_000) == (21_000, pytest.approx(least, rel=1e-6))
    assert problem.backtest().optimum == pytest.approx(least, rel=1e-6)


@pytest.mark.usefixtures("nothing_loads")
def test_a_log_on_dask_is_judged_as_it_is_in_memory():
    (problem, x), whole = built(ads, on_dask), built(ads, tao.Signal)[0]
    log = np.eye(5)[np.arange(20_000) % 5]
    log[[3, 15_000], :2] = 1
    ours, theirs = problem.evaluate({x: da.from_array(log, chunks=(3000, 2))}), whole.evaluate(log)
    assert (ours.status, ours.invalid.tolist()) == ("failed", [3, 15_000])
    assert ours.breaches == theirs.breaches
    assert ours.regret == pytest.approx(theirs.regret, abs=1e-2)
    assert [e.value for e in ours.history] == pytest.approx([e.value for e in theirs.history])
    assert "Slot 15,000" in str(pickle.loads(pickle.dumps(ours)))
    assert problem.evaluate(problem.plan(time_limit=0.1)).status == "passed"
    with pytest.raises(ValueError, match="19,999 slots and the signals have 20,000"):
        problem.evaluate(da.from_array(log[1:]))


def in_parquet(frame, path):
    dd.from_pandas(frame, npartitions=4).to_parquet(path)
    return dd.read_parquet(path)


def shop(frame):
    x = tao.Decision(tao.sets.OneHot(2), name="x", labels=["b", "a"])
    cost = tao.Signal(frame[["a", "b"]], name="cost")
    return tao.Problem(cp.Minimize(tao.average(cost @ x)), [x[0] <= 0.25]), x


def costs(count=8000):
    index = pd.date_range("2026-01-01", periods=count, freq="min")
    return pd.DataFrame(np.random.default_rng(0).random((count, 3)), index, ["a", "b", "c"])


@pytest.mark.usefixtures("nothing_loads")
def test_the_columns_of_parquet_files_are_matched_by_label(tmp_path):
    frame = costs()
    problem, x = shop(in_parquet(frame, tmp_path))
    least = frame.a.mean() + np.sort(frame.b - frame.a)[:2000].sum() / 8000
    assert problem.reference().value == pytest.approx(least, rel=1e-6)
    log = dd.from_dask_array(problem.plan().schedule[x], columns=["b", "a"])
    assert problem.evaluate(log[["a", "b"]]).value == pytest.approx(least, rel=1e-6)


def test_the_first_nan_in_the_chunks_is_named(tmp_path):
    frame = costs()
    frame.iloc[[4321, 7000], 1] = np.nan
    with pytest.raises(tao.ModelError, match=r"`cost\[b\]` is nan in slot 4,321 \(2026-01-04"):
        shop(in_parquet(frame, tmp_path))[0].reference()


def test_frames_on_dask_must_have_one_index_and_hold_numbers():
    frame, on = costs(), tao.Decision(tao.sets.Binary())
    a, b = (dd.from_pandas(own, npartitions=3) for own in (frame.a, frame.b.shift(1, "min")))
    with pytest.raises(tao.ModelError, match="Give them one index"):
        tao.Problem(cp.Minimize(tao.average((tao.Signal(a) - tao.Signal(b)) * on))).plan()
    with pytest.raises(TypeError, match="column 'site'"):
        tao.Signal(dd.from_pandas(frame.assign(site="north")))


@pytest.mark.usefixtures("nothing_loads")
def test_a_conflict_is_proved_over_all_slots():
    on, gain = tao.Decision(tao.sets.Binary()), on_dask(np.random.default_rng(0).random(20_000))
    problem = tao.Problem(cp.Minimize(on), [(tao.average(gain * on) >= 0.6).set_label("floor")])
    with pytest.raises(tao.InfeasibleError, match="floor"):
        problem.reference()


def test_other_calls_load_a_small_recording_and_refuse_a_large_one(monkeypatch):
    ours, theirs = (built(ads, signal, 500)[0].backtest() for signal in (on_dask, tao.Signal))
    assert ours.value == theirs.value
    monkeypatch.setattr(dask_arrays, "MAX_DENSE", 0)
    with pytest.raises(tao.ModelError, match="would need them all in memory"):
        built(ads, on_dask, 500)[0].backtest()


@mock.patch.dict(os.environ)  # A cluster leaves its settings there.
def test_losing_a_worker_in_mid_solve_changes_nothing():
    def answers():
        problem, x = built(ads, on_dask)
        return problem.reference().value, problem.reference().point[x].tolist()

    class Killer(SchedulerPlugin):
        finished, lost = 0, threading.Event()

        def transition(self, key, start, finish, *_, worker=None, **__):
            if finish == "memory" and "_applied" in str(key):
                self.finished += 1
                if self.finished == 5:  # In the second pass.
                    nanny = next(n for n in cluster.workers.values() if n.worker_address == worker)
                    nanny.process.process.kill()

        def remove_worker(self, *_, **__):
            self.lost.set()

    expected = answers()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, silence_logs=100) as cluster, Client(cluster):
        cluster.scheduler.add_plugin(killer := Killer())
        assert answers() == expected
        assert killer.lost.is_set()
        kept = dd.from_pandas(pd.Series(np.arange(10.0)), npartitions=2).persist()
        assert best_third(kept)[0].reference().value == pytest.approx(2.4)


def dated(values):
    return pd.Series(values, pd.date_range("2024", periods=len(values), freq="min"))


def best_third(values):
    on = tao.Decision(tao.sets.Binary(), name="on")
    return tao.Problem(cp.Maximize(tao.average(tao.Signal(values) * on)), [on <= 0.3]), on


@pytest.mark.parametrize("most_named", [0, 10**6], ids=["a long index", "a short one"])
def test_logs_and_other_signals_must_have_the_dates_of_a_frame(most_named, monkeypatch):
    monkeypatch.setattr(dask_arrays, "_MOST_NAMED", most_named)
    gain = dated(np.random.default_rng(0).random(3000))
    lazy, log = (
        partial(dd.from_pandas, npartitions=3, sort=False),
        1.0 * (gain > gain.quantile(0.7)),
    )
    problem, on = best_third(lazy(gain))
    assert problem.evaluate(lazy(log.rename("on"))).status == "passed"
    for late in (lazy(log.shift(1, "min")), log.shift(1, "min")):
        with pytest.raises(tao.ModelError, match="Slot 0 is"):
            problem.evaluate(late)
    difference = tao.Signal(lazy(gain)) - tao.Signal(gain[::-1])
    with pytest.raises(tao.ModelError, match="Give them one index"):
        tao.Problem(cp.Maximize(tao.average(difference * on))).reference()


def test_data_that_changes_between_passes_is_refused():
    values = np.random.default_rng(0).random(3000)
    problem, on = best_third(
        da.arange(3000, chunks=1000).map_blocks(lambda at: values[at], dtype=float)
    )
    plan = problem.plan()
    values[[5, 6]] = values[[6, 5]]
    for call in (plan.schedule[on].compute, lambda: problem.evaluate(np.zeros(3000))):
        with pytest.raises(tao.ModelError, match="other rows, or another order"):
            call()
