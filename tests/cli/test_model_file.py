import json
import multiprocessing
import os
import py_compile
import subprocess
import sys
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

import cvxtao as tao
from cvxtao.cli import command, main
from cvxtao.cli.model_file import loaded

PROBLEM = """
import cvxpy as cp, cvxtao as tao
x = tao.Decision({})
problem = tao.Problem(cp.Minimize(cp.sum(x)), [x >= 0.25])
"""
PLAIN, WITH_ORACLE = PROBLEM.format("tao.sets.Binary()"), PROBLEM.format("tao.sets.Oracle(best, 2)")

LOOKS_ITSELF_UP = """
from __future__ import annotations
import dataclasses, pickle, sys, typing
Level = float
@dataclasses.dataclass
class Rule:
    level: Level
def best(cost):
    assert pickle.loads(pickle.dumps(best)) is best
    assert typing.get_type_hints(Rule) == {"level": float}
    assert vars(sys.modules[__name__]) is globals()
    return (cost < pickle.loads(pickle.dumps(Rule(0.0))).level) * 1.0
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return str(path)


@pytest.mark.parametrize("name", ["model.py", "json.py", "a.b.py", "my model.py", "model"])
def test_a_model_finds_its_module_while_it_is_solved_and_leaves_nothing(tmp_path, name):
    before = list(sys.path), sys.argv
    file = write(tmp_path / name, LOOKS_ITSELF_UP + WITH_ORACLE)
    assert main(["solve", file]) == 0
    assert (sys.path, sys.argv, sys.modules["json"]) == (*before, json)
    assert file not in [vars(module).get("__file__") for module in list(sys.modules.values())]


@pytest.mark.parametrize("name", ["model.py", "json.v2.py"])
def test_numbas_cache_serves_the_next_command_and_the_file_as_a_script(tmp_path, name):
    text = "import numba\n@numba.njit(cache=True)\ndef best(cost):\n    return (cost < 0) * 1.0\n"
    end = "if __name__ == '__main__':\n    problem.solve()\n    print(len(best.stats.cache_hits))"
    file = write(tmp_path / name, text + WITH_ORACLE + end)
    assert [main(["solve", file]), main(["solve", file])] == [0, 0]
    environment = os.environ | {"PYTHONPATH": str(Path(tao.__file__).parents[1])}
    script = subprocess.run([sys.executable, file], env=environment, capture_output=True, text=True)
    assert (script.stdout, script.stderr) == ("1\n", "")


def test_a_spawned_process_can_call_a_models_function(tmp_path):
    # The worker has no need of a problem, and starts faster without.
    text = "import multiprocessing\ndef answer(): return 42\n"
    text += f"if not multiprocessing.parent_process(): exec({PLAIN!r})"
    with (
        loaded(write(tmp_path / "sent.py", text)),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        assert pool.submit(sys.modules["sent"].answer).result() == 42


def test_each_model_gets_its_own_neighbours(tmp_path):
    for folder in ("first", "second"):
        write(tmp_path / folder / "settings.py", f"NAME = {folder!r}")
        write(tmp_path / folder / "parts" / "inner.py", f"NAME = {folder!r}")
        text = (
            f"import settings, parts.inner\nassert settings.NAME == parts.inner.NAME == {folder!r}"
        )
        with loaded(write(tmp_path / folder / "model.py", text + PLAIN)):
            pass


def test_a_model_that_fails_is_unloaded(tmp_path):
    assert main(["solve", write(tmp_path / "failing.py", "1 / 0")]) == 2
    assert "failing" not in sys.modules


def test_the_model_is_still_loaded_when_a_partial_result_is_delivered(tmp_path, monkeypatch):
    def fail(*_, **__):
        error = tao.SolverError("No answer.")
        error.partial = object()
        raise error

    seen = []
    monkeypatch.setattr(tao.Problem, "solve", fail)
    monkeypatch.setattr(command, "_deliver", lambda *_: seen.append("halted" in sys.modules))
    assert main(["solve", write(tmp_path / "halted.py", PLAIN)]) == 1
    assert seen == [True]


def test_compiled_code_and_zip_applications_run(tmp_path):
    py_compile.compile(write(tmp_path / "source.py", PLAIN), tmp_path / "model.pyc")
    with zipfile.ZipFile(tmp_path / "model.pyz", "w") as archive:
        archive.writestr("__main__.py", PLAIN)
    for name in ("model.pyc", "model.pyz"):
        with loaded(str(tmp_path / name)) as problem:
            assert isinstance(problem, tao.Problem)
