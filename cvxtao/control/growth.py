"""Warns when multipliers keep growing because the constraints cannot be met."""

from dataclasses import replace

import numpy as np

from cvxtao.arrays import Array
from cvxtao.control.gear import Gear
from cvxtao.control.log import Log
from cvxtao.control.offers import MOST_BROUGHT, Offers
from cvxtao.errors import ConvergenceWarning, InfeasibleError, warn
from cvxtao.reference.failures import require_no_ray

_FIRST_LOOK = 512


class GrowthAlarm:
    """Looks now and then, and warns only on a proof for the slots that it has seen.

    A transient phase also makes multipliers grow, so growth alone is no cause for alarm.
    """

    def __init__(self, steps: int, multipliers: Array) -> None:
        self._restart(steps, multipliers)
        self._has_warned = False

    def _restart(self, steps: int, multipliers: Array) -> None:
        self._start, self._before, self.due = steps, multipliers, steps + _FIRST_LOOK

    def look(self, gear: Gear, log: Log, offers: Offers, multipliers: Array, V: Array) -> None:
        """Look at the slots since the multipliers were last seen at rest."""
        form, count = gear.form, log.steps - self._start
        if self._before.shape != multipliers.shape:
            self._restart(log.steps, multipliers)
            return
        change = multipliers - self._before
        growth = (np.abs(multipliers) - np.abs(self._before)) * V / form.ranges.rows / count
        if not growth.max(initial=0.0) > 1e-4:
            self._restart(log.steps, multipliers)
            self._has_warned = False
            return
        self.due = log.steps + min(count, 1 << 15)
        if self._has_warned:
            return
        for start in (self._start, log.steps - MOST_BROUGHT // log.offers.shape[1]):
            seen = log.offers[log.rows(log.kept(start))]
            if (sets := offers.seen(seen)) is not None:
                break
        else:
            return
        # Frequencies stray from the true odds by about this much.
        margin = 1.5 / np.sqrt(len(seen)) if (seen != seen[0]).any() else 0.0
        try:
            for ray in (change, multipliers):
                require_no_ray(
                    replace(form, model=form.model.offering(sets)), ray, gear.choices.solver, margin
                )
        except InfeasibleError as error:
            self._has_warned = True
            warn(ConvergenceWarning, f"The multipliers have grown for {count:,} slots. {error}")
