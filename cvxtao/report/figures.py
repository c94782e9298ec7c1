"""The named figures and the table of rows that the reports share. Summaries come denoised."""

import contextlib
import platform
from functools import cache
from importlib import metadata

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.denoising import gap_parts, zeroed
from cvxtao.report.wording import counted, is_bounded, number
from cvxtao.results.records import ScalarRows, Summary

_PACKAGES = "cvxtao cvxpy numpy scipy numba clarabel highspy ecos scs osqp"


def figures(summary: Summary) -> list[tuple[str, str]]:
    """Return the main figures, each with its name."""
    details, window = summary.details, summary.window
    gap = [] if details.relative_gap is None else [f"{number(details.relative_gap, 2)} relative"]
    if np.isfinite(details.gap_tolerance):
        gap.append(f"tolerance {number(details.gap_tolerance, 3)}")
    solver = f" with {details.solver}" if details.solver else ""
    return [
        *([("title", printable(details.title, 200))] if details.title else []),
        ("status", summary.status),
        ("objective", details.objective),
        *_rules(summary),
        ("value", number(summary.value)),
        *_switching(summary),
        ("optimum", _remarked(number(summary.optimum), [details.reference])),
        *[("best known", number(details.best_known))]
        * (details.has_rules and summary.optimum is None),
        ("bound", number(summary.bound)),
        ("gap", "at most " * is_bounded(summary) + _remarked(number(summary.gap, 3), gap)),
        *_gap_parts(summary),
        ("violation", number(summary.violation, 3)),
        ("schedule", f"slots {window.start:,} to {window.stop - 1:,} ({len(window):,} in all)"),
        *_all_slots(summary),
        ("engine", _remarked(summary.engine + solver, [details.engine_reason])),
    ]


def _rules(summary: Summary) -> list[tuple[str, str]]:
    """Name the problem's rules, and give the single numbers that they tie to the slots."""
    details = summary.details
    lists = {
        "rules": list(details.rules),
        "variables": [f"{name} = {number(value)}" for name, value in details.rule_variables],
    }
    return [(title, printable("; ".join(items), 300)) for title, items in lists.items() if items]


def _switching(summary: Summary) -> list[tuple[str, str]]:
    if (found := summary.details.switching) is None:
        return []
    starts = counted(int(found.starts.sum()), "start")
    cost = f", at a cost of {number(found.cost)} a slot (in the value)"
    return [("switching", starts + cost * bool(found.cost))]


def _gap_parts(summary: Summary) -> list[tuple[str, str]]:
    parts = gap_parts(summary) if summary.details.call == "evaluate" else None
    if parts is None or not any(parts):
        return []
    actions, mix, slack = (number(part, 3) for part in parts)
    return [("causes", f"poor actions {actions}, poor mix {mix}, constraints {slack}")]


def _all_slots(summary: Summary) -> list[tuple[str, str]]:
    """A live system has really taken the actions before the window too."""
    if summary.details.call != "controller" or not summary.window.start:
        return []
    full, noise = summary.history[-1].full, summary.details.noise
    value, violation = zeroed(full.value, noise.value), zeroed(full.violation, noise.violation)
    return [("all slots", f"value {number(value)}, violation {number(violation, 3)}")]


def _remarked(text: str, remarks: list[str]) -> str:
    return f"{text} ({', '.join(remarks)})" if remarks else text


def constraint_table(summary: Summary, most: int) -> tuple[list[list[str]], str]:
    """Return a heading and a line for each row, or for the worst ones, and a note on the rest."""
    rows = summary.details.rows()
    chosen, note = worst_rows(rows, most)
    table = [["constraint", "left", "", "right", "violation", "multiplier"]]
    for row in chosen:
        table.append(
            [
                printable(rows.label(row), 200),
                number(rows.left[row], 6),
                "==" if rows.equal[row] else "<=",
                number(rows.right[row], 6),
                number(rows.violations[row], 3),
                number(rows.multipliers[row], 4),
            ]
        )
    return table, note


def worst_rows(rows: ScalarRows, most: int) -> tuple[list[int], str]:
    """Return all rows in order, or else the worst ones and a note on the rest."""
    if (count := rows.order.size) <= most:
        return list(range(count)), ""
    violated = np.count_nonzero(rows.violations)
    note = f"The worst {most} of {count:,} rows are shown; {violated:,} have a violation."
    return rows.order[:most].tolist(), note


def provenance(summary: Summary) -> list[tuple[str, str]]:
    """Return the timings, and the versions of what took part."""
    seconds = summary.details.seconds
    return [
        ("seconds", ", ".join(f"{name} {value:.3g}" for name, value in seconds.items())),
        ("versions", ", ".join(f"{name} {version}" for name, version in versions().items())),
    ]


@cache
def versions() -> dict[str, str]:
    """Return the versions of Python and of the installed packages that matter."""
    found = {"python": platform.python_version()}
    for name in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
