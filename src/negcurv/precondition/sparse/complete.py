"""The complete L D Lᵀ factor from QDLDL, and a count of its size before it is made."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import spilu

from negcurv.backend.compiled import Array, kernel
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.sparse.pattern import Pattern

# Bytes for each entry of L: QDLDL's own, and the copies that it makes to show D.
_FACTOR_BYTES = 44
# Bytes for each entry of H's triangle and for each variable: copies of H, and work space.
_ENTRY_BYTES, _VARIABLE_BYTES = 80, 120


class FactorSize(NamedTuple):
    """The memory of a factor, and the multiplications that make it."""

    bytes: float
    work: float


def guess_size(pattern: Pattern) -> FactorSize:
    """Return a guess that spares the ordering of a pattern that is likely to fill in.

    The factor is full on a separator, and on a mesh the bandwidth is about the size of one. It is
    no bound: where a few variables link many small blocks, the true factor is far smaller.
    """
    width = pattern.bandwidth
    return _size(pattern, max(width**2 / 2, pattern.rows.size), width**3 / 6)


def predict(pattern: Pattern, max_bytes: int) -> FactorSize:
    """Count the factor in an order of minimum degree, or until it is past `max_bytes`.

    QDLDL shows its own such order only after it has factored. SuperLU's is as good, and comes
    cheaply with an incomplete factor that drops everything.
    """
    n, inner = pattern.n, pattern.sparse_rows
    lower = csc_array((np.ones(pattern.rows.size), pattern.rows, pattern.starts.astype(np.int32)))
    lower = lower[:inner, :inner] + n * eye_array(inner, format="csc")
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    place = spilu(lower, 1.0, 1.0, diag_pivot_thresh=0, relax=1, panel_size=1, **settings).perm_c
    del lower
    upper = _upper_triangle(pattern, np.concatenate([place, np.arange(inner, n)], dtype=np.int32))
    counts, (parent, seen) = np.zeros(n), np.full((2, n), -1, dtype=np.int32)
    _count_columns(upper.indptr, upper.indices, parent, seen, counts, max_bytes / _FACTOR_BYTES)
    return _size(pattern, counts.sum(), counts @ counts / 2)


class CompleteFactor:
    """QDLDL's factor, in its order of approximate minimum degree.

    Attributes
    ----------
    work : float
        The multiplications of the last factorization.
    """

    complete = True

    def __init__(self, pattern: Pattern):
        self._order, self.work = pattern.order, 0.0
        self._solver: Any = None
        self._matrix = _upper_triangle(pattern, pattern.order)
        self._sources = self._matrix.data

    def factorize(self, values: Array, diagonal: Array) -> bool:
        """Factor the matrix of `values` plus `diagonal`, and say if it is positive definite."""
        import qdldl

        matrix = self._matrix
        matrix.data = values[self._sources]
        matrix.data[matrix.indptr[1:][self._order] - 1] += diagonal
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(matrix, upper=True)
            else:
                self._solver.update(matrix, upper=True)
        except RuntimeError:  # A pivot was zero.
            return False
        lower, pivots, _ = self._solver.factors()
        self.work = np.square(np.diff(lower.indptr), dtype=float).sum() / 2
        return bool(0 < pivots.min() <= pivots.max() < math.inf)

    def inverse(self, scale: Array) -> Inverse:
        """Return the inverse of H, if the last matrix was H scaled by `scale` on both sides."""
        own, solve = np.empty(scale.size), self._solver.solve
        own[self._order] = scale
        return Inverse(external=lambda r: own * solve(own * r), name="sparse")


def _size(pattern: Pattern, entries: float, work: float) -> FactorSize:
    fixed = _ENTRY_BYTES * pattern.rows.size + _VARIABLE_BYTES * pattern.n
    return FactorSize(fixed + _FACTOR_BYTES * entries, work)


def _upper_triangle(pattern: Pattern, place: Any) -> Any:
    """Return the pattern with each variable moved to `place`. Its values are the old positions."""
    i, j = place[pattern.rows], np.repeat(place, np.diff(pattern.starts))
    places = np.minimum(i, j), np.maximum(i, j)
    return csc_array((np.arange(i.size, dtype=np.int32), places), shape=(pattern.n, pattern.n))


@kernel
def _count_columns(
    starts: Any, rows: Any, parent: Any, seen: Any, counts: Array, most: float
) -> None:
    # Row j of L is the union of the paths from its entries in H up the elimination tree.
    for j in range(counts.size):
        seen[j] = j
        for e in range(starts[j], starts[j + 1]):
            i = rows[e]
            while seen[i] != j:
                if parent[i] < 0:
                    parent[i] = j
                seen[i] = j
                counts[i] += 1
                most -= 1
                i = parent[i]
        if most < 0:
            return
