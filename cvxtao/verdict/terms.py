"""How large a function's own terms are at a point, which gives a size to a function that is zero.

``a - b <= 0`` gets the size that ``a <= b`` has, and ``norm(a - b)`` that of ``norm(b)``.
"""

import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, join
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.magnitudes import completed_box
from cvxtao.model.model import Model
from cvxtao.verdict.cones import row_count

# An input below the first share of its bounds is zero. One below the second may be: at a flat
# optimum a solver leaves about the square root of its tolerance.
_ZERO, _DOUBTFUL = 1e-8, 1e-4
# An atom vanishes if its value is this share of what it makes of its arguments' own terms.
_VANISHES = 1e-6


def term_sizes(model: Model, inputs: Array, *, is_optimal: bool) -> Array:
    """Return the size of the objective's terms and of each scalar row's, or 0 where they are zero.

    Away from the optimum a lone term may be all violation, so it counts only as far as others
    cancel it.
    """
    program = model.program
    box = completed_box(program, model.typical) if model.has_ordinary else model.typical
    reach = np.maximum(*np.abs(box))
    terms = _Terms(program.terms(inputs))
    terms.is_nonzero[: inputs.size] = np.abs(inputs) > _ZERO * reach
    terms.is_certain[: inputs.size] = is_optimal & (np.abs(inputs) > _DOUBTFUL * reach)
    for atom, taken, given in program.layout:
        arguments = program.arguments[taken]
        inner = _at_the_size_of(atom, arguments(terms.values), terms.sizes(arguments))
        value = np.abs(terms.values[given])
        is_nonzero = _is_never_zero(atom) | ((inner > 0) & (value > _VANISHES * inner))
        terms.is_nonzero[given], terms.is_certain[given] = is_nonzero, is_nonzero & is_optimal
        terms.inner[given] = inner
    in_cones = terms.sizes(program.cone_arguments)
    cones = (
        np.full(row_count(cone), in_cones[taken].max(initial=0.0))
        for cone, taken in program.cone_layout
    )
    return join([terms.sizes(program.objective), terms.sizes(program.rows), *cones])


class _Terms:
    """A program's terms at a point. `inner` is what an atom makes of its arguments' sizes."""

    def __init__(self, values: Array) -> None:
        self.values, self.inner = values, np.zeros(values.size)
        self.is_nonzero: Mask = np.zeros(values.size, bool)
        self.is_certain: Mask = np.zeros(values.size, bool)

    def sizes(self, rows: Affine) -> Array:
        """Weigh each row's positive terms against its negative ones."""
        values = np.where(self.is_nonzero, self.values, 0.0)
        total, net = rows.magnitude(np.abs(values)), np.abs(rows(values))
        is_real = (rows.offset != 0) | rows.touches(self.is_certain)
        sizes = np.where(is_real, total + net, total - net) / 2
        inner = abs(rows.matrix) @ np.where(self.is_nonzero, 0.0, self.inner)
        return np.where(sizes > 1e-14 * total, sizes, inner)


def _is_never_zero(atom: Function) -> bool:
    is_reciprocal = atom.kind == "power" and internals.exponent(atom.item) < 0
    return is_reciprocal or atom.kind in ("exp", "logistic")


def _at_the_size_of(atom: Function, arguments: Array, sizes: Array) -> Array:
    """Return how large an atom gets when its arguments are off by their own sizes.

    For an atom of many arguments, the large ones would excuse any error in the small. So all count
    as the smallest, unless that is below a tenth of the median.
    """
    if not sizes.any():
        return np.zeros(atom.size)
    if not internals.is_elementwise(atom.item):
        some = sizes[sizes > 0]
        sizes = np.minimum(sizes, max(some.min(), np.median(some) / 10))
    with np.errstate(all="ignore"):
        points = (arguments + sizes, arguments - sizes, sizes, -sizes)
        values = np.abs([atom.evaluate(point, 0 * sizes) for point in points])
    return np.asarray(values.max(axis=0, where=np.isfinite(values), initial=0.0))
