"""Loosens the rows of a function's constraints by as much as the past alone has broken them."""

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask
from cvxtao.base.kinds import kind_of
from cvxtao.base.parameters import Freezer
from cvxtao.convex.affine import Affine
from cvxtao.convex.magnitudes import Box
from cvxtao.convex.program import Program
from cvxtao.convex.reader import read

_RISING = ("cummax", "cumsum", "max", "maximum", "min", "minimum")


def given_the_past(
    constraints: list[cp.Constraint],
    past: tuple[cp.Variable, Array],
    later: list[cp.Variable],
    boxes: tuple[Box, Box],
) -> list[cp.Constraint]:
    """Put the past's values in the place of its variable.

    ``boxes`` bound that variable, had nothing happened yet, and then the ``later`` ones. A row that
    no past could have kept is not the past's fault, and stays as it is.
    """
    (variable, values), freezer, found = past, Freezer({}), []
    freezer.alias(variable, cp.Constant(values), "the past")
    reading = read([("A rule", c) for c in constraints], [variable, *later], keeps_cumsum=True)
    excess, anyway = (
        _least_excess(
            reading.program.bounded(*map(np.concatenate, zip(own, boxes[1], strict=True)))
        )
        for own in ((values.ravel(), values.ravel()), boxes[0])
    )
    for constraint, place in zip(constraints, reading.places, strict=True):
        if isinstance(place, slice) and (shift := excess[place] * (anyway[place] == 0)).any():
            shift = shift.reshape(constraint.shape) * (-1 if kind_of(constraint) == "NonNeg" else 1)
            label, arguments = constraint.label, [constraint.args[0] - shift, *constraint.args[1:]]
            constraint = internals.with_arguments(constraint, arguments).set_label(label)
        found.append(freezer.frozen(constraint, "a rule"))
    return found


def _least_excess(program: Program) -> Array:
    """Return how far each row is from 0 at best, on the side on which it is broken."""
    more = np.full(program.width - program.inputs, np.inf)
    lower, upper = np.r_[program.lower, -more], np.r_[program.upper, more]
    with np.errstate(all="ignore"):
        for atom, taken, given in program.layout:
            low, high = _ends(program.arguments[taken], lower, upper)
            lower[given] = 0.0 if atom.kind in ("abs", "norm1", "norm_inf") else -np.inf
            is_exact = _fixed_entries(atom.item, low == high, atom.size) | (atom.kind in _RISING)
            if is_exact.any():
                lower[given] = np.where(is_exact, atom.evaluate(low), lower[given])
                upper[given] = np.where(is_exact, atom.evaluate(high), np.inf)
        low, high = _ends(program.rows, lower, upper)
    return np.asarray(np.fmax(low, 0.0) + np.fmin(high, 0.0) * program.equal)


def _fixed_entries(atom: cp.Expression, is_fixed: Mask, size: int) -> Mask:
    is_entrywise = internals.is_elementwise(atom) and is_fixed.size == size
    return is_fixed if is_entrywise else np.full(size, is_fixed.all())


def _ends(rows: Affine, lower: Array, upper: Array) -> Box:
    rising, falling = rows.matrix.maximum(0), rows.matrix.minimum(0)
    for part in (rising, falling):
        part.eliminate_zeros()
    return (
        rising @ lower + falling @ upper + rows.offset,
        rising @ upper + falling @ lower + rows.offset,
    )
