"""All that a controller knows, and its way to and from a saved file."""

from dataclasses import dataclass

import numpy as np

from cvxtao.arrays import Array, join, spans
from cvxtao.control import storage
from cvxtao.control.gear import Choices, Gear, gear_at
from cvxtao.control.log import Log
from cvxtao.errors import ModelError
from cvxtao.files import FilePath
from cvxtao.model.model import Statement
from cvxtao.model.sketch import is_same_sketch
from cvxtao.record import MULTIPLIERS_KEPT
from cvxtao.reference.reference import Reference
from cvxtao.result import Result


@dataclass
class State:
    """`previous` are the multipliers before the last slot."""

    gear: Gear
    V: Array
    multipliers: Array
    previous: Array
    log: Log

    def saved(self) -> storage.Saved:
        """Return the arrays of a file."""
        log, choices = self.log, self.gear.choices
        rows, marks = log.rows(log.kept(0)), sorted(log.marks)
        states = np.zeros((len(marks), 1 + MULTIPLIERS_KEPT))
        for row, step in zip(states, marks, strict=True):
            row[: log.marks[step][1].size] = log.marks[step][1]
        return storage.Saved(
            fixed_V=np.array(choices.V or 0.0),
            rtol=np.array(choices.rtol),
            is_wide=np.array(int(choices.is_wide)),
            parameters=join(self.gear.parameters),
            sketch=self.gear.sketch,
            keys=self.gear.form.keys,
            V=self.V,
            multipliers=self.multipliers,
            previous=self.previous,
            steps=np.array(log.steps),
            since=np.array(log.since),
            actions=log.actions[rows],
            offers=log.offers[rows],
            total=log.total,
            mark_steps=np.array(marks, dtype=np.int64),
            mark_totals=np.array([log.marks[step][0] for step in marks]).reshape(
                -1, log.total.size
            ),
            mark_multipliers=states,
        )


def started(statement: Statement, choices: Choices, start: Result | Reference | None) -> State:
    """Return the state before the first slot."""
    gear = Gear(statement, choices)
    first = np.zeros(gear.form.count) if start is None else gear.starting_from(start)
    V = gear.first_V(None if start is None or not np.isfinite(start.value) else start.value)
    return State(gear, V, first, first, Log.empty(gear.model.size, len(statement.decisions)))


def resumed(statement: Statement, path: FilePath, engine: str, solver: str | None) -> State:
    """Return the state in a file, which must be of this model. Parameters may have new values."""
    saved = storage.read(path)
    different = ModelError(
        f"{path} was saved from a different model: its decisions, sets, objective or constraints "
        "are not these. Build the same problem, with anything that changes as a cp.Parameter."
    )
    parts = spans(parameter.size for parameter in statement.parameters)
    if saved.parameters.size != sum(parameter.size for parameter in statement.parameters):
        raise different
    choices = Choices(
        float(saved.fixed_V) or None, float(saved.rtol), engine, solver, bool(saved.is_wide)
    )
    try:
        gear = gear_at(statement, choices, [saved.parameters[part] for part in parts])
    except ValueError as error:
        raise error if isinstance(error, ModelError) else different from None
    log = Log.empty(gear.model.size, len(statement.decisions))
    is_alike = np.array_equal(saved.keys, gear.form.keys) and saved.total.size == log.total.size
    if not (is_alike and is_same_sketch(saved.sketch, gear.sketch)):
        raise different
    log.steps, log.since, log.total = int(saved.steps), int(saved.since), saved.total
    rows = log.rows(log.kept(log.steps - len(saved.actions)))
    first = len(saved.actions) - rows.size
    log.actions[rows], log.offers[rows] = saved.actions[first:], saved.offers[first:]
    marks = zip(saved.mark_steps.tolist(), saved.mark_totals, saved.mark_multipliers, strict=True)
    log.marks = {step: (total, state[: 1 + gear.form.count]) for step, total, state in marks}
    return State(gear, saved.V, saved.multipliers, saved.previous, log)
