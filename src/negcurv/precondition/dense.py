"""All of a small H, read off column by column and then factored by LAPACK."""

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.linalg.lapack import dpotrf, dpotrs

from negcurv.backend.compiled import EPS, Array
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.estimate import Estimate, fill_empty_rows


def dense_cost(n: int) -> int:
    """Return the cost of measuring and factoring H, in products."""
    # LAPACK does n³/3 operations many times faster than a product does its own.
    return n + n * n // 2000


def row_sizes(matrix: Array) -> Array:
    """Return the size of each row of a symmetric matrix, as `fill_empty_rows` defines it."""
    diagonal, sizes = np.abs(matrix.diagonal()) + 1e-300, np.empty(len(matrix))
    for start in range(0, len(matrix), 64):  # A few rows at a time, so that no second H is stored.
        rows = np.abs(matrix[start : start + 64])
        rows *= rows / np.maximum(rows, diagonal)
        np.maximum.reduce(rows, 1, out=sizes[start : start + 64])
    return sizes


def rounding_rows(matrix: Array, error: float) -> Mask:
    """Return the rows of a measured H that are tiny, and as much skew as symmetric.

    They belong to variables that affect f only through rounding. `error` is that of a product.
    """
    share = min(100 * error, 1e-3)
    # A row is no smaller than its diagonal entry, which settles most matrices at little cost.
    if not np.count_nonzero(np.abs(matrix.diagonal()) <= share * dnrm2(matrix.ravel("K"))):
        return np.zeros(len(matrix), bool)
    sizes = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    tiny = share * sizes.max()
    rounding = sizes <= tiny
    for i in np.flatnonzero(rounding):
        row, column = matrix[i], matrix[:, i]
        rounding[i] = 0.1 * np.abs(row + column).max() < np.abs(row - column).max() and (
            np.abs(column).max() <= tiny
        )
    return rounding


def decouple_dense(matrix: Array, active: Mask | None) -> Array:
    """Return `matrix` with the `active` variables cut off from the rest."""
    if active is None:
        return matrix
    cut = np.where(active[:, None] | active, 0.0, matrix)
    cut[active, active] = np.abs(matrix.diagonal()[active])
    return cut


class Dense(Estimate):
    """H as a full matrix. It compiles nothing."""

    _kept = ("_matrix",)

    def __init__(self, hessian: Hessian):
        n = hessian.space.n
        self._hessian, self.cost = hessian, dense_cost(n)
        self._matrix, self._factor = np.empty((n, n)), np.empty((n, n), order="F")

    @np.errstate(all="ignore")
    def measure(self) -> None:
        matrix = self._hessian.columns(np.arange(len(self._matrix)), self._matrix)
        np.copyto(matrix, 0.0, where=~np.isfinite(matrix))
        rounding = rounding_rows(matrix, self._hessian.noise)
        matrix[rounding] = matrix[:, rounding] = 0.0
        matrix *= 0.5
        np.add(matrix, matrix.T, out=self._factor)
        matrix[:] = self._factor

    def error(self, draw: int) -> float:
        return 0.0

    @np.errstate(all="ignore")
    def factor(self, shift: float, active: Mask | None = None, work: float = 0) -> Inverse:
        matrix, factor = decouple_dense(self._matrix, active), self._factor
        sizes = fill_empty_rows(row_sizes(matrix))

        def factorize(multiple: float) -> bool:
            factor[:] = matrix
            np.fill_diagonal(factor, matrix.diagonal() + shift + (multiple + 100 * EPS) * sizes)
            return not dpotrf(factor, overwrite_a=True, clean=False)[1]

        self._make_definite(factorize)
        return Inverse(external=lambda r: dpotrs(factor, r)[0], name="dense")
