"""Algorithm 1 with a step and a Y that come from the slots seen, and with a horizon."""

import contextlib
from collections.abc import Sequence

import numpy as np

from cvxtao.algorithm.pacing_kernel import CEILING, MEMORY, ROW, SETTINGS, update
from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array
from cvxtao.control import scales
from cvxtao.control.chooser import Chooser
from cvxtao.control.offers import Offer
from cvxtao.control.pace import Pace, Seen
from cvxtao.control.stepper import Stepper, warm_up
from cvxtao.convex.batched import SlotData
from cvxtao.engines.choice import build_engine
from cvxtao.engines.numeric import NoRoomError
from cvxtao.errors import Error, SolverError
from cvxtao.results.context import Context
from cvxtao.sets.base import FlatOracle
from cvxtao.verdict.evaluator import Evaluator

# Y grows by this factor, so many times at most, while the subproblem has no point in it.
_GROWTH, _MOST_GROWTHS = 4, 12


class Pacer:
    """Steps from one `Pace` to the next. It keeps nothing that a `Pace` does not determine.

    ``warned`` holds the kinds of warning that its controller has given.
    """

    def __init__(self, stepper: Stepper, warned: set[str]) -> None:
        self.stepper, form, options = stepper, stepper.form, stepper.options
        self.chooser = Chooser(stepper, warned)
        self.slot = self.chooser.slot
        steady, horizon = options.rtol / 5, options.horizon or 0
        self._settings = np.array([(0.0, steady, horizon, options.V or 0)], SETTINGS)
        self._rows, self.constants = (
            np.zeros(form.count, ROW),
            form.program.rows.offset[: form.count].copy(),
        )
        self._rows["floor"], self._rows["constant"] = form.floor, self.constants
        self._rows["cap"], self._rows["is_link"] = np.inf, form.keys < 0
        self._is_constant = not form.program.rows[: form.count].matrix.nnz
        self._update, self._Y, self._convex_range = update.compiled(), b"", 0.0
        self._engine, self._reason = build_engine(
            scales.unbounded(form), options.engine, options.solver
        )
        warm_up(self._engine)
        self._following(self.first(np.zeros(form.count)), self.constants, 0)

    def first(self, multipliers: Array) -> Pace:
        """Return what is known before the first slot."""
        return Pace.first(multipliers, len(self.chooser.budgets.limits), self.stepper.switches)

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

    def step(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int
    ) -> tuple[Array, Pace, Pace]:
        """Return the action of the slot that `slot` has priced, and the pace before and after."""
        if is_due := scales.is_due(pace.slots):
            if pace.slots:
                self._prepare(pace.seen)
            pace = self._probed(pace, offer.oracles)
        action, pace = self.chooser.choose(pace, offer, data, steps)
        if is_due or not self._Y:
            self._prepare(pace.seen)
        return action, pace, self._after(pace, steps)

    def take(self, pace: Pace, data: SlotData, action: Array, steps: int) -> Pace:
        """Return what is known after an action that was not chosen here."""
        self._prepare(pace.seen)
        self.slot.price(self.stepper.model.slot_map.features(data, 1)[0], pace.multipliers)
        self.chooser.take(pace, data, action, steps)
        return self._after(pace, steps)

    def _after(self, pace: Pace, steps: int) -> Pace:
        convex = self.constants if self._is_constant else self._engine.minimize(pace.multipliers)
        return self._following(pace, convex, steps)

    def _following(self, pace: Pace, convex: Array, steps: int) -> Pace:
        """Return what is known after the action that `slot` has last added up."""
        (multipliers, before, slots, spent, state), slot = pace, self.slot
        seen, following = np.empty(before.size), np.empty(multipliers.size)
        self._update(
            slot.sums,
            convex,
            self._rows,
            self._settings,
            steps,
            before,
            seen,
            multipliers,
            following,
        )
        if state is not None and (switches := self.stepper.switches) is not None:
            state = state.after(switches, slot.extended[: self.stepper.model.width])
        spent = spent + slot.spent if spent.size else spent
        return Pace(following, seen, slots + 1, spent, state)

    def runaways(self, pace: Pace) -> Array:
        """Return each multiplier as a share of the most that it can be."""
        widths = pace.seen["width"][:-1]
        unit = pace.seen["width"][-1] + self._convex_range or 1.0
        return np.asarray(np.abs(pace.multipliers) * widths / unit / CEILING)

    def _probed(self, pace: Pace, oracles: Sequence[FlatOracle]) -> Pace:
        form, seen = self.stepper.form, pace.seen.copy()
        scales.probe(self.slot, oracles, seen)
        if scales.fit_Y(form, seen, is_first=not pace.slots) and form.links:
            self._make_room(seen)
        # Multipliers from before the objective showed its size are in no unit.
        has_no_unit = pace.slots and not pace.seen["width"][-1] and not self._convex_range
        if has_no_unit and seen["width"][-1] and pace.slots < MEMORY and not self.stepper.options.V:
            seen["level"] = 0.0
            return pace._replace(multipliers=0 * pace.multipliers, statistics=seen.view(float))
        return pace._replace(statistics=seen.view(float))

    def _make_room(self, seen: Seen) -> None:
        """Widen Y until the subproblem has a point in it."""
        for _ in range(_MOST_GROWTHS):
            with contextlib.suppress(NoRoomError, SolverError):
                self._prepare(seen)
                if self._engine.least_value(np.zeros(self.stepper.form.count)) > -np.inf:
                    return
            width = (seen["upper"] - seen["lower"]) * (_GROWTH - 1) / 2
            seen["lower"], seen["upper"] = seen["lower"] - width, seen["upper"] + width
        raise Error(
            "The objective has no finite optimum for any averages near this slot's data. Check "
            "the constraints on the ordinary variables, and the domains of the atoms."
        )

    def _prepare(self, seen: Seen) -> None:
        """Build the engine for the Y in ``seen``, unless it is at hand."""
        if (Y := b"Y" + seen["lower"].tobytes() + seen["upper"].tobytes()) != self._Y:
            form, options = scales.within_Y(self.stepper.form, seen), self.stepper.options
            self._Y = b""  # An interrupt may leave the engine of neither Y.
            if form.links:
                self._engine, self._reason = build_engine(form, options.engine, options.solver)
                self._rows["cap"] = Step(form, self._engine).cap
            self._convex_range, self._Y = scales.convex_range(form), Y
        self._settings["unit"] = seen["width"][-1] + self._convex_range or 1.0
