"""The DCP atoms of CVXPY's table, each as a convex scalar function of four entries in [-1, 1].

Arguments are moved so that they are inside every domain, or, with ``edge``, just reach its edge.
"""

import cvxpy as cp
import numpy as np

WEIGHTS = np.array([[1.0, -2.0], [0.5, 3.0]])


def table(u):
    return cp.reshape(u, (2, 2), order="F")


def definite(u):
    return cp.bmat([[u[0] + 2, u[1] / 2], [u[1] / 2, u[2] + 2]])


#: Atoms on a positive argument p, which is u + 1 on the edge and u + 1.5 otherwise.
POSITIVE = {
    "entr": lambda p: -cp.sum(cp.entr(p)),
    "geo_mean": lambda p: -cp.geo_mean(p, [1, 2, 1, 4]),
    "harmonic_mean": lambda p: -cp.harmonic_mean(p),
    "inv_pos": lambda p: cp.sum(cp.inv_pos(p)),
    "inv_prod": lambda p: cp.inv_prod(p[:2]),
    "kl_div": lambda p: cp.sum(cp.kl_div(p[:2], p[2:] + 0.1)),
    "log": lambda p: -cp.sum(cp.log(p)),
    "log1p": lambda p: -cp.sum(cp.log1p(p)),
    "pnorm 0.5": lambda p: -cp.pnorm(p, 0.5),
    "pnorm -1": lambda p: -cp.pnorm(p, -1),
    "power 0.3": lambda p: -cp.sum(cp.power(p, 0.3)),
    "power 1.5": lambda p: cp.sum(cp.power(p, 1.5)),
    "power 3": lambda p: cp.sum(p**3),
    "power -2": lambda p: cp.sum(cp.power(p + 0.2, -2)),
    "quad_over_lin": lambda p: cp.quad_over_lin(p[:3] - 1, p[3] + 0.1),
    "rel_entr": lambda p: cp.sum(cp.rel_entr(p[:2], p[2:] + 0.1)),
    "sqrt": lambda p: -cp.sum(cp.sqrt(p)),
    "xexp": lambda p: cp.sum(cp.xexp(cp.pos(p))),
}

ANYWHERE = {
    "abs": lambda u: cp.sum(cp.abs(u)),
    "affine": lambda u: cp.trace(table(u)) - cp.sum(cp.diff(u)) + cp.mean(u),
    "convolve": lambda u: cp.norm1(cp.convolve(np.array([1.0, -2.0]), u)),
    "cummax": lambda u: cp.sum(cp.cummax(u)),
    "cumsum": lambda u: cp.max(cp.cumsum(table(u), axis=1)),
    "cvar": lambda u: cp.cvar(u, 0.4),
    "diag": lambda u: cp.sum_squares(cp.diag(u[:2]) - table(u).T),
    "dotsort": lambda u: cp.dotsort(u, np.array([2.0, -1.0, 0.5])),
    "einsum": lambda u: cp.max(cp.einsum("ij,jk->ik", np.array([[1.0, -2.0]]), table(u))),
    "exp": lambda u: cp.sum(cp.exp(u)),
    "huber": lambda u: cp.sum(cp.huber(u, 0.3)),
    "kron": lambda u: cp.max(cp.kron(np.array([[1.0, -2.0]]), table(u))),
    "lambda_max": lambda u: cp.lambda_max(definite(u)),
    "lambda_min": lambda u: -cp.lambda_min(definite(u)),
    "lambda_sum_largest": lambda u: cp.lambda_sum_largest(definite(u), 1),
    "lambda_sum_smallest": lambda u: -cp.lambda_sum_smallest(definite(u), 1),
    "log_det": lambda u: -cp.log_det(definite(u)),
    "log_normcdf": lambda u: -cp.sum(cp.log_normcdf(u)),
    "log_sum_exp": cp.log_sum_exp,
    "log_sum_exp by row": lambda u: cp.sum(cp.log_sum_exp(table(u), axis=1)),
    "loggamma": lambda u: cp.sum(cp.loggamma(u + 2)),
    "logistic": lambda u: cp.sum(cp.logistic(3 * u)),
    "matrix_frac": lambda u: cp.matrix_frac(cp.hstack([u[3], 1]), definite(u)),
    "max": cp.max,
    "max by column": lambda u: cp.max(table(u), axis=0) @ [1, 2],
    "maximum": lambda u: cp.sum(cp.maximum(u[:2], u[2:], 0.1)),
    "min": lambda u: -cp.min(u),
    "minimum": lambda u: -cp.sum(cp.minimum(u, 0.2)),
    "mixed_norm": lambda u: cp.mixed_norm(table(u), 2, 1),
    "neg": lambda u: cp.sum(cp.neg(u)),
    "nested": lambda u: cp.square(cp.pos(cp.max(u) + cp.norm1(u) / 4)),
    "norm 1": cp.norm1,
    "norm 2": cp.norm,
    "norm 2 by row": lambda u: cp.norm(table(u), 2, axis=1) @ [1, 3],
    "norm 3": lambda u: cp.pnorm(u, 3),
    "norm fro": lambda u: cp.norm(table(u), "fro"),
    "norm inf": cp.norm_inf,
    "norm of a matrix": lambda u: cp.norm(table(u), 1),
    "norm nuc": lambda u: cp.normNuc(table(u)),
    "outer": lambda u: cp.max(cp.outer(np.array([1.0, -2.0]), u)),
    "partial_trace": lambda u: cp.norm1(cp.partial_trace(cp.kron(WEIGHTS, table(u)), (2, 2))),
    "partial_transpose": lambda u: cp.max(
        cp.partial_transpose(cp.kron(WEIGHTS, table(u)), (2, 2), 1)[0]
    ),
    "pos": lambda u: cp.sum(cp.pos(u)),
    "power 4": lambda u: cp.sum(u**4),
    "ptp": cp.ptp,
    "quad_form": lambda u: cp.quad_form(u, np.eye(4) + 0.5),
    "quad_form, concave": lambda u: -cp.quad_form(u, -np.diag([1.0, 2.0, 0.0, 3.0])),
    "scalene": lambda u: cp.sum(cp.scalene(u, 1, 3)),
    "sigma_max": lambda u: cp.sigma_max(table(u)),
    "square": lambda u: cp.square(u) @ [1, 2, 0, 3],
    "stack": lambda u: cp.max(cp.moveaxis(cp.stack([table(u), -table(u).T / 2]), [0], [2])[0]),
    "std": cp.std,
    "sum_largest": lambda u: cp.sum_largest(u, 2),
    "sum_smallest": lambda u: -cp.sum_smallest(u, 2),
    "sum_squares": cp.sum_squares,
    "tr_inv": lambda u: cp.tr_inv(definite(u)),
    "tv": cp.tv,
    "tv of a matrix": lambda u: cp.tv(table(u)),
    "upper_tri": lambda u: cp.sum(cp.abs(cp.upper_tri(table(u)))),
    "var": cp.var,
    "vec_to_upper_tri": lambda u: cp.norm(cp.vec_to_upper_tri(u[:3]) @ [1, 2]),
    "von_neumann_entr": lambda u: -cp.von_neumann_entr(cp.psd_wrap(definite(u))),
}

NAMES = [*POSITIVE, *ANYWHERE]


def applied(name, u, edge=False):
    return POSITIVE[name](u + (1.0 if edge else 1.5)) if name in POSITIVE else ANYWHERE[name](u)
