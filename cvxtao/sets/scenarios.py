"""A decision set that chance picks anew in each slot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxtao.base.arrays import Array, Indices, Mask, as_vector, frozen
from cvxtao.base.labels import axes_of_data, numbered
from cvxtao.base.matching import matched
from cvxtao.base.signal import Signal
from cvxtao.convex.affine import Affine
from cvxtao.errors import ModelError
from cvxtao.oracles.mixtures import Mixed
from cvxtao.oracles.nearest import nearest_mixture
from cvxtao.oracles.recipe import PICK, RecipeWriter
from cvxtao.sets.base import (
    DecisionSet,
    Orders,
    flat_bounds,
    formulate,
    is_varying,
    listing_of,
    membership_of,
    parts_of,
)
from cvxtao.sets.choices import Choices
from cvxtao.sets.combinators import Alternatives, Image, Product, Union, reordered_parts
from cvxtao.sets.formulation import Formulation, Request, Use
from cvxtao.sets.listing import Listing
from cvxtao.sets.membership import INSIDE
from cvxtao.sets.points import cheapest


class Scenarios(Alternatives):
    """In each slot chance picks one of the sets, and the action comes from that one.

    The averages within reach are the sum of the sets' hulls, weighted by their probabilities.
    `argmin` and `hull` describe that sum; `bounds` and `contains` describe a single slot.

    Parameters
    ----------
    sets : list of DecisionSet
        All of one shape.
    probabilities : array, optional
        Without them only `Problem.controller` can be used.

    Examples
    --------
    >>> from cvxtao.sets import Points
    >>> channel = Scenarios([Points([0, 1]), Points([0, 2])], [0.75, 0.25])
    >>> float(channel.argmin(-1))
    1.25
    """

    _is_chance = True

    def __init__(self, sets: Iterable[DecisionSet], probabilities: ArrayLike | None = None) -> None:
        super().__init__(sets)
        if is_varying(self):
            raise ModelError(
                "Signals cannot stand inside Scenarios. Let a signal say what came up."
            )
        count = len(self._parts)
        self.probabilities = None
        if probabilities is not None:
            axes = axes_of_data(sets) or (numbered(count),)
            given = as_vector(matched(probabilities, axes, "probabilities"), "probabilities")
            if given.size != count or given.min() < 0 or abs(given.sum() - 1) > 1e-6:
                raise ModelError(
                    f"probabilities must be {count} numbers, one for each set, that are at least 0 "
                    f"and sum to 1. These are {given.size}, and sum to {given.sum():g}."
                )
            self.probabilities = frozen(given / given.sum())
        # Equal odds stand in only where a rough size is wanted.
        self._odds = np.full(count, 1 / count) if self.probabilities is None else self.probabilities

    def _argmin(self, cost: Array) -> Array:
        expected: Array = self._odds @ self._offers(cost)
        return expected

    def _reordered(self, orders: Orders) -> DecisionSet | None:
        parts = reordered_parts(self._parts, orders)
        return Scenarios(parts, self.probabilities) if parts else None

    def _choices(self) -> Choices | None:
        inner, eye = self._joint.choices(), sp.eye_array(math.prod(self.shape))
        return inner and inner.mapped(Affine.of(sp.kron(self._odds[None, :], eye)))

    def _mean(self) -> DecisionSet:
        """Return the set of mean actions, one for each way to answer every scenario."""
        eye = sp.eye_array(math.prod(self.shape))
        return Image(Product(self._parts), sp.kron(self._odds[None, :], eye))

    def _write(self, writer: RecipeWriter, at: int) -> bool:
        inner = self._write_offers(writer, at)
        if inner is not None:
            writer.add(PICK, at, math.prod(self.shape), writer.next_draw(), part=inner)
        return inner is not None

    def _formulate(self, total: cp.Expression, request: Request) -> Formulation | None:
        if request.use is not Use.HULL:
            return None
        points, rules = [], []
        for members, odds in zip(self._parts, self._odds, strict=True):
            point = request.total_within(*flat_bounds(members))
            if (part := formulate(members, point, request)) is None:
                return None
            points.append(odds * point)
            rules += part.rules
        return Formulation([*rules, total == cp.sum(cp.vstack(points), axis=0)])

    def _mixture(self, point: Array) -> Mixed:
        """Mix policies, and list each policy's action in each scenario."""
        policies = {}

        def expected(cost: Array) -> Array:
            offers = self._offers(cost)
            mean: Array = self._odds @ offers
            policies[mean.tobytes()] = offers
            return mean

        lower, upper = flat_bounds(self)
        means, weights = nearest_mixture(expected, point, upper - lower, 1e-10)
        actions = np.vstack([policies[mean.tobytes()] for mean in means])
        members, owners = np.unique(actions, axis=0, return_inverse=True)
        shares = np.bincount(owners.ravel(), np.outer(weights, self._odds).ravel()).astype(float)
        return members[shares > 0], shares[shares > 0]


class Drawn(Alternatives):
    """`Scenarios` as a set that varies with a signal, which has the number of each slot's draw."""

    def __init__(self, scenarios: Scenarios, signal: Signal) -> None:
        super().__init__(scenarios._parts)  # noqa: SLF001
        self.signal, self._varying = signal, {"draw": signal}

    def _argmin(self, cost: Array) -> Array:
        return cheapest(self._offers(cost), cost)

    def _given(self, values: Mapping[str, Array], parts: Sequence[DecisionSet]) -> DecisionSet:
        return parts[int(self._numbers(values["draw"])[0])]

    def _listing(self) -> Listing:
        return listing_of(Union(self._parts))

    def offers(self, members: Array) -> Mask:
        """Say which of some flat members each scenario offers, one scenario a row."""
        return np.array([membership_of(part, members) == INSIDE for part in self._parts])

    def draws(self, data: Mapping[int, Array]) -> Indices:
        """Return the scenario of each slot of some data."""
        return self._numbers(data[self.signal.id])

    def _numbers(self, draws: Array) -> Indices:
        """A sample of the draws, or a probe of a model, may lie between two numbers."""
        return np.rint(np.ravel(draws)).clip(0, len(self._parts) - 1).astype(np.int64)


def draws_in(sets: Iterable[DecisionSet], data: Mapping[int, Array], count: int) -> Indices:
    """Return the scenarios in some slots' data, with a column for each `Drawn` set."""
    columns = [members.draws(data) for members in sets if isinstance(members, Drawn)]
    return np.reshape(columns, (-1, count)).T.astype(np.int64)


def whatever_comes_up(members: DecisionSet) -> DecisionSet:
    """Return a set with every action that some slot may offer."""
    return Union(parts_of(members)) if isinstance(members, Scenarios) else members


def alternatives(members: DecisionSet) -> tuple[DecisionSet, ...]:
    """Return the sets that can be on offer in a slot."""
    return parts_of(members) if isinstance(members, Scenarios) else (members,)


def odds_of(members: DecisionSet) -> Array:
    """Return the probability of each of the `alternatives`."""
    return members._odds if isinstance(members, Scenarios) else np.ones(1)  # noqa: SLF001
