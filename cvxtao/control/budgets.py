"""Hard budgets: which rows they are, and an action that stays within them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.checks import as_constraints
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.switching import RuledOracle
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.model.keyed import Keys
from cvxtao.model.model import Model
from cvxtao.model.statement import Statement
from cvxtao.sets.base import DecisionSet, FlatOracle, flat_bounds, formulate, is_varying
from cvxtao.sets.formulation import Request, Use

# The price of an exceeded budget starts at this share of the action's cost, and rises by 4 a round.
_FIRST, _ROUNDS = 1 / 16, 16


def read_hard(statement: Statement, hard: Any, horizon: int | None) -> tuple[int, ...]:
    """Return the positions of the constraints that ``hard=`` lists."""
    keys = Keys(statement.constraints, are_copies=statement.is_copy)
    listed = [hard] if isinstance(hard, str | cp.Constraint) else list(hard)
    try:
        found = {keys.find(c if isinstance(c, str) else as_constraints([c])[0]) for c in listed}
    except KeyError as error:
        raise ModelError(f"hard= takes constraints of this problem. {error.args[0]}") from None
    if found and horizon is None:
        raise ValueError("hard= needs horizon=, as a budget is the horizon times a row's limit.")
    return tuple(sorted(found))


class Choices(NamedTuple):
    """The actions on offer in one slot: their oracle, and a way to get the sets."""

    cheapest: FlatOracle
    sets: Callable[[], list[DecisionSet]]


class Budgets:
    """The rows ``matrix @ total <= limits`` on the total of the extended actions."""

    def __init__(self, model: Model, hard: Sequence[int], horizon: int) -> None:
        program, numbers = model.program, list[int]()
        for index in hard:
            place = model.places[index]
            if (
                not isinstance(place, slice)
                or program.equal[place].any()
                or program.rows.matrix[place][:, model.size :].nnz
            ):
                raise ModelError(
                    f"Only an affine inequality in the averages can be hard, and "
                    f"{model.describe(index)} is not one. Leave it out of hard=."
                )
            numbers += range(place.start, place.stop)
        self._model, self._rows = model, np.array(numbers, np.int64)
        rows = program.rows[self._rows]
        # A total that meets its limit exactly may differ from it by rounding.
        self.matrix, self.limits = rows.columns(0, model.size), -horizon * rows.offset
        self.limits += 1e-13 * np.abs(self.limits)
        #: For a limit below 0, as in ``on >= 0.4``, the most that one slot can take off the total.
        self.relief = np.zeros(len(numbers))
        if (is_floor := self.limits < 0).any():
            moves = np.repeat(
                [*map(is_varying, model.sets), True],
                [*(s.size for s in model.slot_sets), model.size - model.width],
            )
            for row in self._rows[is_floor & (abs(self.matrix) @ moves > 0)][:1]:
                raise ModelError(
                    f"As a budget, {model.describe_row(row)} is exceeded before the first slot, "
                    "and signals decide what later slots can make up. Leave it out of hard=: "
                    "the horizon alone makes the controller aim at it."
                )
            self.relief = np.where(is_floor, -model.actions.extent(self.matrix)[0], 0.0)
        self._horizon, self._has_floors = horizon, bool(is_floor.any())

    def room(self, spent: Array, steps: int, out: Array) -> Array:
        """Return what the next slot may add to each row."""
        np.subtract(self.limits, spent, out=out)
        if self._has_floors:
            out += (self._horizon - steps - 1) * self.relief
        return out

    def name(self, row: int) -> str:
        """Name a budget."""
        return self._model.describe_row(int(self._rows[row]))

    def safest(
        self, slot: SlotRows, room: Array, choices: Choices, later: Affine | None = None
    ) -> tuple[Array, Indices]:
        """Return a cheap action within the room, or else the least harmful and what it exceeds.

        The prices of the rows that are exceeded rise until the oracle avoids them. Where that
        goes round in circles, the sets' own constraints decide. ``later`` is what an action
        commits later slots to add, which must fit in the room too.
        """
        action, rows = choices.cheapest(slot.cost), slot.budgets
        room = np.maximum(room, -self.relief)  # What is past cannot be helped.

        def excess_of(action: Array) -> Array:
            slot.add_up(action)
            return slot.sums[rows] - (room if later is None else room - later(action))

        def cost_of(weights: Array) -> Array:
            cost = slot.cost_of(weights)
            return cost if later is None else cost + later.matrix.T @ weights[rows]

        weights, scale = np.zeros(slot.sums.size), float(np.abs(slot.cost).max()) or 1.0
        (units, rises), tried = np.zeros((2, room.size)), []
        while rises.max() < _ROUNDS:
            over = np.flatnonzero((excess := excess_of(action)) > 0)
            if not over.size:
                return action, over
            tried.append((action, excess))
            for row in over[units[over] == 0]:
                units[row] = np.abs(cost_of(np.eye(1, weights.size, rows.start + row)[0])).max()
                weights[rows.start + row] = _FIRST / 4 * scale / (units[row] or np.inf)
            weights[rows.start + over] *= 4
            rises[over] += 1
            action = choices.cheapest(slot.cost + cost_of(weights))
        sizes = np.where(self.limits != 0, np.abs(self.limits), np.where(units > 0, units, 1.0))
        if np.count_nonzero(units) > 1:  # Otherwise the oracle has minimised that very row.
            matrix, constants = slot.matrix(rows)
            over_room = Affine(matrix, constants - room)
            over_room = over_room if later is None else over_room + later
            if (found := _by_constraints(slot.cost, over_room, sizes, choices)) is not None:
                tried.append((found, excess_of(found)))
        action, excess = min(tried, key=lambda pair: (np.maximum(pair[1], 0) / sizes).sum())
        return action, np.flatnonzero(excess > 0)


def _by_constraints(cost: Array, over_room: Affine, sizes: Array, choices: Choices) -> Array | None:
    """Return the member that exceeds the room least, if all the sets have constraints."""
    request, parts, rules = Request(Use.MEMBER), [], []
    for members in choices.sets():
        parts.append(request.total_within(*flat_bounds(members)))
        if (own := formulate(members, parts[-1], request)) is None:
            return None
        rules += own.rules
    matrix, action = over_room.matrix, cp.hstack(parts)
    if isinstance(choices.cheapest, RuledOracle) and len(held := choices.cheapest.equalities()):
        rules.append(held.matrix @ action + held.offset == 0)
    units = np.maximum(abs(matrix).max(axis=1).toarray(), 1e-300)
    excess = cp.pos(matrix.multiply(1 / units[:, None]) @ action + over_room.offset / units)
    cost = cost / (np.abs(cost).sum() or 1.0)
    harm = units / sizes
    problem = cp.Problem(cp.Minimize(1e4 * (harm / harm.max()) @ excess + cost @ action), rules)
    problem.solve(cp.HIGHS)
    if action.value is None:
        return None
    found = np.array(action.value)
    return np.where(np.abs(found - found.round()) < 1e-9, found.round() + 0.0, found)
