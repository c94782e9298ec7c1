"""Reads the schedules that a plan is given: its past, and one to start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.evaluation.sources import blocks_of
from cvxtao.results.result import Result
from cvxtao.timeline.timeline import Timeline


def read_past(given: Any, timeline: Timeline) -> Array | None:
    """Return the actions of the first slots, or None if there are none."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    if given is None or all(hasattr(part, "__len__") and not len(part) for part in parts):
        return None
    past = _actions(given, timeline, is_partial=True)
    if len(past) >= timeline.count:
        raise ValueError(
            f"past has {len(past):,} slots and the plan has {timeline.count:,}, so nothing is left "
            "to plan. Give only the slots that have happened, or use evaluate()."
        )
    return past


def read_start(given: Any, timeline: Timeline, done: int) -> Array | None:
    """Return the actions of the slots after the first ``done``."""
    if given is None:
        return None
    start = _actions(given, timeline, is_partial=False)
    if len(start) != timeline.count:
        raise ValueError(
            f"start has {len(start):,} slots and the plan has {timeline.count:,}. Give it all the "
            "slots. For first slots that have already happened, use past=."
        )
    return start[done:]


def _actions(given: Any, timeline: Timeline, *, is_partial: bool) -> Array:
    if isinstance(given, Result) and given.window.start and timeline.data:
        raise ValueError(
            f"This result begins at slot {given.window.start:,}, and a plan at slot 0. From a "
            'controller, take result(average="full").'
        )
    blocks = blocks_of(given, timeline.model, is_partial=is_partial)
    return np.vstack([np.zeros((0, timeline.model.width)), *(block.actions for block in blocks)])
