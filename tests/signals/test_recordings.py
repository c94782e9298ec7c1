"""Recordings as users hold them: their tables, files, reports and errors."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.cli import main

HOURS = pd.date_range("2026-03-29", periods=6, freq="h", tz="UTC", name="hour")
PRICES = np.array([1.0, 5, 2, 6, 3, 4])
BEST = [0, 1, 0, 1, 0, 0]


def selling(prices, share=1 / 3):
    on = tao.Decision(tao.sets.Binary(), name="on")
    earned = tao.average(tao.Signal(prices, name="price") * on)
    return tao.Problem(cp.Maximize(earned), [on <= share]), on


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    ("index", "first"),
    [
        (HOURS, "2026-03-29 00:00:00+00:00"),
        (pd.period_range("2026-01", periods=6, freq="M"), "2026-01"),
        (pd.Index(list("uvwxyz")), "u"),
        (pd.RangeIndex(101, 107), "101"),
        (pd.Index([10, 20, 30, 40, 50, 60]), "10"),
        (pd.Index(np.arange(6) / 2), "0.0"),
        (pd.MultiIndex.from_product([["Mon", "Tue"], list("abc")]), "Mon a"),
        (pd.Index([9, 3, 7, 1, 20, 8]), "0"),
        (pd.Index(list("aabbcc")), "0"),
        (pd.Index(["=cmd", *"bcdef"]), "0"),
    ],
)
def test_tables_name_the_slots_and_evaluate_again(index, first, layout, tmp_path):
    problem, on = selling(pd.Series(PRICES, index))
    plan, path = problem.plan(), tmp_path / "plan.csv"
    plan.to_csv(path, layout)
    assert path.read_text().splitlines()[1].startswith(f"{first},")
    assert plan.to_frame(on).index.equals(index)
    for log in [path] + [plan.to_frame(on, layout)] * (first != "0"):
        assert problem.evaluate(log).schedule[on].tolist() == BEST


def test_a_log_of_other_slots_is_not_judged_against_these():
    problem, _ = selling(pd.Series(PRICES, HOURS))
    log = pd.Series(BEST, HOURS)
    for other in [log.shift(1, freq="h")]:
        with pytest.raises(tao.ModelError, match=r"Slot 0 is '2026.*in the log, but '2026"):
            problem.evaluate(other)
    with pytest.warns(UserWarning, match="matched by their position"):
        problem.evaluate(log.shift(1, freq="D"))
    for like in (log, log[::-1], pd.Series(BEST), pd.Series(BEST, range(1, 7))):
        assert problem.evaluate(like).status == "passed"
    with pytest.raises(ValueError, match="has 5 slots and the signals have 6"):
        problem.evaluate(BEST[:5])


def test_a_run_that_starts_in_the_middle_is_judged_only_as_a_result(tmp_path):
    problem, on = selling(PRICES)
    run, path = problem.run(1, 14, average=8), tmp_path / "run.csv"
    assert problem.evaluate(run).value == pytest.approx(run.schedule[on] @ np.roll(PRICES, -2) / 6)
    run.to_csv(path)
    with pytest.raises(tao.ModelError, match="pass its Result"):
        problem.evaluate(path)
    problem.run(1, 18, average=6).to_csv(path)
    assert len(problem.evaluate(path).window) == 12


def test_regret_is_against_the_best_action_of_each_slot():
    problem, _ = selling(PRICES, share=0.25)  # The slot at the price 5 is split.
    regret = problem.evaluate([1, 0, 0, 0, 0, 1]).regret
    assert regret == pytest.approx([4, 0, 0, 1, 0, 1], abs=1e-6)


def test_a_memory_map_serves_and_results_pickle(tmp_path):
    np.save(tmp_path / "prices.npy", PRICES.astype(np.float32))
    problem, _ = selling(np.load(tmp_path / "prices.npy", mmap_mode="r"))
    copy, plan = pickle.loads(pickle.dumps((problem, problem.plan())))
    assert plan.schedule["on"].tolist() == BEST
    assert copy.reference().value == pytest.approx(11 / 6)


def test_a_sweep_reads_its_parameter_anew():
    share = cp.Parameter()
    study = tao.sweep(selling(PRICES, share)[0], share, [1 / 6, 1 / 2])
    assert [row["optimum"] for row in study.rows] == pytest.approx([6 / 6, 15 / 6])


def test_the_command_solves_and_judges_a_model_with_signals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.py").write_text(
        "import cvxpy as cp, cvxtao as tao, pandas as pd\n"
        "days = ['Mon', 'Tue', 'Wed']\n"
        "price, stock = (tao.Signal(pd.Series(v, days)) for v in ([1, 5, 2], [3, 0, 3]))\n"
        "sell = tao.Decision(tao.sets.Box(0, stock), name='sell')\n"
        "problem = tao.Problem(cp.Maximize(tao.average(price * sell)), [sell <= 1])\n"
    )
    assert main(["solve", "shop.py", "--schedule", "best.csv", "-o", "best.json"]) == 0
    assert json.loads((tmp_path / "best.json").read_text())["optimum"] == pytest.approx(2)
    assert main(["evaluate", "shop.py", "best.csv"]) == 0
    (tmp_path / "log.csv").write_text("day,sell\nMon,0\nTue,3\nWed,0\n")
    assert main(["evaluate", "shop.py", "log.csv", "-o", "log.html", "-o", "log.json"]) == 1
    assert json.loads((tmp_path / "log.json").read_text())["faults"][0]["name"] == "Tue"
    assert "<td>Tue</td>" in (tmp_path / "log.html").read_text(encoding="utf-8")
    assert "Slot 1 (Tue)" in capsys.readouterr().out


def test_a_diagnosis_gives_its_reason_once():
    problem, _ = selling(PRICES)
    diagnosis = problem.diagnose()
    for shown in (diagnosis, diagnosis.budget(0.1), diagnosis.check(problem.run(1, 12))):
        assert str(shown).count("The paper's set") == 1


def signal(values=PRICES, index=HOURS, name="q"):
    return tao.Signal(pd.Series(values, index), name=name)


def most(members, weight=1.0, **options):
    x = tao.Decision(members, name="x", **options)
    return tao.Problem(cp.Maximize(tao.average(cp.sum(cp.multiply(weight, x))))).reference()


Box, OneHot, whole = tao.sets.Box, tao.sets.OneHot, cp.Variable(integer=True)
ERRORS = {
    r"`q` is nan in slot 2 \(2026-03-29 02": lambda: signal([1, 2, None, 4, 5, 6]),
    "`q` has 6 slots and `r` has 5": lambda: most(Box(0, signal()), tao.Signal([1] * 5, name="r")),
    "Slot 0 is .* in the signal `q`": lambda: most(Box(0, signal()), signal(index=HOURS[::-1])),
    r"slot 3 \(.*signal `q` leaves `x` no action": lambda: most(Box(signal(), 5)),
    "slot 1 .*`q` leaves `x` no": lambda: most(OneHot(2, allowed=signal([1, 0, 1, 0, 1, 1]))),
    "slot 3 .*MixedInteger set is empty": lambda: most(
        tao.sets.MixedInteger(whole, [whole >= signal(), whole <= 5])
    ),
    r"log\(q - 1\)` is not finite in slot 0": lambda: most(Box(0, 1), cp.log(signal() - 1)),
    r"write tao.average\(q\)": lambda: tao.Problem(
        cp.Maximize(0), [tao.Decision(Box(0, 1)) <= signal()]
    ),
    "`live` has no recording": lambda: most(Box(0, tao.Signal(name="live"))),
    "Compare the data first": lambda: OneHot(2, allowed=signal() >= 2),
    "no one mixture": lambda: most(Box(0, signal())).mixture(),
}


@pytest.mark.parametrize("words", ERRORS)
def test_errors_name_the_signal_and_the_slot(words):
    with pytest.raises(ValueError, match=words):
        ERRORS[words]()
