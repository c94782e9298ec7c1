"""The report as strict JSON."""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxtao.report.wording import verdict, versions

if TYPE_CHECKING:
    from cvxtao.results.result import Result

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


def as_json(result: "Result") -> str:
    """Return everything but the schedule."""
    details, lines = result._details, result._details.lines()
    document = {
        "format_version": FORMAT_VERSION,
        **{name: getattr(result, name) for name in _SCALARS},
        "window": {"start": result.window.start, "stop": result.window.stop},
        "call": details.call,
        "verdict": verdict(result),
        "objective": details.objective,
        "gap_tolerance": details.gap_tolerance,
        "average": {decision.name(): result.average[decision] for decision in result.schedule},
        "prices": {decision.name(): result.prices[decision] for decision in result.schedule},
        "constraints": [
            {
                "label": lines.label(line),
                "left": lines.left[line],
                "relation": "==" if lines.equal[line] else "<=",
                "right": lines.right[line],
                "violation": lines.violations[line],
                "tolerance": None if lines.tolerances is None else lines.tolerances[line],
                "multiplier": lines.multipliers[line],
            }
            for line in range(lines.order.size)
        ],
        "history": [asdict(checkpoint) for checkpoint in result.history],
        "solver": details.solver,
        "reference": details.reference,
        "seconds": dict(details.seconds),
        "versions": versions(),
    }
    return json.dumps(_strict(document), indent=1, allow_nan=False) + "\n"
