"""Reads the schedules that a plan is given: its past, and one to start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, units_of
from cvxtao.errors import ConvergenceWarning, warn
from cvxtao.evaluation.sources import blocks_of
from cvxtao.report.wording import counted
from cvxtao.results.result import Result
from cvxtao.search.written_out import bare_oracles
from cvxtao.sets.base import oracle_of
from cvxtao.sets.membership import UNKNOWN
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
    if unknown := _unknown_actions(start[done:], timeline[done:]):
        warn(
            ConvergenceWarning,
            f"The plan may be worse than start, as in {counted(unknown, 'slot')} an oracle cannot "
            "confirm that the action is in its set. Give the Oracle a contains function.",
        )
    return start[done:]


def _unknown_actions(actions: Array, timeline: Timeline) -> int:
    """Count the slots that may be in their sets or not, once the oracles were asked for them.

    An inexact oracle knows only the members that it has given.
    """
    model, is_unknown = timeline.model, np.zeros(len(actions), bool)
    for position in bare_oracles(timeline):
        sets, span = model.slot_sets[position], model.decisions.spans[position]
        own = actions[:, span]
        lower, upper = (end[:, span] for end in timeline.action_bounds)
        costs = ((lower + upper) / 2 - own) / units_of(lower, upper) ** 2
        for slot in np.flatnonzero(sets.membership(timeline.data, own) == UNKNOWN).tolist():
            oracle_of(sets.at(timeline.data, slot))(costs[slot])
        is_unknown |= sets.membership(timeline.data, own) == UNKNOWN
    return int(is_unknown.sum())


def with_a_rest(past: Array, timeline: Timeline) -> Array | None:
    """Return a schedule that begins with a past, if an oracle must be told of its members."""
    if not bare_oracles(timeline):
        return None
    _unknown_actions(past, timeline[: len(past)])
    rest = timeline[len(past) :]
    return np.vstack([past, rest.best(np.ones((rest.count, timeline.model.width)))])


def _actions(given: Any, timeline: Timeline, *, is_partial: bool) -> Array:
    if isinstance(given, Result) and given.window.start and timeline.data:
        raise ValueError(
            f"This result begins at slot {given.window.start:,}, and a plan at slot 0. From a "
            'controller, take result(average="full").'
        )
    blocks = blocks_of(given, timeline.model, is_partial=is_partial)
    return np.vstack([np.zeros((0, timeline.model.width)), *(block.actions for block in blocks)])
