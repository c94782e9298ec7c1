"""Slots that are named by times. Each slot's action is its rank in time, so the order shows."""

from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cvxtao as tao
from cvxtao.sets import Binary, Box
from cvxtao.tables import decoding, instants, ordering
from cvxtao.tables.names import Names, encoded
from tests.tables.tables import judged, lone, problem_of, saved, slots_of

LAYOUTS = pytest.mark.parametrize("layout", ["wide", "long"])
PROBLEM = lone(Box(0, [1e4, 1e4]), ["a", "b"])
PARIS = ZoneInfo("Europe/Paris")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)


def text_of(layout, heading, names, order=None):
    rows = range(len(names)) if order is None else order
    if layout == "wide":
        return f"{heading};a;b\n" + "".join(f"{names[t]};{t + 1};1\n" for t in rows)
    lines = (f"{names[t]};a;{t + 1}\n{names[t]};b;1\n" for t in rows)
    return f"{heading};unit;value\n" + "".join(lines)


def ranks(folder, *log):
    return [round(a) - 1 for a, _ in slots_of(PROBLEM, saved(folder, text_of(*log)))]


def times(start, step, count, form="%Y-%m-%d %H:%M"):
    return [format(datetime.fromisoformat(start) + t * step, form) for t in range(count)]


def months(form):
    return [format(date(2027 + t // 12, t % 12 + 1, 1), form) for t in range(8, 22)]


SPELLINGS = [
    *(
        (heading, times("2027-12-24", DAY, 14, form))
        for heading, form in [
            *(("date", form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%Y%m%d")),
            *(("date", form) for form in ("%d-%b-%y", "%B %d, %Y", "%a %d %b %Y", "%G-W%V-%u")),
            ("Datum", "%d.%m.%Y"),
            ("slot", "%Y/%m/%d"),
            ("day;date", "%A;%Y-%m-%d"),
            ("week;date", "%V;%Y-%m-%d"),
            ("day;month;year", "%d;%m;%Y"),
            ("year;month;day", "%Y;%b;%d"),
        ]
    ),
    *(
        (heading, times("2027-01-31 11:00", HOUR, 14, form))
        for heading, form in [
            *(("time", form) for form in ("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p")),
            ("time", "%Y-%m-%d %H:%M:%S.%f+05:30"),
            ("date;hour", "%Y-%m-%d;%H"),
            ("time;date", "%H:%M;%d/%m/%Y"),
            ("Datum;Uhrzeit", "%d.%m.%Y;%H:%M"),
        ]
    ),
    *(("month", months(form)) for form in ("%Y-%m", "%b %Y", "%m/%Y", "%b-%y", "%Y%m")),
    ("year;month", months("%Y;%B")),
    ("week", times("2026-11-16", 7 * DAY, 14, "%G-W%V")),
    ("year;week", times("2026-11-16", 7 * DAY, 14, "%G;%V")),
    ("quarter", [f"{2027 + t // 4}Q{t % 4 + 1}" for t in range(14)]),
    ("year;quarter", [f"{2027 + t // 4};Q{t % 4 + 1}" for t in range(14)]),
    ("year;period", [f"{2027 + t // 5};{t % 5 + 1}" for t in range(14)]),
    ("hour;day", [f"{9 + t % 3};{40 + t // 3}" for t in range(14)]),
    ("week", [f"Week {t}" for t in range(1, 15)]),
    ("time", times("2027-01-31 11:00", HOUR, 14, "%a %b %d %H:%M:%S %Y")),
    ("year", list(map(str, range(2020, 2034)))),
    ("date;period", [f"2027-01-0{1 + t // 48};{1 + t % 48}" for t in range(40, 54)]),
    ("time", times("2027-01-31 08:00", HOUR / 2, 14, "%H:%M")),
]


@LAYOUTS
@pytest.mark.parametrize(("heading", "names"), SPELLINGS, ids=[n[0] for _, n in SPELLINGS])
def test_any_spelling_of_times_is_put_in_order(layout, heading, names, tmp_path):
    for order in (range(14), range(13, -1, -1), np.random.default_rng(0).permutation(14)):
        assert ranks(tmp_path, layout, heading, names, order) == list(range(14))


@given(st.lists(st.datetimes(datetime(1900, 1, 1)), min_size=1), st.integers(-1439, 1439))
def test_instants_are_those_of_the_standard_library(moments, minutes):
    moments = [moment.replace(tzinfo=timezone(timedelta(minutes=minutes))) for moment in moments]
    (found,) = instants.readings_of(Names(["time"], [encoded([m.isoformat() for m in moments])]))
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    assert found.ticks.tolist() == [(m - epoch) // timedelta(microseconds=1) for m in moments]


@LAYOUTS
@given(st.randoms(use_true_random=False), st.sampled_from([HOUR / 4, HOUR, DAY, 7 * DAY]))
def test_shuffling_and_rezoning_change_nothing(tmp_path, layout, random, step):
    start, count = datetime(2030, 10, random.randint(1, 28), tzinfo=UTC), random.randint(1, 40)
    zones = [UTC, PARIS, ZoneInfo("America/St_Johns")]
    forms = ["%Y-%m-%dT%H:%M%z", "%d %b %Y %H:%M:%S %z", "%d.%m.%Y %H:%M%z"]
    names = [
        format((start + t * step).astimezone(random.choice(zones)), random.choice(forms))
        for t in range(count)
    ]
    order = random.sample(range(count), count)
    with pytest.MonkeyPatch.context() as patch:
        for module, size in ((decoding, "_CHUNK"), (instants, "_CHUNK"), (ordering, "_BATCH")):
            patch.setattr(module, size, random.choice([7, 100, 10**5]))
        assert ranks(tmp_path, layout, "time", names, order) == list(range(count))


def test_two_spellings_of_a_time_are_one_slot_of_a_long_table(tmp_path):
    text = "time,unit,value\n2027-01-01T01:00+01:00,a,1\n2027-01-01 00:00Z,b,2\n"
    assert slots_of(PROBLEM, saved(tmp_path, text)) == [[1, 2]]


def local(start, step, count):
    first = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return [f"{(first + t * step).astimezone(PARIS):%Y-%m-%d %H:%M}" for t in range(count)]


def spelt(index):
    return index.astype(str).tolist()


REGULAR = {
    "business days": spelt(pd.bdate_range("2027-01-07", periods=4)),
    "six days a week": spelt(
        pd.bdate_range("2027-01-04", periods=18, freq="C", weekmask="1111110")
    ),
    "office hours": spelt(pd.date_range("2027-01-07 09:00", periods=30, freq="bh")),
    "month ends": spelt(pd.date_range("2027-01-01", periods=14, freq="BME")),
    "two shifts a date": spelt(pd.bdate_range("2027-01-07", periods=4).repeat(2)),
    "shifts by the clock": [f"2027-01-0{d} {h}:00" for d in (4, 5, 6) for h in ("06", "14")],
    "clocks go back": local("2030-10-26 22:00", HOUR, 8),
    "quarter hours go back": local("2030-10-26 23:00", HOUR / 4, 16),
    "clocks go forward": local("2030-03-30 22:00", HOUR / 2, 12),
    "midnights in UTC": spelt(pd.date_range("2030-10-24", periods=7, tz=PARIS).tz_convert(UTC)),
    "events": [f"2027-01-{day:02}" for day in (1, 2, 5, 11, 20, 22, 31)],
    "past midnight": ["22:00", "23:00", "00:00", "01:00"],
    "past the new year": ["Nov", "Dec", "Jan", "Feb"],
}


@LAYOUTS
@pytest.mark.parametrize("case", REGULAR)
def test_regular_gaps_and_repeats_get_no_warning(layout, case, tmp_path):
    rows = list(range(len(names := REGULAR[case])))
    assert ranks(tmp_path, layout, "time", names) == rows
    if case != "two shifts a date":
        assert ranks(tmp_path, layout, "time", names, rows[::-1]) == rows


@LAYOUTS
def test_the_shifts_of_a_date_keep_their_order_unless_the_newest_is_first(layout, tmp_path):
    names, rows = REGULAR["two shifts a date"], list(range(8))
    assert ranks(tmp_path, layout, "date", names, [6, 7, 2, 3, 4, 5, 0, 1]) == rows
    with pytest.warns(UserWarning, match="from the bottom up"):
        assert ranks(tmp_path, layout, "date", names, rows[::-1]) == rows


SERIES = [
    times("2027-01-04", DAY, 24, "%Y-%m-%d"),
    times("2027-01-13", HOUR, 60, "%d/%m/%Y %H:%M"),
    spelt(pd.bdate_range("2027-01-04", periods=24)),
    months("%b %Y"),
    times("2026-11-16", 7 * DAY, 14, "%G-W%V"),
    list(map(str, range(1, 15))),
]


@LAYOUTS
@given(st.sampled_from(SERIES), st.integers(1, 12))
def test_a_missing_time_is_warned_of_at_the_next_row(tmp_path, layout, names, lost):
    rows = [t for t in range(len(names)) if t != lost]
    line = 2 + lost * (1 if layout == "wide" else 2)
    with pytest.warns(UserWarning, match=f"line {line}: slots are missing.*'{names[lost + 1]}'"):
        assert ranks(tmp_path, layout, "time", names, rows) == rows


@LAYOUTS
@given(st.sampled_from(SERIES[:-1]), st.integers(0, 13))
def test_a_repeated_time_is_warned_of_at_its_row(tmp_path, layout, names, twice):
    rows = sorted([*range(len(names)), twice])
    line = 2 + (twice + 1) * (1 if layout == "wide" else 2)
    with pytest.warns(UserWarning, match=f"line {line}: '{names[twice]}' is repeated"):
        assert ranks(tmp_path, layout, "time", names, rows) == rows


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["01/02/2027", "02/01/2027"], "day or the month first"),
        (["13/01/2027", "01/14/2027", "15/01/2027"], "line 3.*not a time like the others"),
        (["2027-02-28", "2027-02-30", "2027-02-27"], "line 3.*not a time like the others"),
        (["2027-01-02", "", "2027-01-01"], "line 3.*not a time like the others"),
    ],
)
def test_times_that_give_no_order_keep_that_of_the_rows_with_a_warning(names, words, tmp_path):
    with pytest.warns(UserWarning, match=words):
        assert ranks(tmp_path, "wide", "date", names) == list(range(len(names)))


@pytest.mark.parametrize(
    "names", [["28 févr. 2027", "1. März 2027"], ["2027年2月28日", "2027年3月1日"]]
)
def test_dates_may_be_in_other_languages(names, tmp_path):
    assert ranks(tmp_path, "wide", "date", names, [1, 0]) == [0, 1]


def test_day_or_month_first_needs_no_message_if_the_order_is_the_same(tmp_path):
    names = ["01/02/2027", "02/02/2027", "03/02/2027"]
    assert ranks(tmp_path, "wide", "date", names, [2, 0, 1]) == [0, 1, 2]


def test_numbers_that_start_again_or_are_no_times_keep_their_rows(tmp_path):
    assert ranks(tmp_path, "wide", "hour", [22, 23, 0, 1]) == [0, 1, 2, 3]
    assert ranks(tmp_path, "wide", "day;hour", ["30;9", "31;9", "1;9"]) == [0, 1, 2]
    assert ranks(tmp_path, "wide", "day;hour", ["Mon;9", "Tue;8", "Wed;7"]) == [0, 1, 2]
    assert ranks(tmp_path, "wide", "order", [7, 3, 9, 1]) == [0, 1, 2, 3]
    with pytest.warns(UserWarning, match="line 4: slot '1' follows slot '2'"):
        assert ranks(tmp_path, "wide", "slot", [0, 2, 1]) == [0, 1, 2]


@LAYOUTS
@pytest.mark.parametrize("total", ["Total:", "", "Insgesamt", "合計", "Kokku", "Sum 2027"])
@pytest.mark.parametrize("at", [0, 3, 4])
@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("date", times("2027-01-04", DAY, 4, "%Y-%m-%d")),
        ("slot", range(4)),
        ("week", range(1, 5)),
        ("day", ["Mon", "Tue", "Wed", "Thu"]),
        ("site", ["north", "east", "south", "west"]),
    ],
)
def test_a_totals_row_is_refused_by_its_line(layout, heading, names, at, total, tmp_path):
    header, *rows = text_of(layout, heading, names).splitlines()
    terms, each = at or 4, 1 if layout == "wide" else 2
    a = sum(range(terms + 1))
    sums = [f"{total};{a};{terms}"] if each == 1 else [f"{total};a;{a}", f"{total};b;{terms}"]
    rows[at * each : at * each] = sums
    with pytest.raises(tao.ModelError, match=rf"line {2 + at * each}\b"):
        judged(PROBLEM, saved(tmp_path, "\n".join([header, *rows])))


def test_a_total_beside_its_date_and_a_margin_of_pandas_are_refused(tmp_path):
    text = "date,shift,a,b\n2027-01-04,day,1,2\n2027-01-04,night,1,0\n2027-01-04,Total,2,2\n"
    with pytest.raises(tao.ModelError, match=r"line 4.*sums up"):
        judged(PROBLEM, saved(tmp_path, text))
    long = pd.read_csv(saved(tmp_path, text_of("long", "date", SERIES[0])), sep=";")
    with pytest.raises(tao.ModelError, match=r"row 24.*sums up"):
        judged(PROBLEM, long.pivot_table("value", "date", "unit", margins=True)[["a", "b"]])


def test_a_longer_period_among_shorter_ones_is_refused_if_it_sums_them(tmp_path):
    text = "month,a,b\n2027-01,1,0\n2027-02,2,1\n2027-03,2,0\n2027-Q1,5,1\n2027-04,1,1\n"
    with pytest.raises(tao.ModelError, match=r"line 5.*sums up"):
        judged(PROBLEM, saved(tmp_path, text))


def test_zeros_and_ones_that_happen_to_add_up_are_slots(tmp_path):
    text = "site,a,b\nnorth,1,0\neast,0,1\nsouth,1,1\n"
    assert slots_of(PROBLEM, saved(tmp_path, text)) == [[1, 0], [0, 1], [1, 1]]


def priced(index, count=6):
    x, y = tao.Decision(Binary(2), name="x", labels=["a", "b"]), tao.Decision(Binary(), name="y")
    prices = 2.0 ** np.arange(count)
    price = tao.Signal(prices if index is None else pd.Series(prices, index))
    return tao.Problem(cp.Minimize(tao.average(price * (cp.sum(x) + y))))


HOURS = pd.date_range("2030-10-26 23:00", periods=6, freq="h", tz=PARIS)
LEVELS = [
    HOURS,
    HOURS.tz_localize(None),
    pd.date_range("2027-01-01", periods=6, freq="12h"),
    *(pd.period_range("2027-01", periods=6, freq=freq) for freq in "MWQY"),
    pd.timedelta_range(0, periods=6, freq="D"),
    pd.interval_range(0, 6),
    pd.CategoricalIndex([3, 1, 2, 9, 8, 7]),
    pd.DatetimeIndex(["2027-01-01", None, "2027-01-03", "2027-01-09", "2027-01-10", "2027-02-01"]),
    *map(pd.Index, [range(6), range(1, 7), range(-3, 3), range(6, 12), [20, 21, 22, 23, 0, 1]]),
    pd.Index(np.arange(6, dtype=np.float32) / 10),
    pd.Index([0.0, 1, 2, 3, 4, 5]),
    pd.Index([True, False] * 3),
    pd.Index(["a", "Total", "", "=b", "A", "x" * 70]),
    pd.Index(["Total", "mean", "Mon", "1 May", "é", "a,b"]),
    pd.Index(["-1", "-2", "-3", "-5", "-8", "-9"]),
    pd.Index([1, "a", 2.5, None, date(2027, 1, 1), (1, 2)]),
    pd.Index(["2027-01-01", "1 Jan 2027", "2027-01-02", "2027-01-03", "2027-01-04", "2027-01-05"]),
    pd.Index([date(2027, 1, day) for day in range(1, 7)]),
]
PICKS = st.one_of(
    st.sampled_from([range(6), range(5, -1, -1)]),
    st.permutations(range(6)),
    st.lists(st.integers(0, 5), min_size=6, max_size=6),
)
HEADINGS = st.sampled_from([None, "slot", "hour", "date", "value", "a", "when"])


@pytest.mark.parametrize("level", range(len(LEVELS)))
@given(PICKS, HEADINGS, st.sampled_from([None] * len(LEVELS) + LEVELS), st.integers(0, 2**18 - 1))
def test_what_is_written_is_read_back_under_any_index(tmp_path, level, rows, name, inner, bits):
    index = LEVELS[level][list(rows)].rename(name)
    problem = priced(index if inner is None else pd.MultiIndex.from_arrays([index, inner]))
    cells = (bits >> np.arange(18) & 1).reshape(6, 3)
    result = judged(problem, {"x": cells[:, :2], "y": cells[:, 2]})
    for layout in ("wide", "long"):
        result.to_csv(path := tmp_path / "log.csv", layout)
        for log in (path, {name: result.to_frame(name, layout) for name in "xy"}):
            found = judged(problem, log).schedule
            assert np.c_[found["x"], found["y"]].tolist() == cells.tolist()


DAYS_AND_HOURS = pd.MultiIndex.from_product(
    [pd.date_range("2027-01-31", periods=2), [8, 9, 10]], names=["date", "hour"]
)
PAIRS = [
    (HOURS, HOURS.tz_convert("UTC")),
    (HOURS[::-1], HOURS[::-1].tz_convert("Asia/Tokyo").strftime("%d.%m.%Y %H:%M%z")),
    (HOURS[[3, 0, 5, 1, 4, 2]], HOURS[[3, 0, 5, 1, 4, 2]].tz_convert("UTC").tz_localize(None)),
    (HOURS.tz_localize(None), HOURS),
    (DAYS_AND_HOURS, DAYS_AND_HOURS.swaplevel()),
    (DAYS_AND_HOURS, pd.Index([day + hour * HOUR for day, hour in DAYS_AND_HOURS])),
    (pd.period_range("2027-09", periods=6, freq="M"), pd.Index(months("%b %Y")[:6])),
    (pd.date_range("2027-01-01", periods=6), pd.Index(times("2027-01-01", DAY, 6, "%m/%d/%Y"))),
    *((index, index) for index in [pd.MultiIndex.from_product([["Tue", "Mon"], list("cab")])]),
    *((index, index) for index in [pd.Index([3, 4, 5, 0, 1, 2], name="hour")]),
]


@pytest.mark.parametrize("pair", range(len(PAIRS)))
@given(st.permutations(range(6)), st.permutations(range(6)), st.integers(0, 63))
def test_a_log_meets_the_signals_by_instant(pair, first, second, bits):
    signals, own = PAIRS[pair]
    on = bits >> np.arange(6) & 1
    x, y = pd.DataFrame({"a": on, "b": 0}, own), pd.Series(on, own)
    result = judged(priced(signals), {"x": x.iloc[first], "y": y.iloc[second]})
    assert result.value == pytest.approx(2 * bits / 6)


def test_local_times_of_a_clock_change_meet_the_signals_in_turn():
    on = np.array([0, 0, 0, 1, 0, 0])
    log = pd.DataFrame({"x[a]": on, "x[b]": 0, "y": 0}, HOURS.tz_localize(None))
    for rows in (log, log[::-1], pd.concat([log, log])):
        assert judged(priced(HOURS), rows).value == pytest.approx(8 / 6)


def test_a_file_may_call_a_missing_name_of_the_signals_nan(tmp_path):
    index = pd.DatetimeIndex(["2027-01-02", None, "2027-01-01"])
    path = saved(tmp_path, "slot,x[a],x[b],y\n2027-01-02,0,0,0\nnan,0,0,1\n2027-01-01,0,0,0\n")
    assert judged(priced(index, 3), path).value == pytest.approx(2 / 3)


def test_a_shifted_log_is_refused_in_any_zone():
    log = pd.DataFrame(0, (HOURS + HOUR).tz_convert("UTC"), ["x[a]", "x[b]", "y"])
    with pytest.raises(tao.ModelError, match="Slot 0 is"):
        judged(priced(HOURS), log)


def test_sorting_is_told_of_where_the_other_side_has_no_times():
    log = pd.DataFrame({"x[a]": 0, "x[b]": 0, "y": [1, 0, 0, 0, 0, 0]}, HOURS)[::-1]
    with pytest.warns(UserWarning, match="row 5: the rows are put in time order"):
        assert judged(priced(None), log).value == pytest.approx(1 / 6)
    problem = problem_of(*(tao.Decision(Binary(), name=name) for name in "xy"))
    with pytest.warns(UserWarning, match="put in time order"):
        judged(problem, {"x": np.zeros(6), "y": log.y})


def test_the_tables_of_several_decisions_may_be_in_different_zones():
    problem = problem_of(*(tao.Decision(Binary(), name=name) for name in "xy"))
    on = pd.Series([1, 1, 0, 0, 0, 0], HOURS)
    assert slots_of(problem, {"x": on, "y": on.tz_convert("UTC")[::-1]}, "y") == on.tolist()


def test_entries_that_could_be_of_either_slot_of_a_date_are_warned_of(tmp_path):
    text = "date,unit,value\n2027-01-04,a,1\n2027-01-04,a,2\n2027-01-04,b,3\n"
    with pytest.warns(UserWarning, match="line 3: an entry is repeated at '2027-01-04'"):
        assert slots_of(PROBLEM, saved(tmp_path, text)) == [[1, 3], [2, 0]]


def test_a_date_meets_daily_signals_beside_the_time_of_its_entry():
    days = pd.date_range("2027-01-01", periods=6)
    log = pd.DataFrame({"date": days, "time": "08:15", "x[a]": 0, "x[b]": 0, "y": np.eye(6)[5]})
    assert judged(priced(days), log[::-1]).value == pytest.approx(32 / 6)
