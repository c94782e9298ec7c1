"""How much a form's objective and priced rows vary, which sets the size of its multipliers."""

from dataclasses import dataclass

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Sparse
from cvxtao.convex.magnitudes import Box, term_ranges
from cvxtao.convex.program import Program
from cvxtao.sets.joint import Joint


@dataclass(frozen=True)
class Ranges:
    """Positive estimates, which change with the user's units and with nothing else."""

    objective: float
    rows: Array


def estimate_ranges(
    program: Program, typical: Box, priced: int, actions: Joint, cost: Array, coupling: Sparse
) -> Ranges:
    """Estimate the range of the objective and of each row that has a multiplier."""
    count = coupling.shape[0] - priced
    terms = term_ranges(program, typical)
    lower, upper = actions.extent(coupling[:priced])
    own = upper - lower + abs(program.rows.matrix[:priced]) @ terms
    own = np.where(own > 0, own, np.abs(program.rows.offset[:priced]))
    links = (typical[1] - typical[0])[:count]
    # An atom such as `max` compares its arguments with each other, so they share one range.
    for atom, taken, _ in program.layout:
        if not internals.is_elementwise(atom.item):
            block = program.arguments[taken].used()[:count]
            if block.any():
                links[block] = np.sqrt(np.mean(links[block] ** 2))
    least, greatest = actions.bounds()
    objective = np.abs(cost) @ (greatest - least) + (abs(program.objective.matrix) @ terms)[0]
    rows = np.r_[own, np.where(links > 0, links, np.abs(typical[1][:count]))]
    return Ranges(float(objective) or 1.0, np.where(rows > 0, rows, 1.0))
