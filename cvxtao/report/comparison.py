"""`compare`: one report on several results of one problem."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import zip_longest

from cvxtao.base.text import printable
from cvxtao.report.report import Report
from cvxtao.results.records import Comparison, Summary
from cvxtao.results.result import Result, summary_of


def compare(results: Mapping[str, Result]) -> Report:
    """Rank several results of one problem.

    Those that keep the constraints come first, the best at the top. Logs with invalid slots come
    last, whatever their value. If the optima differ, as under other parameter values, each result
    is ranked by the gap to its own.

    Parameters
    ----------
    results : mapping
        Each result by the name to show for it.

    Returns
    -------
    Report
        To print, to write to a file, or to show in a notebook.

    Examples
    --------
    >>> import cvxpy as cp, cvxtao as tao
    >>> on = tao.Decision(tao.sets.Binary(), name="on")
    >>> problem = tao.Problem(cp.Minimize(on), [on >= 0.25])
    >>> report = tao.compare({"ours": problem.plan(4), "theirs": problem.evaluate([1, 0])})
    >>> print(str(report).splitlines()[0])
    Best of 2 results: ours, which is at the optimum.
    """
    if not isinstance(results, Mapping):
        raise TypeError(
            'compare takes results by name, as in {"ours": a, "theirs": b}, not '
            f"{type(results).__name__}."
        )
    if not results:
        raise ValueError("There is nothing to compare. Pass at least one result.")
    summaries = {}
    for name, result in results.items():
        if not isinstance(result, Result):
            raise TypeError(
                f"`{printable(str(name), 60)}` must be a Result, not {type(result).__name__}. "
                "problem.evaluate(schedule) makes one from a log."
            )
        if str(name) in summaries:
            raise ValueError(f"Two results are named `{printable(str(name), 60)}`. Rename one.")
        summaries[str(name)] = summary_of(result)
    _require_one_problem(summaries)
    return Report(Comparison(summaries))


def _statement(summary: Summary) -> dict[str, list[str]]:
    """Describe a problem as it prints, which leaves out the values of its parameters."""
    details = summary.details
    return {
        "decisions": sorted(f"`{n.name}` of shape {n.shape}" for n in details.namings),
        "objectives": [f"`{details.objective}`"],
        "constraints": [f"`{c.text}` of shape {c.shape}" for c in details.rows().constraints],
        "rules": [f"`{text}`" for text in details.rules],
    }


def _require_one_problem(summaries: Mapping[str, Summary]) -> None:
    (first, expected), *others = ((printable(n, 60), _statement(s)) for n, s in summaries.items())
    for name, statement in others:
        for part, items in statement.items():
            for one, other in zip_longest(expected[part], items, fillvalue="nothing"):
                if one != other:
                    raise ValueError(
                        f"`{first}` and `{name}` are results of different problems. Their {part} "
                        f"differ: {one} against {other}. Judge both schedules by one problem, "
                        "with problem.evaluate(schedule)."
                    )
