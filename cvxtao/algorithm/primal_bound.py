"""Points of the true hull that are made of a window's own actions.

Any such point that is feasible proves that the optimum is no worse than its value. The window's
mean proves nothing if it misses a constraint, or if chance was kind to it.
"""

import numpy as np

from cvxtao.algorithm.step import Step
from cvxtao.algorithm.windows import Window
from cvxtao.base.arrays import Array, Indices, units_of
from cvxtao.reference.certificate import Feasibility
from cvxtao.reference.master import Rescaling, column_block, solve_master
from cvxtao.results.context import Context
from cvxtao.sets.base import DecisionSet, flat_bounds, oracle_of
from cvxtao.sets.scenarios import alternatives, odds_of
from cvxtao.verdict.evaluator import Evaluator


class _ActionSample:
    """One decision's slots: their sum in each scenario, and a sample of the different ones."""

    def __init__(self, members: DecisionSet, most: int) -> None:
        self._parts, self._most = alternatives(members), most
        self._odds = odds_of(members)
        lower, upper = flat_bounds(members)
        pattern = np.random.default_rng(0).uniform(1, 2, lower.size)
        self._pattern = pattern / units_of(lower, upper)
        self._sums = np.zeros((self._odds.size, lower.size))
        self._counts = np.zeros(self._odds.size)
        self._actions, self._scenarios = np.zeros((0, lower.size)), np.zeros(0, np.int64)

    def add(self, actions: Array, scenarios: Indices) -> None:
        """Take in some slots. A rare action is as likely to be kept as a common one."""
        for scenario in np.unique(scenarios):
            self._sums[scenario] += actions[scenarios == scenario].sum(axis=0)
        self._counts += np.bincount(scenarios, minlength=self._counts.size)
        actions, scenarios = np.vstack([self._actions, actions]), np.r_[self._scenarios, scenarios]
        lots = (1e3 * ((actions * self._pattern).sum(axis=1) + np.pi * scenarios)) % 1
        kept = np.unique(lots, return_index=True)[1][: self._most]
        self._actions, self._scenarios = actions[kept], scenarios[kept]

    def points(self, prices: Array) -> Array:
        """Return the mean at the true odds, and that mean with each action always taken."""
        means = self._sums / np.maximum(self._counts, 1)[:, None]
        for unseen in np.flatnonzero(self._counts == 0):
            means[unseen] = oracle_of(self._parts[unseen])(prices)
        moves = self._odds[self._scenarios, None] * (self._actions - means[self._scenarios])
        return np.asarray(self._odds @ means + np.vstack([np.zeros(prices.size), moves]))


def points_of(window: Window, step: Step, most: int) -> list[Array]:
    """Return for each decision its mean at the true odds, and then at most so many more points."""
    actions, slot = step.form.model.actions, window.slots.start
    samples = [_ActionSample(members, most) for members in actions.sets]
    for block in window.actions().blocks():
        scenarios = np.zeros((len(block), len(samples)), np.int64)
        scenarios[:, step.sampler.positions] = step.sampler.draws(slot, len(block))
        slot += len(block)
        for sample, span, column in zip(samples, actions.spans, scenarios.T, strict=True):
            sample.add(block[:, span], column)
    prices = step.prices(window.mean_multipliers)
    return [
        sample.points(prices[span]) for sample, span in zip(samples, actions.spans, strict=True)
    ]


def primal_bound_from(points: list[Array], context: Context) -> float:
    """Return the value of the best feasible mixture of these points, or infinity."""
    form = context.form
    evaluator = Evaluator(form.model, context.solver) if context.loosened else context.evaluator
    found = solve_master(form, list(map(column_block, points)), Rescaling(), context.solver)
    checked = None if found is None else Feasibility(form, evaluator).check(found)
    return np.inf if checked is None else checked[0].value + checked[1]
