"""Several decision sets side by side, as one set of flat vectors."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxtao.arrays import Array, Sparse, as_shape, join, spans
from cvxtao.sets.base import DecisionSet, extent_of, flat_bounds, oracle_of, write_recipe
from cvxtao.sets.recipe import Recipe, RecipeWriter


class Joint:
    """The Cartesian product of sets, each flattened by rows."""

    def __init__(self, sets: Sequence[DecisionSet]) -> None:
        self.sets = tuple(sets)
        self.spans = spans(math.prod(as_shape(part.shape)) for part in self.sets)
        self.size = self.spans[-1].stop
        self.oracles = [oracle_of(part) for part in self.sets]

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounding box."""
        lower, upper = zip(*(flat_bounds(part) for part in self.sets), strict=True)
        return join(lower), join(upper)

    def argmin(self, cost: Array) -> Array:
        """Return a member of least cost."""
        if len(self.oracles) == 1:
            return self.oracles[0](cost)
        parts = zip(self.oracles, self.spans, strict=True)
        return np.concatenate([oracle(cost[span]) for oracle, span in parts])

    def write(self, writer: RecipeWriter, at: int) -> bool:
        """Write the oracle as instructions, and say whether that was possible."""
        parts = zip(self.sets, self.spans, strict=True)
        return all(write_recipe(part, writer, at + span.start) for part, span in parts)

    def recipe(self) -> Recipe | None:
        """Return the oracle as instructions, if every set has them."""
        writer = RecipeWriter(self.size)
        return writer.finish() if self.write(writer, 0) else None

    def extent(self, matrix: Sparse) -> tuple[Array, Array]:
        """Return a box that holds ``matrix @ x`` for every member x."""
        columns = sp.csc_array(matrix)
        parts = zip(self.sets, self.spans, strict=True)
        lower, upper = np.sum([extent_of(part, columns[:, span]) for part, span in parts], axis=0)
        return np.minimum(lower, upper), upper

    def sample(self, count: int) -> Array:
        """Return the members that minimise some fixed costs, which vary like random ones."""
        lower, upper = self.bounds()
        widths = np.where(upper > lower, upper - lower, 1.0)
        costs = np.random.default_rng(0).normal(size=(count, self.size))
        costs[0], costs[1] = 1.0, -1.0
        return np.array([self.argmin(cost / widths) for cost in costs])
