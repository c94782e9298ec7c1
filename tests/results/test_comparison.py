import json
import pickle

import cvxpy as cp
import pytest

import cvxtao as tao
from cvxtao.sets import Binary


def build(name="on", shape=(), sense=cp.Minimize, rows=1):
    on, need = tao.Decision(Binary(shape), name=name), cp.Parameter(value=0.25, name="need")
    return tao.Problem(sense(cp.sum(on)), [on >= need, on <= 0.9][:rows], name="Pump"), need


def data_of(report, tmp_path):
    report.write(tmp_path / "r.json")
    return json.loads((tmp_path / "r.json").read_text())


def test_valid_results_rank_above_broken_and_invalid_ones_whatever_the_value(tmp_path):
    problem = build()[0]
    logs = {"invalid": [0.25], "broken": [0], "poor": [1], "fair": [1, 0], "best": [1, 0, 0, 0]}
    results = {name: problem.evaluate(log) for name, log in logs.items()}
    report = tao.compare({**results, "plan": problem.plan(8)})
    data = data_of(report, tmp_path)
    assert data["format_version"] == 1
    assert [(entry["rank"], entry["name"]) for entry in data["results"]] == list(
        zip([1, 1, 3, 4, 5, 6], ["best", "plan", "fair", "poor", "broken", "invalid"], strict=True)
    )
    assert str(report).startswith("Best of 6 results: best and plan, which are at the optimum.")
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert report._repr_html_().startswith("<iframe sandbox")
    for suffix in ("txt", "md", "html"):
        report.write(path := tmp_path / f"r.{suffix}")
        assert "invalid: Failed: 1 of 1 slot is invalid" in path.read_text(encoding="utf-8")
    assert str(tao.compare({"a": results["invalid"]})).startswith("No valid schedule")


def test_a_maximum_ranks_the_highest_first_even_without_a_reference():
    problem = build(sense=cp.Maximize)[0]
    low, high = (problem.evaluate(log, reference=False) for log in ([1, 0], [1]))
    assert str(tao.compare({"low": low, "high": high})).startswith("Best of 2 results: high")


def test_a_violation_within_tolerance_wins_no_rank():
    problem = build()[0]
    short = problem.evaluate([1, 0, 0, 0, 0], rtol=0.5)
    report = tao.compare({"short": short, "exact": problem.plan(4)})
    assert str(report).startswith("Best of 2 results: exact,")


def test_where_optima_differ_each_is_shown_and_the_gap_decides():
    problem, need = build()
    before = problem.evaluate([1, 0])
    need.value = 0.75
    text = str(tao.compare({"before": before, "after": problem.evaluate([1, 1, 1, 0])}))
    rows = [line.split()[:5] for line in text.splitlines()[-2:]]
    assert rows == [["1.", "after", "4", "0.75", "0.75"], ["2.", "before", "2", "0.5", "0.25"]]
    assert "The optima differ" in " ".join(text.split())


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"name": "off"}, "decisions"),
        ({"shape": 2}, "decisions"),
        ({"sense": cp.Maximize}, "objectives"),
        ({"rows": 2}, "constraints"),
    ],
)
def test_results_of_different_problems_are_refused(change, part):
    with pytest.raises(ValueError, match=f"different problems. Their {part} differ"):
        tao.compare({"a": build()[0].plan(4), "b": build(**change)[0].plan(4)})


@pytest.mark.parametrize(
    ("results", "error", "words"),
    [
        ({}, ValueError, "nothing to compare"),
        ([], TypeError, "by name"),
        ({"log": [0, 1]}, TypeError, "`log` must be a Result, not list"),
    ],
)
def test_what_is_not_results_by_name_is_refused(results, error, words):
    with pytest.raises(error, match=words):
        tao.compare(results)
