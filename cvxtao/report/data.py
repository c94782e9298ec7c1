"""The report as strict JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from cvxtao.report.records import Summary
from cvxtao.report.wording import verdict, versions

#: Raise it for any change but a new key.
FORMAT_VERSION = 1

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
    details, rows = summary.details, summary.details.rows()
    document = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(summary, name) for name in _SCALARS},
        "window": {"start": summary.window.start, "stop": summary.window.stop},
        "call": details.call,
        "verdict": verdict(summary),
        "objective": details.objective,
        "gap_tolerance": details.gap_tolerance,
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
    return json.dumps(_strict(document), indent=1, allow_nan=False) + "\n"
