import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxtao as tao
from cvxtao import sets
from cvxtao.model.runs import parts_of

PEOPLE, SHIFTS = ["Ann", "Bob", "Cy"], ["early", "late", "night"]
PAY = pd.Series([1.0, 2, 4], PEOPLE)
TABLE = pd.DataFrame(np.arange(1.0, 10).reshape(3, 3), PEOPLE, SHIFTS)
NOT_BOB = pd.Series([1, 0, 1], PEOPLE)
ROTA = pd.DataFrame([[0, 1, 0], [0, 0, 1], [1, 0, 0]], PEOPLE, SHIFTS)
ORDERS = st.permutations(range(3))


def vector(members=None, **options):
    return tao.Decision(members or sets.Binary(3), name="x", labels=PEOPLE, **options)


def matrix(members=None):
    return tao.Decision(members or sets.Binary((3, 3)), name="x", labels=[PEOPLE, SHIFTS])


def signal(series, **options):
    return tao.Signal(series.to_frame().T.reset_index(drop=True), name="s", **options)


def upper(x):
    return x.set.bounds()[1]


def fullest(x):
    return tao.Problem(cp.Maximize(cp.sum(x))).plan(1).schedule[x][0]


def earned(expression):
    mean = tao.average(expression)
    tao.Problem(cp.Maximize(cp.sum(mean))).reference()
    return mean.value


def stepped(x, live, values, weight=None):
    total = cp.sum(x) if weight is None else tao.average(cp.sum(cp.multiply(weight, x)))
    return tao.Problem(cp.Maximize(total)).controller().step({live: values})[x]


def taken(x, action):
    controller = tao.Problem(cp.Maximize(cp.sum(x))).controller()
    controller.step()
    controller.taken({x: action})
    return controller.result().schedule[x][0]


def start_costs(switch, costs):
    return parts_of(tao.Runs(switch, start_cost=costs))[1]["start_cost"].reshape(switch.shape)


def live_weights(values, x):
    live = tao.Signal(shape=x.shape)
    return stepped(x, live, values, live)


def live_allowed(values):
    live = tao.Signal(shape=3)
    return stepped(vector(sets.Box(0, live)), live, values)


def offered(members):
    x = vector(sets.Box(0, 9, 3))
    return stepped(x, x, members)


def both_signals(first, second):
    return earned(cp.multiply(signal(first) + signal(second), vector()))


def bounded_by(series):
    return sets.Box(0, series)


# Each takes `p`, which shuffles the rows of pandas data, and `q`, which shuffles them otherwise.
# The expected values are the unshuffled data, in the order of PEOPLE and SHIFTS.
MATCHED = {
    "Box": (lambda p, q: upper(vector(sets.Box(p(-PAY), q(PAY)))), PAY),
    "Box, table": (lambda p, q: upper(matrix(bounded_by(p(q(TABLE.T).T)))), TABLE),
    "Box, rows": (lambda p, q: matrix(sets.Box(p(PAY), q(TABLE + 4))).set.bounds()[0].T, [PAY] * 3),
    "Box, transposed": (lambda p, q: upper(matrix(sets.Box(p(-TABLE), q(TABLE.T)))), TABLE),
    "Box, signal": (lambda p, q: fullest(vector(sets.Box(p(-PAY), signal(q(PAY))))), PAY),
    "Box, signals": (
        lambda p, q: fullest(vector(bounded_by(signal(p(PAY)) + signal(q(PAY))))),
        2 * PAY,
    ),
    "OneHot": (lambda p, q: upper(vector(sets.OneHot(3, allowed=p(NOT_BOB)))), NOT_BOB),
    "Points": (lambda p, q: upper(vector(sets.Points(p(TABLE).T))), TABLE.night),
    "Points, list": (lambda p, q: upper(vector(sets.Points([p(-PAY), q(PAY)]))), PAY),
    "Assignment": (
        lambda p, q: upper(
            matrix(sets.Assignment((3, 3), allowed=p(ROTA), row_capacity=q(NOT_BOB)))
        ),
        ROTA.mul(NOT_BOB, axis=0),
    ),
    "Assignment, signal": (
        lambda p, q: fullest(
            matrix(sets.Assignment((3, 3), allowed=signal(p(ROTA).stack(), shape=(3, 3))))
        ),
        ROTA,
    ),
    "Image, offset": (
        lambda p, q: upper(vector(sets.Image(sets.Binary(3), p(TABLE), q(PAY)))),
        TABLE.sum(axis=1) + PAY,
    ),
    "Image, columns": (
        lambda p, q: sets.Image(bounded_by(p(PAY)), q(TABLE).T).bounds()[1],
        PAY @ TABLE,
    ),
    "Union": (
        lambda p, q: upper(vector(sets.Union([bounded_by(p(PAY)), bounded_by(q(3 * NOT_BOB))]))),
        [3, 2, 4],
    ),
    "Sum": (
        lambda p, q: upper(vector(sets.Sum([bounded_by(p(PAY)), bounded_by(q(PAY))]))),
        2 * PAY,
    ),
    "Scenarios": (
        lambda p, q: vector(
            sets.Scenarios([bounded_by(p(PAY)), bounded_by(q(3 * PAY))], [0.5, 0.5])
        ).set.argmin(-np.ones(3)),
        2 * PAY,
    ),
    "probabilities": (
        lambda p, q: (
            sets.Scenarios([sets.Binary()] * 3, p(pd.Series([0.1, 0.2, 0.7]))).probabilities
        ),
        [0.1, 0.2, 0.7],
    ),
    "Product": (
        lambda p, q: upper(
            tao.Decision(
                sets.Product([bounded_by(p(PAY)), bounded_by(q(PAY))]), labels=[None, PEOPLE]
            )
        ),
        [PAY, PAY],
    ),
    "extended": (lambda p, q: upper(vector(bounded_by(p(PAY)), extended=(0, q(PAY)))), PAY),
    "contains": (lambda p, q: bounded_by(p(PAY)).contains(q(PAY)), True),
    "signal": (lambda p, q: earned(cp.multiply(signal(p(PAY)), vector())), PAY),
    "signals": (lambda p, q: both_signals(p(PAY), q(PAY)), 2 * PAY),
    "signal, product": (
        lambda p, q: earned(signal(p(PAY)) @ cp.multiply(ROTA.to_numpy(), matrix())),
        PAY @ ROTA,
    ),
    "signal, rows": (
        lambda p, q: earned(cp.multiply(signal(p(PAY))[:, None], matrix())).T,
        [PAY] * 3,
    ),
    "signal, columns": (
        lambda p, q: earned(cp.multiply(signal(p(TABLE.loc["Ann"])), matrix())),
        [[1, 2, 3]] * 3,
    ),
    "signal, MultiIndex": (
        lambda p, q: earned(
            cp.multiply(
                signal(p(q(TABLE.T).T).stack().sort_values(key=np.sin), shape=(3, 3)), matrix()
            )
        ),
        TABLE,
    ),
    "signal, graph": (
        lambda p, q: earned(
            cp.multiply(signal(p(PAY)), tao.Decision(sets.IndependentSets(nx.empty_graph(PEOPLE))))
        ),
        PAY,
    ),
    "step": (lambda p, q: live_weights(p(PAY), vector(sets.OneHot(3))), [0, 0, 1]),
    "step, transposed": (lambda p, q: live_weights(p(ROTA.T), matrix(sets.OneHot((3, 3)))), ROTA),
    "step, stacked": (
        lambda p, q: live_weights(p(ROTA.T).stack(), matrix(sets.OneHot((3, 3)))),
        ROTA,
    ),
    "step, in a set": (lambda p, q: live_allowed(p(PAY)), PAY),
    "step, offer": (lambda p, q: offered(bounded_by(p(PAY))), PAY),
    "taken": (lambda p, q: taken(vector(), p(NOT_BOB)), NOT_BOB),
    "taken, transposed": (lambda p, q: taken(matrix(), p(ROTA.T)), ROTA),
    "Runs": (lambda p, q: start_costs(1 - vector(), p(PAY)), PAY),
    "Runs, sum": (lambda p, q: start_costs(cp.sum(matrix(), axis=1), p(PAY)), PAY),
    "Runs, rows": (lambda p, q: start_costs(matrix(), p(PAY)).T, [PAY] * 3),
    "Runs, reversed": (lambda p, q: start_costs(matrix()[::-1, 0], p(PAY)), PAY[::-1]),
}


@pytest.mark.parametrize("case", MATCHED)
@settings(max_examples=8)
@given(ORDERS, ORDERS)
def test_the_order_of_labels_does_not_change_the_answer(case, first, second):
    answer, expected = MATCHED[case]
    found = answer(lambda data: data.iloc[first], lambda data: data.iloc[second])
    np.testing.assert_allclose(found, np.asarray(expected, float), atol=1e-6)


TAKERS = {
    "set": lambda data: upper(vector(bounded_by(data))),
    "signal": lambda data: earned(cp.multiply(signal(data), vector())),
    "step": live_allowed,
    "offer": lambda data: offered(bounded_by(data)),
    "taken": lambda data: taken(vector(sets.Box(0, 9, 3)), data),
    "Runs": lambda data: start_costs(vector(), data),
}


@pytest.mark.parametrize("taker", TAKERS)
@given(st.lists(st.sampled_from([*PEOPLE, "Di", "Ed", "Flo"]), min_size=3, max_size=3))
def test_any_labels_are_matched_or_refused_or_foreign(taker, labels):
    data = pd.Series([1.0, 2, 4], labels)
    if set(labels) == set(PEOPLE):
        np.testing.assert_allclose(TAKERS[taker](data), data[PEOPLE], atol=1e-6)
    elif set(labels).isdisjoint(PEOPLE):
        np.testing.assert_allclose(TAKERS[taker](data), [1, 2, 4], atol=1e-6)
    else:
        with pytest.raises(tao.ModelError, match=r"Ann.*to_numpy"):
            TAKERS[taker](data)


def live_over_columns(values):
    live = tao.Signal(shape=3)
    return stepped(matrix(), live, values, live)


BACKWARDS = PAY[::-1]
REFUSED = {
    "signal on the columns": lambda: earned(cp.multiply(signal(PAY), matrix())),
    "signal in a product": lambda: earned(matrix() @ signal(PAY)),
    "transposed signal": lambda: earned(
        cp.multiply(signal(TABLE.T.stack(), shape=(3, 3)), matrix())
    ),
    "reshaped signal": lambda: earned(
        cp.multiply(cp.reshape(signal(TABLE.T.stack()), (3, 3), order="C"), matrix())
    ),
    "allowed on the columns": lambda: matrix(sets.Assignment((3, 3), allowed=signal(NOT_BOB))),
    "transposed set": lambda: matrix(sets.Assignment((3, 3), allowed=ROTA.T)),
    "capacity of the other side": lambda: sets.Assignment(
        (3, 3), allowed=ROTA, column_capacity=PAY
    ),
    "step on the columns": lambda: live_over_columns(PAY),
    "Runs by the other axis": lambda: start_costs(cp.sum(matrix(), axis=0), PAY),
    "Runs on picked entries": lambda: start_costs(np.eye(3)[::-1] @ vector(), PAY),
    "signal beside an array": lambda: earned(cp.multiply(signal(BACKWARDS), [1, 2, 3]) @ vector()),
    "indexed signal": lambda: earned(signal(BACKWARDS)[0] * vector()[0]),
    "series beside an array": lambda: vector(sets.Box([0, 1, 0], BACKWARDS)),
    "outside the average": lambda: tao.Problem(
        cp.Minimize(0), [vector() >= tao.average(signal(BACKWARDS))]
    ),
    "unlabelled entries": lambda: earned(
        (signal(PAY) + signal(BACKWARDS)) @ tao.Decision(sets.Binary(3))
    ),
    "graph": lambda: vector(sets.IndependentSets(nx.empty_graph(PEOPLE[::-1]))),
    "labels or positions": lambda: taken(
        tao.Decision(sets.Binary(3), labels=[2, 0, 1]), pd.Series([1, 0, 0])
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_matched_is_refused(case):
    with pytest.raises(tao.ModelError, match="labels"):
        REFUSED[case]()


def test_labels_do_not_hinder_what_is_meant_by_position():
    x, pay = vector(), signal(PAY)
    assert earned(pay[:-1] @ x[1:]) == pytest.approx(3)
    pairs = tao.Decision(sets.Binary((3, 3)), labels=[PEOPLE, PEOPLE])
    outer = cp.multiply(pay[:, None], pay[None, :])
    np.testing.assert_allclose(earned(cp.multiply(outer, pairs)), np.outer(PAY, PAY), atol=1e-6)
    renamed = tao.Decision(sets.IndependentSets(nx.empty_graph(3)), labels=[1, 2, 3])
    assert taken(renamed, pd.Series([1, 0, 0])).tolist() == [1, 0, 0]
    crews = sets.Product([bounded_by(PAY[:2]), bounded_by(PAY[1:])])
    assert crews.bounds()[1].tolist() == [[1, 2], [2, 4]]


def test_a_slot_is_matched_to_the_recording_and_that_to_the_decision_also_in_a_copy():
    x, pay = vector(sets.OneHot(3)), signal(BACKWARDS)
    controller = tao.Problem(cp.Maximize(tao.average(pay @ x))).controller()
    for each in (pickle.loads(pickle.dumps(controller)), controller):
        assert each.step({"s": PAY})["x"].tolist() == [0, 0, 1]
        assert each.step({"s": np.array([9.0, 1, 1])})["x"].tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        ([1, 2], [2.0, 1.0]),
        (pd.date_range("2030-01-01", periods=2).date, pd.to_datetime(["2030-01-02", "2030-01-01"])),
        (hours := pd.date_range("2030-01-01", periods=2, tz="UTC"), hours.tz_convert("CET")[::-1]),
    ],
)
def test_equal_labels_match_however_they_are_spelled(labels, index):
    x = tao.Decision(sets.Binary(2), labels=labels)
    assert taken(x, pd.Series([1, 0], index)).tolist() == [0, 1]


def test_a_default_index_of_slots_is_checked_against_its_own_numbers():
    plain, on = pd.Series([3.0, 1, 2]), tao.Decision(sets.Binary())
    with pytest.raises(tao.ModelError, match="one index"):
        earned(tao.Signal(plain) * tao.Signal(plain.sort_values()) * on)
    assert earned(tao.Signal(plain) * tao.Signal(PAY) * on) == pytest.approx(13 / 3)
