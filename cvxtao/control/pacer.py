"""Algorithm 1 with a step and a Y that come from the slots seen, and with a horizon."""

import contextlib
from functools import partial

import numpy as np

from cvxtao.algorithm.pacing_kernel import CEILING, MEMORY, ROW, SETTINGS, update
from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array
from cvxtao.base.parameters import signals_in
from cvxtao.base.signal import is_late
from cvxtao.control import scales
from cvxtao.control.balancing import Balancer
from cvxtao.control.chooser import Chooser
from cvxtao.control.foresight import Expectation, Foresight, Sight
from cvxtao.control.offers import Offer
from cvxtao.control.pace import Pace, Seen
from cvxtao.control.plain_step import PlainStep
from cvxtao.control.stepper import Stepper, warm_up
from cvxtao.convex.batched import SlotData
from cvxtao.engines.choice import build_engine
from cvxtao.engines.numeric import NoRoomError
from cvxtao.errors import Error, SolverError
from cvxtao.results.context import Context
from cvxtao.sets.base import FlatOracle
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator

# Y grows by this factor, so many times at most, while the subproblem has no point in it.
_GROWTH, _MOST_GROWTHS = 4, 12
# Under a plan, one slot adds at most so much to the age of a price.
_MOST_AGEING = 4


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
        model = stepper.model
        self._foresight = Foresight(model, stepper.readings, options.period)
        self._nexts = np.zeros(0, np.int64) if model.derived is None else model.derived.nexts
        has_own_runs = bool(stepper.own_switches and stepper.statement.signals)
        self._balancer = Balancer.of(stepper, self.chooser, self.constants)
        #: Whether `step` needs a `Sight` even where nothing is given of later slots.
        self.looks = model.derived is not None or has_own_runs or self._is_swayed()
        self._plain = PlainStep.of(stepper, self.chooser, self._rows, self._settings)

    def _is_swayed(self) -> bool:
        """Say whether late signals can matter to the choice, so that they must be forecast."""
        stepper, slot_map = self.stepper, self.stepper.model.slot_map
        if not stepper.readings.has_late or stepper.options.hard:
            return stepper.readings.has_late
        of_rules = stepper.rules.map.expressions if stepper.rules else []
        late = [any(map(is_late, signals_in(e))) for e in (*slot_map.expressions, *of_rules)]
        sizes = [expression.size for expression in slot_map.expressions]
        is_own = np.r_[False, np.repeat(late[: len(sizes)], sizes) > 0]
        data = stepper.readings.data(np.where(stepper.readings.is_late, 0.0, 1.0))
        return bool(
            any(late[len(sizes) :])
            or is_own[slot_map.factors[slot_map.columns < slot_map.width]].any()
            or not np.isfinite(slot_map.features(data, 1)[0, is_own]).all()
        )

    def warm_up(self) -> None:
        """Load the kernels now, which would else stall a live system in its first step."""
        self._following(self.first(np.zeros(self.stepper.form.count)), self.constants, 0)

    def first(self, multipliers: Array) -> Pace:
        """Return what is known before the first slot."""
        pace = Pace.first(multipliers, len(self.chooser.budgets.limits), self.stepper.switches)
        derived = self.stepper.model.derived
        return pace if derived is None else pace._replace(states=derived.start)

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

    def plain_step(self, pace: Pace, features: Array, steps: int) -> tuple[Array, Pace] | None:
        """Return the action and the pace after it, if the slot has nothing unusual about it."""
        if (
            self._plain is None
            or not self._Y
            or scales.is_due(pace.slots)
            or pace.memory.held_until
        ):
            return None
        convex = (
            self.constants if self._is_constant else self._engine.minimize(pace.multipliers).copy()
        )
        return self._plain(pace, features, convex, steps)

    def step(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, sight: Sight | None = None
    ) -> tuple[Array, Pace, Pace]:
        """Return the action of the slot, and the pace before and after.

        The caller has priced `slot`, unless it gives a ``sight`` and there are late signals.
        """
        expected = None
        if sight is not None:
            expected = self._foresight.expectation(pace.memory, sight, steps)
            pace = pace._replace(memory=expected.memory)
            if self.stepper.readings.has_late:
                data = self._priced_as_expected(expected, pace.multipliers, steps)
        if is_due := scales.is_due(pace.slots):
            if pace.slots:
                self._prepare(pace.seen)
            pace = self._probed(pace, self._oracle(pace, offer, steps, sight))
        if expected is not None and expected.known and self._balancer:
            pace = self._balancer.balanced(pace, offer, data, steps, expected)
            expected.memory = pace.memory
        action, pace = self._choose(pace, offer, data, steps, expected)
        if is_due or not self._Y:
            self._prepare(pace.seen)
        if pace.is_on_plan and self.stepper.form.priced:
            pace = self._aged(pace)
        return action, pace, self._after(pace, steps)

    def _choose(
        self, pace: Pace, offer: Offer, data: SlotData, steps: int, expected: Expectation | None
    ) -> tuple[Array, Pace]:
        return self.chooser.choose(pace, offer, data, steps, expected)

    def _aged(self, pace: Pace) -> Pace:
        """Shorten the steps of a row that a plan misses or keeps in long runs.

        Such a plan moves whole runs when the price moves a little.
        """
        seen = pace.seen.copy()
        own = seen[: self.stepper.form.priced]
        own["age"] += (own["persistence"] / 2).clip(1, _MOST_AGEING) - 1
        return pace._replace(statistics=seen.view(float))

    def _priced_as_expected(
        self, expected: Expectation, multipliers: Array, steps: int
    ) -> SlotData:
        """Price the slot at the mean of its features, and return its expected data."""
        readings, model = self.stepper.readings, self.stepper.model
        data = readings.data(expected.reading)
        is_spread = expected.fit.is_noise and not self.slot.is_linear
        outcomes = expected.outcomes() if is_spread else expected.reading[None]
        features = model.slot_map.features(readings.data(outcomes), len(outcomes))
        if not self.slot.price(features.mean(axis=0), multipliers):
            Timeline(model, data, 1, steps).require_usable()
            self.slot.price_reading(expected.reading, data, multipliers)
        return data

    def _oracle(self, pace: Pace, offer: Offer, steps: int, sight: Sight | None) -> FlatOracle:
        """Return an oracle of the columns, in which each derived one is free within its bounds."""
        lookahead, width = self.chooser.lookahead, self.stepper.model.width
        if lookahead is None or lookahead.derived is None or sight is None:
            return partial(self.slot.cheapest, offer.oracles)
        lower, upper = lookahead.box(sight.reading, pace.states, steps)
        return lambda cost: np.r_[
            self.slot.cheapest(offer.oracles, cost), np.where(cost < 0, upper, lower)[width:]
        ]

    def take(self, pace: Pace, reading: Array, action: Array, steps: int, cause: str) -> Pace:
        """Return what is known after a slot that turned out otherwise, as `Chooser.take` has it."""
        self._prepare(pace.seen)
        data = self.stepper.readings.data(reading)
        if not self.slot.price_reading(reading, data, pace.multipliers):
            self.stepper.readings.require_finite(reading, steps)
            Timeline(self.stepper.model, data, 1, steps).require_usable()
        self.chooser.take(pace, reading, action, steps, cause)
        return self._after(pace._replace(is_on_plan=False) if pace.is_on_plan else pace, steps)

    def _after(self, pace: Pace, steps: int) -> Pace:
        convex = self.constants if self._is_constant else self._engine.minimize(pace.multipliers)
        return self._following(pace, convex, steps)

    def _following(self, pace: Pace, convex: Array, steps: int) -> Pace:
        """Return what is known after the action that `slot` has last added up."""
        multipliers, before, slots, spent, state, states, memory, is_on_plan, queues = pace
        slot = self.slot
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
        if memory.held_until > steps:
            following = multipliers
        if state is not None and (switches := self.stepper.switches) is not None:
            state = state.after(switches, slot.extended[: self.stepper.model.width])
        spent = spent + slot.spent if spent.size else spent
        states = slot.columns[self._nexts] if states.size else states
        return Pace(following, seen, slots + 1, spent, state, states, memory, is_on_plan, queues)

    def runaways(self, pace: Pace) -> Array:
        """Return each multiplier as a share of the most that it can be."""
        widths = pace.seen["width"][:-1]
        unit = pace.seen["width"][-1] + self._convex_range or 1.0
        return np.asarray(np.abs(pace.multipliers) * widths / unit / CEILING)

    def _probed(self, pace: Pace, oracle: FlatOracle) -> Pace:
        form, seen = self.stepper.form, pace.seen.copy()
        scales.probe(self.slot, oracle, seen)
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
