"""The sentences and figures that every kind of report shares."""

import contextlib
import platform
from functools import cache
from importlib import metadata

import numpy as np

from cvxtao.base.text import printable
from cvxtao.report.records import Summary

_PACKAGES = "cvxtao cvxpy numpy scipy numba clarabel highspy ecos scs osqp"

_STOPS = {
    "step_limit": "Not converged: stopped at the step limit",
    "time_limit": "Not converged: stopped at the time limit",
    "interrupted": "Interrupted",
    "completed": "Completed",
    "converged": "Converged",
    "passed": "Passed",
    "failed": "Failed",
}


def number(value: float | None, digits: int = 7) -> str:
    """Show a number, or a dash for none."""
    return "-" if value is None or np.isnan(value) else f"{value + 0.0:.{digits}g}"


def verdict(summary: Summary) -> str:
    """Say in one sentence how the call ended and how good the schedule is."""
    details = summary.details
    if not np.isfinite(summary.value):
        quality = "has no finite value, as its average is outside an atom's domain"
    elif summary.gap is None and not np.isfinite(summary.bound):
        quality = f"has the value {number(summary.value, 4)}"
    elif summary.gap is None:
        quality = f"is {number(abs(summary.value - summary.bound), 2)} from the dual bound"
    elif details.relative_gap is None:
        quality = f"is {number(abs(summary.gap), 2)} from the optimum"
    else:
        quality = f"is {abs(details.relative_gap) * 100:.3g}% from the optimum"
    kept = ""
    if summary.violation > 0:
        within = " (within tolerance)" if details.is_within else ""
        kept = f" and misses a constraint by {number(summary.violation, 2)}{within}"
    elif summary.has_constraints:
        kept = " and keeps every constraint"
    kept += "." + "".join(f" {caveat}" for caveat in _caveats(summary))
    if details.call == "plan":
        return f"This plan of {summary.steps:,} slot{'s' * (summary.steps != 1)} {quality}{kept}"
    steps = f"{summary.steps:,} step{'s' * (summary.steps != 1)}"
    return f"{_STOPS[summary.status]} after {steps}: the schedule {quality}{kept}"


def _caveats(summary: Summary) -> list[str]:
    details, caveats = summary.details, []
    if details.has_stand_in:
        caveats.append("A size is zero, so the tolerance is a stand-in: pass atol for a firm one.")
    if details.loosened:
        caveats.append(
            f"The constraints conflict by {details.loosened:.1e} of their size, which was taken "
            "for rounding, and they were loosened by that much."
        )
    return caveats


def way_on(summary: Summary) -> str:
    """Say what to try after `solve` has stopped at a limit."""
    limit = "max_steps" if summary.status == "step_limit" else "time_limit"
    advice = f"Raise {limit}, or loosen rtol or atol."
    least, greatest = sorted((summary.value, summary.bound))
    if summary.optimum is None and least <= 0 <= greatest and np.isfinite(greatest - least):
        advice += " The optimum may be zero, and then only atol can be met without a reference."
    return advice


def figures(summary: Summary) -> list[tuple[str, str]]:
    """Return the main figures, each with its name."""
    details, window = summary.details, summary.window
    gap = [] if details.relative_gap is None else [f"{number(details.relative_gap, 2)} relative"]
    if np.isfinite(details.gap_tolerance):
        gap.append(f"tolerance {number(details.gap_tolerance, 3)}")
    solver = f" with {details.solver}" if details.solver else ""
    return [
        ("status", summary.status),
        ("objective", details.objective),
        ("value", number(summary.value)),
        ("optimum", _remarked(number(summary.optimum), [details.reference])),
        ("bound", number(summary.bound)),
        ("gap", _remarked(number(summary.gap, 3), gap)),
        ("violation", number(summary.violation, 3)),
        ("schedule", f"slots {window.start:,} to {window.stop - 1:,} ({len(window):,} in all)"),
        *_all_slots(summary),
        ("engine", _remarked(summary.engine + solver, [details.engine_reason])),
    ]


def _all_slots(summary: Summary) -> list[tuple[str, str]]:
    """A live system has really taken the actions before the window too."""
    if summary.details.call != "controller" or not summary.window.start:
        return []
    full = summary.history[-1].full
    return [("all slots", f"value {number(full.value)}, violation {number(full.violation, 3)}")]


def _remarked(text: str, remarks: list[str]) -> str:
    return f"{text} ({', '.join(remarks)})" if remarks else text


def constraint_table(summary: Summary, most: int) -> tuple[list[list[str]], str]:
    """Return a heading and a line for each row, or for the worst ones, and a note on the rest."""
    rows = summary.details.rows()
    count = rows.order.size
    table = [["constraint", "left", "", "right", "violation", "multiplier"]]
    for row in map(int, range(count) if count <= most else rows.order[:most]):
        table.append(
            [
                rows.label(row),
                number(rows.left[row], 6),
                "==" if rows.equal[row] else "<=",
                number(rows.right[row], 6),
                number(rows.violations[row], 3),
                number(rows.multipliers[row], 4),
            ]
        )
    if count <= most:
        return table, ""
    violated = np.count_nonzero(rows.violations)
    return table, f"The worst {most} of {count:,} rows are shown; {violated:,} have a violation."


def entry_names(summary: Summary, most: int | None = None) -> list[str]:
    """Name each flat entry of the decisions, with their own names cut to a length."""
    names = []
    for decision in summary.decisions:
        name = decision.naming.name if most is None else printable(decision.naming.name, most)
        names += [
            name + (f"[{','.join(map(str, at))}]" if at else "")
            for at in np.ndindex(decision.average.shape)
        ]
    return names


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
