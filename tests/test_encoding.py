"""The library's own words are ASCII, so that they print on every code page."""

import ast
import pydoc
from pathlib import Path

import cvxpy as cp
import pytest

import cvxtao as tao

ROOT = Path(__file__).parents[1]

#: Matplotlib draws these, and nothing prints them.
DRAWN = {"Steps to stay within ε"}
#: The dashes and ticks that are looked for in a sheet's cells.
READ = {"\u2013", "\u2014", "\u2713", "\u2714"}


def strings_of(path):
    """Yield the strings that a file can print, which includes its docstring if it names that."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    unused = {node.value for node in nodes if isinstance(node, ast.Expr)}
    if any(isinstance(node, ast.Name) and node.id == "__doc__" for node in nodes):
        unused.clear()
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in unused:
            yield node


@pytest.fixture(scope="module")
def answers():
    x = tao.Decision(tao.sets.Binary())
    problem = tao.Problem(cp.Minimize(x), [x >= 0.25])
    diagnosis, result = problem.diagnose(), problem.solve()
    budget = diagnosis.budget(0.01)
    return [
        *(problem, diagnosis, budget, budget.V, problem.reference(), problem.controller()),
        *(result, result.report(), result.history[-1], problem.plan(4)),
        tao.sweep(problem, "epsilon", [0.2, 0.1]),
    ]


@pytest.mark.parametrize("folder", ["cvxtao", "examples"])
def test_every_string_in_the_source_is_ascii(folder):
    assert [
        (path.name, node.lineno)
        for path in (ROOT / folder).rglob("*.py")
        for node in strings_of(path)
        if not node.value.isascii() and node.value not in DRAWN | READ
    ] == []


def test_answers_print_in_ascii(answers):
    assert [
        text for item in answers for text in (str(item), repr(item)) if not text.isascii()
    ] == []


def test_help_on_public_names_and_on_answers_is_ascii(answers):
    public = [getattr(module, name) for module in (tao, tao.sets) for name in module.__all__]
    pages = [
        pydoc.plaintext.document(item) for item in (tao, tao.sets, *public, *map(type, answers))
    ]
    assert [line for page in pages for line in page.splitlines() if not line.isascii()] == []
