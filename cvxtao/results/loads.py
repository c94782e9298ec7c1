"""What a rota asks of each person: the weight of each role, each one's share, and who is away."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask
from cvxtao.base.labels import Naming
from cvxtao.base.signal import Signal
from cvxtao.model.model import Model
from cvxtao.sets.base import entries_of
from cvxtao.timeline.timeline import Timeline

#: A longer or wider schedule is not shown as a rota.
MOST_CELLS = 30_000_000


@dataclass(frozen=True, eq=False)
class Loads:
    """Of a lone labelled decision of zeros and ones, whose longer `axis` holds the people.

    Attributes
    ----------
    weights : array
        What a slot in each role adds to a person's load.
    shares : array
        Each person's share of the whole load. They sum to 1.
    is_stated : bool
        Whether both come from the objective. If not, a share follows the slots of presence.
    away : array of bool
        By slot and person.
    """

    axis: int
    weights: Array
    shares: Array
    is_stated: bool
    away: Mask


def is_a_rota(model: Model, count: int) -> bool:
    """Say whether a schedule of so many slots is best shown as who does what."""
    naming, statement = model.namings[0], model.statement
    if len(model.namings) > 1 or statement.transitions.states or len(naming.shape) not in (1, 2):
        return False
    is_named = naming.axes[_people(naming)].labels is not None
    return is_named and count * model.width <= MOST_CELLS and entries_of(model.sets[0]) is not None


def _people(naming: Naming) -> int:
    return int(np.argmax(naming.shape))


def loads_of(model: Model, data: Timeline) -> Loads:
    """Read the loads off the objective, and the absences off the set and the rules."""
    axis, shape = _people(model.namings[0]), model.namings[0].shape
    grid = np.moveaxis(np.arange(model.width).reshape(shape), axis, 0).reshape(shape[axis], -1)
    upper = model.slot_sets[0].bounds(data.data, data.count)[1]
    away = np.broadcast_to(~upper[:, grid].any(axis=2), (data.count, len(grid))).copy()
    for rule in model.statement.rules.constraints:  # Such as ``works <= present``.
        limit = rule.args[-1]
        is_presence = isinstance(limit, Signal) and limit.shape == grid.shape[:1]
        if is_presence and isinstance(rule, cp.constraints.Inequality):
            away |= (data.data[limit.id] == 0) * np.isin(data.data[limit.id], (0, 1)).all()
    if (table := _stated(model, grid)) is None:
        present = (~away).sum(axis=0)
        return Loads(axis, np.ones(grid.shape[1]), present / max(present.sum(), 1), False, away)
    scales = table.sum(axis=1)
    return Loads(axis, table[scales.argmin()], (1 / scales) / (1 / scales).sum(), True, away)


def _stated(model: Model, grid: Indices) -> Array | None:
    """Find an atom of each person's load over their share, and return its weights by role."""
    best = None
    for atom, taken, _ in model.program.layout:
        if atom.width != len(grid) or atom.width * model.width > MOST_CELLS:
            continue
        rows = model.program.arguments[taken]
        table = np.abs(np.take_along_axis(rows.columns(0, model.width).toarray(), grid, axis=1))
        if np.count_nonzero(table) < rows.matrix.nnz or not table.any(axis=1).all():
            continue
        roles = table / table.sum(axis=1, keepdims=True)
        if np.allclose(roles, roles[0]) and (best is None or (table > 0).sum() > (best > 0).sum()):
            best = table
    return best
