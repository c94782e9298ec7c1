"""Runs a user's Python file, and takes its `problem`."""

import codecs
import contextlib
import runpy
import sys
from collections.abc import Iterator
from pathlib import Path

from cvxtao.problem import Problem


@contextlib.contextmanager
def loaded(name: str) -> Iterator[Problem]:
    """Run a model file as Python would, but not as ``__main__``."""
    path = Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {name}.")
    _require_readable(path)
    saved = sys.argv, list(sys.path)
    sys.argv, sys.path[:0] = [name], [str(path.resolve().parent)]
    try:
        yield _problem_of(name)
    finally:
        sys.argv, sys.path[:] = saved


def _require_readable(path: Path) -> None:
    """Name an encoding for which Python itself would speak of null bytes."""
    start = path.read_bytes()[:4]
    is_marked = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if is_marked or (len(start) == 4 and 0 in start[:2] and 0 in start[2:]):
        raise ValueError(
            f"{path} is in UTF-16 or UTF-32, which Python cannot run. Save it as UTF-8."
        )


def _problem_of(name: str) -> Problem:
    try:
        problem = runpy.run_path(name, run_name="cvxtao_model").get("problem")
    except SystemExit:
        raise ValueError(f"{name} called exit() before it could be solved.") from None
    if not isinstance(problem, Problem):
        kind = type(problem)
        found = "none" if problem is None else f"a {kind.__module__}.{kind.__name__}"
        raise TypeError(
            f"{name} must set `problem` to a cvxtao.Problem at its top level, but has {found}."
        )
    return problem
