"""How much the objective and each constraint vary over the extended set Y."""

from functools import cached_property

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.verdict.evaluator import Evaluator


class Spread:
    """Exact for affine functions over a box, and else the spread over sampled points.

    A sample can only understate it, which makes a tolerance stricter and never looser.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator

    @property
    def objective(self) -> float:
        """The spread of the objective."""
        return float(self._spreads[0])

    @property
    def rows(self) -> Array:
        """The spread of each row's left side less its right."""
        return self._spreads[1:]

    @cached_property
    def _spreads(self) -> Array:
        model, program = self._evaluator.model, self._evaluator.model.program
        lower, upper = model.extended_box()
        boxed = np.isfinite(lower)
        maps = Affine.stack([program.objective, program.rows])
        not_plain = np.r_[~boxed, np.ones(program.width - model.size, bool)]
        exact = ~maps.touches(not_plain)
        widths = abs(maps.matrix[:, : model.size]) @ np.where(boxed, upper - lower, 0.0)
        if exact.all() and not program.cones:
            return np.asarray(widths)
        samples = np.array([self._values(point) for point in self._points(lower, upper)])
        finite = np.isfinite(samples)
        greatest = samples.max(axis=0, where=finite, initial=-np.inf)
        spreads = np.maximum(greatest - samples.min(axis=0, where=finite, initial=np.inf), 0.0)
        spreads[: exact.size][exact] = widths[exact]
        return np.asarray(spreads)

    def _points(self, lower: Array, upper: Array) -> Array:
        """Return members, and points between them and the corners of Y."""
        count = 3 if self._evaluator.is_slow else 8
        members = self._evaluator.model.actions.sample(count)
        corners = np.where(members > members.mean(axis=0), upper, lower)
        corners = np.where(np.isfinite(corners), corners, members)
        shares = np.linspace(0.1, 0.9, count)[:, None]
        between = shares * corners + (1 - shares) * np.roll(members, 1, axis=0)
        return np.vstack(
            [members, between] if self._evaluator.is_slow else [members, corners, between]
        )

    def _values(self, point: Array) -> Array:
        evaluator = self._evaluator
        found = evaluator.measure(point) if evaluator.model.has_ordinary else evaluator.at(point)
        # With the best ordinary variables a row is tight everywhere, so its sides count instead.
        sides = np.maximum(np.abs(found.left), np.abs(found.right))
        kept = np.r_[
            ~evaluator.model.priced, np.zeros(sides.size - evaluator.model.priced.size, bool)
        ]
        with np.errstate(invalid="ignore"):
            return np.append(found.value, np.where(kept, sides, found.left - found.right))
