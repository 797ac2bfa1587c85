"""``result.hess_inv`` and the smallest eigenpairs. Nothing is computed until they are used."""

import contextlib
import copy
import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.hessian.operator import operator_fields
from negcurv.second_order.answer import Answer, refuse_if_no_room

if TYPE_CHECKING:
    from negcurv.second_order.spectrum import Spectrum

_PICKLED = (
    "This result was pickled, which leaves out its functions, so its Hessian is lost. Use hess_inv"
    " and smallest_eigenpairs before pickling, or minimize again from result.x"
)


class InverseHessian(LinearOperator):
    """The inverse of the Hessian at ``result.x``, in the user's units.

    It acts on the flat real vector of the variables, and ``hess_inv @ v`` also takes a `v` with
    the shape of x. A variable that is on a bound has a zero row and column, and so variance 0.

    Each use may call the user's functions. It raises `numpy.linalg.LinAlgError` if the Hessian is
    singular or indefinite, and RuntimeError if the result was pickled or comes from a run with
    `comm`, or if x, the bounds or the function have changed since the run.
    """

    def __init__(self, layout: Any, answer: Answer | str, parent: "InverseHessian | None" = None):
        # `answer` may be the reason why there is none. Only a pseudo-inverse has a `parent`.
        self.__dict__ |= operator_fields(layout.size)
        self.layout, self._answer, self._parent = layout, answer, parent
        self._is_pseudo = parent is not None

    @property
    def pinv(self) -> "InverseHessian":
        """The Moore-Penrose inverse in the user's units, which leaves out the null space of H."""
        return self if self._parent else InverseHessian(self.layout, self._answer, self)

    def todense(self) -> Array:
        """Return the whole inverse, as an n by n array."""
        n = self.shape[0]
        refuse_if_no_room(n * n, "The whole inverse takes {}. Use diagonal(indices) or @")
        dense = np.empty((n, n))
        with self.spectrum() as spectrum:
            for i in range(n):
                dense[i] = spectrum.invert(np.eye(1, n, i)[0], self._is_pseudo, n - i)
                dense[i, :i] = dense[:i, i] = (dense[i, :i] + dense[:i, i]) / 2
        return dense

    def diagonal(self, indices: Any = None) -> Array:
        """Return entries of the diagonal. For a negative log-likelihood they are the variances.

        Parameters
        ----------
        indices : int, slice or array_like, optional
            Places in the flat real vector. The default is all of them. At large n, each costs a
            solve.
        """
        n = self.shape[0]
        places = np.arange(n)[slice(None) if indices is None else indices]
        with self.spectrum() as spectrum:
            entries = [
                spectrum.invert(np.eye(1, n, i)[0], self._is_pseudo, places.size - done, form=True)
                for done, i in enumerate(places.flat)
            ]
        return np.reshape(entries, places.shape)[()]

    @contextlib.contextmanager
    def spectrum(self) -> Iterator["Spectrum"]:
        """Lend H at the answer, having confirmed that the problem is still that of the run."""
        from negcurv.second_order.spectrum import Spectrum

        if isinstance(self._answer, str):
            raise RuntimeError(self._answer)
        # It is taken out while in use, so that another thread makes its own.
        kept = (self._parent or self).__dict__
        spectrum = kept.pop("_spectrum", None) or Spectrum(self._answer, self.layout)
        spectrum.at.confirm()
        try:
            yield spectrum
        finally:
            kept["_spectrum"] = spectrum

    def dot(self, x: Any) -> Any:
        layout = self.layout
        if layout.is_flat or isinstance(x, LinearOperator) or np.shape(x) != layout.shape:
            return super().dot(x)
        return layout.unflatten(self.matvec(layout.flatten(x, "The vector has")))

    def _matmat(self, columns: Any) -> Any:
        columns = np.asarray(columns)
        if np.iscomplexobj(columns):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        if not np.isfinite(columns).all():
            raise ValueError("hess_inv was given a vector that holds NaN or infinity")
        solved = np.empty(columns.shape)
        with self.spectrum() as spectrum:
            for j, column in enumerate(columns.T):
                solved[:, j] = spectrum.invert(column, self._is_pseudo, len(columns.T) - j)
        return solved

    def _adjoint(self) -> "InverseHessian":
        return self

    _transpose = _adjoint

    def __reduce__(self) -> tuple:
        # Functions may not pickle, and would bring all their data with them.
        return InverseHessian, (self.layout, _PICKLED)

    def __copy__(self) -> "InverseHessian":
        return InverseHessian(self.layout, self._answer, self._parent)

    def __deepcopy__(self, memo: dict) -> "InverseHessian":
        # The copy of a result has its own x, and shares the functions.
        answer = self._answer
        if not isinstance(answer, str):
            answer = answer._replace(x=copy.deepcopy(answer.x, memo))
        return InverseHessian(self.layout, answer, copy.deepcopy(self._parent, memo))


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
