import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.report.wording import verdict
from cvxtao.results.records import SlotNames
from cvxtao.results.result import summary_of
from cvxtao.sets import Binary, Oracle, Points


@pytest.fixture(scope="module")
def pump():
    on = tao.Decision(Binary(), name="on")
    return tao.Problem(cp.Minimize(on), [(on >= 0.25).set_label("need")], name="Pump")


@pytest.mark.parametrize(
    ("log", "start"),
    [
        ([1, 0, 0, 0], "Passed: the log of 4 slots is at the optimum and keeps every constraint."),
        (
            [1, 0],
            "Failed: the log of 2 slots is 100% from the optimum (over the tolerance of 0.1%)",
        ),
        ([0, 0], "Failed: the log of 2 slots breaks need by 0.25 and"),
        ([0, 0, 2, 0, 0, 0, 0, 0], "Failed: 1 of 8 slots is invalid. Slot 2: on "),
        ([0.25] * 5, "Failed: 5 of 5 slots are invalid. Slot 0: on "),
    ],
)
def test_every_format_leads_with_why_a_log_passed_or_failed(pump, log, start, tmp_path):
    result = pump.evaluate(log)
    assert " ".join(str(result).split()).startswith(start)
    for suffix in ("md", "json", "html"):
        result.report().write(path := tmp_path / f"r.{suffix}")
        text = path.read_text(encoding="utf-8").replace("</p><p>", " ")
        assert (start.partition(" Slot")[0] if suffix == "html" else start) in text
        assert "Pump" in text


def test_invalid_slots_go_by_their_own_names_and_the_rest_are_counted(pump):
    summary = summary_of(pump.evaluate([0, 2, 2, 2, 2, 2]))
    names = SlotNames("day", np.array([b"Mon", b"Tue", b"Wed", b"Thu", b"Fri", b"Sat"]))
    words = verdict(replace(summary, details=replace(summary.details, slot_names=names)))
    assert "Slot 1 (Tue): " in words
    assert "and 2 more" in words


def test_a_value_past_the_optimum_is_no_praise(pump):
    assert "no gain: it has missed constraints" in verdict(summary_of(pump.evaluate([0])))
    on = tao.Decision(Binary())
    result = tao.Problem(cp.Maximize(on)).evaluate([4])
    assert "no gain: it has invalid slots" in verdict(summary_of(result))


def test_what_was_not_checked_is_said(pump):
    assert "The gap was not checked" in verdict(summary_of(pump.evaluate([1], reference=False)))
    x = tao.Decision(Oracle(Points([0, 1, 2]).argmin, ()), name="x")
    result = tao.Problem(cp.Minimize(x), [x >= 1]).evaluate([0, 1, 2])
    assert "In 1 slot, x was not checked" in verdict(summary_of(result))


def test_json_has_the_invalid_slots_and_the_parts_of_the_gap(pump, tmp_path):
    pump.evaluate([0, 2, 1]).report().write(tmp_path / "r.json")
    data = json.loads((tmp_path / "r.json").read_text())
    assert (data["format_version"], data["invalid"], data["unchecked"]) == (1, [1], {})
    assert (data["faults"][0]["slot"], data["labels"]) == (1, {"on": []})
    assert sum(data["gap_split"].values()) == pytest.approx(data["gap"])
