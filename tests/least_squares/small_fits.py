"""Small models, and the forms in which their Jacobians can be given."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
Y[[4, 17]] += 1.5
START = [1.0, 1.0, 0.0]


def decay(b, t=T, *, y=Y):
    return b[0] * np.exp(-b[1] * t) + b[2] - y


def decay_jac(b, t=T, *, y=Y):
    return np.c_[np.exp(-b[1] * t), -b[0] * t * np.exp(-b[1] * t), np.ones(t.size)]


def as_operator(matrix):
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


FORMS = {"array": lambda J: J.toarray(), "sparse": lambda J: J, "operator": as_operator}


def smoothing(n, weight=3.0):
    """Return the residuals and sparse J of a smooth curve whose hyperbolic sine is seen."""
    seen = np.sinh(np.sin(np.linspace(0, 9, n))) + np.random.default_rng(1).normal(0, 0.1, n)
    slopes = weight * sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return (
        lambda x: np.r_[np.sinh(x) - seen, slopes @ x],
        lambda x: sparse.vstack([sparse.diags_array(np.cosh(x)), slopes], format="csr"),
    )


def factorization(rows, columns):
    """Return the residuals and sparse J of u vᵀ ≈ A, and the least cost. u and v share a scale."""
    random = np.random.default_rng(2)
    A = np.outer(random.normal(2, 1, rows), random.normal(1, 1, columns))
    A += random.normal(0, 0.1, A.shape)

    def jac(x):
        by_u = sparse.kron(sparse.eye_array(rows), x[rows:, None])
        by_v = sparse.kron(x[:rows, None], sparse.eye_array(columns))
        return sparse.hstack([by_u, by_v], format="csr")

    least = np.sum(np.linalg.svd(A, compute_uv=False)[1:] ** 2) / 2
    return lambda x: (np.outer(x[:rows], x[rows:]) - A).ravel(), jac, least


def counted(function, seen):
    def wrapper(x, *args, **kwargs):
        seen.append(x.copy())
        return function(x, *args, **kwargs)

    return wrapper
