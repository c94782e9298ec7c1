"""The sentences and figures that every kind of report shares."""

import contextlib
import platform
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING

import numpy as np

from cvxtao.base.checks import printable

if TYPE_CHECKING:
    from cvxtao.results.result import Result

_PACKAGES = "cvxtao cvxpy numpy scipy numba clarabel highspy ecos scs osqp"

_STOPS = {
    "step_limit": "Not converged: stopped at the step limit",
    "time_limit": "Not converged: stopped at the time limit",
    "interrupted": "Interrupted",
    "completed": "Completed",
    "converged": "Converged",
}


def number(value: float | None, digits: int = 7) -> str:
    """Show a number, or a dash for none."""
    return "-" if value is None or np.isnan(value) else f"{value + 0.0:.{digits}g}"


def verdict(result: "Result") -> str:
    """Say in one sentence how the call ended and how good the schedule is."""
    details = result._details
    if not np.isfinite(result.value):
        quality = "has no finite value, as its average is outside an atom's domain"
    elif result.gap is None and not np.isfinite(result.bound):
        quality = f"has the value {number(result.value, 4)}"
    elif result.gap is None:
        quality = f"is {number(abs(result.value - result.bound), 2)} from the dual bound"
    elif details.relative_gap is None:
        quality = f"is {number(abs(result.gap), 2)} from the optimum"
    else:
        quality = f"is {abs(details.relative_gap) * 100:.3g}% from the optimum"
    kept = ""
    if result.violation > 0:
        within = " (within tolerance)" if details.is_within else ""
        kept = f" and misses a constraint by {number(result.violation, 2)}{within}"
    elif len(result.violations):
        kept = " and keeps every constraint"
    if details.call == "plan":
        return f"This plan of {result.steps:,} slot{'s' * (result.steps != 1)} {quality}{kept}."
    steps = f"{result.steps:,} step{'s' * (result.steps != 1)}"
    return f"{_STOPS[result.status]} after {steps}: the schedule {quality}{kept}."


def way_on(result: "Result") -> str:
    """Say what to try after `solve` has stopped at a limit."""
    limit = "max_steps" if result.status == "step_limit" else "time_limit"
    advice = f"Raise {limit}, or loosen rtol or atol."
    least, greatest = sorted((result.value, result.bound))
    if result.optimum is None and least <= 0 <= greatest and np.isfinite(greatest - least):
        advice += " The optimum may be zero, and then only atol can be met without a reference."
    return advice


def figures(result: "Result") -> list[tuple[str, str]]:
    """Return the main figures, each with its name."""
    details, window = result._details, result.window
    gap = [] if details.relative_gap is None else [f"{number(details.relative_gap, 2)} relative"]
    if np.isfinite(details.gap_tolerance):
        gap.append(f"tolerance {number(details.gap_tolerance, 3)}")
    solver = f" with {details.solver}" if details.solver else ""
    return [
        ("status", result.status),
        ("objective", details.objective),
        ("value", number(result.value)),
        ("optimum", _remarked(number(result.optimum), [details.reference])),
        ("bound", number(result.bound)),
        ("gap", _remarked(number(result.gap, 3), gap)),
        ("violation", number(result.violation, 3)),
        ("schedule", f"slots {window.start:,} to {window.stop - 1:,} ({len(window):,} in all)"),
        *_all_slots(result),
        ("engine", _remarked(result.engine + solver, [details.engine_reason])),
    ]


def _all_slots(result: "Result") -> list[tuple[str, str]]:
    """A live system has really taken the actions before the window too."""
    if result._details.call != "controller" or not result.window.start:
        return []
    full = result.history[-1].full
    return [("all slots", f"value {number(full.value)}, violation {number(full.violation, 3)}")]


def _remarked(text: str, remarks: list[str]) -> str:
    return f"{text} ({', '.join(remarks)})" if remarks else text


def constraint_table(result: "Result", most: int) -> tuple[list[list[str]], str]:
    """Return a heading and a row for each line, or for the worst ones, and a note on the rest."""
    lines = result._details.lines()
    count = lines.order.size
    table = [["constraint", "left", "", "right", "violation", "multiplier"]]
    for line in map(int, range(count) if count <= most else lines.order[:most]):
        table.append(
            [
                lines.label(line),
                number(lines.left[line], 6),
                "==" if lines.equal[line] else "<=",
                number(lines.right[line], 6),
                number(lines.violations[line], 3),
                number(lines.multipliers[line], 4),
            ]
        )
    if count <= most:
        return table, ""
    violated = np.count_nonzero(lines.violations)
    return table, f"The worst {most} of {count:,} rows are shown; {violated:,} have a violation."


def entry_names(result: "Result", most: int | None = None) -> list[str]:
    """Name each flat entry of the decisions, with their own names cut to a length."""
    names = []
    for decision in result.schedule:
        name = decision.name() if most is None else printable(decision.name(), most)
        names += [
            name + (f"[{','.join(map(str, at))}]" if at else "")
            for at in np.ndindex(decision.shape)
        ]
    return names


def provenance(result: "Result") -> list[tuple[str, str]]:
    """Return the timings, and the versions of what took part."""
    seconds = result._details.seconds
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
