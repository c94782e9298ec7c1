"""Runs a user's Python file, and takes its `problem`."""

import codecs
import contextlib
import pkgutil
import sys
import zipimport
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType

import cvxpy as cp

from cvxtao.cli.model_module import registered
from cvxtao.errors import warn
from cvxtao.model.runs import Runs
from cvxtao.problem import Problem


@contextlib.contextmanager
def loaded(name: str) -> Iterator[Problem]:
    """Run a model file as Python would, but not as ``__main__``. Use it inside the block."""
    path = Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {name}.")
    _require_readable(path)
    with registered(name) as module:
        yield _problem_of(name, module)


def _require_readable(path: Path) -> None:
    """Name an encoding for which Python itself would speak of null bytes."""
    start = path.read_bytes()[:4]
    is_marked = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if is_marked or (len(start) == 4 and 0 in start[:2] and 0 in start[2:]):
        raise ValueError(
            f"{path} is in UTF-16 or UTF-32, which Python cannot run. Save it as UTF-8."
        )


def _code_of(name: str) -> CodeType:
    """Take what Python takes as a script: a zip application, compiled code, or source."""
    with contextlib.suppress(zipimport.ZipImportError):
        code = zipimport.zipimporter(name).get_code("__main__")
        sys.path.insert(0, name)
        return code
    with open(name, "rb") as file:
        compiled: CodeType | None = pkgutil.read_code(file)
    return compiled or compile(Path(name).read_bytes(), name, "exec", dont_inherit=True)


def _problem_of(name: str, module: ModuleType) -> Problem:
    # runpy would unregister the module at the file's last line, before its functions are called.
    try:
        exec(_code_of(name), vars(module))
    except SystemExit:
        raise ValueError(f"{name} called exit() before it could be solved.") from None
    problem = vars(module).get("problem")
    if not isinstance(problem, Problem):
        kind = type(problem)
        found = "none" if problem is None else f"a {kind.__module__}.{kind.__name__}"
        raise TypeError(
            f"{name} must set `problem` to a cvxtao.Problem at its top level, but has {found}."
        )
    _warn_of_loose_rules(name, module, problem)
    return problem


def _warn_of_loose_rules(name: str, module: ModuleType, problem: Problem) -> None:
    """A file may keep rules for a call's ``rules=``, which the command has no way to give."""
    for variable, value in vars(module).items():
        own = value if isinstance(value, list | tuple) else [value]
        rules = [
            rule
            for rule in own
            if isinstance(rule, Runs) or (variable == "rules" and _may_be_a_rule(rule))
        ]
        if any(all(rule is not other for other in problem.rules) for rule in rules):
            warn(
                UserWarning,
                f"`{variable}` in {name} holds a rule that `problem` does not have, so it is "
                "neither kept nor checked. List it in Problem(..., rules=[...]).",
            )


def _may_be_a_rule(value: object) -> bool:
    return callable(value) or isinstance(value, cp.Constraint)
