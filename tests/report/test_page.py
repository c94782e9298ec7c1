import re
from dataclasses import replace
from html.parser import HTMLParser

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from cvxtao.report import timeline
from cvxtao.report.markdown import as_markdown
from cvxtao.report.page import as_html
from cvxtao.report.roster import roster_of
from cvxtao.results.result import summary_of
from cvxtao.sets import Assignment, Binary, Box, OneHot
from cvxtao.timeline.slots import ChainedSlots, DenseSlots

LABELS = ["=cmd", "<b>x</b>", "$a$", "a,b"]


@pytest.fixture(scope="module")
def rota():
    actions = Assignment((4, 2), exact="columns")
    duty = tao.Decision(actions, name="duty", labels=[LABELS, ["day", "night"]])
    load = cp.sum(duty, axis=1)
    rows = [(load <= 0.6).set_label("cap"), (duty[0, 0] >= 0.25).set_label("days")]
    return tao.Problem(cp.Minimize(cp.sum_squares(load)), rows, name="<b>Rota</b>")


def in_turn(count):
    return np.array([np.roll(np.eye(4, 2), turn, axis=0) for turn in range(count)])


def test_a_short_schedule_says_who_does_what_and_marks_invalid_slots(rota):
    log = in_turn(3)
    log[1, :, 0], log[2, 0, 1] = 0, 0.5
    table = roster_of(summary_of(rota.evaluate(log)))
    assert table.heading == ["slot", "day", "night"]
    assert [(row.tone, *row.cells) for row in table.rows] == [
        ("plain", "0", ("=cmd",), ("<b>x</b>",)),
        ("bad", "1 invalid", (), ("$a$",)),
        ("bad", "2 invalid", ("$a$",), ("=cmd: 0.5", "a,b")),
    ]


def test_several_decisions_share_the_table():
    who = tao.Decision(OneHot(2), name="who", labels=["Ann", "Bob"])
    rate = tao.Decision(Box(0, 5), name="rate")
    result = tao.Problem(cp.Minimize(who[0] + rate)).evaluate({who: [[0, 1]], rate: [2.5]})
    table = roster_of(summary_of(result))
    assert (table.heading, table.rows[0].cells) == (["slot", "who", "rate"], ["0", ("Bob",), "2.5"])


def test_the_page_tells_passed_from_failed_and_floors_from_caps(rota):
    passed, failed = (as_html(summary_of(rota.evaluate(in_turn(n)))) for n in (4, 1))
    assert '"verdict good"><p>Passed' in passed
    assert '"verdict bad"><p>Failed' in failed
    assert "<td>days</td><td>1</td><td>at least 1</td><td>0.25</td><td>at least 0.25</td>" in passed
    assert re.search(r'"bad"><td>cap \[=cmd\]</td><td>1</td><td>at most 0.6<.*by 0.4', failed)


def test_the_worst_slots_are_listed_the_worst_first():
    x = tao.Decision(OneHot(3))
    result = tao.Problem(cp.Minimize(x @ [1, 2, 4])).evaluate(np.eye(3)[[0, 1, 0, 2]])
    assert "| 3 | 3 |\n| 1 | 1 |\n" in as_markdown(summary_of(result))


@pytest.mark.parametrize("slots", [3, 300])
def test_labels_stay_text_in_pages_markdown_and_plots(rota, slots):
    result = rota.evaluate(in_turn(slots))
    for report in (result.report(), tao.compare(dict.fromkeys(LABELS, result))):
        tags, text, parser = [], [], HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.append(tag)
        parser.handle_data = text.append
        parser.feed(as_html(report._summary))
        assert not {"b", "script", "link"} & set(tags)
        assert all(f"cap [{label}]" in text for label in LABELS)
        markdown = as_markdown(report._summary)
        assert not re.search(r"(?<!\\)[<$]", markdown)
        assert all(label in markdown.replace("\\", "") for label in LABELS)
    ticks = result.plot().axes[-1].get_yticklabels()
    assert [tick.get_text() for tick in ticks[::2]] == [f"duty[{x}, day]" for x in LABELS]
    assert not any(tick.get_parse_math() for tick in ticks)


def test_a_timeline_holds_every_slot_and_entry_however_they_come_in_blocks():
    log = (np.random.default_rng(0).random((1200, 9)) < np.linspace(0.9, 0.1, 9)).astype(float)
    log[0], log[1195, 0] = 1, -1
    x = tao.Decision(Binary(9), name="x")
    summary = summary_of(tao.Problem(cp.Minimize(cp.sum(x))).evaluate(log))
    parts = tuple(map(DenseSlots, np.split(log, [3, 7, 10, 555])))
    shown = timeline.timeline_of(replace(summary, slots=ChainedSlots(parts)), 4)
    means = log.reshape(120, 10, 9).mean(axis=1).T
    assert shown.names == ["x[0]", "x[1]", "x[2]", "the other 6"]
    np.testing.assert_allclose(shown.levels, [(means[0] + 1) / 2, *means[1:3], means[3:].mean(0)])
    assert np.flatnonzero(shown.invalid).tolist() == [119]
    assert "Every slot" in shown.note
    assert "Of 9 entries" in shown.note


def test_a_schedule_too_long_to_read_says_what_is_shown(rota, monkeypatch):
    class Endless:
        def blocks(self):
            while True:
                yield in_turn(4).reshape(4, 8)

    monkeypatch.setattr(timeline, "MAX_SLOTS", 1000)
    summary = replace(summary_of(rota.evaluate(in_turn(1))), slots=Endless(), window=range(10**8))
    page = as_html(replace(summary, details=replace(summary.details, loads=None, terms=None)))
    assert "Only the first 1,000 of 100,000,000 slots" in page
    assert "too long to rank its slots" in page
