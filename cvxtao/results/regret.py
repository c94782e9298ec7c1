"""Each slot's regret, and the split of the gap.

With the optimal multipliers w and prices z, and the least cost m of any action at those prices::

    f(x) - f*  =  [z @ x - m]  +  [f(x) + w @ g(x) - z @ x - (f* - m)]  +  [-w @ g(x)]

At a mean of members the first two brackets are never negative, as f* - m is the least of
``f(y) + w @ g(y) - z @ y``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxtao.base.arrays import Array, Indices, frozen, join
from cvxtao.base.deferred import Deferred
from cvxtao.reference.optimum import CertifiedOptimum
from cvxtao.results.records import GapSplit
from cvxtao.sets.base import oracle_of
from cvxtao.sets.joint import Joint
from cvxtao.sets.scenarios import Scenarios, alternatives
from cvxtao.timeline.slots import Slots
from cvxtao.verdict.evaluator import Evaluator, Measurement

#: Takes the prices, and returns the least cost that was on offer in each slot.
LeastCosts = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class SlotRegret:
    """`least` returns the least cost on offer: one number for all slots, or one for each."""

    slots: Slots
    prices: Array
    least: Callable[[], Array]
    mean_cost: float
    gap: float
    slack: float

    def each(self) -> Array:
        """Return each slot's regret. That takes a pass over the slots."""
        weights = np.abs(self.prices)
        parts = [(block @ self.prices, np.abs(block) @ weights) for block in self.slots.blocks()]
        costs, sizes = (join(part) for part in zip(*parts, strict=True))
        regret = costs - (least := self.least())
        return frozen(np.where(np.abs(regret) > 1e-12 * (sizes + np.abs(least)), regret, 0.0))

    def split(self) -> GapSplit | None:
        """Return where the gap comes from, if the value is finite."""
        return gap_split(self.gap, self.mean_cost - float(np.mean(self.least())), self.slack)


def gap_split(gap: float, actions: float, slack: float) -> GapSplit | None:
    """Return the three parts of a gap, given two, if it is finite."""
    return GapSplit(actions, gap - actions - slack, slack) if np.isfinite(gap + slack) else None


@dataclass(frozen=True, eq=False)
class _ByScenario:
    """The least costs under known draws. It stays small however many slots there are."""

    costs: Deferred[tuple[float, list[Array]]]
    draws: Callable[[], Indices]

    def __call__(self) -> Array:
        fixed, tables = self.costs()
        drawn = self.draws().T if tables else ()
        return np.asarray(fixed + sum(t[column] for t, column in zip(tables, drawn, strict=True)))


def least_costs(actions: Joint, prices: Array) -> list[Array]:
    """Return for each decision the least cost in each of its scenarios, or in its one set."""
    return [
        np.array([prices[span] @ oracle_of(part)(prices[span]) for part in alternatives(members)])
        for members, span in zip(actions.sets, actions.spans, strict=True)
    ]


def regret_of(
    optimum: CertifiedOptimum,
    evaluator: Evaluator,
    found: Measurement,
    slots: Slots,
    draws: Callable[[], Indices],
    least: LeastCosts | None,
) -> SlotRegret:
    """Describe some slots whose mean is ``found``. Without ``least``, the draws tell the offers."""
    actions, prices = optimum.form.model.actions, optimum.form.prices(optimum.multipliers)

    width = optimum.form.model.width

    def by_scenario() -> tuple[float, list[Array]]:
        pairs = list(zip(actions.sets, least_costs(actions, prices), strict=True))
        fixed = sum(costs[0] for members, costs in pairs if not isinstance(members, Scenarios))
        return fixed, [costs for members, costs in pairs if isinstance(members, Scenarios)]

    return SlotRegret(
        slots=slots,
        prices=prices[:width],
        least=_ByScenario(Deferred(by_scenario), draws)
        if least is None
        else Deferred(lambda: least(prices)),
        mean_cost=float(prices[:width] @ found.inputs[:width]),
        gap=found.value - optimum.at.value,
        slack=slack_value(optimum, evaluator, found),
    )


def slack_value(optimum: CertifiedOptimum, evaluator: Evaluator, found: Measurement) -> float:
    """Return minus w @ g, over the plain rows and the second-order cones."""
    rows, duals = optimum.model_multipliers
    prices = np.r_[rows, np.zeros(found.left.size - rows.size)]
    for cone, span, dual in zip(
        evaluator.model.program.cones, evaluator.cone_rows, duals, strict=False
    ):
        if cone.kind == "SOC" and isinstance(dual, list):
            prices[span] = np.ravel(dual[0])
    is_limit = np.isfinite(optimum.at.left - optimum.at.right) & (prices != 0)
    return float(prices[is_limit] @ (found.right[is_limit] - found.left[is_limit]))
