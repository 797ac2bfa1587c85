"""The smallest eigenvalues of H at the answer, and their vectors."""

import numbers
import warnings
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import eigh
from scipy.sparse.linalg import lobpcg

from negcurv.backend.compiled import Array
from negcurv.options import DENSE_LIMIT
from negcurv.second_order.answer import Action, FreeProblem
from negcurv.second_order.inverse import InverseHessian
from negcurv.second_order.products import FEW_VARIABLES, Products
from negcurv.second_order.structure import Factor, equilibrate


def smallest_eigenpairs(result: Any, k: int = 1) -> tuple[Array, np.ndarray]:
    """Return the smallest eigenvalues of the Hessian at ``result.x``, and their eigenvectors.

    The Hessian is in the user's units, and may be singular or indefinite. With bounds it is that
    of the variables that are not on one.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From `minimize` or `solve`.
    k : int, optional
        How many pairs.

    Returns
    -------
    values : ndarray, shape (k,)
        In rising order.
    vectors : ndarray, shape (k, *result.x.shape)
        ``vectors[i]`` belongs to ``values[i]``. They are orthonormal, and complex if x is.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the Hessian is not finite, or the iteration does not converge.
    RuntimeError
        If the result was pickled or comes from a run with `comm`, or if x, the bounds or the
        function have changed since the run.
    """
    inverse = getattr(result, "hess_inv", None)
    if not isinstance(inverse, InverseHessian):
        raise TypeError("result must come from negcurv.minimize or solve, and have its hess_inv")
    if isinstance(k, bool) or not isinstance(k, numbers.Integral):
        raise TypeError(f"k must be a whole number, not {k!r}")
    problem, k = inverse.free_problem(), int(k)
    if not 1 <= k <= problem.size:
        raise ValueError(f"k must be from 1 to {problem.size}, the free variables, not {k}")
    if problem.size > DENSE_LIMIT:
        inverse.release()  # Two factors would not fit in a run's memory.
    values, vectors = _find(problem, k)
    # The sign is arbitrary, so make it repeatable.
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), range(k)])
    return values, np.array([problem.given.layout.unflatten(problem.embed(v)) for v in vectors.T])


def _find(problem: FreeProblem, k: int) -> tuple[Array, Array]:
    size = problem.size
    # LOBPCG needs five variables for each pair.
    if size > max(FEW_VARIABLES, 5 * k):
        if found := _iterate(problem, k):
            return found
        if size > DENSE_LIMIT:
            raise LinAlgError(
                "The eigenpairs did not converge. Give minimize a preconditioner or exact products"
            )
    matrix = Products(problem, by_column=True).matrix()
    # With its large entries first, the QR algorithm keeps the small eigenvalues of a graded matrix.
    order = np.argsort(-np.abs(matrix.diagonal()))
    values, vectors = eigh((matrix + matrix.T)[np.ix_(order, order)] / 2, driver="ev")
    return values[:k], vectors[np.argsort(order), :k]


def _iterate(problem: FreeProblem, k: int) -> tuple[Array, Array] | None:
    """Run LOBPCG in legs of growing length, and move the factor's shift between them."""
    products = Products(problem, by_column=False)
    error = float(np.max(products.error))
    scale, rows = equilibrate(products.apply, problem.size)
    own = problem.preconditioner()
    factor = None if own else Factor(products.apply, error, problem)
    vectors = scale[:, None] * np.random.default_rng(0).normal(size=(problem.size, k))
    rows /= scale**2
    hessian, shift, target = _by_columns(products.apply), 0.0, np.zeros(k)
    for leg in range(9):
        inverse = own or (factor and factor.inverse(shift)) or (lambda r: scale**2 * r)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns whenever a leg ends before convergence.
            values, vectors = lobpcg(
                hessian,
                vectors,
                M=_by_columns(inverse),
                tol=max(target.min(), np.finfo(float).tiny),
                maxiter=10 * 2**leg,
                largest=False,
            )
        order = np.argsort(values)
        values, vectors = values[order], vectors[:, order]
        residuals = np.linalg.norm(hessian(vectors) - vectors * values, axis=0)
        # The size of the terms that cancel in each product, which sets the least residual.
        terms = np.linalg.norm(rows[:, None] * vectors, axis=0)
        target = np.maximum(1e-7 * np.abs(values), error * terms)
        if not products.is_exact:
            # A difference has the rounding of the gradient in every row, moved or not.
            sizes = problem.sizes()
            terms = np.linalg.norm(rows * sizes) * np.abs(vectors / sizes[:, None]).max(axis=0)
        # In a tight cluster the vectors converge slowly, and the values must do.
        enough = np.maximum(1e-4 * np.abs(values), max(error, 1e-10) * terms)
        if (residuals <= (target if leg < 4 else enough)).all():
            return values, vectors
        # Just below the wanted eigenvalues, the inverse sets them furthest apart from the rest.
        shift = max(residuals[0], values[-1] - values[0], target[0]) - values[0]
    return None


def _by_columns(action: Action) -> Action:
    def apply(block: Array) -> Array:
        images = np.empty(block.shape)
        for j in range(block.shape[1]):
            images[:, j] = action(block[:, j])
        return images

    return apply
