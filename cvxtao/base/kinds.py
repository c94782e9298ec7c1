"""Names CVXPY's atoms and constraints by the public function that makes them.

CVXPY may rename a class, or turn it into a function. Tables keyed on these names outlast that.
"""

from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize

_OF_A_VECTOR = "abs conj cummax cumsum entr exp huber imag log log1p log_sum_exp logistic max min"
_OF_A_MATRIX = "lambda_max log_det normNuc sigma_max tr_inv von_neumann_entr"


@cache
def examples() -> dict[str, list[Any]]:
    """Return something of each class that each known name stands for."""
    v, u, s = cp.Variable(2, nonneg=True), cp.Variable(2), cp.Variable(nonneg=True)
    matrix, eye = cp.Variable((2, 2), symmetric=True), np.eye(2)
    single = {
        **{name: getattr(cp, name)(v) for name in _OF_A_VECTOR.split()},
        **{name: getattr(cp, name)(matrix) for name in _OF_A_MATRIX.split()},
        **{name: getattr(cp, name)(v, u) for name in ("kl_div", "maximum", "minimum", "rel_entr")},
        "add": v + u,
        "broadcast_to": cp.broadcast_to(v, (2, 2)),
        "concatenate": cp.concatenate([v, u]),
        "divide": v / 2,
        "hstack": cp.hstack([v, u]),
        "matmul": eye @ v,
        "multiply": cp.multiply(v, 2),
        "negative": -v,
        "promote": cp.promote(s, (2,)),
        "reshape": cp.reshape(v, (2, 1), order="C"),
        "sum": cp.sum(v),
        "transpose": matrix.T,
        "vstack": cp.vstack([v, u]),
        "dotsort": cp.dotsort(v, [1, 2]),
        "indicator": cp.transforms.indicator([v <= 1]),
        "lambda_sum_largest": cp.lambda_sum_largest(matrix, 2),
        "matrix_frac": cp.matrix_frac(v, matrix),
        "norm1": cp.norm1(v),
        "norm_inf": cp.norm_inf(v),
        "partial_optimize": partial_optimize(cp.Problem(cp.Minimize(s)), [s]),
        "perspective": cp.perspective(cp.sum(v), s),
        "quad_form": cp.quad_form(v, eye),
        "quad_over_lin": cp.quad_over_lin(v, s),
        "quantum_rel_entr": cp.quantum_rel_entr(matrix, eye),
        "real": cp.real(v),
        "sum_largest": cp.sum_largest(v, 1),
        "xexp": cp.xexp(v),
        "Equality": v == 0,
        "FiniteSet": cp.FiniteSet(v, [0, 1]),
        "Inequality": v <= 0,
        "NonNeg": cp.NonNeg(v),
        "PSD": matrix >> 0,
        "SOC": cp.SOC(s, v),
        "Zero": cp.Zero(v),
    }
    both = (True, False)
    return {name: [item] for name, item in single.items()} | {
        "geo_mean": [cp.geo_mean(v, approx=approx) for approx in both],
        "index": [v[0], v[[1, 0]]],
        "pnorm": [cp.pnorm(v, 3, approx=approx) for approx in both],
        "power": [cp.power(v, 3, approx=approx) for approx in both],
    }


@cache
def _names() -> dict[type, str]:
    return {type(item): name for name, items in examples().items() for item in items}


def kind_of(item: Any) -> str:
    """Name an atom or constraint. One that is not among the `examples` goes by its class."""
    return _names().get(type(item)) or type(item).__name__
