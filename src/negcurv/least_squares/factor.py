"""The factor of JᵀWJ plus a diagonal, and what it would cost."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import csr_array

from negcurv.backend.compiled import Array, kernel
from negcurv.backend.memory import available_bytes
from negcurv.least_squares.jacobian import Jacobian, SparseJacobian, unsigned
from negcurv.precondition.sparse.complete import CompleteFactor, predict
from negcurv.precondition.sparse.pattern import Pattern

Solve = Callable[[Array], Array]

# Costs are reckoned in the multiplications of a product with J. LAPACK does this many in that time.
_LAPACK_SPEED = 8
# Ordering and analysing a pattern takes about this many for each of its entries,
_ANALYSIS_WORK = 300
# and at its peak this many bytes.
_ANALYSIS_BYTES = 100
# A factor may take this share of the memory that is free.
_MEMORY_SHARE = 0.5


class DenseNormalFactor:
    """Cholesky's factor, for J as an array."""

    def __init__(self, jacobian: Jacobian):
        m, n = jacobian.matrix.shape
        fits = 8 * n * (m + n) < _MEMORY_SHARE * available_bytes()
        self._cost = n * (1 + n / (3 * m)) / (4 * _LAPACK_SPEED) if fits else math.inf

    def cost(self, jacobian: Jacobian, spent: float) -> float:
        """Return the cost of a factorization in products with JᵀWJ, after `spent` of those."""
        return self._cost

    def factorize(
        self, jacobian: Jacobian, weights: Array, scale: Array, diagonal: Array
    ) -> Solve | None:
        """Return the inverse of S JᵀWJ S plus the `diagonal`, where S is the `scale`."""
        columns = jacobian.weighted(weights)
        columns *= scale
        matrix = dsyrk(1.0, columns.T)
        matrix[np.diag_indices(scale.size)] += diagonal
        factor, failed = dpotrf(matrix, overwrite_a=True, clean=False)
        return None if failed else lambda r: dpotrs(factor, r)[0]


class SparseNormalFactor:
    """The solver's complete factor. The pattern is analysed only once CG has cost as much."""

    def __init__(self, jacobian: Jacobian):
        self._reset(jacobian.matrix)

    def cost(self, jacobian: Jacobian, spent: float) -> float:
        """Return the cost of a factorization in products with JᵀWJ, after `spent` of those."""
        matrix, product = jacobian.matrix, self._product_work
        if self._pattern is None:
            entries = self._entries
            if _ANALYSIS_BYTES * entries > _MEMORY_SHARE * available_bytes():
                return math.inf
            if spent * product < self._work + _ANALYSIS_WORK * entries:
                return (self._work + _ANALYSIS_WORK * entries) / product
            self._analyse(matrix)
        return self._work / product

    def factorize(
        self, jacobian: Jacobian, weights: Array, scale: Array, diagonal: Array
    ) -> Solve | None:
        """Return the inverse of S JᵀWJ S plus the `diagonal`, where S is the `scale`."""
        matrix = jacobian.matrix
        same = np.array_equal(matrix.indices, self._indices)
        if not (same and np.array_equal(matrix.indptr, self._starts)):
            self._reset(matrix)
            self._analyse(matrix)
        assert self._pattern is not None
        if self._work == math.inf:
            return None
        order, layout = self._pattern.order, (self._pattern.starts, unsigned(self._pattern.rows))
        values = _normal_matrix(
            *self._maps, matrix.data[self._sources], weights, scale[order], *layout
        )
        if not self._factor.factorize(values, diagonal[order]):
            return None
        return self._factor.inverse(np.ones(scale.size)).external

    def _reset(self, matrix: Any) -> None:
        n, lengths = matrix.shape[1], np.diff(matrix.indptr).astype(float)
        self._pattern: Pattern | None = None
        self._product_work = 2 * matrix.nnz + 10 * n
        # Each row of J makes a full block of JᵀJ, and the longest one a full block of the factor.
        longest = min(lengths.max(), n)
        self._work = lengths @ lengths / 2 + longest**3 / 6
        self._entries = max(matrix.nnz, longest**2 / 2, n)

    def _analyse(self, matrix: Any) -> None:
        self._starts, self._indices = matrix.indptr.copy(), matrix.indices.copy()
        ones = csr_array((np.ones(matrix.nnz, bool), self._indices, self._starts), matrix.shape)
        self._pattern = pattern = Pattern(ones.T @ ones, coloured=False)
        allowed = int(_MEMORY_SHARE * available_bytes())
        size = predict(pattern, allowed)
        self._work = self._work + size.work if size.bytes <= allowed else math.inf
        # J's entries in the factor's order of variables, by rows and then by columns.
        place = np.argsort(pattern.order).astype(self._indices.dtype)
        rows = csr_array((np.arange(matrix.nnz), place[self._indices], self._starts), matrix.shape)
        rows.sort_indices()
        self._sources, rows.data = rows.data, np.arange(matrix.nnz, dtype=rows.indptr.dtype)
        columns = rows.tocsc()
        maps = rows.indptr, rows.indices, columns.indptr, columns.indices, columns.data
        self._maps, self._factor = tuple(map(unsigned, maps)), CompleteFactor(pattern)


def normal_factor(jacobian: Jacobian) -> DenseNormalFactor | SparseNormalFactor | None:
    """Return the factor for this form of J. An operator has none."""
    if isinstance(jacobian, SparseJacobian):
        return SparseNormalFactor(jacobian)
    return DenseNormalFactor(jacobian) if type(jacobian) is Jacobian else None


@kernel
def _normal_matrix(
    row_starts: Any,
    columns: Any,
    column_starts: Any,
    rows: Any,
    places: Any,
    values: Array,
    weights: Array,
    scale: Array,
    lower_starts: Any,
    lower_rows: Any,
) -> Array:
    # Column j of the lower triangle sums the rows of J that meet column j, each from there on.
    lower, column = np.empty(lower_rows.size), np.zeros(scale.size)
    for j in range(scale.size):
        for k in range(column_starts[j], column_starts[j + 1]):
            multiple = weights[rows[k]] * values[places[k]] * scale[j]
            for e in range(places[k], row_starts[rows[k] + 1]):
                column[columns[e]] += multiple * values[e]
            # A row may name a column twice, and each such pair meets twice on the diagonal.
            for e in range(places[k] + 1, row_starts[rows[k] + 1]):
                if columns[e] != j:
                    break
                column[j] += multiple * values[e]
        for e in range(lower_starts[j], lower_starts[j + 1]):
            lower[e], column[lower_rows[e]] = column[lower_rows[e]] * scale[lower_rows[e]], 0.0
    return lower
