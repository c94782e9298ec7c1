"""Hard budgets: which rows they are, and an action that stays within them."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array, Indices, Mask, Sparse
from cvxtao.base.checks import as_constraints
from cvxtao.control.floors import MOST_NUMBERS, Floors
from cvxtao.control.restriction import Restriction
from cvxtao.control.slot_rows import SlotRows
from cvxtao.convex.affine import Affine, placed
from cvxtao.errors import ModelError
from cvxtao.model.keyed import Keys
from cvxtao.model.model import Model
from cvxtao.model.statement import Statement
from cvxtao.rules.slot_rules import SlotRules
from cvxtao.search.region import Rows
from cvxtao.sets.base import DecisionSet, is_varying, listing_of
from cvxtao.sets.listing import UNLISTED, Listing
from cvxtao.sets.points import Points
from cvxtao.sets.scenarios import Scenarios

# The price of an exceeded budget starts at this share of the action's cost, and rises by 4 a round.
# The share is no round number, so that a price never just cancels a cost and leaves it to rounding.
_FIRST, _ROUNDS = 0.0617, 16


def read_hard(statement: Statement, hard: Any, horizon: int | None) -> tuple[int, ...]:
    """Return the positions of the constraints that ``hard=`` lists."""
    keys = Keys(statement.constraints, are_copies=statement.is_copy)
    if isinstance(hard, bool | np.bool_):
        hard = statement.own_constraints if hard else []
    listed = [hard] if isinstance(hard, str | cp.Constraint) else list(hard)
    try:
        found = {keys.find(c if isinstance(c, str) else as_constraints([c])[0]) for c in listed}
    except KeyError as error:
        raise ModelError(f"hard= takes constraints of this problem. {error.args[0]}") from None
    if found and horizon is None:
        raise ValueError("hard= needs horizon=, as a budget is the horizon times a row's limit.")
    return tuple(sorted(found))


class Budgets:
    """The rows ``matrix @ total <= limits`` on the total of the extended actions."""

    def __init__(
        self, model: Model, hard: Sequence[int], horizon: int, rules: SlotRules | None
    ) -> None:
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
        self.floors: Floors | None = None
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
            for row in np.flatnonzero(is_floor & (np.diff(self.matrix.indptr) > 1)):
                own = self.matrix[[row]].toarray()[0]  # The extent of a sum is only a bound.
                self.relief[row] = -own @ model.actions.argmin(own)
            if model.derived is None:
                self.floors = self._floors(abs(self.matrix) @ moves == 0, rules)
        self._horizon, self._has_floors = horizon, bool(is_floor.any())

    def _floors(self, is_fixed: Mask, rules: SlotRules | None) -> Floors | None:
        """Return the rows that no signal moves, if what one can make up depends on more."""
        model, numbers = self._model, np.flatnonzero(is_fixed)
        matrix, sets = self.matrix[numbers], list(model.sets)
        is_large = numbers.size * model.width > MOST_NUMBERS
        if is_large or any(isinstance(members, Scenarios) for members in sets):
            return None
        # A set that signals move is in none of these rows, so any point can stand for it.
        pairs = zip(sets, model.slot_sets, strict=True)
        later: list[DecisionSet] = [
            Points(np.zeros((1, s.size))) if is_varying(m) else m for m, s in pairs
        ]
        if rules is not None and not rules.map.expressions and not any(map(is_varying, sets)):
            members = Listing.joined(list(map(listing_of, sets))).every()
            coefficients = rules.coefficients(np.ones((1, 1)))
            if members is not None:
                is_kept = ~rules.excess(coefficients, members, np.zeros(0)).any(axis=1)
                later = [Points(members[is_kept])] if is_kept.any() else later
        elif numbers.size == 1 or _are_apart(matrix[:, : model.width], later):
            return None
        return Floors(matrix[:, : model.width], later, numbers)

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
        self, slot: SlotRows, room: Array, allowed: Restriction, later: Affine | None = None
    ) -> tuple[Array, Indices]:
        """Return a cheap action within the room, or else the least harmful and what it exceeds.

        The prices of the rows that are exceeded rise until the oracle avoids them. Where that
        goes round in circles, the sets' own constraints decide. ``later`` is what an action
        commits later slots to add, which must fit in the room too.
        """
        action, rows = allowed.cheapest(slot.cost), slot.budgets
        room = np.maximum(room, -self.relief)  # What is past cannot be helped.

        def excess_of(action: Array) -> Array:
            slot.add_up(action)
            return slot.sums[rows] - (room if later is None else room - later(action))

        def cost_of(weights: Array) -> Array:
            cost = slot.cost_of(weights)
            if later is not None:
                cost[: action.size] += later.matrix.T @ weights[rows]
            return cost

        def range_of(cost: Array) -> float:
            return float(np.abs(cost * allowed.widths).max())

        weights, scale = np.zeros(slot.sums.size), range_of(slot.cost) or 1.0
        (units, rises), tried = np.zeros((2, room.size)), []
        while rises.max() < _ROUNDS:
            over = np.flatnonzero((excess := excess_of(action)) > 0)
            if not over.size:
                return action, over
            tried.append((action, excess))
            for row in over[units[over] == 0]:
                units[row] = range_of(cost_of(np.eye(1, weights.size, rows.start + row)[0]))
                weights[rows.start + row] = _FIRST / 4 * scale / (units[row] or np.inf)
            weights[rows.start + over] *= 4
            rises[over] += 1
            action = allowed.cheapest(slot.cost + cost_of(weights))
        sizes = np.where(self.limits != 0, np.abs(self.limits), np.where(units > 0, units, 1.0))
        if np.count_nonzero(units) > 1:  # Otherwise the oracle has minimised that very row.
            matrix, constants = slot.matrix(rows)
            over_room = Affine(matrix, constants - room)
            if later is not None:
                over_room += Affine(placed(later.matrix, 0, matrix.shape[1]).matrix, later.offset)
            budgets = Rows(over_room, np.zeros(room.size, bool), 1 / sizes)
            found = allowed.nearest(slot.cost, [budgets], action)
            tried.append((found, excess_of(found)))
        harms = np.array([(np.maximum(excess, 0) / sizes).sum() for _, excess in tried])
        # Among equal harms the first was the cheapest. Rounding must not decide.
        action, excess = tried[int(np.argmax(harms <= harms.min() * (1 + 1e-9)))]
        return action, np.flatnonzero(excess > 0)

    def with_floors(
        self, slot: SlotRows, spent: Array, left: int, allowed: Restriction, action: Array
    ) -> Array:
        """Return the action just added up, unless later slots could then not meet all floors."""
        floors, room = self.floors, self.limits - spent
        if floors is None or not left:
            return action
        if floors.can_follow((room - slot.spent)[floors.numbers], left):
            return action
        matrix, constants = slot.matrix(slot.budgets)
        sizes = np.where(self.limits != 0, np.abs(self.limits), 1.0)
        found = floors.safest(allowed, slot.cost, Affine(matrix, constants - room), sizes, left)
        return action if found is None else found


def _are_apart(rows: Sparse, sets: list[DecisionSet]) -> bool:
    """Say whether each row has parts of the sets to itself, so that it needs no other's room."""
    owners = Listing.joined(list(map(listing_of, sets))).linked(rows)[1]
    return bool((owners != UNLISTED).all() and np.unique(owners).size == owners.size)
