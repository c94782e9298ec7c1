"""What each kind of page leads with. The figures are worked out by hand from the logs."""

import base64
import json
import pickle
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxtao as tao
from cvxtao.report.layout import page_of
from cvxtao.results.result import summary_of

PEOPLE = ["<b>Ann</b>", "$Bob$", "Cy"]


def tables_of(result):
    sections = page_of(summary_of(result)).sections
    return {
        section.heading: [[c for c in row.cells if isinstance(c, str)] for row in table.rows]
        for section in sections
        for table in section.blocks
        if hasattr(table, "rows")
    }


def html_of(subject, folder):
    subject.write(folder / "page.html")
    page = (folder / "page.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    return page


@pytest.fixture(scope="module")
def audit():
    here = pd.DataFrame(1.0, pd.date_range("2027-01-04", periods=4), PEOPLE)
    here.iloc[2:, 0] = 0
    members = tao.sets.Assignment((3, 2), exact="columns")
    duty = tao.Decision(members, name="duty", labels=[PEOPLE, ["day", "night"]])
    works = cp.sum(duty, axis=1)
    quick = cp.pos(tao.previous(duty[:, 1]) + duty[:, 0] - 1).set_label("quick return")
    nights = duty[2, 1].set_label("nights of Cy")
    load = cp.max(duty @ [1, 2] / np.array([1, 1, 0.5])).set_label("heaviest")
    rules = [(works <= tao.Signal(here)).set_label("absence"), tao.Runs(works, max_on=3)]
    problem = tao.Problem(cp.Minimize(load + tao.average(5 * cp.sum(quick) + nights)), rules=rules)
    log = np.eye(3)[[[0, 1], [1, 0], [0, 2], [1, 2]]].transpose(0, 2, 1)
    return problem.evaluate(log, reference=False)


def test_an_audit_leads_with_the_breaches_and_has_no_code_in_its_verdict(audit, tmp_path):
    tables, document = tables_of(audit), page_of(summary_of(audit))
    assert next(iter(tables)) == "Breaches"
    assert tables["Breaches"] == [["2027-01-06", PEOPLE[0], "absence", "1"]]
    assert document.tone == "bad"
    assert not re.search(r"[`\[]|result\.", " ".join(document.sentences))
    assert "&lt;b&gt;Ann" in html_of(pickle.loads(pickle.dumps(audit)).report(), tmp_path)


def test_a_rota_shows_loads_against_shares_absences_and_penalties(audit):
    tables = tables_of(audit)
    assert tables["Load against share"] == [
        [PEOPLE[0], "2", "1", "4", "4.8", "-0.8", "2027-01-06 to 2027-01-07"],
        [PEOPLE[1], "2", "1", "4", "4.8", "-0.8", ""],
        [PEOPLE[2], "0", "2", "4", "2.4", "+1.6", ""],
    ]
    totals = [row[:2] for row in tables["What the value is made of"]]
    assert totals == [["heaviest", "8"], ["quick return", "10"], ["nights of Cy", "2"]]


@pytest.mark.parametrize(("call", "words"), [("backtest", "A backtest"), ("plan", "in advance")])
def test_a_page_over_signals_says_which_it_is_and_gives_budgets_in_all(call, words, tmp_path):
    bids = tao.Signal(np.random.default_rng(0).random((500, 5)), name="$bids$")
    win = tao.Decision(tao.sets.Box(0, 1, 5), name="<b>win")
    paid = tao.average(cp.multiply(bids, win))
    result = getattr(tao.Problem(cp.Maximize(cp.sum(paid)), [paid <= np.full(5, 0.08)]), call)()
    page = html_of(result.report(), tmp_path)
    assert words in page
    assert "<td>at most 40</td>" in page
    assert "prices of the optimum" in page
    assert "numbers&gt;" not in page
    picture = base64.b64decode(re.search('base64,([^"]+)', page)[1]).decode()
    assert all(text in picture for text in ("$bids$ (data)", "&lt;b&gt;win (action)", " of 40"))


def test_a_broken_budget_is_red_and_a_proved_plan_is_not_blamed():
    on = tao.Decision(tao.sets.Binary())
    assert page_of(summary_of(tao.Problem(cp.Minimize(on), [on >= 0.9]).run(50, 8))).tone == "bad"
    document = page_of(summary_of(tao.Problem(cp.Minimize(cp.abs(on - 0.4) + 1)).plan(2)))
    assert (document.tone, dict(document.figures)["gap"]) == ("good", "10%")
    assert "Where the gap comes from" not in [section.heading for section in document.sections]


@pytest.fixture(scope="module")
def best():
    """Two of three, with at most one of the first two."""
    seat = cp.Variable(3, boolean=True)
    quotas = [(cp.sum(seat) == 2).set_label("size"), seat[0] + seat[1] <= 1]
    chance = tao.Decision(tao.sets.MixedInteger(seat, quotas), name="chance", labels=PEOPLE)
    return tao.Problem(tao.Leximin(chance)).reference()


def test_a_lottery_shows_chances_quotas_odds_and_its_draw(best, tmp_path):
    page = html_of(pickle.loads(pickle.dumps(best)).report(seed=7), tmp_path)
    for cells in ("Cy</td><td>100%", "size</td><td>2</td><td>2<", "quota 2</td><td>at most 1"):
        assert cells in page
    assert page.count("<td>50%</td>") == 4
    for suffix in ("txt", "md", "json"):
        best.mixture().report(seed=7).write(tmp_path / f"page.{suffix}")
    data = json.loads((tmp_path / "page.json").read_text(encoding="utf-8"))
    assert data["members"]["chance"][data["drawn"]] == best.mixture().draw(7)["chance"].tolist()


def test_a_draw_is_that_of_numpys_generator_and_a_frame_has_the_odds(best):
    mixture = best.mixture()
    for seed in range(20):
        row = np.random.default_rng(seed).choice(2, p=mixture.weights)
        assert (mixture.draw(seed)["chance"] == mixture.members["chance"][row]).all()
    assert mixture.to_frame(weights=True).weight.tolist() == pytest.approx([0.5, 0.5])


def test_an_optimum_without_a_mixture_has_a_report_too():
    on = tao.Decision(tao.sets.Binary(), name="on")
    cost = tao.average(tao.Signal([3.0, 1, 4, 2]) * on)
    for rules in ([], [tao.Runs(on, min_on=2)]):
        best = tao.Problem(cp.Minimize(cost), [on >= 0.5], rules=rules).reference()
        assert str(best.report()).startswith(f"The optimum is {best.value:g}.")
        with pytest.raises(ValueError, match=r"mixture|lottery"):
            best.report(seed=1)


def test_each_row_and_column_of_an_assignment_is_a_breach_of_its_own():
    labels = [["Ann", "Bob", "Cy"], ["early", "late"]]
    duty = tao.Decision(tao.sets.Assignment((3, 2), exact="columns"), name="duty", labels=labels)
    days = np.array([[[0, 0], [0, 0], [0, 0]], [[1, 1], [1, 0], [0, 0]]])
    audit = tao.Problem(cp.Minimize(cp.max(duty))).evaluate(days, reference=False)
    found = sorted((each.slot, each.entry, each.amount) for each in audit.breaches)
    assert found == [(0, "early", 1), (0, "late", 1), (1, "Ann", 1), (1, "early", 1)]
    told = {(row[1], row[2]) for row in tables_of(audit)["Breaches"]}
    assert {("late", "has too few"), ("early", "has too many")} <= told
