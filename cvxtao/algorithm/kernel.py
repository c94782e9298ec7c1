"""Algorithm 1 with its oracle and its subproblem in one compiled loop."""

from cvxtao.algorithm import step
from cvxtao.base.arrays import Array, Indices
from cvxtao.base.columns import Columns
from cvxtao.base.jit import inlined, kernel
from cvxtao.base.sparse_kernel import add_product, transposed_product
from cvxtao.engines.compiled.kernel import minimize
from cvxtao.engines.compiled.tables import Tables
from cvxtao.oracles.kernel import argmin
from cvxtao.oracles.recipe import Recipe

update, jitter = inlined(step.update), inlined(step.jitter)


@kernel
def advance(
    draws: Indices,
    oracle: tuple[Recipe, Array, Columns],
    tables: Tables,
    rule: tuple[Array, Array, Array],
    state: tuple[Array, Array, Array, Array],
    work: tuple[Array, Array, Array, Array, Array],
    record: Array,
) -> None:
    """Make a step for each row of ``draws``, and update the multipliers and sums in ``state``.

    The actions go into ``record`` if it has rows.
    """
    recipe, cost, coupling = oracle
    V, floor, cap = rule
    multipliers, action_sum, multiplier_sum, jitter_sum = state
    prices, x, costs, terms, residual = work
    for slot in range(draws.shape[0]):
        transposed_product(coupling, multipliers, cost, prices)
        argmin(recipe, prices, x, draws, slot)
        minimize(tables, multipliers, costs, terms, residual)
        add_product(coupling, x, residual)
        for i in range(multipliers.size):
            before = multipliers[i]
            multipliers[i] = update(before, residual[i], V[i], floor[i], cap[i])
            multiplier_sum[i] += before
            jitter_sum[i] += jitter(multipliers[i] - before, residual[i], V[i])
        for j in range(cost.size):
            action_sum[j] += x[j]
        if record.shape[0]:
            for j in range(cost.size):
                record[slot, j] = x[j]
