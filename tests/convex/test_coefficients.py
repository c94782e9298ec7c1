import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxtao.convex.coefficients import Coefficients

random = np.random.default_rng(0)
A, B, w, c = (random.normal(size=shape) for shape in ((2, 3), (4, 2), 3, 4))


def doubled(x, times):
    for _ in range(times):
        x = cp.reshape(x + 0.5 * x[::-1], x.shape, order="C") / 1.5
    return x


OPERATORS = {
    "slices": lambda X, T: X[::-1, 1:3],
    "fancy": lambda X, T: X[[0, 2, 2], [1, 1, 3]],
    "mask": lambda X, T: X[np.eye(3, 4) > 0],
    "new axis": lambda X, T: X[:, None, 1],
    "reshape": lambda X, T: cp.reshape(X + 1, (2, 6), order="F"),
    "transpose": lambda X, T: cp.transpose(T, (2, 0, 1)),
    "stacks": lambda X, T: cp.vstack([cp.hstack([X[0], 1, X[1, 1]]), np.arange(6)]),
    "concatenate": lambda X, T: cp.concatenate([X, np.ones((3, 1))], axis=1),
    "broadcast": lambda X, T: cp.multiply(c, X[:, :1]) - X[0, 0] + T,
    "sparse factors": lambda X, T: cp.multiply(sp.csr_array(np.eye(3, 4)), X - 2),
    "divide": lambda X, T: (X - 1) / c,
    "sums": lambda X, T: cp.sum(T + 1, axis=(0, 2)) + cp.sum(X, axis=-1) + cp.sum(T),
    "kept axes": lambda X, T: cp.sum(T, axis=1, keepdims=True),
    "products": lambda X, T: A @ (X + 1) @ B,
    "vectors": lambda X, T: w @ X @ c + (X @ c) @ w + A @ X[:, 0] + X[0] @ B,
    "sparse product": lambda X, T: sp.csc_array(A) @ X @ sp.csr_array(B),
    "batched product": lambda X, T: A @ T,
    "cancelling": lambda X, T: X - X + 0 * X,
    "recurrence": lambda X, T: doubled(X, 9),
    "left to CVXPY": lambda X, T: cp.kron(A, cp.diag(X[0] + 1)) + cp.trace(X[:, :3]),
    "convolution": lambda X, T: cp.convolve(w, 2 * X[1] - 1),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_coefficients_give_the_value_that_cvxpy_gives(name):
    variables = cp.Variable((3, 4)), cp.Variable((2, 3, 4))
    expression, coefficients = OPERATORS[name](*variables), Coefficients(variables)
    found = coefficients.affine(coefficients.of(expression))
    assert found.matrix.data.all()
    for point in np.random.default_rng(1).normal(size=(2, 36)):
        variables[0].value, variables[1].value = (
            point[:12].reshape(3, 4),
            point[12:].reshape(2, 3, 4),
        )
        value = expression.value
        np.testing.assert_allclose(
            found(point), np.ravel(value.toarray() if sp.issparse(value) else value), atol=1e-12
        )
