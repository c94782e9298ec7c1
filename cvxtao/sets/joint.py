"""Several decision sets side by side, as one set of flat vectors."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array, Indices, Sparse, as_shape, side_by_side, spans, units_of
from cvxtao.oracles.mixtures import Mixed, joined
from cvxtao.oracles.recipe import Recipe, RecipeWriter
from cvxtao.sets.base import (
    DecisionSet,
    FlatOracle,
    choices_of,
    extent_of,
    face_of,
    flat_bounds,
    is_chance,
    is_exact,
    mixture_of,
    options_in,
    oracle_of,
    write_recipe,
)
from cvxtao.sets.choices import Choices, product_of

# More sets than this are slow to go through, so their choices are gathered once and kept.
_FEW = 100


class Joint:
    """The Cartesian product of sets, each flattened by rows."""

    def __init__(self, sets: Sequence[DecisionSet]) -> None:
        self.sets = tuple(sets)
        self.spans = spans(math.prod(as_shape(part.shape)) for part in self.sets)
        self.size = self.spans[-1].stop
        #: About how many numbers describe the sets.
        self.options = sum(map(options_in, self.sets))
        #: Whether every oracle is exact, without which there is no bound.
        self.is_exact = all(map(is_exact, self.sets))
        self.oracles = [oracle_of(part) for part in self.sets]

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounding box."""
        lower, upper = zip(*(flat_bounds(part) for part in self.sets), strict=True)
        return side_by_side(lower), side_by_side(upper)

    def argmin(self, cost: Array, oracles: Sequence[FlatOracle] | None = None) -> Array:
        """Return a member of least cost, or the answer of other oracles in the sets' place."""
        oracles = oracles or self.oracles
        if len(oracles) == 1:
            return oracles[0](cost)
        parts = zip(oracles, self.spans, strict=True)
        return np.concatenate([oracle(cost[span]) for oracle, span in parts])

    def write(self, writer: RecipeWriter, at: int) -> bool:
        """Write the oracle as instructions, and say whether that was possible."""
        parts = zip(self.sets, self.spans, strict=True)
        return all(write_recipe(part, writer, at + span.start) for part, span in parts)

    def recipe(self, *, is_ill_scaled: bool = False) -> Recipe | None:
        """Return the oracle as instructions, if every set has them for such costs."""
        writer = RecipeWriter(self.size, is_ill_scaled=is_ill_scaled)
        return writer.finish() if self.write(writer, 0) else None

    def extent(self, matrix: Sparse) -> tuple[Array, Array]:
        """Return a box that holds ``matrix @ x`` for every member x."""
        if not matrix.nnz:
            return np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0])
        if len(self.sets) == 1:
            lower, upper = extent_of(self.sets[0], matrix)
            return np.minimum(lower, upper), upper
        # Under chance the choices give only the expected actions, whose box is too narrow.
        is_in_bulk = len(self.sets) > _FEW and not any(map(is_chance, self.sets))
        choices = self.choices() if is_in_bulk else None
        if choices is not None and (ends := choices.extent(matrix)) is not None:
            return ends
        columns = sp.csc_array(matrix)
        parts = zip(self.sets, self.spans, strict=True)
        lower, upper = np.sum([extent_of(part, columns[:, span]) for part, span in parts], axis=0)
        return np.minimum(lower, upper), upper

    def choices(self) -> Choices | None:
        """Return the hull as many small choices, if every set's is that."""
        return self._kept_choices if len(self.sets) > _FEW else self._gather_choices()

    @cached_property
    def _kept_choices(self) -> Choices | None:
        return self._gather_choices()

    def _gather_choices(self) -> Choices | None:
        return product_of([choices_of(part) for part in self.sets])

    def face(self, point: Array) -> tuple[Indices, list[DecisionSet]]:
        """Return the entries that vary among the members whose mean is a point, and their sets."""
        pairs = zip(self.sets, self.spans, strict=True)
        faces = [(span.start, *face_of(part, point[span])) for part, span in pairs]
        free = np.concatenate([start + entries for start, entries, _ in faces])
        return free, [part for _, _, part in faces if part is not None]

    def mixture(self, point: Array) -> Mixed:
        """Return at most dimension + 1 members, and weights whose mean is nearest to ``point``."""
        parts = zip(self.sets, self.spans, strict=True)
        return joined([mixture_of(part, point[span]) for part, span in parts])

    def sample(self, count: int, until: float = np.inf) -> Array:
        """Return the members that minimise some fixed costs, which vary like random ones.

        After the time ``until``, two are enough.
        """
        lower, upper = self.bounds()
        widths = units_of(lower, upper)
        members = [self.argmin(1 / widths), self.argmin(-1 / widths)]
        random = np.random.default_rng(0)
        while len(members) < count and clock.now() < until:
            members.append(self.argmin(random.normal(size=self.size) / widths))
        return np.array(members)
