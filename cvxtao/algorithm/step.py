"""One slot of Algorithm 1."""

from typing import Any

import numpy as np

from cvxtao.algorithm.sampling import ScenarioSampler
from cvxtao.base.arrays import Array, Indices, compact
from cvxtao.engines.protocol import Engine
from cvxtao.model.form import Form
from cvxtao.sets.base import FlatOracle, oracle_of
from cvxtao.sets.scenarios import alternatives


def update(multipliers: Any, residual: Any, V: Any, floor: Any, cap: Any) -> Any:
    """Return the next (w, z): ``w = max(w + g(y) / V, 0)`` and ``z = z + (x - y) / V``.

    The floor is 0 for inequalities and minus infinity for the rest. The cap is there for a
    constraint such as ``log(y) >= 1``, whose g(y) can be infinite.
    """
    return np.maximum(multipliers + np.minimum(residual, cap) / V, floor)


def jitter(change: Any, residual: Any, V: Any) -> Any:
    """Return what one move of a multiplier adds to the gap. The paper bounds the sum by C / V."""
    return change * (np.minimum(residual, V * change) - V * change / 2)


class Step:
    """Picks x by the oracle and y by the engine, and moves the multipliers."""

    #: Whether the sets' own oracles give the action.
    is_plain = True

    def __init__(self, form: Form, engine: Engine, seed: int = 0) -> None:
        self.sampler = ScenarioSampler(form.model.actions, seed)
        by_chance = (form.model.actions.sets[position] for position in self.sampler.positions)
        self._offers = [list(map(oracle_of, alternatives(members))) for members in by_chance]
        self.form, self.engine = form, engine
        self._coupling, self._transposed = compact(form.coupling), compact(form.coupling.T)
        program = form.program
        edged = np.zeros(program.width, bool)
        for atom, _, given in program.layout:
            edged[given] = atom.has_domain
        has_pole = program.rows[: form.count].touches(program.dependents(edged))
        offset = np.abs(program.rows.offset[: form.count])
        self.cap = np.full(form.count, np.inf)
        if has_pole.any():
            self.cap[has_pole] = (100 * form.ranges.rows + offset)[has_pole]

    def __call__(
        self, multipliers: Array, V: Array, drawn: Indices, slot: int
    ) -> tuple[Array, Array, Array]:
        """Return this slot's action x, the rows (g(y), x - y), and the next multipliers."""
        x = self.action(self.prices(multipliers), drawn, slot)
        return x, *self.after(x, multipliers, V)

    def action(self, prices: Array, drawn: Indices, slot: int) -> Array:
        """Return the cheapest action of a slot with these scenarios."""
        return self.form.model.actions.argmin(prices, self._oracles(drawn))

    def _oracles(self, drawn: Indices) -> list[FlatOracle]:
        oracles = list(self.form.model.actions.oracles)
        for position, offers, scenario in zip(
            self.sampler.positions, self._offers, drawn, strict=True
        ):
            oracles[position] = offers[scenario]
        return oracles

    def oracle_value(self, multipliers: Array) -> float:
        """Return the discrete side's share of the dual function."""
        return self.form.oracle_value(multipliers)

    def prices(self, multipliers: Array) -> Array:
        """Return the cost that the oracle minimises."""
        prices: Array = self.form.cost + self._transposed.dot(multipliers)
        return prices

    def after(self, x: Array, multipliers: Array, V: Array) -> tuple[Array, Array]:
        """Return the rows and the next multipliers, for a slot with the action x."""
        residual = self._coupling.dot(x) + self.engine.minimize(multipliers)
        return residual, update(multipliers, residual, V, self.form.floor, self.cap)

    def dual_value(self, multipliers: Array) -> float:
        """Return d(w, z), or a little less."""
        if not self.form.model.statement.is_exact:
            return -np.inf
        value = self.oracle_value(multipliers) + self.engine.least_value(multipliers)
        return -np.inf if np.isnan(value) else value
