"""The user's functions of x, as functions of the solver's flat vector u = x / unit."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.returned import as_action, as_vector, precision_of
from negcurv.hessian.linearized import Linearized
from negcurv.interop.shapes import Layout


class Scaling:
    """The units that `x_scale` gives to the flat variables.

    Attributes
    ----------
    unit : ndarray
        The powers of two nearest to `x_scale`, by which scaling changes no digit.
    weights : ndarray
        What turns a step in u into one in units of `x_scale` itself.
    """

    def __init__(self, x_scale: Array):
        if not (valid := (x_scale > 0) & (x_scale < np.inf)).all():
            index = valid.argmin()
            raise ValueError(
                f"x_scale must be positive and finite, but is {x_scale[index]} at index {index}"
            )
        self.unit = np.ldexp(1.0, np.clip(np.rint(np.log2(x_scale)), -1022, 1023).astype(int))
        self.weights = self.unit / x_scale

    def restore(self, result: OptimizeResult) -> OptimizeResult:
        """Turn the point and the gradient of `result` back into those of x."""
        result.x *= self.unit
        result.jac /= self.unit
        return result


class Change(NamedTuple):
    """The change of variables from the user's shape and, with a `scaling`, from their units."""

    layout: Layout
    scaling: Scaling | None = None

    def functions(self, functions: Functions) -> Functions:
        """Return the user's functions as functions of u."""
        fun, jac, hess, hessp, args = functions
        if isinstance(hessp, Linearized) and hessp.differenced:
            hessp = None
        if self.layout.is_flat and not self.scaling:
            return Functions(fun, jac, hess, hessp, args)
        point, gradient, matrix = self._point, self._gradient, self._matrix

        def our_fun(u: Array, *args: Any) -> Any:
            given = fun(point(u), *args)
            if jac is True and isinstance(given, tuple | list) and len(given) == 2:
                return given[0], gradient(given[1], "fun (as its gradient)")
            return given

        def our_hessp(u: Array, v: Array, *args: Any) -> Any:
            return gradient(hessp(point(u), point(v), *args), "hessp")

        product: Any = None if hessp is None else our_hessp
        # The two halves of a Linearized product take the flat vector.
        if isinstance(hessp, Linearized) and hessp.n == self.layout.size and not args:
            product = _scaled_halves(hessp, self.scaling.unit) if self.scaling else hessp
        return Functions(
            our_fun,
            (lambda u, *args: gradient(jac(point(u), *args), "jac")) if callable(jac) else jac,
            (lambda u, *args: matrix(hess(point(u), *args), "hess")) if callable(hess) else hess,
            product,
            args,
        )

    def preconditioner(self, given: Any) -> Any:
        """Return the user's operator, or their function that makes one, as one for u."""
        if self.layout.is_flat and not self.scaling:
            return given
        if callable(given) and not hasattr(given, "matvec"):
            return lambda u: self._matrix(given(self._point(u)), "preconditioner", is_inverse=True)
        return self._matrix(given, "preconditioner", is_inverse=True)

    def _point(self, u: Array) -> np.ndarray:
        return self.layout.unflatten(u * self.scaling.unit if self.scaling else u)

    def _gradient(self, given: Any, source: str) -> np.ndarray:
        if not self.layout.is_flat:
            given = self.layout.flatten(given, f"{source} returned")
        return _times(self.scaling.unit, given, source) if self.scaling else given

    def _matrix(self, given: Any, source: str, is_inverse: bool = False) -> Any:
        if not self.layout.is_flat:
            given = self.layout.flatten_matrix(given, source)
        if not self.scaling:
            return given
        factors = 1 / self.scaling.unit if is_inverse else self.scaling.unit
        action, n = as_action(given, factors.size, source), factors.size
        return LinearOperator(
            (n, n), lambda v: _times(factors, action(factors * v.ravel()), source), dtype=np.float64
        )


def _scaled_halves(hessp: Linearized, unit: Array) -> Linearized:
    """Scale a product of ours, so that the solver still knows whether it is from autodiff."""

    def prepare(u: Array) -> tuple[Array, Any]:
        x = u * unit
        return x, hessp.prepare(x)

    def product(_u: Array, v: Array, out: Array, state: tuple[Array, Any]) -> Array:
        return _times(unit, hessp.product(state[0], v * unit, out, state[1]), "hessp")

    scaled = Linearized(unit.size, prepare, product)
    scaled.derived = hessp.derived
    return scaled


def _times(factors: Array, given: Any, source: str) -> np.ndarray:
    """Scale what a function returned. The result is as narrow, since that tells its precision."""
    scaled = as_vector(given, factors.size, source) * factors
    with np.errstate(all="ignore"):
        narrow = scaled.astype(np.float32) if precision_of(given) > 1e-10 else None
    return narrow if narrow is not None and np.array_equal(narrow, scaled) else scaled
