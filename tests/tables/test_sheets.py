"""Rota sheets as people keep them. Each must give the slots below, or say what is wrong."""

import datetime

import cvxpy as cp
import numpy as np
import openpyxl
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.sets import Assignment, Binary, MixedInteger, OneHot
from tests.tables.tables import judged, lone, problem_of, saved, slots_of

PEOPLE, ROLES = ["Ann", "Bob", "Cy"], ["day", "night"]
# Ann and Bob by day and Cy by night; Bob by night; Cy by day and Ann by night.
SLOTS = [[[1, 0], [1, 0], [0, 1]], [[0, 0], [0, 1], [0, 0]], [[0, 1], [0, 0], [1, 0]]]
DATES = "2027-01-04,2027-01-05,2027-01-06"
SHEETS = {
    "people down": f"Name,{DATES}\nAnn,day,,night\nBob,day,night,\nCy,night,,day\n",
    "with more around them": (
        f"Ward 3\n,,Mon,Tue,Wed,\nName,FTE,{DATES},Total\nSenior,,,,,\nCy,1,Night,off,Day,2\n"
        "Ann,0.5,Day,leave,Night,2\nBob,1,Day,Night,-,2\nTotal,,3,1,2,6\n"
    ),
    "initials": f"Name,{DATES}\nAnn,D,,N\nBob,d,night,\nCy,N,,D\n",
    "weekdays across": ",Mon,Tue,Wed,Notes\nAnn,day,,night,new\nBob,day,night,,\nCy,night,,day,\n",
    "roles down": f'Shift,{DATES}\nday,"Ann, Bob",,Cy\nnight,Cy,Bob,Ann\n',
    "marks": (
        f"Name,Shift,{DATES}\nAnn,day,x,,\nAnn,night,,,x\nBob,day,X,,\nBob,night,,x,\nCy,day,,,x\n"
        "Cy,night,x,,\n"
    ),
    "roles across": "date,day,night\n4 Jan,Ann / Bob,Cy\n5 Jan,,Bob\n6 Jan,Cy,Ann\n",
    "people across": "date,Ann,Bob,Cy\n4 Jan,day,day,night\n5 Jan,,night,\n6 Jan,night,,day\n",
    "an export": (
        "shift_id,date,who,shift,hours\n901,2027-01-06,Cy,day,8\n902,2027-01-04,Ann,day,8\n"
        "903,2027-01-04,Bob,day,8\n904,2027-01-04,Cy,night,12\n905,2027-01-05,Bob,night,12\n"
        "906,2027-01-06,Ann,night,12\n"
    ),
    "an export with lists": (
        "date,shift,who\n2027-01-04,day,Ann; Bob\n2027-01-04,night,Cy\n2027-01-05,day,\n"
        "2027-01-05,night,Bob\n2027-01-06,day,Cy\n2027-01-06,night,Ann\n"
    ),
    "shifts with fixed hours": (
        "date,start,end,shift,who\n2027-01-04,08:00,20:00,day,Ann & Bob\n"
        "2027-01-04,20:00,08:00,night,Cy\n2027-01-05,20:00,08:00,night,Bob\n"
        "2027-01-06,08:00,20:00,day,Cy\n2027-01-06,20:00,08:00,night,Ann\n"
    ),
}


def by_integers():
    shifts = cp.Variable((3, 2), boolean=True)
    return MixedInteger(shifts, [cp.sum(shifts, axis=1) <= 1])


@pytest.mark.parametrize("name", SHEETS)
@pytest.mark.parametrize(
    "members",
    [Assignment((3, 2), column_capacity=2), Binary((3, 2)), by_integers()],
    ids=lambda members: type(members).__name__,
)
def test_each_layout_gives_the_slots(name, members, tmp_path):
    assert slots_of(lone(members, [PEOPLE, ROLES]), saved(tmp_path, SHEETS[name])) == SLOTS


@pytest.fixture(scope="module")
def ward():
    return lone(Assignment((3, 2), column_capacity=2), [PEOPLE, ROLES])


def test_a_frame_with_dates_across_is_read_and_names_the_slots(ward):
    cells = [["day", None, "night"], ["day", "night", None], ["night", None, "day"]]
    frame = pd.DataFrame(cells, PEOPLE, pd.date_range("2027-01-04", periods=3))
    assert slots_of(ward, frame.iloc[:, ::-1]) == SLOTS
    frame.iloc[1, 2] = "day, night"
    assert "2027-01-06" in str(judged(ward, frame).breaches[0].slot)


def test_a_vector_takes_marks_or_lists_of_names(tmp_path):
    problem, slots = lone(Binary(3), PEOPLE), [[1, 1, 0], [0, 0, 0], [0, 0, 1]]
    for text in (
        f"Name,{DATES}\nAnn,x,,\nBob,yes,,\nCy,,,1\n",
        "date,Ann,Bob,Cy\n4 Jan,x,x,\n5 Jan,,,\n6 Jan,,,x\n",
        "date,on duty\n4 Jan,Ann and Bob\n5 Jan,\n6 Jan,Cy\n",
    ):
        assert slots_of(problem, saved(tmp_path, text)) == slots


def test_the_names_beside_dated_marks_are_not_taken_for_the_slots(tmp_path):
    text = f"Name,{DATES}\nAnn,,,\nBob,x,,x\nCy,,x,\n"
    assert slots_of(lone(OneHot(3), PEOPLE), saved(tmp_path, text)) == np.eye(3)[[1, 2, 1]].tolist()


def test_a_blank_is_the_option_of_a_day_off(tmp_path):
    problem = lone(OneHot((3, 3)), [PEOPLE, [*ROLES, "off"]])
    found = np.array(slots_of(problem, saved(tmp_path, SHEETS["people down"])))
    assert found[:, :, :2].tolist() == SLOTS
    assert (found.sum(axis=2) == 1).all()


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("people down", "Bob,day,night", "Bob,day,nite", "line 3, column '2027-01-05': 'nite' is"),
        ("people down", "Bob", "Rob", "line 3, column 'Name': 'Rob' is none of"),
        ("people down", "Cy,night,,day", "Cy,night,,day\nCy,night,,", "stands twice"),
        ("roles down", "Ann, Bob", "Ann, Rob", "'Rob' is none of"),
        ("marks", "Cy,day,,,x", "Cy,day,,,?", "neither a mark"),
    ],
)
def test_a_faulty_cell_is_named(ward, tmp_path, name, old, new, cause):
    with pytest.raises(tao.ModelError, match=cause):
        judged(ward, saved(tmp_path, SHEETS[name].replace(old, new)))


def test_a_person_without_a_row_is_warned_of(ward, tmp_path):
    with pytest.warns(UserWarning, match="no row for 'Cy'"):
        judged(ward, saved(tmp_path, SHEETS["people down"].replace("Cy,night,,day\n", "")))


def test_two_readings_are_both_shown(ward, tmp_path):
    text = "date,shift,planned,worked\n2027-01-04,day,Ann,Bob\n2027-01-05,day,Cy,Cy\n"
    with pytest.raises(tao.ModelError, match=r"'planned' sets x\[Ann, day\].*'worked' sets x\[Bob"):
        judged(ward, saved(tmp_path, text))
    needed = lone(Assignment((3, 2), exact="columns"), [PEOPLE, ROLES])
    with pytest.raises(tao.ModelError, match=r"either nobody.*or a label that was forgotten"):
        judged(needed, saved(tmp_path, "date,day,night\n4 Jan,Ann,Cy\n5 Jan,,Bob\n"))


@pytest.fixture(scope="module")
def on_call():
    x = tao.Decision(OneHot(2), name="x", labels=PEOPLE[:2])
    return tao.Problem(cp.Minimize(cp.max(x)))


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("2027-01-04,2027-01-10,Ann\n2027-01-10,2027-01-11,Bob", "ends is not part of it"),
        ("2027-01-10,2027-01-10,Bob\n2027-01-04,2027-01-09,Ann", "ends is part of it"),
        ("14/01/2027 09:00,20/01/2027 08:59,Ann\n20/01/2027 09:00,21/01/2027 09:00,Bob", "1 day"),
    ],
)
def test_shifts_count_by_their_length(on_call, tmp_path, rows, note):
    result = on_call.evaluate(saved(tmp_path, f"start,end,who\n{rows}\n"))
    assert result.schedule["x"].tolist() == [[1, 0]] * 6 + [[0, 1]]
    assert result.status == "failed"
    assert note in " ".join(str(result).split())


def test_shifts_whose_times_are_serial_numbers_do_not_count_alike(on_call, tmp_path):
    text = "start,end,who\n46405.375,46411.375,Ann\n46411.375,46412.375,Bob\n"
    with pytest.raises(tao.ModelError, match=r"line 2.*differ in length"):
        on_call.evaluate(saved(tmp_path, text))


def test_gaps_and_overlaps_are_breaches(on_call, tmp_path):
    text = (
        "date,from,to,who\n2027-01-04,00:00,08:00,Ann\n2027-01-04,04:00,12:00,Bob\n"
        "2027-01-04,16:00,00:00,Ann\n"
    )
    result = judged(on_call, saved(tmp_path, text))
    assert "A slot is 4 hours" in " ".join(str(result).split())
    assert {b.slot for b in result.breaches} == {"2027-01-04 04:00", "2027-01-04 12:00"}


def test_shifts_meet_the_slots_of_the_signals(tmp_path):
    cost = pd.Series(1.0, pd.date_range("2027-01-04", periods=48, freq="h", tz="Europe/Paris"))
    x = tao.Decision(OneHot(2), name="x", labels=PEOPLE[:2])
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(cost) * x[0])))
    text = "start,end,who\n2027-01-03 12:00,2027-01-04 12:00,Ann\n2027-01-04 12:00,2027-01-06,Bob"
    assert slots_of(problem, saved(tmp_path, text)) == [[1, 0]] * 12 + [[0, 1]] * 36
    with pytest.raises(tao.ModelError, match=r"line 3.*starts within a slot"):
        judged(problem, saved(tmp_path, text.replace("\n2027-01-04 12:00", "\n2027-01-04 12:30")))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("2027-01-04,2027-01-06,Ann", "either 2 days, or 3"),
        ("01/02/2027 09:00,01/03/2027 09:00,Ann", "2027-02-01 09:00 to 2027-03-01"),
        ("2027-01-06 09:00,2027-01-04 09:00,Ann", "ends before it starts"),
    ],
)
def test_unclear_times_are_refused(on_call, tmp_path, rows, cause):
    with pytest.raises(tao.ModelError, match=cause):
        judged(on_call, saved(tmp_path, f"start,end,who\n{rows}\n"))


def test_overtime_leaves_a_shift_on_its_day_where_the_signals_are_by_the_day(tmp_path):
    cost = pd.Series(1.0, pd.date_range("2027-01-04", periods=3))
    x = tao.Decision(Assignment((3, 2), column_capacity=2), name="x", labels=[PEOPLE, ROLES])
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(cost) * cp.sum(x))))
    text = SHEETS["shifts with fixed hours"].replace("20:00,day,Cy", "20:15,day,Cy")
    assert slots_of(problem, saved(tmp_path, text)) == SLOTS


def test_a_shift_in_utc_belongs_to_its_day_in_the_zone_of_the_signals(tmp_path):
    cost = pd.Series(1.0, pd.date_range("2027-01-04", periods=2, tz="America/Los_Angeles"))
    x = tao.Decision(Binary((3, 2)), name="x", labels=[PEOPLE, ROLES])
    problem = tao.Problem(cp.Minimize(tao.average(tao.Signal(cost) * cp.sum(x))))
    text = (
        "start,end,shift,who\n2027-01-05T04:00Z,2027-01-05T12:00Z,night,Ann\n"
        "2027-01-05T16:00Z,2027-01-06T00:00Z,day,Cy\n"
    )
    expected = [[[0, 1], [0, 0], [0, 0]], [[0, 0], [0, 0], [1, 0]]]
    assert slots_of(problem, saved(tmp_path, text)) == expected


def test_a_code_with_a_slash_is_not_two_initials(tmp_path):
    problem = lone(Binary((3, 2)), [PEOPLE, ["afternoon", "night"]])
    with pytest.raises(tao.ModelError, match="'N/A' is none of"):
        judged(problem, saved(tmp_path, f"Name,{DATES}\nAnn,A,N,N/A\nBob,N,A N,\nCy,,,A\n"))


def workbook(path, rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.create_sheet("Notes").append(["Ring the office first."])
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(path / "rota.xlsx")
    return path / "rota.xlsx"


def test_a_workbook_is_read_with_its_dates_and_merged_cells(ward, tmp_path):
    days = [datetime.datetime(2027, 1, day) for day in (4, 5, 6)]
    rows = [["Rota"], [], [None, "Name", *days], [None, "Ann", "day"], [None, "Bob"], [None, "Cy"]]
    path = workbook(tmp_path, rows, lambda sheet: list(map(sheet.merge_cells, ["A1:E1", "C4:D4"])))
    assert np.array(slots_of(ward, path))[:, :, 0].tolist() == [[1, 0, 0], [1, 0, 0], [0, 0, 0]]
    numbers = workbook(tmp_path, [["a", "b"], [0.125, 2], [1.234, 3]])
    problem = problem_of(tao.Decision(tao.sets.Box(0, 5, 2), name="x", labels=["a", "b"]))
    assert slots_of(problem, numbers) == [[0.125, 2], [1.234, 3]]


def test_a_workbook_that_cannot_be_trusted_is_refused(ward, tmp_path):
    rows = [["date", *ROLES], ["4 Jan", "Ann", "=B2"]]
    with pytest.raises(tao.ModelError, match="cell C2: its formula has no stored value"):
        judged(ward, workbook(tmp_path, rows))
    rows[1][2] = "Bob"
    with pytest.raises(tao.ModelError, match="each of the sheets 'Sheet', 'Sheet Copy'"):
        judged(ward, workbook(tmp_path, rows, lambda sheet: sheet.parent.copy_worksheet(sheet)))
    (path := tmp_path / "cut.xlsx").write_bytes(workbook(tmp_path, rows).read_bytes()[:999])
    with pytest.raises(tao.ModelError, match="is damaged"):
        judged(ward, path)
