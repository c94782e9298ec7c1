"""Warns when multipliers keep growing because the constraints cannot be met."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.control.hindsight import recording_seen
from cvxtao.control.offers import MOST_BROUGHT, Offers
from cvxtao.control.readings import Readings
from cvxtao.control.state import State
from cvxtao.errors import ConvergenceWarning, warn
from cvxtao.model.form import lifted
from cvxtao.reference.failures import ProvenInfeasibleError, require_no_ray
from cvxtao.reference.folding import folded_multipliers
from cvxtao.sets.scenarios import Scenarios
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled

# The slots between two looks. They double while the multipliers grow.
_SHORTEST, _LONGEST = 512, 1 << 15
# The most slots of signals that a proof looks at, and those that tell whether to try one.
_MOST_RECORDED, _SAMPLE = 4096, 32
# A shortfall is beyond chance at so many standard errors, which so many batches of slots give.
_ERRORS, _BATCHES = 5.0, 16
# Multipliers at rest wander by a few steps. A proof takes milliseconds, and is not tried for that.
_WANDERING = 8


class GrowthAlarm:
    """Looks now and then, and warns only on a proof for the slots since the last look.

    A transient phase also makes multipliers grow, so growth alone is no cause for alarm.
    """

    def __init__(self, state: State) -> None:
        self._start, self._before, self._total = state.log.steps, state.pace, state.log.total
        self.due = self._start + _SHORTEST
        self._has_warned = False

    def inspect(self, state: State, offers: Offers, readings: Readings) -> None:
        """Warn once for each spell of growth."""
        start, before, now = self._start, self._before.multipliers, state.pace.multipliers
        count, growth = state.log.steps - start, 0.0
        if before.shape == now.shape and state.pacer is not None:
            # A paced multiplier grows by a factor, up to a ceiling.
            is_far = (state.pacer.runaways(state.pace) > 1e-4) & (np.abs(now) > np.abs(before) / 2)
            growth = np.inf if is_far.any() else 0.0
            has_states = state.stepper.model.derived is not None
            if not (growth or has_states) and self._falls_behind(state, offers, readings):
                # It may be only a season, so the proof must hold for a long stretch.
                start = max(state.log.steps - _MOST_RECORDED, state.log.since)
                growth = np.inf if state.log.steps - start >= _MOST_RECORDED / 2 else _WANDERING
        elif before.shape == now.shape:
            # In units of the largest step that a multiplier can take in one slot.
            rises = (np.abs(now) - np.abs(before)) * state.V / state.stepper.form.ranges.rows
            growth = float(rises.max(initial=0.0))
        is_growing = growth > 1e-4 * count
        self._start, self._before, self._total = state.log.steps, state.pace, state.log.total
        self.due = self._start + (min(2 * count, _LONGEST) if is_growing else _SHORTEST)
        self._has_warned &= is_growing
        if is_growing and not self._has_warned and state.stepper.model.derived is not None:
            self._has_warned = True
            warn(ConvergenceWarning, _without_a_proof(state))
        elif is_growing and growth > _WANDERING and not self._has_warned:
            try:
                _require_feasible(state, offers, readings, start, [now - before, now])
            except ProvenInfeasibleError as proof:
                self._has_warned = True
                warn(ConvergenceWarning, f"The multipliers keep growing. {proof.error()}")

    def _falls_behind(self, state: State, offers: Offers, readings: Readings) -> bool:
        """Say whether the rows, weighted by their multipliers, missed by more than chance would.

        A proof takes long, so it is no cause if other actions could have made up for the miss.
        """
        now, before, count = (
            state.pace.seen[:-1],
            self._before.seen[:-1],
            state.log.steps - self._start,
        )
        if state.pacer is None or now.shape != before.shape:
            return False
        misses = now["debt"] - before["debt"] + count * state.pacer.constants
        variances = count * now["square"] * np.clip(now["persistence"], 1, count / 64)
        weights = state.pace.multipliers
        if not (miss := float(weights @ misses)) > 3 * np.sqrt(weights**2 @ variances):
            return False
        log, form = state.log, state.stepper.form
        if not readings.size or not (slots := log.kept(max(log.since, log.steps - _SAMPLE))):
            return True
        recording, is_known = recording_seen(state.stepper.model, log, slots, offers, readings)
        prices = form.prices(weights) - form.cost
        # What the slots cost is known from the sample, slot for slot, and from their total.
        sampled = np.mean(log.actions[log.rows(slots)] @ prices)
        taken = max(sampled, (log.total - self._total) @ prices / count)
        return is_known and bool(miss / count > taken - _least_costs(recording, prices).mean())


def _without_a_proof(state: State) -> str:
    """Under states only a search could prove it, which would stall a live system."""
    assert state.pacer is not None
    form, row = state.stepper.form, int(state.pacer.runaways(state.pace).argmax())
    name = form.model.describe_row(int(form.origin[row])) if row < form.priced else "a constraint"
    return (
        f"The multipliers keep growing, as {name} is still missed. It may be that no schedule "
        "keeps it under the rules: result() searches the recent slots for one."
    )


def _require_feasible(
    state: State, offers: Offers, readings: Readings, start: int, rays: list[Array]
) -> None:
    log, stepper = state.log, state.stepper
    if readings.size:
        slots = log.kept(max(start, log.since, log.steps - _MOST_RECORDED))
        recording, is_known = recording_seen(stepper.model, log, slots, offers, readings)
        if is_known and stepper.form.is_lifted:
            form = lifted(Unrolled(recording))
            for ray in (np.maximum(ray, stepper.form.floor) for ray in rays[::-1]):
                folded = folded_multipliers(stepper.form, ray, form)
                size = float(np.abs(folded) @ form.ranges.rows) or 1.0
                error = _standard_error(recording, stepper.form.prices(ray) - stepper.form.cost)
                margin = min(1.5 / np.sqrt(len(slots)), _ERRORS * error / size)
                require_no_ray(form, folded, stepper.options.solver, margin)
        return
    remembered = log.steps - MOST_BROUGHT // log.offers.shape[1]
    for first in (start, remembered):
        seen = log.offers[log.rows(log.kept(max(first, log.since)))]
        if (sets := offers.seen(seen)) is None:
            continue
        is_chance = seen.any() or any(isinstance(s, Scenarios) for s in stepper.model.actions.sets)
        # Frequencies stray from the true odds by up to about this much.
        margin = 1.5 / np.sqrt(len(seen)) if is_chance else 0.0
        form = replace(stepper.form, model=stepper.form.model.offering(sets))
        for ray in rays:
            require_no_ray(form, ray, stepper.options.solver, margin)
        return


def _least_costs(recording: Timeline, prices: Array) -> Array:
    return np.asarray(recording.extended(recording.best(recording.costs(prices))) @ prices)


def _standard_error(recording: Timeline, prices: Array) -> float:
    """Return that of the slots' mean least cost. Batches allow for slots that resemble the last."""
    if recording.count < 2 * _BATCHES:
        return np.inf
    costs = _least_costs(recording, prices)
    means = [batch.mean() for batch in np.array_split(costs, _BATCHES)]
    return float(max(np.std(means) / np.sqrt(_BATCHES - 1), costs.std() / np.sqrt(costs.size)))
