"""Algorithm 1 with a step and a Y that come from the slots seen, and with a horizon."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array, Indices
from cvxtao.control import commitments, scales
from cvxtao.control.budgets import Budgets, Choices
from cvxtao.control.commitments import Commitments
from cvxtao.control.pacing_kernel import (
    AGE,
    CEILING,
    FIXED_V,
    LEVEL,
    LOWER,
    MEMORY,
    ROWS,
    UNIT,
    UPPER,
    WIDTH,
    update,
)
from cvxtao.control.slot_rows import SlotRows
from cvxtao.control.stepper import Stepper, warm_up
from cvxtao.control.switching import (
    STATUS_ROWS,
    RuledOracle,
    first_status,
    status_after,
    switching_prices,
)
from cvxtao.engines.choice import build_engine
from cvxtao.engines.numeric import NoRoomError
from cvxtao.errors import AccuracyWarning, Error, SolverError, warn
from cvxtao.model.multipliers import by_key
from cvxtao.results.context import Context
from cvxtao.rules.switches import Switches
from cvxtao.sets.base import DecisionSet, FlatOracle
from cvxtao.verdict.evaluator import Evaluator

# Y grows by this factor, so many times at most, while the subproblem has no point in it.
_GROWTH, _MOST_GROWTHS = 4, 12


class Pace(NamedTuple):
    """A controller's knowledge at one moment.

    Attributes
    ----------
    seen : array
        The kernel's table. It has one more column than there are multipliers, for the objective.
    slots : int
        The slots that it comes from.
    status : array
        Of the switches.
    """

    multipliers: Array
    seen: Array = np.zeros((0, 0))
    slots: int = 0
    status: Array = first_status(None)

    @staticmethod
    def first(multipliers: Array, switches: Switches | None = None) -> "Pace":
        """Return what is known before the first slot. Multipliers that are not 0 are trusted."""
        seen = np.zeros((ROWS, multipliers.size + 1))
        seen[LEVEL, :-1], seen[AGE, :-1] = np.abs(multipliers), MEMORY * multipliers.any()
        return Pace(multipliers, seen, 0, first_status(switches))

    def carried(self, keys: Indices, wanted: Indices, floor: Array) -> "Pace":
        """Return it for the rows that a model has after a parameter changed."""
        multipliers = by_key(keys, self.multipliers, wanted)
        seen = np.hstack([by_key(keys, self.seen[:, :-1], wanted), self.seen[:, -1:]])
        is_whole = bool(np.isin(wanted, keys).all())
        status = self.status[:STATUS_ROWS]  # The switches' use of the budgets is probed anew.
        return Pace(np.maximum(multipliers, floor), seen, self.slots * is_whole, status)


class Pacer:
    """Steps from one `Pace` to the next. It keeps nothing that a `Pace` does not determine."""

    def __init__(self, stepper: Stepper) -> None:
        self.stepper, form, options = stepper, stepper.form, stepper.options
        self._budgets = Budgets(stepper.model, options.hard, options.horizon or 0)
        self.slot = SlotRows(form, self._budgets.matrix)
        self._room = np.full(self.slot.budgets.stop, np.inf)
        self._own_room = self._room[self.slot.budgets]
        self._settings = np.array([0.0, options.rtol / 5, options.horizon or 0, options.V or 0])
        constants, is_link = form.program.rows.offset[: form.count], form.keys < 0
        self._rows = np.array([form.floor, constants, np.full(form.count, np.inf), is_link])
        self._is_constant = not form.program.rows[: form.count].matrix.nnz
        self._update, self._Y, self._convex_range = update.compiled(), b"", 0.0
        self._engine, self._reason = build_engine(
            scales.unbounded(form), options.engine, options.solver
        )
        warm_up(self._engine)
        self._following(Pace.first(np.zeros(form.count), options.switches), self._rows[1], 0)
        self._can_commit = bool(options.switches and commitments.can_commit(options.switches).any())
        self.has_warned = False

    def context(self) -> Context:
        """Return what a result says of how its slots were made."""
        stepper, engine = self.stepper, self._engine
        solver = stepper.options.solver
        evaluator = Evaluator(stepper.form.model, solver, of_members=False)
        return Context(
            "controller",
            stepper.form,
            evaluator,
            None,
            solver,
            engine.name,
            self._reason,
            engine.solver,
        )

    def choose(
        self,
        pace: Pace,
        oracles: Sequence[FlatOracle],
        sets: Callable[[], list[DecisionSet]],
        steps: int,
        spent: Array,
    ) -> tuple[Array, Pace]:
        """Return the action of the slot that `slot` has priced, and what is known before it.

        ``spent`` is what the slots so far have added to the budgets.
        """
        if scales.is_due(pace.slots):
            if pace.slots and not self._Y:
                self._prepare(pace.seen)
            pace = self._probed(pace, oracles)
        slot, switches = self.slot, self.stepper.options.switches
        left = (self.stepper.options.horizon or 0) - steps - 1
        cheapest: FlatOracle = partial(slot.cheapest, oracles)
        if switches is None:
            action = slot.cheapest(oracles)
        else:
            slot.cost[:] += switching_prices(switches, pace.status)
            cheapest = RuledOracle(switches, pace.status, cheapest, steps, left)
            action = cheapest(slot.cost)
        if not spent.size or left < 0:
            slot.add_up(action)
            return action, pace
        room = self._budgets.room(spent, steps, self._own_room)
        if switches is not None and self._can_commit:
            status = commitments.probed(switches, pace.status, slot, oracles, pace.slots)
            pace, later = pace._replace(status=status), Commitments(switches, status, left)
            slot.add_up(action)
            if (slot.sums[slot.budgets] + later(action) > room).any():
                action, _ = self._budgets.safest(
                    slot, room, Choices(cheapest, sets), later.as_map()
                )
        if not slot.add_up(action, self._room):
            action, over = self._budgets.safest(slot, room, Choices(cheapest, sets))
            slot.add_up(action)
            if over.size and not self.has_warned:
                warn(
                    AccuracyWarning,
                    f"In slot {steps:,}, no action was found that keeps the budget of "
                    f"{self._budgets.name(over[0])}, so the least harmful is taken. This is said "
                    "only once.",
                )
                self.has_warned = True
        return action, pace

    def spent(self, total: Array) -> Array:
        """Return what a total of extended actions adds to the budgets."""
        return np.asarray(self._budgets.matrix @ total)

    def take(self, pace: Pace, features: Array, action: Array) -> None:
        """Add up an action that was not chosen here, in place of `choose`."""
        self._prepare(pace.seen)
        self.slot.price(features, pace.multipliers)
        self.slot.add_up(action)

    def after(self, pace: Pace, steps: int) -> Pace:
        """Return what is known after the action that `slot` has last added up."""
        if not self._Y or scales.is_due(pace.slots):
            self._prepare(pace.seen)
        convex = self._rows[1] if self._is_constant else self._engine.minimize(pace.multipliers)
        return self._following(pace, convex, steps)

    def _following(self, pace: Pace, convex: Array, steps: int) -> Pace:
        seen, following = pace.seen.copy(), np.empty(pace.multipliers.size)
        self._update(
            self.slot.sums,
            convex,
            self._rows,
            self._settings,
            steps,
            seen,
            pace.multipliers,
            following,
        )
        status, switches = pace.status, self.stepper.options.switches
        if switches is not None:
            status = status_after(switches, status, self.slot.extended[: self.stepper.model.width])
        return Pace(following, seen, pace.slots + 1, status)

    def runaways(self, pace: Pace) -> Array:
        """Return each multiplier as a share of the most that it can be."""
        widths = pace.seen[WIDTH, :-1]
        unit = pace.seen[WIDTH, -1] + self._convex_range or 1.0
        return np.asarray(np.abs(pace.multipliers) * widths / unit / CEILING)

    def _probed(self, pace: Pace, oracles: Sequence[FlatOracle]) -> Pace:
        form, seen = self.stepper.form, pace.seen.copy()
        scales.probe(self.slot, oracles, seen)
        if scales.fit_Y(form, seen, is_first=not pace.slots) and form.links:
            self._make_room(seen)
        # Multipliers from before the objective showed its size are in no unit.
        has_no_unit = pace.slots and not pace.seen[WIDTH, -1] and not self._convex_range
        if has_no_unit and seen[WIDTH, -1] and pace.slots < MEMORY and not self._settings[FIXED_V]:
            seen[LEVEL] = 0.0
            return pace._replace(multipliers=0 * pace.multipliers, seen=seen)
        return pace._replace(seen=seen)

    def _make_room(self, seen: Array) -> None:
        """Widen Y until the subproblem has a point in it."""
        for _ in range(_MOST_GROWTHS):
            with contextlib.suppress(NoRoomError, SolverError):
                self._prepare(seen)
                if self._engine.least_value(np.zeros(self.stepper.form.count)) > -np.inf:
                    return
            width = (seen[UPPER] - seen[LOWER]) * (_GROWTH - 1) / 2
            seen[LOWER], seen[UPPER] = seen[LOWER] - width, seen[UPPER] + width
        raise Error(
            "The objective has no finite optimum for any averages near this slot's data. Check "
            "the constraints on the ordinary variables, and the domains of the atoms."
        )

    def _prepare(self, seen: Array) -> None:
        """Build the engine for the Y in ``seen``, unless it is at hand."""
        if (Y := b"Y" + seen[[LOWER, UPPER]].tobytes()) != self._Y:
            form, options = scales.within_Y(self.stepper.form, seen), self.stepper.options
            if form.links:
                self._engine, self._reason = build_engine(form, options.engine, options.solver)
                self._rows[2] = Step(form, self._engine).cap
            self._convex_range, self._Y = scales.convex_range(form), Y
        self._settings[UNIT] = seen[WIDTH, -1] + self._convex_range or 1.0
