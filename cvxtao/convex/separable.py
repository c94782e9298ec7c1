"""The table of separable atoms. A rule writes an atom as a sum of functions of one number."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxtao.base import internals
from cvxtao.base.arrays import Indices, dense
from cvxtao.convex.function import Function

#: The convex functions φ(u) of one number. Those with a parameter p are ``|u|**p`` (negated for
#: 0 < p < 1) and Huber's function of width p. A hinge is ``max(u, 0)``.
SQUARE, POWER, HINGE, HUBER, NEG_LOG, EXP, NEG_ENTROPY, LOGISTIC = range(8)


@dataclass(frozen=True)
class Part:
    """``value[outputs] += factor * φ(sign * (argument[entries] - shift))``, entry by entry.

    If `kind` is None, each value is instead ``factor * max(sign * argument[entries])``.
    """

    kind: int | None
    entries: Indices
    outputs: Indices
    factor: Any = 1.0
    sign: float = 1.0
    shift: Any = 0.0
    p: float = 0.0


#: A rule returns the parts and the value's constant, or None if it does not cover this use.
Rule = Callable[[Function], tuple[list[Part], Any] | None]


def _plain(kind: int | None, factor: float = 1.0, signs: tuple[float, ...] = (1.0,)) -> Rule:
    return lambda atom: ([Part(kind, *atom.pairs(), factor, sign) for sign in signs], 0.0)


def _power(atom: Function) -> tuple[list[Part], Any]:
    p = internals.exponent(atom.item)
    kind = SQUARE if p == 2 else POWER
    return [Part(kind, *atom.pairs(), 1.0 if atom.convex else -1.0, p=p)], 0.0


def _huber(atom: Function) -> tuple[list[Part], Any]:
    return [Part(HUBER, *atom.pairs(), p=internals.huber_width(atom.item))], 0.0


def _sum_squares(atom: Function) -> tuple[list[Part], Any] | None:
    divisor = atom.constants[1]
    if divisor is None or np.size(divisor) != 1 or not np.all(divisor > 0):
        return None
    return [Part(SQUARE, *atom.pairs(), 1 / np.ravel(divisor)[0])], 0.0


def _quad_form(atom: Function) -> tuple[list[Part], Any] | None:
    if atom.constants[1] is None:
        return None
    matrix = sp.csr_array(
        atom.constants[1] if np.ndim(atom.constants[1]) == 2 else [np.ravel(atom.constants[1])]
    )
    if matrix.count_nonzero() > np.count_nonzero(matrix.diagonal()):
        return None
    return [Part(SQUARE, *atom.pairs(), matrix.diagonal())], 0.0


def _clipped(extreme: np.ufunc, sign: float) -> Rule:
    """``maximum(u, c)`` is ``c + max(u - c, 0)``; ``minimum(u, c)`` is ``c - max(c - u, 0)``."""

    def rule(atom: Function) -> tuple[list[Part], Any]:
        constants = [dense(value) for value in atom.constants if value is not None]
        level = np.broadcast_to(reduce(extreme, constants), atom.shape).ravel()
        return [Part(HINGE, *atom.pairs(), sign, sign, level)], level

    return rule


#: By `kind_of`. `square`, `sqrt` and `inv_pos` are power, `pos` and `neg` are maximum and
#: minimum, `sum_squares` is quad_over_lin, and the reader writes `log1p` as log.
RULES: dict[str, Rule] = {
    "abs": _plain(HINGE, signs=(1.0, -1.0)),
    "entr": _plain(NEG_ENTROPY, -1.0),
    "exp": _plain(EXP),
    "huber": _huber,
    "log": _plain(NEG_LOG, -1.0),
    "logistic": _plain(LOGISTIC),
    "max": _plain(None),
    "maximum": _clipped(np.maximum, 1.0),
    "min": _plain(None, -1.0, (-1.0,)),
    "minimum": _clipped(np.minimum, -1.0),
    "norm1": _plain(HINGE, signs=(1.0, -1.0)),
    "norm_inf": _plain(None, signs=(1.0, -1.0)),
    "power": _power,
    "quad_over_lin": _sum_squares,
    "quad_form": _quad_form,
}


def parts_of(atom: Function) -> tuple[list[Part], Any] | None:
    """Return an atom's parts and its constant, or None if no rule separates it."""
    return RULES[atom.kind](atom) if atom.kind in RULES and len(atom.shapes) == 1 else None
