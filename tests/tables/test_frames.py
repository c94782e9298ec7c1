import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.results.result import summary_of
from cvxtao.sets import Assignment, Binary, Box, Grid, OneHot
from tests.tables.tables import PEOPLE, ROLES, judged, lone, problem_of, slots_of

AXES = [pd.Index(PEOPLE, name="person"), pd.Index(ROLES, name="role")]
DECISIONS = {
    "scalar": lambda: [tao.Decision(Binary(), name="x")],
    "named value": lambda: [tao.Decision(Binary(), name="value")],
    "named slot": lambda: [tao.Decision(Binary(), name="slot")],
    "vector": lambda: [tao.Decision(OneHot(3), name="x")],
    "numbered": lambda: [tao.Decision(OneHot(3), name="x", labels=[2, 0, 1])],
    "dated": lambda: [tao.Decision(Binary(2), labels=pd.date_range("2025-01-01", periods=2))],
    "labelled by its set": lambda: [tao.Decision(OneHot(3, allowed=pd.Series(1, [2, 0, 1])))],
    "several": lambda: [
        tao.Decision(Assignment((3, 2)), name="x", labels=AXES),
        tao.Decision(Grid([-0.125, 0, 1.234]), name="=y"),
        tao.Decision(Binary((2, 2)), name="z"),
    ],
}


def controlled(problem):
    controller = problem.controller()
    for _ in range(20):
        controller.step()
    return controller.result()


CALLS = {
    "solve": lambda problem: problem.solve(rtol=0.05),
    "run": lambda problem: problem.run(V=5, steps=40),
    "plan": lambda problem: problem.plan(6, time_limit=0.2),
    "controller": controlled,
}


def tables_of(result, decisions, folder):
    for layout in ("wide", "long"):
        result.to_csv(folder / "log.csv", layout)
        yield folder / "log.csv"
        yield {x: result.to_frame(x, layout) for x in decisions}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("case", ["scalar", "several"])
def test_a_result_gives_back_its_value(case, call, tmp_path):
    problem = problem_of(*(decisions := DECISIONS[case]()))
    result = CALLS[call](problem)
    for table in tables_of(result, decisions, tmp_path):
        assert judged(problem, table).value == pytest.approx(result.value, rel=1e-12)


@pytest.mark.parametrize("share", [0, 0.6])
@pytest.mark.parametrize("case", DECISIONS)
def test_slots_of_zeros_come_back(case, share, tmp_path):
    random, problem = np.random.default_rng(0), problem_of(*(decisions := DECISIONS[case]()))
    log = {x: 1.0 * (random.random((9, *x.shape)) < share) for x in decisions}
    for slots in log.values():
        slots[[0, 4, 7, 8]] = 0
    for table in tables_of(judged(problem, log), decisions, tmp_path):
        found = judged(problem, table).schedule
        assert all(np.array_equal(found[x], log[x]) for x in decisions)


def test_columns_go_by_name_and_by_position_only_without_one():
    problem = lone(OneHot(3), PEOPLE)
    assert slots_of(problem, pd.DataFrame([[1, 0, 0]], columns=PEOPLE[::-1])) == [[0, 0, 1]]
    assert slots_of(problem, pd.DataFrame([[1, 0, 0]])) == [[1, 0, 0]]
    with pytest.raises(tao.ModelError, match="no column"):
        judged(problem, {"x": pd.DataFrame([[1, 0, 0]], columns=list("abc"))})


def test_named_levels_may_come_in_any_order():
    problem, log = lone(Binary((3, 2)), AXES), np.eye(6).reshape(6, 3, 2)
    frame = judged(problem, log).to_frame().swaplevel(axis=1).sort_index(axis=1)
    assert slots_of(problem, frame) == slots_of(problem, frame.reset_index()) == log.tolist()


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series, pd.Categorical, pd.Index])
@pytest.mark.parametrize("labels", [PEOPLE, [10, 20, 30]])
def test_a_list_of_labels_will_do(labels, kind):
    problem, log = lone(OneHot(3), labels), kind([labels[1], labels[0]])
    assert slots_of(problem, log) == slots_of(problem, {"x": log}) == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize("dtype", [float, object, "Float64", "boolean", "string"])
def test_a_missing_value_is_no_zero(dtype):
    with pytest.raises(tao.ModelError, match=r"row 1.*empty"):
        judged(lone(Binary()), pd.Series([1, None], dtype=dtype))


def test_a_filtered_long_frame_forgets_its_first_and_last_slot():
    problem = lone(Box(0, 1))
    frame = judged(problem, [0, 1, 1, 1, 0]).to_frame(layout="long")
    part = frame[frame.slot < 3]
    assert slots_of(problem, part) == [1, 1]
    part.attrs["slots"] = [0, 2]
    assert slots_of(problem, part) == [0, 1, 1]


def test_series_must_agree_on_their_slots_and_names():
    problem = problem_of(*(tao.Decision(Binary(), name=name) for name in "xy"))
    frame = pd.DataFrame({"x": [1, 0], "y": [0, 0]}, pd.date_range("2025-01-01", periods=2))
    for log in (frame, dict(frame)):
        assert summary_of(judged(problem, log)).details.slot_names[1] == "2025-01-02"
    assert slots_of(problem, {"x": frame.x[::-1], "y": frame.y}) == [1, 0]
    with pytest.raises(ValueError, match="same slots"):
        judged(problem, {"x": frame.x, "y": frame.y.shift(1, freq="D")})
    with pytest.raises(ValueError, match="is named `y`"):
        judged(problem, {"x": frame.y, "y": frame.x})


def test_a_long_table_that_is_sorted_by_person_is_read_in_the_order_of_its_dates():
    on = tao.Decision(tao.sets.Binary(2), name="on", labels=["Ann", "Bob"])
    days = pd.to_datetime(["2027-01-02", "2027-01-03", "2027-01-01", "2027-01-03"])
    log = pd.DataFrame({"date": days, "axis 0": ["Ann", "Ann", "Bob", "Bob"], "value": 1})
    result = tao.Problem(cp.Maximize(cp.sum(on))).evaluate(log)
    assert result.schedule[on].tolist() == [[0, 1], [1, 0], [1, 1]]
