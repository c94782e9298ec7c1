"""Sweeps: one run for each value of V, of epsilon or of a parameter."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import as_array, as_count, as_positive
from cvxtao.base.checks import as_constraints, named
from cvxtao.base.parameters import Freezer, has_parameters, is_computed, leaves, value_of
from cvxtao.base.returned import returned
from cvxtao.base.signal import Signal, source_of
from cvxtao.model.keyed import Keyed, Keys
from cvxtao.model.leximin import Leximin
from cvxtao.model.queue import mean_flows_of
from cvxtao.problem import Problem, statement_of
from cvxtao.report.plots import AS_TEXT, BLUE, ORANGE, against_steps, canvas
from cvxtao.report.text import aligned
from cvxtao.report.wording import number
from cvxtao.results.records import Checkpoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]

# Without a recording, a rule's function is shown so many slots to find its parameters.
_TRIAL_SLOTS = 168
_AVERAGES = ("full", "staggered")
_FIGURES = ("status", "steps", "value", "optimum", "gap", "violation")


@returned
@dataclass(frozen=True)
class Study:
    """The table of a `sweep`.

    Attributes
    ----------
    over : str
        What was swept.
    rows : tuple of dict
        One for each value, which ``pandas.DataFrame`` takes as they are. The keys are ``setting``,
        the result's scalar fields, and ``error``, which is None unless the run failed. Sweeps of V
        and epsilon add ``full`` and ``staggered``: that average's last error, or its steps to
        reach epsilon. With queues, a sweep of V adds ``backlog`` and ``delay`` instead.
    exponents : mapping
        For each average, the fitted k in ``error ~ V**-k`` or in ``steps ~ epsilon**-k``, or None.
    """

    over: str
    rows: tuple[Row, ...]
    exponents: Mapping[str, float | None]

    def __str__(self) -> str:
        names = [name for name in self.rows[0] if name != "error"]
        table = [
            [self.over, *names[1:]],
            *([_cell(row[name]) for name in names] for row in self.rows),
        ]
        lines = aligned(table)
        lines += [
            f"  exponent, {name} average: {number(k, 3)}" for name, k in self.exponents.items()
        ]
        lines += [
            f"  {_cell(row['setting'])} failed: {row['error']}" for row in self.rows if row["error"]
        ]
        if self.over == "epsilon" and any(
            row[name] is None and not row["error"] for row in self.rows for name in _AVERAGES
        ):
            lines.append(
                "  A dash: epsilon was not reached. Raise steps, or scale the model to about 1."
            )
        return "\n".join(lines)

    def plot(self) -> Figure:
        """Return a Matplotlib figure of the table."""
        figure = canvas(6, 4)
        axes, settings = figure.subplots(), [row["setting"] for row in self.rows]
        if "delay" in self.rows[0]:
            self._against_the_delay(axes)
            return figure
        titles = {"V": "Gap or violation, whichever is larger", "epsilon": "Steps to stay within ε"}
        against_steps(axes, titles[self.over] if self.exponents else "Value and optimum")
        is_scalar = all(np.ndim(setting) == 0 for setting in settings)
        for name, colour in zip(
            self.exponents or ("optimum", "value"), (ORANGE, BLUE), strict=True
        ):
            fit = self.exponents.get(name)
            label = name if fit is None else f"{name} average, exponent {fit:.2f}"
            values = np.array([row[name] for row in self.rows], dtype=float)
            axes.plot(
                settings if is_scalar else range(len(settings)),
                values,
                "o-",
                color=colour,
                label=label,
            )
        is_logarithmic = any(fit is not None for fit in self.exponents.values())
        axes.set(
            xscale="log" if self.exponents else "linear",
            yscale="log" if is_logarithmic else "linear",
        )
        axes.set_xlabel(self.over if is_scalar else f"row of the sweep of {self.over}", **AS_TEXT)
        axes.legend(frameon=False)
        return figure

    def _against_the_delay(self, axes: Any) -> None:
        rows = sorted((r for r in self.rows if r["delay"] is not None), key=lambda r: r["setting"])
        against_steps(axes, "Objective against delay")
        axes.plot(*([r[key] for r in rows] for key in ("delay", "value")), "o-", color=BLUE)
        for row in rows:
            place, text = (row["delay"], row["value"]), f"V = {row['setting']:g}"
            axes.annotate(text, place, (4, 5), textcoords="offset points", fontsize=8)
        if rows and rows[0]["optimum"] is not None:
            axes.axhline(rows[0]["optimum"], color=ORANGE, label="optimum, at any delay")
            axes.legend(frameon=False)
        axes.set(xscale="linear", yscale="linear", ylabel="objective")
        axes.set_xlabel("mean wait in a queue, in slots")
        axes.margins(0.1)


def _cell(value: Any) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return number(value, 4) if value is None or isinstance(value, float) else str(value)


def sweep(
    problem: Problem,
    over: str | cp.Parameter,
    values: Iterable[Any],
    *,
    executor: Executor | None = None,
    **options: Any,
) -> Study:
    """Run a problem once for each value. A run that fails is a row, and the others go on.

    Parameters
    ----------
    problem : Problem
        It is copied for each run, and for another process it must pickle.
    over : "V", "epsilon" or cp.Parameter
        ``"V"`` calls `Problem.run`, and needs ``steps=``. ``"epsilon"`` calls it with
        V = 2 / epsilon until both averages have stayed within epsilon for two doublings, or for
        at most ``steps=``. A parameter calls `Problem.solve`. With queues and without ``steps=``,
        ``"V"`` calls `Problem.backtest`.
    executor : concurrent.futures.Executor, optional
        For a Dask cluster, pass ``client.get_executor()``.
    **options
        Passed on to that call.

    Examples
    --------
    >>> import cvxtao as tao
    >>> on, need = tao.Decision(tao.sets.Binary()), cp.Parameter()
    >>> study = sweep(Problem(cp.Minimize(on), [on >= need]), need, [0.25, 2])
    >>> [row["status"] for row in study.rows]
    ['converged', 'failed']
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"sweep takes a cvxtao.Problem first, not {type(problem).__name__}.")
    task: Callable[[Problem, Any, Row], Row]
    if isinstance(over, cp.Parameter):
        _require_sweepable(over, problem)
        task, name = _at_parameter, over.name()
        settings = [as_array(value, f"A value of `{name}`").tolist() for value in values]
    elif isinstance(over, str) and over in ("V", "epsilon"):
        task, name = _at_V if over == "V" else _at_epsilon, over
        settings = [as_positive(value, over) for value in values]
        if over == "V" and statement_of(problem).rules.queues:
            task = _with_queues
        elif over == "V" and "steps" not in options:
            raise TypeError("A sweep over V needs steps=.")
        else:
            options["steps"] = as_count(options.get("steps", 10**8), "steps")
    else:
        raise ValueError(f'over must be "V", "epsilon" or a cp.Parameter, not {over!r}.')
    if not settings:
        raise ValueError("There are no values to sweep over.")
    swept = over if isinstance(over, cp.Parameter) else None
    outcomes = [_started(task, problem, swept, setting, options, executor) for setting in settings]
    averages = _AVERAGES if isinstance(over, str) and task is not _with_queues else ()
    waits = ("backlog", "delay") * (task is _with_queues)
    blank = dict.fromkeys(("setting", *_FIGURES, *averages, *waits, "error"))
    rows = tuple(blank | {"setting": s} | _row(o) for s, o in zip(settings, outcomes, strict=True))
    return Study(name, rows, {average: _exponent(rows, average) for average in averages})


def _require_sweepable(parameter: cp.Parameter, problem: Problem) -> None:
    known = statement_of(problem).parameters
    if isinstance(parameter, cp.CallbackParam):
        raise ValueError(
            f"The parameter `{parameter.name()}` is computed, and cannot be set. Sweep one that "
            "its callback reads."
        )
    is_known = any(other.id == parameter.id or is_computed(other) for other in known)
    if not is_known and not any(p is parameter for p in _in_functions(problem)):
        raise ValueError(f"The parameter `{parameter.name()}` is not part of the problem.")


def _in_functions(problem: Problem) -> list[cp.Parameter]:
    """Return the parameters that the rules' functions use, which only calling them shows."""
    statement = statement_of(problem)
    recordings = [source_of(signal) for signal in statement.signals]
    count = next((len(values) for values in recordings if values is not None), _TRIAL_SLOTS)
    keys: list[cp.Variable] = [*statement.decisions, *statement.states]
    variables = [cp.Variable((count, *key.shape)) for key in keys]
    slots = Keyed(Keys(keys, are_copies=statement.is_copy), variables.__getitem__)
    found = [c for rule in statement.rules.functions for c in as_constraints(rule(slots))]
    return [p for p in leaves(found, cp.Parameter) if not isinstance(p, Signal)]


def _frozen(problem: Problem, swept: cp.Parameter | None, setting: Any) -> Problem:
    """Return the problem with constants for its parameters, which no copy can misread."""
    statement = statement_of(problem)
    with contextlib.nullcontext() if swept is None else internals.restoring(swept):
        if swept is not None:
            swept.value = np.array(setting)  # Callbacks read this very object.
        freezer = Freezer(statement.values(), has_parameters, keeps_kinds=True)
        fixed = {(p.name(), p.shape): copy.copy(value_of(p)) for p in _in_functions(problem)}
    items = named(statement.objective, statement.own_constraints)
    objective, *constraints = (freezer.frozen(item, name) for name, item in items)
    if statement.leximin is not None:
        objective = Leximin(freezer.frozen(statement.leximin.expression, "the objective"))
    rules = statement.rules.frozen(freezer)
    frozen = Problem(objective, constraints, rules=rules)
    statement_of(frozen).fixed = fixed
    return frozen


def _started(
    task: Callable[[Problem, Any, Row], Row],
    problem: Problem,
    swept: cp.Parameter | None,
    setting: Any,
    options: Row,
    executor: Executor | None,
) -> Callable[[], Row]:
    """Return what gives one run's row."""
    try:
        job = partial(_on_a_copy, task, _frozen(problem, swept, setting), setting, options)
        return job if executor is None else executor.submit(job).result
    except Exception as error:  # Such as a value of the wrong sign, or a pool that is broken.
        return partial(_failure, error)


def _failure(error: Exception) -> Row:
    return {"status": "failed", "error": f"{type(error).__name__}: {error}"}


def _row(outcome: Callable[[], Row]) -> Row:
    try:
        return outcome()
    except Exception as error:
        return _failure(error)


def _on_a_copy(
    task: Callable[[Problem, Any, Row], Row], problem: Problem, setting: Any, options: Row
) -> Row:
    return task(copy.deepcopy(problem), setting, {"progress": False} | options)


def _figures(result: Any) -> Row:
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return {name: getattr(result, name) for name in _FIGURES}


def _error(checkpoint: Checkpoint, average: str) -> float:
    snapshot = getattr(checkpoint, average)
    gap = snapshot.value - checkpoint.bound if snapshot.gap is None else snapshot.gap
    return float(max(abs(gap), snapshot.violation))


def _at_parameter(problem: Problem, _: Any, options: Row) -> Row:
    return _figures(problem.solve(**options))


def _at_V(problem: Problem, V: float, options: Row) -> Row:
    result = problem.run(V, **options)
    return _figures(result) | {
        average: _error(result.history[-1], average) for average in _AVERAGES
    }


def _with_queues(problem: Problem, V: float, options: Row) -> Row:
    """The delay is the mean wait in one queue, by Little's law."""
    statement = statement_of(problem)
    if "steps" in options:
        result = problem.run(V, **options)
    else:
        result = problem.backtest(V=V, **{k: v for k, v in options.items() if k != "progress"})
    queues = statement.rules.queues
    backlog = sum(float(np.sum(result.average[queue])) for queue in queues)
    inflow = sum(float(np.sum(result.average[mean_flows_of(queue)[0]])) for queue in queues)
    return _figures(result) | {"backlog": backlog, "delay": backlog / inflow if inflow else None}


def _at_epsilon(problem: Problem, epsilon: float, options: Row) -> Row:
    since: dict[str, int | None] = dict.fromkeys(_AVERAGES)
    is_done = False

    def track(checkpoint: Checkpoint) -> None:
        nonlocal is_done
        for average, step in since.items():
            since[average] = (
                (step or checkpoint.step) if _error(checkpoint, average) <= epsilon else None
            )
        if is_done := all(step and 4 * step <= checkpoint.step for step in since.values()):
            raise StopIteration

    result = problem.run(2 / epsilon, **options, callback=track)
    return _figures(replace(result, status="completed") if is_done else result) | since


def _exponent(rows: tuple[Row, ...], average: str) -> float | None:
    points = [(row["setting"], row[average]) for row in rows if 0 < (row[average] or 0) < np.inf]
    if len({setting for setting, _ in points}) < 2:
        return None
    settings, measures = np.log(points).T
    return -float(np.polyfit(settings, measures, 1)[0])
