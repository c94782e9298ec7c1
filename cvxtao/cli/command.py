"""Reads the arguments, makes the call, and writes its outputs."""

import argparse
import contextlib
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import cvxtao
from cvxtao.base.files import require_writable
from cvxtao.cli import demo
from cvxtao.cli.model_file import loaded
from cvxtao.convex.solvers import read_solver
from cvxtao.errors import Error, InfeasibleError, SolverError, UnboundedError
from cvxtao.report.report import format_of
from cvxtao.results.result import Result, summary_of

_SUCCESS, _SHORT, _BAD_INPUT = range(3)

_COMMANDS = {
    "solve": "solve the `problem` of a Python file",
    "evaluate": "judge a log against the `problem` of a Python file",
    "demo": "solve a small built-in model",
}
_OPTIONS: dict[str, tuple[Any, str]] = {
    "rtol": (float, "relative tolerance (default 1e-3)"),
    "atol": (float, "absolute tolerance (default 0)"),
    "max_steps": (float, "the most slots to run (default 1e6)"),
    "time_limit": (
        float,
        "seconds (default 5 for a plan or a log, and none for solve without rules)",
    ),
    "engine": (str, "auto, compiled, direct or cvxpy"),
    "solver": (str, "a CVXPY solver, such as CLARABEL"),
    "seed": (int, "for drawing scenarios (default 0)"),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cvxtao",
        description="Find or judge a schedule of discrete actions, and its gap to the optimum.",
        epilog="Exit status: 0 converged or passed (for a plan, constraints kept), 1 stopped "
        "short, failed or no solution, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"cvxtao {cvxtao.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, words in _COMMANDS.items():
        add = commands.add_parser(name, help=words, allow_abbrev=False).add_argument
        if name != "demo":
            add("model", metavar="MODEL.py", help="it is run, so use only files that you trust")
        if name == "evaluate":
            add("log", metavar="LOG.csv", help="the slots, in the wide or the long layout")
        reports = "write a .txt, .md, .json or .html report; may be repeated"
        add("-o", "--output", action="append", default=[], metavar="REPORT", help=reports)
        add("--schedule", metavar="FILE.csv", help="write the schedule")
        add("--layout", choices=("wide", "long"), default="wide", help="of that file")
        for option in ("rtol", "atol", "time_limit") if name == "evaluate" else _OPTIONS:
            add(f"--{option.replace('_', '-')}", type=_OPTIONS[option][0], help=_OPTIONS[option][1])
        alone = "do without the one-shot problem"
        add("--no-reference", dest="reference", action="store_false", default=None, help=alone)
        if name != "demo":
            joined = "whether the first slot follows the last, for a plan or a log under rules"
            add("--cyclic", action=argparse.BooleanOptionalAction, help=joined)
        if name != "evaluate":
            add("--horizon", type=float, metavar="SLOTS", help="plan exactly this many slots")
            bar = "show a bar (default: on a terminal)"
            add("--progress", action=argparse.BooleanOptionalAction, help=bar)
    parser.set_defaults(
        **dict.fromkeys(("model", "log", "horizon", "progress", "cyclic", *_OPTIONS))
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    given = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The model stays loaded to the end, as reporting a partial result may still call its functions.
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
        try:
            return _run(given, stack)
        except KeyboardInterrupt:
            _say("interrupted")
            return _SHORT
        except Exception as error:
            _say(_described(error, given.model))
            if isinstance(error, Error) and error.partial is not None:
                _deliver(error.partial, given)
            return (
                _SHORT
                if isinstance(error, InfeasibleError | UnboundedError | SolverError)
                else _BAD_INPUT
            )


def _run(given: argparse.Namespace, stack: contextlib.ExitStack) -> int:
    options = {
        name: getattr(given, name) for name in (*_OPTIONS, "reference", "progress", "cyclic")
    }
    options = {name: value for name, value in options.items() if value is not None}
    if given.command == "solve" and given.horizon is None and given.cyclic is not None:
        raise ValueError("--cyclic and --no-cyclic are for a plan or a log. Give --horizon too.")
    if given.horizon is not None and (
        unused := set(options) - {"time_limit", "progress", "cyclic"}
    ):
        raise ValueError(f"A plan has no use for {', '.join(sorted(unused))}. Leave that out.")
    try:
        read_solver(given.solver)
    except SolverError as error:
        raise ValueError(error) from None
    _check_outputs(given)
    if given.command == "demo":
        print(demo.STORY)
    problem = demo.build() if given.command == "demo" else stack.enter_context(loaded(given.model))
    if given.command == "evaluate":
        result = problem.evaluate(given.log, **options)
    elif given.horizon is None:
        result = problem.solve(**options)
    else:
        result = problem.plan(given.horizon, **options)
    if not _deliver(result, given):
        return _BAD_INPUT
    return (
        _SUCCESS
        if summary_of(result).details.is_within and result.status not in ("interrupted", "failed")
        else _SHORT
    )


def _check_outputs(given: argparse.Namespace) -> None:
    """Find a bad path before the long work, and not after."""
    for path in given.output:
        format_of(path)
    taken = {Path(path).resolve() for path in (given.model, given.log) if path}
    for path in [*given.output, *filter(None, [given.schedule])]:
        if (target := require_writable(path)) in taken:
            raise ValueError(
                f"{path} is named twice, or is the model or the log. Choose another name."
            )
        taken.add(target)


def _deliver(result: Result, given: argparse.Namespace) -> bool:
    """Write every file that can be written, print the report, and say whether all went well."""
    writers = [(path, result.report().write) for path in given.output]
    is_whole = True
    to_csv = partial(result.to_csv, layout=given.layout)
    for path, write in writers + [(given.schedule, to_csv)] * bool(given.schedule):
        try:
            write(path)
        except (OSError, Error) as error:
            _say(f"{path} was not written: {error}")
            is_whole = False
    print(result)
    return is_whole


def _described(error: Exception, model: str | None) -> str:
    """Give the error, and the last line of the user's own file that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    frames += traceback.extract_tb((error.__cause__ or error).__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == model]
    where = f"{model}, line {lines[-1]}: " if lines else ""
    return f"{where}{type(error).__name__}: {error}"


def _say(message: str) -> None:
    print(f"cvxtao: {message}", file=sys.stderr)
