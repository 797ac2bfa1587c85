"""J as an array, a sparse matrix or an operator, behind one interface. W is a diagonal matrix."""

import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array, csr_matrix, diags_array, issparse, isspmatrix
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from negcurv.backend.compiled import EPS, Array, kernel
from negcurv.evaluation.returned import as_vector, precision_of

# An operator with this few columns is read whole, in no more products than a CG run would take.
_FEW_COLUMNS = 20
# Random products that estimate the norms of an operator's columns.
_PROBES = 4


class Jacobian:
    """J as an array, and the interface of the other forms.

    Attributes
    ----------
    error : float
        The relative error of a column.
    """

    def __init__(self, matrix: Any, error: float):
        self.matrix, self.error = matrix, error

    def times(self, v: Array) -> Array:
        """Return J v."""
        return self.matrix @ v

    def transposed_times(self, w: Array) -> Array:
        """Return Jᵀ w."""
        return w @ self.matrix

    def normal_times(self, weights: Array, v: Array) -> Array:
        """Return JᵀWJ v."""
        return self.transposed_times(weights * self.times(v))

    def column_norms(self, weights: Array) -> Array:
        """Return the square roots of the diagonal of JᵀWJ."""
        return np.sqrt(weights @ np.square(self.matrix))

    def array(self) -> Array:
        """Return J as an array."""
        return self.matrix

    def weighted(self, weights: Array) -> Any:
        """Return √W J in the user's form. A matrix shares no memory with the user's."""
        return np.sqrt(weights)[:, None] * self.matrix

    def copy(self) -> "Jacobian":
        """Return a J whose values the user's next call cannot overwrite."""
        return type(self)(self.matrix.copy("K"), self.error)


class ReadOperator(Jacobian):
    """An operator with few columns, read into an array."""

    def weighted(self, weights: Array) -> Any:
        return aslinearoperator(super().weighted(weights))


class SparseJacobian(Jacobian):
    """J by compressed rows."""

    def __init__(self, matrix: Any, error: float):
        super().__init__(matrix, error)
        self._rows = unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data

    def transposed_times(self, w: Array) -> Array:
        return self.matrix.T @ w

    def normal_times(self, weights: Array, v: Array) -> Array:
        return _normal_times(*self._rows, weights, v)

    def column_norms(self, weights: Array) -> Array:
        return np.sqrt(_column_squares(*self._rows, weights, self.matrix.shape[1]))

    def array(self) -> Array:
        return self.matrix.toarray()

    def weighted(self, weights: Array) -> Any:
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(np.sqrt(weights), np.diff(matrix.indptr))
        return matrix

    def copy(self) -> Jacobian:
        matrix = copy.copy(self.matrix)
        matrix.data = matrix.data.copy()
        return SparseJacobian(matrix, self.error)


class OperatorJacobian(Jacobian):
    """J through its products alone."""

    def times(self, v: Array) -> Array:
        return as_vector(self.matrix.matvec(v.copy()), self.matrix.shape[0], "jac's matvec")

    def transposed_times(self, w: Array) -> Array:
        try:
            product = self.matrix.rmatvec(w.copy())
        except NotImplementedError as error:
            raise ValueError("The LinearOperator from `jac` needs an rmatvec, for Jᵀw") from error
        self.error = max(self.error, precision_of(product))
        return as_vector(product, self.matrix.shape[1], "jac's rmatvec")

    def column_norms(self, weights: Array) -> Array:
        """Return an estimate from random products, which is good to a small factor."""
        random, roots = np.random.default_rng(0), np.sqrt(weights)
        probes = (roots * random.standard_normal(roots.size) for _ in range(_PROBES))
        return np.sqrt(sum(self.transposed_times(w) ** 2 for w in probes) / _PROBES)

    def weighted(self, weights: Array) -> Any:
        return aslinearoperator(diags_array(np.sqrt(weights))) @ self.matrix

    def copy(self) -> Jacobian:
        return self


def as_jacobian(given: Any, shape: tuple[int, int]) -> Jacobian:
    """Return what the user's `jac` gave in one of the three forms, copying only to convert."""
    if hasattr(given, "matvec"):
        given = aslinearoperator(given)
    elif not issparse(given):
        given = np.atleast_2d(np.asarray(given))
    if given.shape != shape:
        raise ValueError(
            f"The return value of `jac` has wrong shape: expected {shape}, actual {given.shape}"
        )
    if isinstance(given, LinearOperator):
        operator = OperatorJacobian(given, EPS)
        if shape[1] > _FEW_COLUMNS:
            return operator
        columns = np.column_stack([operator.times(unit) for unit in np.eye(shape[1])])
        return ReadOperator(columns, precision_of(np.zeros(0, given.dtype)))
    if given.dtype.kind == "c":
        raise ValueError("`jac` returned complex values. Stack the real and imaginary parts")
    error = precision_of(np.zeros(0, given.dtype))
    if not issparse(given):
        return Jacobian(given.astype(float, copy=False), error)
    if not (given.format == "csr" and given.dtype == float):
        given = (csr_matrix if isspmatrix(given) else csr_array)(given, dtype=float)
    return SparseJacobian(given, error)


def unsigned(indices: Any) -> Any:
    """Return `indices` in a type that spares a kernel the test for negative ones."""
    return indices.view(f"u{indices.itemsize}")


@kernel
def _normal_times(starts: Any, columns: Any, values: Array, weights: Array, v: Array) -> Array:
    # Both products use a row while it is in cache, so J is read once.
    product = np.zeros(v.size)
    for i in range(weights.size):
        total = 0.0
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * v[columns[e]]
        total *= weights[i]
        for e in range(starts[i], starts[i + 1]):
            product[columns[e]] += total * values[e]
    return product


@kernel
def _column_squares(starts: Any, columns: Any, values: Array, weights: Array, n: int) -> Array:
    squares = np.zeros(n)
    for i in range(weights.size):
        for e in range(starts[i], starts[i + 1]):
            squares[columns[e]] += weights[i] * values[e] * values[e]
    return squares
