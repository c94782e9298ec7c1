import json
import subprocess
import sys
from pathlib import Path

import pytest

import cvxtao as tao
from cvxtao.cli import main

MODEL = """\
import cvxpy as cp
import cvxtao as tao
x = tao.Decision(tao.sets.Binary(), name="débit")
problem = tao.Problem(cp.Minimize(x), [x {}])
if __name__ == "__main__":
    raise SystemExit("not to be run")
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(rule=">= 0.25", text=None):
        Path("model.py").write_text(MODEL.format(rule) if text is None else text, encoding="utf-8")
        return "model.py"

    return write


def test_solve_prints_the_report_and_writes_every_file(model, capsys):
    options = "-o a.json -o b.md --schedule s.csv --max-steps 1e4"
    assert main(["solve", model(), *options.split()]) == 0
    assert capsys.readouterr().out.startswith("Converged")
    assert json.loads(Path("a.json").read_text())["optimum"] == pytest.approx(0.25)
    assert Path("s.csv").read_text(encoding="utf-8").startswith('"slot","débit"')
    assert Path("b.md").exists()


@pytest.mark.parametrize(
    ("rule", "options", "status", "words"),
    [
        (">= 0.25", "--horizon 8", 0, ""),
        (">= 0.25", "--no-reference", 0, ""),
        ("== 0.3", "--horizon 8", 1, "No schedule of 8 slots"),
        (">= 0.31415", "--max-steps 3", 1, "step limit"),
        (">= 2", "", 1, "infeasible"),
        ("** 2 >= 1", "", 2, "model.py, line 4: ModelError"),
        (">= ", "", 2, "SyntaxError"),
        (">= missing", "", 2, "line 4: NameError"),
        (">= 0", "--rtol -1", 2, "rtol"),
        (">= 0", "--solver nope", 2, "not installed"),
        (">= 0", "--horizon 4 --rtol 0.1", 2, "no use for rtol"),
        (">= 0", "-o r.pdf", 2, "must end in"),
        (">= 0", "-o no/such/r.txt", 2, "does not exist"),
        (">= 0", "--schedule model.py", 2, "is the model"),
    ],
)
def test_the_exit_status_and_a_message_without_a_traceback(
    model, capsys, rule, options, status, words
):
    assert main(["solve", model(rule), *options.split()]) == status
    message = capsys.readouterr().err
    assert words in message
    assert "Traceback" not in message


@pytest.mark.parametrize(
    ("text", "words"),
    [("", "has none"), ("problem = 3", "int"), ("exit(0)", "exit()"), ("\0", "null")],
)
def test_a_file_without_a_problem_is_bad_input(model, capsys, text, words):
    assert main(["solve", model(text=text)]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    "data",
    [
        MODEL.encode("utf-8-sig"),
        MODEL.replace("\n", "\r\n").encode(),
        ("# -*- coding: latin-1 -*-\n" + MODEL).encode("latin-1"),
    ],
)
def test_model_files_as_editors_save_them(tmp_path, capsys, data):
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    (folder / "beside_the_model.py").write_text("NEED = 0.5")
    (folder / "é t é.py").write_bytes(
        data.replace(b"{}", b'>= __import__("beside_the_model").NEED')
    )
    assert main(["solve", str(folder / "é t é.py")]) == 0
    assert "0.5 <= débit" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_an_encoding_that_python_cannot_run_is_named(model, capsys, encoding):
    Path(model()).write_text(MODEL.format(">= 0"), encoding=encoding)
    assert main(["solve", "model.py"]) == 2
    assert "Save it as UTF-8" in capsys.readouterr().err


def test_the_demo_and_the_version_need_no_file():
    def output(*arguments):
        command = [sys.executable, "-m", "cvxtao", *arguments]
        return subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True
        )

    demo = output("demo")
    assert ("Converged" in demo.stdout, demo.stderr) == (True, "")
    assert output("--version").stdout == f"cvxtao {tao.__version__}\n"


@pytest.mark.parametrize(
    ("line", "is_loose"),
    [
        ("rules = [tao.Runs(x, max_on=1)]", True),
        ("rest = tao.Runs(x, max_on=1)", True),
        ("rules = [lambda slots: slots[x][0] == 0]", True),
        (
            "rules = [tao.Runs(x, max_on=9)]\nproblem = tao.Problem(cp.Minimize(x), rules=rules)",
            False,
        ),
    ],
)
def test_a_rule_that_the_problem_lacks_is_named(model, capsys, line, is_loose):
    Path("log.csv").write_text("débit\n1\n1\n0\n0\n", encoding="utf-8")
    main(["evaluate", model(text=MODEL.format(">= 0.5") + line), "log.csv"])
    assert ("neither kept nor checked" in capsys.readouterr().err) == is_loose
