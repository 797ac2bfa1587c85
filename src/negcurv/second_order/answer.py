"""What a result keeps of its problem, and that problem again in the free variables alone."""

import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse import coo_array, issparse

from negcurv.backend.compiled import Array
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.returned import as_action, as_scalar, as_vector, precision_of
from negcurv.interop.bounds import read_bounds
from negcurv.interop.shapes import Layout

Action = Callable[[Array], Array]


def checksum(*arrays: Any) -> int:
    """Return a number that changes when one of the contiguous `arrays` does."""
    total = 0
    for array in arrays:
        total = zlib.crc32(array, total)
    return total


class Given(NamedTuple):
    """The user's own objects, or wrappers of them for the flat vector. Nothing here is a copy."""

    functions: Functions
    layout: Layout
    bounds: Any
    bounds_checksum: int
    x_scale: Any
    preconditioner: Any
    hess_sparsity: Any
    max_vectors: int | None


class Answer(NamedTuple):
    """The end of a run. `x` is ``result.x`` itself, so a checksum stands in for a copy."""

    given: Given
    x: np.ndarray
    x_checksum: int
    f: float
    success: bool


class FreeProblem:
    """The user's functions of the variables that are not on a bound, in the user's units.

    Attributes
    ----------
    free : ndarray or slice
        Where those variables lie in the flat vector.
    x, lower, upper, sizes : ndarray
        Their values at the answer, their bounds and their typical sizes.
    precision : float
        The rounding unit of the gradient, or of f if there is no gradient.
    """

    def __init__(self, answer: Answer):
        self.answer, self.given = answer, answer.given
        self.functions, layout = self.given.functions, self.given.layout
        limits = read_bounds(self.given.bounds, layout)
        if checksum(*limits or ()) != self.given.bounds_checksum:
            raise RuntimeError(_changed("bounds were changed in place"))
        self._whole = layout.flatten(answer.x, "result.x has")
        self.free: Any = slice(None)
        self.lower = self.upper = None
        if limits:
            self.free = np.flatnonzero((limits[0] < self._whole) & (self._whole < limits[1]))
            self.lower, self.upper = limits[0][self.free], limits[1][self.free]
        self.x = self._whole[self.free]
        self.size, self.precision = self.x.size, 0.0
        self.has_gradient = self.functions.jac is not None
        self.confirm()

    def confirm(self) -> None:
        """Raise an error unless x and the function are still those of the run."""
        answer = self.answer
        if checksum(answer.x) != answer.x_checksum:
            raise RuntimeError(_changed("result.x was changed in place"))
        if not math.isfinite(answer.f):
            raise LinAlgError("There is no Hessian at result.x, since f is not finite there")
        values = [self.value(self.x)]
        if not math.isclose(values[0], answer.f, rel_tol=1e-6):
            values += [self.value(self.x) for _ in range(3)]  # f may be noisy.
            if not abs(values[0] - answer.f) <= 100 * np.ptp(values):
                now = f"fun now returns {values[0]!r} at result.x, where it returned {answer.f!r}"
                raise RuntimeError(_changed(f"{now}, so its data or args were changed"))

    def sizes(self) -> Array:
        """Return the size of each variable, to which the steps of differences are relative."""
        scale = self.given.x_scale
        typical = 1.0 if scale is None else self.given.layout.per_variable(scale, "x_scale")
        return np.abs(self.x) + np.broadcast_to(typical, self._whole.shape)[self.free]

    def value(self, x: Array) -> float:
        """Return f."""
        given = self.functions.fun(self._point(x), *self.functions.args)
        if self.functions.jac is True:
            return as_scalar(given[0], "fun")
        if not self.precision and not self.has_gradient:
            self.precision = precision_of(given)
        return as_scalar(given, "fun")

    def gradient(self, x: Array) -> Array:
        """Return the user's gradient."""
        fun, jac, _, _, args = self.functions
        given = fun(self._point(x), *args)[1] if jac is True else jac(self._point(x), *args)
        self.precision = precision_of(given)
        return as_vector(given, self._whole.size, "jac")[self.free]

    def exact_product(self, x: Array) -> Callable[[Array], Any] | None:
        """Return the user's product at `x`, which acts on all the variables, if there is one."""
        _, _, hess, hessp, args = self.functions
        if callable(hess):
            return as_action(hess(self._point(x), *args), self._whole.size, "hess")
        if hess is None and hessp is not None:
            point = self._point(x)
            return lambda v: hessp(point.copy(), v, *args)
        return None

    def preconditioner(self) -> Action | None:
        """Return the user's own M⁻¹, if there is one."""
        given = self.given.preconditioner
        if given is None or isinstance(given, str):
            return None
        if callable(given) and not hasattr(given, "matvec"):
            given = given(self._point(self.x))
        action = as_action(given, self._whole.size, "preconditioner")
        return self.restrict(action, "preconditioner")

    def sparsity(self) -> Any:
        """Return a sparse matrix whose stored entries contain those of H, if the user gave one."""
        given, (_, _, hess, _, args) = self.given.hess_sparsity, self.functions
        if given is None and callable(hess):
            given = hess(self._point(self.x), *args)
            given = given if issparse(given) else None
        return None if given is None else coo_array(given).tocsr()[self.free][:, self.free]

    def restrict(self, action: Callable[[Array], Any], source: str) -> Action:
        """Return an `action` on all the variables as one on the free ones."""
        return lambda v: as_vector(action(self.embed(v)), self._whole.size, source)[self.free]

    def embed(self, v: Array) -> Array:
        """Return a new flat vector with `v` for the free variables, and zeros for the others."""
        whole = np.zeros(self._whole.size)
        whole[self.free] = v
        return whole

    def project(self, x: Array, margin: Any = 0.0) -> Array:
        """Return the point nearest to `x` that is at least `margin` inside the bounds."""
        if self.lower is None or self.upper is None:
            return x
        return np.clip(x, self.lower + margin, self.upper - margin)

    def names(self, weights: Array) -> str:
        """Name the few variables with the largest `weights`, as the user indexes them."""
        layout, weights = self.given.layout, self.embed(np.abs(weights))
        large = np.flatnonzero(weights >= weights.max() / 4)
        names = []
        for index in large[np.argsort(-weights[large].round(12), kind="stable")[:5]]:
            entry, part = divmod(index, 2) if layout.is_complex else (index, 2)
            place = ", ".join(map(str, np.unravel_index(entry, layout.shape)))
            names.append(f"x[{place}]" + (".real", ".imag", "")[part])
        return ", ".join(names) + (f" and {large.size - 5} more" if large.size > 5 else "")

    def _point(self, x: Array) -> Array:
        whole = self._whole.copy()
        whole[self.free] = self.project(x)
        return whole


def _changed(what: str) -> str:
    return (
        f"The Hessian of this result is lost: {what} after the run. Use hess_inv and"
        " smallest_eigenpairs before such a change, or minimize again"
    )
