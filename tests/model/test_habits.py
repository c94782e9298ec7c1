"""What a user of CVXPY tries first either works, or says what to write."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao


@pytest.fixture
def duty():
    labels = [["Ann", "Bob", "Cy"], ["day", "night"]]
    return tao.Decision(tao.sets.Assignment((3, 2), exact="columns"), name="duty", labels=labels)


def test_labels_are_subscripts(duty):
    duty.value = np.arange(6.0).reshape(3, 2)
    assert duty["Bob"].value.tolist() == [2, 3]
    assert duty["Cy", "night"].value == duty[..., "night"][2].value == 5
    assert duty[["Cy", "Ann"], 0].value.tolist() == [4, 0]
    with pytest.raises(KeyError, match=r"Write duty\[:, .*night"):
        duty["night"]
    with pytest.raises(KeyError, match="Ann, Bob, Cy"):
        duty["Dee"]


def test_signals_and_states_take_labels_too():
    price = tao.Signal(pd.DataFrame({"gas": [1.0, 1], "power": [-2.0, 3]}))
    level, on = tao.State(2, labels=["a", "b"]), tao.Decision(tao.sets.Binary())
    rules = [level.next == level + on, level.next["b"] <= 0]
    problem = tao.Problem(cp.Minimize(tao.average(price["power"] * on)))
    assert problem.reference().value == pytest.approx(-1)
    assert tao.Problem(problem.objective, rules=rules).plan().value == 0


def test_a_problem_prints_its_model(duty):
    cap, rest = (duty["Ann", "night"] <= 0.2).set_label("cap"), tao.Runs(duty[:, 1], max_on=1)
    problem = tao.Problem(cp.Minimize(cp.max(duty)), [cap], rules=[rest], name="Ward")
    lines = [" ".join(line.split()) for line in str(problem).splitlines()]
    assert lines[:3] == ["Ward", "minimize max(duty)", "on average cap: duty[Ann, night] <= 0.2"]
    assert lines[3].startswith("in every slot Runs(")
    assert lines[4].startswith("decisions duty in ")


def test_cvxpys_attributes_and_arguments_say_what_to_write(duty):
    problem = tao.Problem(cp.Minimize(cp.max(duty)))
    for name in ("value", "status"):
        with pytest.raises(AttributeError, match=f"result.{name}"):
            getattr(problem, name)
    for call in (problem.solve, problem.plan, problem.reference):
        with pytest.raises(TypeError, match="progress=True"):
            call(verbose=True)


def test_true_makes_every_constraint_hard():
    bid, win = tao.Signal(np.arange(200) % 7), tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Maximize(tao.average(bid * win)), [win <= 0.25])
    assert problem.backtest(hard=True).schedule[win].sum() == 50


def test_hard_says_where_a_rule_goes():
    on = tao.Decision(tao.sets.Binary())
    with pytest.raises(TypeError, match=r"Problem\(\) takes no hard=.*rules="):
        tao.Problem(cp.Minimize(on), [on <= 1], hard=True)
    with pytest.raises(TypeError, match=r"plan\(\) takes no hard=.*rules="):
        tao.Problem(cp.Minimize(on)).plan(3, hard=True)


def test_linked_slots_warn_of_data_that_has_the_newest_first():
    prices = pd.Series([3.0, 1, 2], pd.date_range("2027-01-01", periods=3)[::-1], name="price")
    on = tao.Decision(tao.sets.Binary())
    cost = cp.Minimize(tao.average(tao.Signal(prices) * on))
    assert tao.Problem(cost, [on >= 0.3]).plan().schedule[on].tolist() == [0, 1, 0]
    with pytest.warns(tao.AccuracyWarning, match="2027-01-02 00:00:00 comes after 2027-01-03"):
        tao.Problem(cost, rules=tao.Runs(on, min_on=2))


@pytest.mark.parametrize(
    ("times", "gap"),
    [
        (pd.date_range("2027-01-04", periods=30, freq="h").delete(5), "04:00:00 and 2027-01-04 06"),
        (pd.date_range("2027-03-20", periods=30, tz="Europe/Paris"), None),
        (pd.bdate_range("2027-01-04", periods=30), None),
        (
            pd.date_range("2027-03-27", periods=48, freq="h", tz="Europe/Paris").tz_localize(None),
            None,
        ),
    ],
)
def test_linked_slots_warn_of_a_missing_time_but_not_of_weekends_or_summer_time(times, gap):
    on = tao.Decision(tao.sets.Binary())
    cost = cp.Minimize(tao.average(tao.Signal(pd.Series(1.0, times)) * on))
    with warnings.catch_warnings(record=True, action="always") as caught:
        tao.Problem(cost, rules=tao.Runs(on, min_on=2))
    assert [gap in str(each.message) for each in caught] == [True] * bool(gap)


def test_an_unnamed_signal_and_a_lambda_can_be_told_in_print():
    on = tao.Decision(tao.sets.Binary())
    text = str(tao.Problem(cp.Minimize(tao.average(tao.Signal([1, 2]) * on)), rules=lambda _: []))
    assert re.search(r"average\(signal#\d+ .*lambda on line \d+", text, re.DOTALL)
