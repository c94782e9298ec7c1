import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.base.printing import quoted
from cvxtao.results.result import summary_of
from cvxtao.sets import Assignment, Binary, Box, Matchings, OneHot, Points
from tests.checks import binary_arrays

PEOPLE, ROLES = pd.Index(["Ann", "Bob", "Cy"], name="person"), ["day", "night"]


def duty():
    return tao.Decision(Assignment((3, 2), exact="columns"), name="duty", labels=[PEOPLE, ROLES])


def row_labels(x, constraint):
    result = tao.Problem(cp.Minimize(cp.sum(x)), [constraint.set_label("c")]).solve()
    rows = summary_of(result).details.rows()
    return [rows.label(row) for row in range(rows.order.size)]


@pytest.mark.parametrize(
    ("rule", "labels"),
    [
        (lambda x: x @ [3, 1] <= 2, ["Ann", "Bob", "Cy"]),
        (lambda x: cp.sum(x, axis=0) <= 2, ["day", "night"]),
        (lambda x: cp.square(x @ [3, 1])[::-1] <= 9, ["Cy", "Bob", "Ann"]),
        (lambda x: cp.max(x, axis=1)[1:] <= 1, ["Bob", "Cy"]),
        (lambda x: x[:2].T <= 1, ["Ann, day", "Bob, day", "Ann, night", "Bob, night"]),
        (lambda x: cp.multiply([1, 0, 1], x[:, 0]) <= 1, ["Ann", "Bob", "Cy"]),
        (lambda x: np.ones((3, 3)) @ x[:, 0] <= 1, ["0", "1", "2"]),
    ],
)
def test_a_row_takes_the_labels_of_the_axis_that_it_runs_along(rule, labels):
    x = duty()
    assert row_labels(x, rule(x)) == [f"c [{label}]" for label in labels]


def test_errors_and_mappings_use_the_names():
    x = duty()
    cap = (x @ [3, 1] >= [0, 4, 0]).set_label("load floor")
    with pytest.raises(tao.InfeasibleError, match=r"`load floor \[Bob\]`"):
        tao.Problem(cp.Minimize(0), [cap]).reference()
    with pytest.raises(tao.ModelError, match=r"`spread` \(`1 <= square\(duty\[Bob, day\]\)`\)"):
        tao.Problem(cp.Minimize(0), [(cp.square(x[1, 0]) >= 1).set_label("spread")])
    result = tao.Problem(
        cp.Minimize(x[0, 0].set_label("cost")), [(x[0, 0] >= 0.5).set_label("least")]
    ).solve()
    assert result.multipliers["least"] == pytest.approx(1)
    assert "minimize cost" in str(result)


def test_data_is_printed_by_its_shape_and_never_in_part():
    x, data = cp.Variable(40, name="x"), np.arange(400.0).reshape(10, 40)
    assert quoted(data @ x - 2 <= np.ones(10)) == "<10x40 matrix> @ x - 2 <= <10 numbers>"
    assert quoted(cp.Maximize(cp.sum(cp.log(2 * (x[:2] + np.array([1, 2])))))) == (
        "maximize sum(log(2 * (x[:2] + [1, 2])))"
    )
    assert quoted(sum(cp.abs(x[i] - i) for i in range(40))).endswith("+ ...")


@pytest.mark.parametrize(
    ("members", "columns"),
    [
        (OneHot(2, allowed=pd.Series([1, 1], ROLES)), ROLES),
        (Box(0, pd.Series([1, 2], ROLES)), ROLES),
        (Points(pd.DataFrame([[0, 1], [1, 0]], columns=ROLES)), ROLES),
        (Matchings(nx.Graph([("a", "b"), ("b", "c")])), ["a-b", "b-c"]),
        (
            Assignment((3, 2), allowed=pd.DataFrame(1, PEOPLE, ROLES)),
            list(itertools.product(PEOPLE, ROLES)),
        ),
    ],
)
def test_labels_come_from_a_sets_data_but_leave_the_csv_header_as_it_was(
    members, columns, tmp_path
):
    x = tao.Decision(members, name="x")
    result = tao.Problem(cp.Minimize(cp.sum(x))).plan(2)
    assert list(result.to_frame().columns) == columns
    result.to_csv(tmp_path / "s.csv")
    assert (tmp_path / "s.csv").read_text().startswith('"slot","x[0')


def test_frames_and_files_hold_the_schedule_in_both_layouts(tmp_path):
    x = duty()
    result = tao.Problem(cp.Minimize(cp.max(x @ [3, 1]))).plan(3)
    np.testing.assert_array_equal(result.to_frame(x), result.schedule[x].reshape(3, 6))
    long = result.to_frame("duty", layout="long")
    assert list(long.columns) == ["slot", "person", "axis 1", "value"]
    expected = [[t, PEOPLE[i], ROLES[j], 1] for t, i, j in np.argwhere(result.schedule[x])]
    assert long.to_numpy().tolist() == expected
    result.to_csv(tmp_path / "long.csv", layout="long")
    assert pd.read_csv(tmp_path / "long.csv").to_numpy().tolist() == expected
    result.to_csv(tmp_path / "wide.csv")
    assert pd.read_csv(tmp_path / "wide.csv").columns[2] == "duty[Ann,night]"


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["a", "b"], "3 entries, but 2 labels"),
        (["a", "b", "a"], "'a' twice"),
        ("abc", "sequence"),
        ({1, 2, 3}, "in order"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, words):
    with pytest.raises((tao.ModelError, TypeError), match=words):
        tao.Decision(Binary(3), labels=labels)


@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize("seed", range(12))
def test_an_assignment_fills_one_side_alone(side, seed):
    random = np.random.default_rng(seed)
    allowed, (rows, columns) = random.random((3, 3)) < 0.8, random.integers(1, 2 + seed % 2, (2, 3))
    columns[0] += seed % 3 == 0
    fits = {"rows": (np.equal, np.less_equal), "columns": (np.less_equal, np.equal)}[side]
    listed = binary_arrays(
        (3, 3),
        lambda p: (
            fits[0](p.sum(1), rows).all()
            and fits[1](p.sum(0), columns).all()
            and not p[~allowed].any()
        ),
    )
    options = {"row_capacity": rows, "column_capacity": columns, "exact": side, "allowed": allowed}
    if not len(listed):
        with pytest.raises(tao.ModelError, match=f"the {side} must hold"):
            Assignment((3, 3), **options)
        return
    members = Assignment((3, 3), **options)
    np.testing.assert_array_equal(members.bounds(), (listed.min(axis=0), listed.max(axis=0)))
    for cost in random.normal(size=(8, 3, 3)):
        cost[0, 0] *= 1e12 if cost[1, 1] > 1 else 1
        best = members.argmin(cost)
        assert members.contains(best)
        assert ((listed - best) * cost).sum(axis=(1, 2)).min() >= -1e-12


@pytest.mark.parametrize("engine", ["compiled", "direct"])
def test_a_one_hot_never_takes_what_is_not_allowed(engine):
    allowed = np.array([[1, 1, 0], [0, 1, 0]], bool)
    x = tao.Decision(OneHot((2, 3), allowed=allowed))
    result = tao.Problem(cp.Minimize(cp.sum_squares(cp.sum(x, axis=0) - [0, 0.5, 9]))).solve(
        engine=engine
    )
    assert result.optimum == pytest.approx(81 + 2 * 0.75**2)
    assert not result.schedule[x][:, ~allowed].any()
    with pytest.raises(tao.ModelError, match=r"allowed\[Bob\] allows nothing"):
        OneHot((3, 2), allowed=pd.DataFrame([[1, 0], [0, 0], [1, 1]], PEOPLE))
