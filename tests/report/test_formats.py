import base64
import csv
import errno
import json
import os
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest

import cvxtao as tao
from examples import paper

NAME = '=1+<b>*a*|$\\x{$"\n名'


@pytest.fixture(scope="module")
def awkward():
    x = tao.Decision(tao.sets.Points([[0, 0.1], [1, 2.5]]), name=NAME)
    return tao.Problem(cp.Minimize(x[0]), [x[1] >= 1]).run(10, 64), x


def written(result, path):
    result.report().write(path)
    return path.read_text(encoding="utf-8")


def strictly(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_a_version_and_the_results_own_fields(tmp_path):
    result = paper.build()[0].run(10, 100)
    data = strictly(written(result, tmp_path / "r.json"))
    for name in ("status", "value", "optimum", "bound", "gap", "violation", "steps", "engine"):
        assert data[name] == getattr(result, name)
    assert (data["format_version"], data["window"]) == (1, {"start": 32, "stop": 100})
    assert data["constraints"][1]["right"] == pytest.approx(result.average["x"] @ [1, 2])


def test_an_infinite_value_is_null_in_json_and_breaks_no_other_format(tmp_path):
    x = tao.Decision(tao.sets.OneHot(2))
    result = tao.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.log(x[1]) >= -9]).run(1, 1)
    assert strictly(written(result, tmp_path / "r.json"))["value"] is None
    for suffix in ("txt", "md", "html"):
        assert "no finite value" in written(result, tmp_path / f"r.{suffix}")


def test_the_page_leads_with_the_verdict_needs_no_network_and_keeps_names_as_text(
    awkward, tmp_path
):
    page, tags, text = written(awkward[0], tmp_path / "r.html"), [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), text.append
    parser.feed(page)
    assert re.search(r"<h1>Gap report</h1>\s*<p.*\s*<div[^>]*><p>Completed after 64 steps", page)
    assert not {"b", "script", "link"} & set(tags)
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]
    assert any("=1+<b>*a*|" in part for part in text)
    pictures = [
        ElementTree.fromstring(base64.b64decode(data))
        for data in re.findall('base64,([^"]+)', page)
    ]
    assert len(pictures) == 4
    assert awkward[0].report()._repr_html_().startswith("<iframe sandbox")


def test_markdown_keeps_names_as_text(awkward, tmp_path):
    row = next(
        r for r in written(awkward[0], tmp_path / "r.md").splitlines() if r.startswith(r"| \#1")
    )
    assert r"=1+\<b\>\*a\*\|\$" in row
    assert len(re.findall(r"(?<!\\)\|", row)) == 7


def test_a_plot_takes_no_name_for_mathematics():
    x = tao.Decision(tao.sets.Binary(), name=r"$\oops{$")
    figure = tao.Problem(cp.Minimize(x), [x >= 0.3]).solve().plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[-1].get_yticklabels()[0].get_text() == r"$\oops{$"


def test_the_csv_holds_the_schedule_exactly_and_no_formula(awkward, tmp_path):
    result, x = awkward
    result.to_csv(tmp_path / "s.csv")
    with open(tmp_path / "s.csv", newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["slot", f"'{NAME}[0]", f"'{NAME}[1]"]
    np.testing.assert_array_equal(
        np.array(rows, dtype=float), np.c_[result.window, result.schedule[x]]
    )


def test_ten_thousand_constraints_leave_a_short_page(tmp_path):
    x = tao.Decision(tao.sets.Binary(10_000))
    result = tao.Problem(cp.Minimize(cp.sum(x)), [x >= np.linspace(0, 1, 10_000)]).run(10, 20)
    page = written(result, tmp_path / "r.html")
    assert page.count("at least") == 50
    assert len(page) < 300_000
    assert "The worst 50 of 10,000 rows" in page


@pytest.mark.parametrize(
    ("make", "pictures"),
    [
        (lambda p: p.plan(5), 0),
        (lambda p: p.evaluate([[1, 1], [9, 0]]), 0),
        (lambda p: p.evaluate([[1, 1]], reference=False), 0),
        (lambda p: p.solve(reference=False), 4),
    ],
)
def test_every_kind_of_result_has_a_plot_and_a_page_with_convergence_if_it_iterated(
    make, pictures, tmp_path
):
    result = make(paper.build()[0])
    page = written(result, tmp_path / "r.HTML")
    assert page.count("<img") == pictures
    assert (re.findall("<summary>(.*)</summary>", page)[-1] == "Convergence") == bool(pictures)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_a_full_disk_leaves_the_earlier_file_and_no_litter(awkward, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    (tmp_path / "r.txt").write_text("earlier")
    for write in (awkward[0].report().write, awkward[0].to_csv):
        with pytest.raises(OSError, match="No space"):
            write(tmp_path / "r.txt")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.txt", "earlier")]


def test_an_unknown_suffix_or_a_missing_package_is_explained(awkward, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"\.html"):
        awkward[0].report().write(tmp_path / "r.pdf")
    monkeypatch.setitem(sys.modules, "cvxtao.report.canvas", None)
    with pytest.raises(tao.Error, match="Install matplotlib"):
        awkward[0].plot()
