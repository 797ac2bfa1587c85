"""J from differences, with one call for each group of columns that share no row.

SciPy's public functions neither group columns nor respect bounds.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_matrix, issparse, isspmatrix

from negcurv.backend.compiled import Array, kernel
from negcurv.evaluation.box import Box, Mask
from negcurv.least_squares.jacobian import Jacobian, SparseJacobian

SCHEMES = "2-point", "3-point", "cs"
# A column whose estimated relative error is above this tries other steps,
_DOUBTFUL = 1e-4
# which are these multiples of the usual one. Only "3-point" can tell that a step was too long.
_LONGER, _SHORTER = (1e2, 1e4), (1e-2, 1e-4)
# A shorter step counts if it changes a column by this many times its rounding error.
_MARGIN = 10


class DifferenceJacobian:
    """Differences whose steps follow the size of each variable, however small that is.

    Parameters
    ----------
    evaluate : callable
        Maps points to their residuals.
    sparsity : array_like, sparse matrix or None
        The entries of J that may be nonzero.
    typical : ndarray
        The size of a variable that is too near 0 to show its own.
    relative_step : ndarray or None
        The user's steps over |x|, which are then the only ones tried.
    """

    def __init__(
        self,
        evaluate: Callable[[Iterable[Array]], Iterable[Array]],
        shape: tuple[int, int],
        sparsity: Any,
        box: Box | None,
        typical: Array,
        relative_step: Array | None,
    ):
        self._evaluate, self._shape, self._box = evaluate, shape, box
        self._typical, self._relative_step = typical, relative_step
        self._pattern: Any = None
        self._legacy = isspmatrix(sparsity)
        n = shape[1]
        if sparsity is None:
            # J is stored by columns, and these indices broadcast over it.
            self._groups, self._columns = np.arange(n), np.arange(n)[:, None]
            return
        sparsity = sparsity if issparse(sparsity) else np.atleast_2d(sparsity)
        if sparsity.shape != shape:
            raise ValueError(f"`jac_sparsity` has wrong shape: {sparsity.shape}, not {shape}")
        self._pattern = pattern = csc_array(csc_array(sparsity) != 0)
        rows = pattern.tocsr()
        self._groups = _group(pattern.indptr, pattern.indices, rows.indptr, rows.indices)
        self._columns = np.repeat(np.arange(n), np.diff(pattern.indptr))
        groups = self._groups[self._columns]
        ends = np.bincount(groups).cumsum()
        self._entries = np.split(np.argsort(groups, kind="stable"), ends)

    def __call__(self, x: Array, r: Array, scheme: str, precision: float) -> tuple[Jacobian, Any]:
        """Return J at `x`, where the residuals `r` have this `precision`, and the steps taken."""
        central = scheme == "3-point"
        usual = precision ** (1 / 3 if central else 1 / 2)
        relative = usual if self._relative_step is None else self._relative_step
        first = np.where(x + relative * x == x, usual * self._typical, relative * np.abs(x))
        steps, wanted = first, np.ones(x.size, bool)
        values, bends = self._read(x, r, scheme, steps, wanted)
        if self._relative_step is None and scheme != "cs":
            rounding = precision * self._term_sizes(x, r, values)
            errors = self._errors(values, bends, rounding, steps)
            trials = [
                np.maximum(k * first, k / _LONGER[0] * usual * self._typical) for k in _LONGER
            ]
            for other in trials + [k * first for k in _SHORTER if central]:
                if not (wanted := errors > _DOUBTFUL).any():
                    break
                new, bends = self._read(x, r, scheme, other, wanted)
                new_errors = self._errors(new, bends, rounding, other)
                # Where a residual is stationary its slopes differ at any step, and yet are right.
                change = self._norms(new - values) - _MARGIN * rounding / other
                same = (other < steps) & (change <= _DOUBTFUL * self._norms(new))
                better = wanted & (new_errors < errors) & ~same
                values = np.where(better[self._columns], new, values)
                steps, errors = np.where(better, other, steps), np.where(better, new_errors, errors)
        error = precision if scheme == "cs" else precision / usual
        return self._assemble(values, error), None if scheme == "cs" else steps

    def forward(self, x: Array, r: Array, steps: Array) -> Jacobian:
        """Return J from forward differences with these `steps`."""
        return self._assemble(self._read(x, r, "2-point", steps, steps > 0)[0], np.nan)

    def _read(
        self, x: Array, r: Array, scheme: str, steps: Array, wanted: Mask
    ) -> tuple[Array, Any]:
        """Return the `wanted` columns, and for "3-point" how far the two sides' slopes differ."""
        if scheme == "cs":
            return self._slopes(x, r, 1j * steps, wanted), 0.0
        reach = 2 if scheme == "3-point" else 1
        ahead, behind = steps, -steps
        if box := self._box:
            above, below = box.upper - x, x - box.lower
            steps = np.minimum(steps, np.maximum(above, below) / (reach + 1))
            ahead = np.where(above > reach * steps, steps, -steps)
            behind = np.where(np.minimum(above, below) > steps, -ahead, 2 * ahead)
        ahead, behind = x + ahead - x, x + behind - x
        if box:
            # A fixed variable gets a column of zeros.
            wanted = wanted & (ahead != 0)
            ahead, behind = np.where(ahead, ahead, 1e-300), np.where(ahead, behind, -1e-300)
        first = self._slopes(x, r, ahead, wanted)
        if reach == 1:
            return first, 0.0
        second = self._slopes(x, r, behind, wanted)
        bends = first - second
        # Beside the edge of the domain, one side has to do.
        values = first - bends * (ahead / (ahead - behind))[self._columns]
        return np.where(np.isfinite(bends), values, np.fmin(first, second)), bends

    def _slopes(self, x: Array, r: Array, steps: Any, wanted: Mask) -> Array:
        groups, pattern = np.unique(self._groups[wanted]), self._pattern
        points = (x + steps * (wanted & (self._groups == k)) for k in groups)
        changes = np.zeros(self._shape[::-1] if pattern is None else pattern.nnz)
        for k, moved in zip(groups, self._evaluate(points), strict=True):
            change = moved.imag if steps.dtype.kind == "c" else moved - r
            if pattern is None:
                changes[k] = change
            else:
                changes[self._entries[k]] = change[pattern.indices[self._entries[k]]]
        return changes / (steps.real + steps.imag)[self._columns]

    def _term_sizes(self, x: Array, r: Array, values: Array) -> Any:
        """Return, for each column, the norm of the terms that its residuals are made of."""
        terms = np.abs(values * x[self._columns])
        terms[~np.isfinite(terms)] = 0.0
        if self._pattern is None:
            return np.linalg.norm(np.abs(r) + terms.sum(axis=0))
        rows = self._pattern.indices
        return self._norms((np.abs(r) + np.bincount(rows, terms, r.size))[rows])

    def _errors(self, values: Array, bends: Any, rounding: Array, steps: Array) -> Array:
        errors = (rounding / steps + (np.ndim(bends) and self._norms(bends))) / self._norms(values)
        return np.where(np.isnan(errors), np.inf, errors)

    def _norms(self, values: Array) -> Array:
        if self._pattern is None:
            return np.sqrt(np.einsum("ij,ij->i", values, values))
        return np.sqrt(np.bincount(self._columns, values * values, self._shape[1]))

    def _assemble(self, values: Array, error: float) -> Jacobian:
        if (pattern := self._pattern) is None:
            return Jacobian(values.T, error)
        matrix = csc_array((values, pattern.indices, pattern.indptr), self._shape).tocsr()
        return SparseJacobian(csr_matrix(matrix) if self._legacy else matrix, error)


@kernel
def _group(starts: Any, rows: Any, row_starts: Any, columns: Any) -> Any:
    # Each column joins the first group with which it shares no row (Curtis, Powell and Reid, 1974).
    n = starts.size - 1
    groups, taken = np.full(n, n), np.full(n + 1, -1)
    for j in range(n):
        for e in range(starts[j], starts[j + 1]):
            for other in range(row_starts[rows[e]], row_starts[rows[e] + 1]):
                taken[groups[columns[other]]] = j
        groups[j] = 0
        while taken[groups[j]] == j:
            groups[j] += 1
    return groups
