"""Algorithm 1 on a recording that is played over and over."""

import numpy as np

from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array, Indices
from cvxtao.sets.base import oracle_of
from cvxtao.timeline.timeline import Timeline


class RecordedStep(Step):
    """Its action is the extended one."""

    is_plain = False

    def __init__(self, step: Step, recording: Timeline) -> None:
        super().__init__(step.form, step.engine, step.sampler.seed)
        self.recording, self._features = recording, recording.features()

    def action(self, prices: Array, drawn: Indices, slot: int) -> Array:
        """Return the cheapest extended action of a slot."""
        model, row = self.form.model, slot % self.recording.count
        terms, oracles = model.slot_map, self._oracles(drawn)
        values = terms.coefficients(self._features[row : row + 1])[0]
        cost = np.bincount(terms.columns, values * prices[terms.rows], terms.width + 1)
        x = np.ones(terms.width + 1)
        for sets, oracle, span in zip(
            model.slot_sets, oracles, model.decisions.spans, strict=False
        ):
            own = oracle_of(sets.at(self.recording.data, row)) if sets.signals else oracle
            x[span] = own(cost[span].astype(float))
        return np.bincount(terms.rows, values * x[terms.columns], terms.size).astype(float)

    def oracle_value(self, multipliers: Array) -> float:
        """Return the discrete side's share of the dual function, which takes a whole pass."""
        return self.recording.least_mean_cost(self.form.prices(multipliers))
