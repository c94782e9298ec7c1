"""Proven ranges and Lipschitz constants of a program's terms over a box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Sparse, dense, interval_product
from cvxtao.convex.affine import Affine
from cvxtao.convex.function import Function
from cvxtao.convex.program import Program

# Each of these changes by no more than its arguments' largest change, or than their total change.
_BY_THE_LARGEST = {"cummax", "log_sum_exp", "max", "maximum", "min", "minimum", "norm_inf"}
_BY_THE_TOTAL = {"lambda_max", "norm1", "normNuc", "pnorm", "sigma_max", "sum_largest"}


class NoConstantError(Exception):
    """An atom has no Lipschitz constant on the box, or none is known."""

    def __init__(self, note: str, *, is_certain: bool) -> None:
        super().__init__(note)
        self.is_certain = is_certain


@dataclass(frozen=True)
class Enclosure:
    """Bounds on functions. Each changes by at most ``slopes @ |move| + extra * norm(move)``."""

    lower: Array
    upper: Array
    slopes: Sparse
    extra: Array

    @property
    def lipschitz(self) -> Array:
        """Each function's Lipschitz constant in the Euclidean norm."""
        return np.asarray(np.sqrt(self.slopes.power(2).sum(axis=1)) + self.extra)

    def through(self, rows: Affine) -> "Enclosure":
        """Enclose an affine map of these functions. It may have columns for later ones too."""
        matrix = rows.matrix[:, : self.lower.size]
        lower, upper = interval_product(matrix, self.lower, self.upper)
        size = abs(matrix)
        return Enclosure(
            lower + rows.offset, upper + rows.offset, size @ self.slopes, size @ self.extra
        )


def enclose(program: Program, lower: Array, upper: Array) -> Enclosure:
    """Enclose all terms, for inputs in a finite box."""
    terms = Enclosure(lower, upper, sp.eye_array(lower.size, format="csr"), np.zeros(lower.size))
    for atom, taken, _ in program.layout:
        own = _enclose_atom(atom, terms.through(program.arguments[taken]))
        terms = Enclosure(
            np.r_[terms.lower, own.lower],
            np.r_[terms.upper, own.upper],
            sp.vstack([terms.slopes, own.slopes], format="csr"),
            np.r_[terms.extra, own.extra],
        )
    return terms


def _enclose_atom(atom: Function, arguments: Enclosure) -> Enclosure:
    lower, upper = arguments.lower, arguments.upper
    is_flat_at_edge = atom.kind == "power" and internals.exponent(atom.item) > 1
    if (
        (lower < atom.floor) | ((lower == atom.floor) & (lower < upper) & (not is_flat_at_edge))
    ).any():
        raise NoConstantError(
            f"`{atom.name}` is not Lipschitz on Y, which reaches the edge of its domain.",
            is_certain=atom.depth == 0,
        )
    centre, radius = (lower + upper) / 2, (upper - lower) / 2
    with np.errstate(all="ignore"):
        if internals.is_elementwise(atom.item) and atom.shapes == [atom.shape]:
            return _enclose_entrywise(atom, arguments)
        if atom.kind in _BY_THE_LARGEST:
            slopes = sp.csr_array((atom.size, arguments.slopes.shape[1]))
            extra, reach = arguments.lipschitz.max(), radius.max()
        else:
            gradient = _gradient_bound(atom, np.maximum(np.abs(lower), np.abs(upper)))
            slopes = sp.vstack([sp.csr_array(gradient[None, :]) @ arguments.slopes] * atom.size)
            extra, reach = gradient @ arguments.extra, gradient @ radius
        middle = atom.evaluate(centre)
    least = np.maximum(middle - reach, 0.0) if atom.item.is_nonneg() else middle - reach
    return Enclosure(least, middle + reach, slopes, np.full(atom.size, extra))


def _gradient_bound(atom: Function, sizes: Array) -> Array:
    if atom.kind in _BY_THE_TOTAL and atom.convex:
        return np.ones(atom.width)
    constant: Any = atom.constants[-1]
    if atom.kind == "quad_over_lin" and constant is not None:
        return np.asarray(2 * sizes / np.min(constant))
    if atom.kind == "quad_form" and constant is not None:
        return np.asarray(2 * np.abs(np.atleast_2d(dense(constant))) @ sizes)
    raise NoConstantError(f"No Lipschitz constant is known for `{atom.name}`.", is_certain=False)


def _enclose_entrywise(atom: Function, arguments: Enclosure) -> Enclosure:
    """A convex function's slope within an interval is between those of the chords just outside."""
    lower, upper, sign = arguments.lower, arguments.upper, 1.0 if atom.convex else -1.0
    step = 1e-6 * (upper - lower + np.abs(upper)) + 1e-300
    back = np.minimum(step, (lower - atom.floor) / 2)
    before, first, last, after = (
        sign * atom.evaluate(point) for point in (lower - back, lower, upper, upper + step)
    )
    falling = np.where(back > 0, (first - before) / np.where(back > 0, back, 1.0), 0.0)
    rising = (after - last) / step
    if not np.abs(np.r_[before, after]).max() < 1e100:
        raise NoConstantError(f"`{atom.name}` is too steep on Y for a constant.", is_certain=False)
    rounding = 1e-15 * (np.abs(first) / np.where(back > 0, back, np.inf) + np.abs(last) / step)
    slope = (np.maximum(np.abs(falling), np.abs(rising)) * (1 + 1e-6) + rounding) * (lower < upper)
    least = np.maximum(
        first + np.minimum(falling, 0) * (upper - lower),
        last - np.maximum(rising, 0) * (upper - lower),
    )
    ends = (least, np.maximum(first, last)) if atom.convex else (-np.maximum(first, last), -least)
    ends = (np.maximum(ends[0], 0.0), ends[1]) if atom.item.is_nonneg() else ends
    return Enclosure(*ends, sp.diags_array(slope) @ arguments.slopes, slope * arguments.extra)
