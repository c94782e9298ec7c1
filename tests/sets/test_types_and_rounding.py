import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao import sets

DAYS = pd.date_range("2030-01-01", periods=2)
TIMES = [
    DAYS,
    DAYS.tz_localize("UTC"),
    DAYS - DAYS[0],
    DAYS.to_period(),
    pd.Categorical(DAYS - DAYS[0]),
    np.array([np.timedelta64(1, "ns")] * 2, dtype=object),
]


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("form", [pd.Series, lambda t: pd.DataFrame({"a": [1, 2], "b": t})])
@pytest.mark.parametrize("make", [tao.Signal, sets.Points, lambda t: sets.Box(0, t)])
def test_dates_and_durations_are_not_numbers(make, form, times):
    with pytest.raises(TypeError, match="numbers"):
        make(form(times))


@pytest.mark.parametrize("duration", [np.timedelta64(3, "ns"), np.array(3, "m8[ns]")])
def test_a_duration_is_not_a_count(duration):
    with pytest.raises(TypeError, match="number"):
        sets.Cardinality(5, at_most=duration)


def mean_of(expression):
    on = tao.Decision(sets.Binary())
    return tao.Problem(cp.Minimize(tao.average(expression * on)), [on >= 1]).reference().value


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "boolean", "category", object, str])
def test_numbers_of_any_pandas_type_are_read(dtype):
    assert mean_of(tao.Signal(pd.Series([1, 0, 1, 1]).astype(dtype))) == pytest.approx(0.75)


def test_a_cell_that_is_no_number_is_located():
    with pytest.raises(TypeError, match=r"`n/a` in slot 1 \(2030-01-02.*column 'b'"):
        tao.Signal(pd.DataFrame({"a": [1, 2], "b": ["3", "n/a"]}, DAYS))


@pytest.mark.parametrize("exact", [[True, False], (False,), None, 2, np.array([True]), {"rows"}])
def test_exact_of_another_type_is_not_taken_for_true(exact):
    with pytest.raises(TypeError, match="exact"):
        sets.Assignment((2, 2), exact=exact)


def test_a_signal_may_be_an_exponent_or_a_huber_width():
    k, base = tao.Signal([1, 2]), tao.Signal([[2, 3], [4, 5]])
    assert mean_of(cp.power(2, k)) == pytest.approx(3)
    assert mean_of(cp.sum(cp.power(base, k))) == pytest.approx((2 + 3 + 16 + 25) / 2)
    assert mean_of(cp.huber(3, cp.abs(k))) == pytest.approx((5 + 8) / 2)


def spread():
    level = cp.Variable(integer=True)
    return sets.MixedInteger(0.1 * level, [level >= 0, level <= 7])


@pytest.mark.parametrize(
    "make",
    [
        lambda: sets.Grid([0, 0.1, 0.7]),
        lambda: sets.Points([0, 0.1, 0.7]),
        lambda: sets.Union([sets.Box(0, 0.1), sets.Box(0.7, 1)]),
        lambda: sets.Image(sets.Binary(2), [0.1, 0.7]),
        lambda: sets.Sum([sets.Points([0, 0.1]), sets.Points([0, 0.7])]),
        spread,
    ],
)
def test_a_float32_log_is_valid(make):
    x = tao.Decision(make(), name="x")
    problem, log = tao.Problem(cp.Minimize(x)), np.float32([0, 0.1, 0.7])
    for form in (log, pd.DataFrame({"x": log})):
        assert not len(problem.evaluate(form).invalid)
    assert not x.set.contains(np.float32(0.100001))


def test_float32_levels_accept_the_numbers_that_they_were_rounded_from():
    levels = np.float32([0.1, 0.7])
    for members in (sets.Grid(levels), sets.Points(levels), sets.Box(*levels)):
        assert members.contains(0.1)
        assert members.contains(0.7)


def test_a_float32_action_can_be_taken():
    x = tao.Decision(sets.Grid([-0.7, 0.1]))
    controller = tao.Problem(cp.Minimize(x)).controller()
    controller.step()
    controller.taken({x: np.float32(0.1)})
    assert controller.result().schedule[x].tolist() == [0.1]


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_far_level_does_not_blur_near_ones(unit):
    levels = unit * np.array([0, 1, 1e9])
    for members in (sets.Grid(levels), sets.Points(levels), sets.Box(*levels[1:])):
        assert not members.contains(0.5 * unit)
        assert members.contains(unit * (1 - 1e-12))
    assert not sets.Grid([1e9, 1e9 + 1]).contains(1e9 + 0.5)
    assert not sets.Box(0, 1e9).contains(-0.5)
