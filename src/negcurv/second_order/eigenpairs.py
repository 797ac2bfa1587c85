"""The smallest eigenvalues of H at the answer, and their vectors."""

import numbers
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.second_order.inverse import InverseHessian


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
    MemoryError
        If that many pairs cannot be found in the memory that is free.
    RuntimeError
        If the result was pickled or comes from a run with `comm`, or if x, the bounds or the
        function have changed since the run.
    """
    inverse = getattr(result, "hess_inv", None)
    if not isinstance(inverse, InverseHessian):
        raise TypeError("result must come from negcurv.minimize or solve, and have its hess_inv")
    if isinstance(k, bool) or not isinstance(k, numbers.Integral):
        raise TypeError(f"k must be a whole number, not {k!r}")
    with inverse.spectrum() as spectrum:
        values, vectors = spectrum.lowest(int(k))
    # The sign is arbitrary, so make it repeatable.
    vectors *= np.sign(vectors[range(k), np.abs(vectors).argmax(axis=1)])[:, None]
    return values, np.array([inverse.layout.unflatten(v) for v in vectors])
