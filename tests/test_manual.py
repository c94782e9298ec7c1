"""Runs every example, and every code block of the README and the manual."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cvxtao as tao
from cvxtao.cli import main
from examples.benchmarks import cases

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def comparable(text):
    """Which solver answers, and how accurately, depends on what is installed."""
    return re.sub(r"(exact hull|column generation|decomposition), .*", r"\1", text)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text(encoding="utf-8")
    for tie, language, block in re.findall(
        r"(may differ:\n\n)?^```(python|text)\n(.*?)^```", text, re.S | re.M
    ):
        if language == "python":
            read = sorted if tie else comparable  # A tie may be broken in another order.
            capsys.readouterr()
            exec(compile(block, page.name, "exec"), names)
        else:
            assert read(capsys.readouterr().out) == read(block)
    assert names["tao"] is tao


@pytest.mark.parametrize(
    "page", sorted((ROOT / "docs" / "tasks").glob("*.md")), ids=lambda p: p.name
)
def test_each_task_shows_the_output_of_all_its_code(page):
    assert len(blocks(page, "python")) == len(blocks(page, "text")) > 0


def test_each_task_shows_the_picture_that_the_script_draws_of_it():
    script = runpy.run_path(str(ROOT / "docs" / "pictures.py"))
    for name, page in script["PAGES"].items():
        assert callable(script[name])
        assert f"pictures/{name}.png" in page.read_text(encoding="utf-8")
    figure = script["battery"](*script["after_each_block"](script["PAGES"]["battery"]))
    assert [own.get_ylabel() for own in figure.axes] == ["price", "power, kW", "charge, kWh"]


def test_the_commands_of_the_manual_succeed(tmp_path, monkeypatch):
    """The README's two install commands are left to `.ci/run`."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    commands = [
        line for page in PAGES[1:] for block in blocks(page, "sh") for line in block.splitlines()
    ]
    assert commands
    for words in map(shlex.split, commands):
        assert main(words[words.index("cvxtao") + 1 :]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
            ]


def test_the_manual_has_every_public_name():
    text = "".join(
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("interface.md", "sets.md")
    )
    assert [name for name in tao.__all__ + tao.sets.__all__ if name not in text] == []
    generated = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert set(tao.__all__ + tao.sets.__all__) - set(generated) == {"sets"}


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_runs_and_reports(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert re.match(
        "Converged|Completed|This plan|Steps to stay|Best of|Each volunteer",
        capsys.readouterr().out,
    )


@pytest.mark.parametrize("way", ["plain_loop", "hand_loop", "direct"])
def test_a_benchmark_case_gives_its_figures(way):
    assert cases.with_memory(cases.steps, "paper-quadratic", way, 3).keys() == {
        "set_up",
        "step",
        "peak",
    }


@pytest.mark.skipif(os.name == "nt", reason="the benchmarks read memory the POSIX way")
def test_the_benchmark_command_lists_its_parts():
    command = [sys.executable, "-m", "examples.benchmarks", "none"]
    assert (
        "engines, size" in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    )
