"""Chooses the variables of some rules for given slots: those that keep them, and do best."""

from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array, Mask, join, spans
from cvxtao.convex.affine import Affine, picking
from cvxtao.convex.magnitudes import Box, completed_box
from cvxtao.convex.program import Program
from cvxtao.convex.reader import Reading
from cvxtao.convex.relaxation import relax
from cvxtao.errors import SolverError, UnboundedError
from cvxtao.integer.program import best_point
from cvxtao.model.model import Model

# A variable that gains from so many times its usual size gains without limit.
_VAST = 1e8


def tied(program: Program, first: slice, second: slice) -> Program:
    """Make two runs of inputs equal."""
    ours, theirs = (picking(np.r_[span], program.width) for span in (first, second))
    return program.with_rows(ours + theirs.times(-1.0), equal=True)


class Completion:
    """The reading's inputs are the slots, the model's ordinary variables, and then all others.

    Attributes
    ----------
    ranges : array
        The size of each input, as judged from the numbers that it is compared with.
    """

    def __init__(self, reading: Reading, slots: Array, held: Array | None) -> None:
        """``held`` has values for the integer variables, where a search has found some."""
        program, self._is_integer, self._first = reading.program, reading.is_integer, slots.size
        varies = program.dependents(np.arange(program.inputs) >= slots.size)
        program = program.keeping(program.rows.touches(varies), program.cones_touching(varies))
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[: slots.size] = upper[: slots.size] = slots
        if held is not None:
            lower[self._is_integer] = upper[self._is_integer] = np.rint(held[self._is_integer])
        self._program = replace(program, lower=lower, upper=upper)
        self._alike = spans(variable.size for variable in reading.variables)
        self._typical = self._box(self._program)
        self.ranges = np.abs(self._typical).max(axis=0)

    def _box(self, program: Program) -> Box:
        endless = np.full(program.inputs, np.inf)
        return completed_box(program, (-endless, endless), self._alike)

    def _solved(
        self, program: Program, deadline: float, typical: Box | None = None
    ) -> Array | None:
        is_integer: Mask = np.pad(self._is_integer, (0, program.inputs - self._is_integer.size))
        return best_point(program, is_integer, typical or self._box(program), deadline)

    def kept(self, deadline: float) -> Array:
        """Return inputs that keep the rules, or else that break them least."""
        point = self._solved(self._program, deadline, self._typical)
        return self._least_broken(deadline)[1][: self._is_integer.size] if point is None else point

    def _least_broken(self, deadline: float) -> tuple[Program, Array]:
        """Return the rules with just the slack that they need, and a point within them."""
        program = self._program
        soft = relax(program, self._typical, np.ones(len(program.rows), bool))
        if (point := self._solved(soft.program, deadline, soft.typical)) is None:
            raise SolverError(
                "No values were found for the variables of the rules, not even ones that break "
                "them. Check that their bounds leave room, and for integers a whole number."
            )
        room = np.r_[program.upper, point[program.inputs :] * (1 + 1e-9)]
        return replace(soft.program, upper=room, objective=soft.objective), point

    def best(self, model: Model, mean: Array, deadline: float) -> Array:
        """Return the inputs that do best in a model, given its mean action.

        The rules come first, then the constraints, and then the objective.
        """
        own = model.program.keeping(
            ~model.priced, model.program.cones_touching(model.ordinary_terms)
        ).bounded(mean, mean)

        def joined(rules: Program, other: Program) -> Program:
            start, size = rules.inputs + model.size, own.inputs - model.size
            spans = slice(self._first, self._first + size), slice(start, start + size)
            return tied(rules.beside(other), *spans)

        if (point := self._solved(joined(self._program, own), deadline)) is None:
            rules, nearest = self._least_broken(deadline)
            both = joined(rules, own)
            if (point := self._solved(both, deadline)) is None:
                self._require_bounded(both, deadline)
                typical = tuple(end[rules.inputs :] for end in self._box(both))
                soft = relax(own, (typical[0], typical[1]), np.ones(len(own.rows), bool))
                point = self._solved(joined(rules, soft.program), deadline)
            point = nearest if point is None else point
        return point[: self._is_integer.size]

    def _require_bounded(self, program: Program, deadline: float) -> None:
        """Raise if a program without a best point has feasible ones that get ever better."""
        level = replace(program, objective=Affine.zero(1, program.width))
        if (feasible := self._solved(level, deadline)) is None:
            return
        reach = _VAST * np.abs(join([*self._box(program), feasible])).reshape(3, -1).max(axis=0)
        box = np.maximum(program.lower, -reach), np.minimum(program.upper, reach)
        far = self._solved(replace(program, lower=box[0], upper=box[1]), deadline, box)
        if far is not None and (np.abs(far) > 0.99 * reach).any():
            raise UnboundedError(
                "The problem is unbounded, also under its rules: a variable can improve the "
                "objective without limit. Bound it, or check the direction of the rule on it."
            )
