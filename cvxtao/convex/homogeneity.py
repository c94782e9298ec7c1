"""How each atom responds to a change of units in its arguments."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, dense
from cvxtao.convex.function import Function


@dataclass(frozen=True)
class Units:
    """The old atom at a is ``factor * atom(b) + slope * b + constant``.

    Here ``b = (a - shift) / unit``.
    """

    atom: Function
    unit: Any = 1.0
    factor: Any = 1.0
    constant: Any = 0.0
    shift: Any = 0.0
    slope: Any = None


Rule = Callable[[Function, Array], Units]


def units_for(atom: Function, samples: Array) -> Units:
    """Choose units in which the sampled arguments, one sample a row, are about 1."""
    rule = _RULES.get(atom.kind)
    return Units(atom) if rule is None else rule(atom, samples)


def _size(samples: Array, *, each: bool) -> Any:
    """Return the typical size of each entry, or of the largest."""
    sizes = np.median(np.abs(samples) if each else np.abs(samples).max(axis=1), axis=0)
    return np.where((sizes > 1e-100) & (sizes < 1e100), sizes, 1.0)


def _homogeneous(*degrees: float) -> Rule:
    """The rule for an atom of one degree in all arguments together, or of one degree in each."""

    def rule(atom: Function, samples: Array) -> Units:
        scaled = copy.copy(atom)
        if len(degrees) == 1:
            each = internals.is_elementwise(atom.item) and set(atom.shapes) == {atom.shape}
            if each:
                size = _size(
                    np.abs(samples).reshape(len(samples), -1, atom.size).max(axis=1), each=True
                )
                unit, divisor = np.tile(size, len(atom.shapes)), size.reshape(atom.shape)
            else:
                unit = divisor = size = _size(samples, each=False)
            scaled.constants = [None if c is None else dense(c) / divisor for c in atom.constants]
            return Units(scaled, unit, size ** degrees[0])
        unit, factor, varying = np.ones(atom.width), 1.0, iter(atom.spans)
        scaled.constants = list(atom.constants)
        for index, (constant, degree) in enumerate(zip(atom.constants, degrees, strict=True)):
            if constant is None:
                span = next(varying)
                unit[span] = size = _size(samples[:, span], each=False)
            else:
                size = float(abs(constant).max()) or 1.0
                scaled.constants[index] = constant / size
            factor *= size**degree
        return Units(scaled, unit, factor)

    return rule


def _power(atom: Function, samples: Array) -> Units:
    degree = internals.exponent(atom.item)
    if degree > 2:  # A high power of a few times the typical size would dwarf all other terms.
        samples = np.abs(samples).max(axis=0, keepdims=True)
    return _homogeneous(degree)(atom, samples)


def _log(atom: Function, samples: Array) -> Units:
    unit = _size(samples, each=True)
    return Units(atom, unit, constant=np.log(unit))


def _log_det(atom: Function, samples: Array) -> Units:
    unit = _size(samples, each=False)
    return Units(atom, unit, constant=atom.shapes[0][0] * np.log(unit))


def _entropy(atom: Function, samples: Array) -> Units:
    unit = _size(samples, each=True)
    return Units(atom, unit, unit, slope=-unit * np.log(unit))


def _exp(atom: Function, samples: Array) -> Units:
    shift = np.clip(0.0, samples.min(axis=0), samples.max(axis=0)).clip(-200, 200)
    return Units(atom, factor=np.exp(shift), shift=shift)


def _huber(atom: Function, samples: Array) -> Units:
    unit, width = float(_size(samples, each=False)), internals.huber_width(atom.item)
    scaled = copy.copy(atom)
    scaled.item = cp.huber(cp.Variable(atom.shape), width / unit)
    return Units(scaled, unit, unit**2)


_DEGREE_ONE = (
    "abs cummax cumsum geo_mean kl_div lambda_max lambda_sum_largest max maximum min minimum "
    "norm1 norm_inf normNuc pnorm quantum_rel_entr rel_entr sigma_max sum_largest"
)

#: An atom with no entry, such as ``logistic``, has a natural unit and is left as it is.
_RULES: dict[str, Rule] = {
    **dict.fromkeys(_DEGREE_ONE.split(), _homogeneous(1)),
    "dotsort": _homogeneous(1, 1),
    "entr": _entropy,
    "exp": _exp,
    "huber": _huber,
    "log": _log,
    "log_det": _log_det,
    "matrix_frac": _homogeneous(2, -1),
    "power": _power,
    "quad_over_lin": _homogeneous(2, -1),
    "quad_form": _homogeneous(2, 1),
    "tr_inv": _homogeneous(-1),
}
