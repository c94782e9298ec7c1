"""States in frames, files and reports, and through the command."""

import json
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.cli import main
from tests.states.by_hand import AMPLE

HOURS, SITES = pd.date_range("2026-03-01", periods=6, freq="h"), ["north", "south"]
USE = pd.DataFrame({"south": [1, 1, 0, 1, 1, 1], "north": [0, 1, 1, 1, 1, 1]}, HOURS)


class Job(NamedTuple):
    problem: tao.Problem
    on: tao.Decision
    tank: tao.State
    plan: tao.Result


@pytest.fixture(scope="module")
def job():
    on = tao.Decision(tao.sets.Binary(2), name="on", labels=SITES)
    start = pd.Series({"south": 1, "north": 3})
    tank = tao.State(2, start=start, lower=0, upper=4, name="tank", labels=SITES)
    price = tao.Signal(pd.Series([4, 1, 6, 2, 7, 3], HOURS), name="price")
    rule = tank.next == tank + 2 * on - tao.Signal(USE, name="use")
    problem = tao.Problem(cp.Minimize(tao.average(price * cp.sum(on))), rules=rule)
    return Job(problem, on, tank, problem.plan(time_limit=AMPLE))


def levels(slots):
    """Those before each slot, and after the last."""
    return np.cumsum(np.vstack([[3, 1], 2 * slots - USE[SITES].to_numpy()]), axis=0)


def test_a_wide_frame_has_the_states_by_label_and_date(job):
    frame = job.plan.to_frame()
    assert list(frame) == ["on[north]", "on[south]", "tank[north]", "tank[south]"]
    assert frame.index.equals(HOURS)
    np.testing.assert_array_equal(frame.iloc[:, 2:], levels(job.plan.schedule[job.on])[:-1])


def test_a_state_has_a_long_frame_of_its_own(job):
    frame = job.plan.to_frame(job.tank, layout="long")
    wide = frame.pivot(index="slot", columns="axis 0", values="value").reindex(HOURS).fillna(0)
    np.testing.assert_array_equal(wide[SITES], levels(job.plan.schedule[job.on])[:-1])


def test_a_state_without_labels_takes_those_of_its_decision():
    on, count = tao.Decision(tao.sets.Binary(2), labels=SITES), tao.State(2)
    problem = tao.Problem(cp.Minimize(cp.sum(count)), rules=count.next == count + on)
    assert list(problem.evaluate(np.ones((3, 2)), reference=False).to_frame(count)) == SITES


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_frames_and_files_are_read_back(job, layout, tmp_path):
    job.plan.to_csv(path := tmp_path / "plan.csv", layout=layout)
    assert "tank" in path.read_text(encoding="utf-8")
    for log in (path, job.plan.to_frame(layout=layout)):
        result = job.problem.evaluate(log, time_limit=AMPLE)
        assert result.status == "passed"
        np.testing.assert_array_equal(result.schedule[job.on], job.plan.schedule[job.on])


def test_the_states_of_a_log_are_recomputed_from_its_actions(job):
    frame = job.plan.to_frame().assign(**{"on[north]": 1.0})
    result = job.problem.evaluate(frame, reference=False)
    np.testing.assert_array_equal(result.schedule[job.tank], levels(frame.to_numpy()[:, :2])[:-1])


def test_breaches_name_the_date_and_the_entry(job):
    result = job.problem.evaluate(np.ones((6, 2)), reference=False)
    over = levels(np.ones((6, 2)))[1:] - 4
    expected = [
        (HOURS[slot], "upper bound of tank", SITES[site], over[slot, site])
        for slot, site in np.argwhere(over > 0)
    ]
    assert list(result.breaches) == expected


@pytest.mark.parametrize("suffix", ["txt", "md", "html"])
def test_a_report_for_reading_shows_the_defining_rule(job, suffix, tmp_path):
    job.plan.report().write(path := tmp_path / f"report.{suffix}")
    assert "tank.next == tank" in path.read_text(encoding="utf-8")


def test_a_report_sums_up_each_state(job, tmp_path):
    job.plan.report().write(path := tmp_path / "report.md")
    lines = path.read_text(encoding="utf-8").splitlines()
    (row,) = (line for line in lines if line.startswith(r"| tank\[north\]"))
    north = levels(job.plan.schedule[job.on])[:, 0]
    expected = [3, north.min(), north[:-1].mean(), north.max(), north[-1]]
    assert [float(cell) for cell in row.split("|")[2:-1]] == pytest.approx(expected, rel=1e-4)
    job.plan.report().write(path := tmp_path / "report.json")
    found = json.loads(path.read_text(encoding="utf-8"))["states"]["tank[north]"]
    assert [found[k] for k in ("start", "least", "mean", "greatest", "end")] == pytest.approx(
        expected
    )


def test_a_comparison_puts_a_plan_before_a_cheaper_log_that_runs_dry(job):
    idle = job.problem.evaluate(np.zeros((6, 2)), time_limit=AMPLE)
    assert "Best of 2 results: plan" in str(tao.compare({"idle": idle, "plan": job.plan}))


def test_the_command_writes_states_and_judges_the_file(tmp_path):
    model, log = tmp_path / "battery.py", tmp_path / "plan.csv"
    model.write_text(
        "import cvxpy as cp, cvxtao as tao\n"
        "power = tao.Decision(tao.sets.Grid([-1, 0, 1]), name='power')\n"
        "charge = tao.State(lower=0, upper=1, name='charge')\n"
        "bill = cp.Minimize(tao.average(tao.Signal([1, 5, 2, 7]) * power))\n"
        "problem = tao.Problem(bill, rules=charge.next == charge + power)\n",
        encoding="utf-8",
    )
    limit = ["--time-limit", str(AMPLE)]
    assert main(["solve", str(model), "--schedule", str(log), *limit]) == 0
    written = pd.read_csv(log)[["power", "charge"]].to_numpy()
    assert written.T.tolist() == [[1, -1, 1, -1], [0, 1, 0, 1]]
    assert main(["evaluate", str(model), str(log), *limit]) == 0
