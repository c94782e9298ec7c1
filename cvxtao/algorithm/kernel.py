"""Algorithm 1 with its oracle and its subproblem in one compiled loop."""

from cvxtao.algorithm import step
from cvxtao.arrays import Array
from cvxtao.compiling.columns import Columns
from cvxtao.compiling.jit import inlined, kernel
from cvxtao.compiling.kernel import add_product, transposed_product
from cvxtao.engines.compiled.kernel import minimize
from cvxtao.engines.compiled.tables import Tables
from cvxtao.sets.kernel import argmin
from cvxtao.sets.recipe import Recipe

update = inlined(step.update)


@kernel
def advance(
    steps: int,
    oracle: tuple[Recipe, Array, Columns],
    tables: Tables,
    rule: tuple[Array, Array, Array],
    state: tuple[Array, Array, Array],
    work: tuple[Array, Array, Array, Array, Array],
    record: Array,
) -> float:
    """Make some steps, updating the multipliers and both sums in place. Return the jitter.

    The actions go into ``record`` if it has rows.
    """
    recipe, cost, coupling = oracle
    V, floor, cap = rule
    multipliers, action_sum, multiplier_sum = state
    prices, x, costs, terms, residual = work
    jitter = 0.0
    for slot in range(steps):
        transposed_product(coupling, multipliers, cost, prices)
        argmin(recipe, prices, x)
        minimize(tables, multipliers, costs, terms, residual)
        add_product(coupling, x, residual)
        for i in range(multipliers.size):
            before = multipliers[i]
            multipliers[i] = update(before, residual[i], V[i], floor[i], cap[i])
            multiplier_sum[i] += before
            jitter += V[i] * (multipliers[i] - before) ** 2
        for j in range(cost.size):
            action_sum[j] += x[j]
        if record.shape[0]:
            for j in range(cost.size):
                record[slot, j] = x[j]
    return jitter / 2
