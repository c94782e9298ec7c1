"""The report as strict JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from cvxtao.report.figures import versions
from cvxtao.report.lottery_page import lottery_data
from cvxtao.report.paths import paths_of
from cvxtao.report.standings import standings
from cvxtao.report.wording import verdict
from cvxtao.results.lottery import Lottery
from cvxtao.results.records import Comparison, Summary
from cvxtao.results.validity import breaches_of

#: Raise it for any change but a new key.
FORMAT_VERSION = 1

_MOST_BREACHES = 10_000
_SCALARS = ("status", "value", "optimum", "bound", "gap", "violation", "steps", "engine")


def _strict(item: Any) -> Any:
    """Turn arrays into lists, and NaN and infinity into null."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _strict(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_strict(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def as_json(summary: Summary) -> str:
    """Return everything but the schedule."""
    return _dumped(_document(summary))


def comparison_as_json(comparison: Comparison) -> str:
    """Return the ranking, with each result as its own report has it."""
    ranked = standings(comparison)
    results = [
        {"name": entry.name, "rank": entry.rank, **_document(comparison.summaries[entry.name])}
        for entry in ranked.entries
    ]
    return _dumped(
        {
            "format_version": FORMAT_VERSION,
            "call": "compare",
            "title": ranked.entries[0].summary.details.title,
            "verdict": " ".join(ranked.sentences),
            "results": results,
        }
    )


def lottery_as_json(lottery: Lottery) -> str:
    """Return an optimum or a mixture, with all its members."""
    return _dumped(
        {"format_version": FORMAT_VERSION, **lottery_data(lottery), "versions": versions()}
    )


def _dumped(document: dict[str, Any]) -> str:
    return json.dumps(_strict(document), indent=1, allow_nan=False, default=str) + "\n"


def _validity(summary: Summary) -> dict[str, Any]:
    validity, names = summary.details.validity, summary.details.slot_names
    if validity is None:
        return {"invalid": [], "breaches": [], "faults": [], "unchecked": {}}
    first = summary.window.start
    return {
        "breaches": [breach._asdict() for breach in breaches_of(summary)[:_MOST_BREACHES]],
        "invalid": validity.invalid,
        "faults": [
            {"slot": slot, "name": None if names is None else names[slot - first], "fault": fault}
            for slot, fault in validity.faults
        ],
        "unchecked": dict(validity.unchecked),
    }


def _states(summary: Summary) -> dict[str, Any]:
    names, paths = paths_of(summary, _MOST_BREACHES)
    return {
        name: {
            "start": own[0],
            "least": own.min(),
            "mean": own[:-1].mean(),
            "greatest": own.max(),
            "end": own[-1],
        }
        for name, own in zip(names, paths.T, strict=True)
    }


def _document(summary: Summary) -> dict[str, Any]:
    details, rows = summary.details, summary.details.rows()
    split = None if details.regret is None else details.regret.split()
    return {
        "format_version": FORMAT_VERSION,
        **{name: getattr(summary, name) for name in _SCALARS},
        "window": {"start": summary.window.start, "stop": summary.window.stop},
        "call": details.call,
        "verdict": verdict(summary),
        "objective": details.objective,
        "best_known": details.best_known,
        "gap_tolerance": details.gap_tolerance,
        "title": details.title,
        **_validity(summary),
        "levels": details.levels
        and {"entries": details.levels.entries, "levels": details.levels.levels},
        "runs": details.switching and asdict(details.switching),
        "rules": details.rules,
        "states": _states(summary),
        "gap_split": None if split is None else asdict(split),
        "labels": {
            naming.name: [None if axis.labels is None else axis.texts for axis in naming.axes]
            for naming in details.namings
        },
        "average": {decision.naming.name: decision.average for decision in summary.decisions},
        "prices": {decision.naming.name: decision.prices for decision in summary.decisions},
        "constraints": [
            {
                "label": rows.label(row),
                "left": rows.left[row],
                "relation": "==" if rows.equal[row] else "<=",
                "right": rows.right[row],
                "violation": rows.violations[row],
                "tolerance": None if rows.tolerances is None else rows.tolerances[row],
                "multiplier": rows.multipliers[row],
            }
            for row in range(rows.order.size)
        ],
        "history": [asdict(checkpoint) for checkpoint in summary.history],
        "solver": details.solver,
        "reference": details.reference,
        "seconds": dict(details.seconds),
        "versions": versions(),
    }
