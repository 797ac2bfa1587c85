"""`x_scale`: the solver works on u = x / unit, and the user sees x."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.returned import as_action, as_vector, precision_of
from negcurv.hessian.linearized import Linearized
from negcurv.interop.shapes import Change, as_array


class Scaling:
    """A change of the flat variables.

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

    def wrap_functions(self, functions: Functions) -> Functions:
        """Return the functions of x as functions of u."""
        scaled, hessp = self._change(self.unit).functions(functions), functions.hessp
        derived = isinstance(hessp, Linearized) and hessp.derived
        if derived and hessp.n == self.unit.size and not functions.args:
            return scaled._replace(hessp=_scaled_halves(hessp, self.unit))
        return scaled

    def wrap_preconditioner(self, given: Any) -> Any:
        """Return a valid `preconditioner` option as one for u."""
        return self._change(1 / self.unit).preconditioner(given)

    def restore(self, result: OptimizeResult) -> OptimizeResult:
        """Turn the point and the gradient of `result` back into those of x."""
        result.x *= self.unit
        result.jac /= self.unit
        return result

    def _change(self, around_matrices: Array) -> Change:
        unit = self.unit
        return Change(lambda u: u * unit, partial(_times, unit), partial(_between, around_matrices))


def _scaled_halves(hessp: Linearized, unit: Array) -> Linearized:
    """Scale a product from autodiff, which the solver must still know for one."""

    def prepare(u: Array) -> tuple[Array, Any]:
        x = u * unit
        return x, hessp.prepare(x)

    def product(_u: Array, v: Array, out: Array, state: tuple[Array, Any]) -> Array:
        return _times(unit, hessp.product(state[0], v * unit, out, state[1]), "hessp")

    scaled = Linearized(unit.size, prepare, product)
    scaled.derived = True
    return scaled


def _times(factors: Array, given: Any, source: str) -> np.ndarray:
    """Scale what a function returned. The result is as narrow, since that tells its precision."""
    if isinstance(given, np.ma.MaskedArray):
        given = as_array(given)
    scaled = as_vector(given, factors.size, source) * factors
    with np.errstate(all="ignore"):
        narrow = scaled.astype(np.float32) if precision_of(given) > 1e-10 else None
    return narrow if narrow is not None and np.array_equal(narrow, scaled) else scaled


def _between(factors: Array, matrix: Any, source: str) -> LinearOperator:
    action, n = as_action(matrix, factors.size, source), factors.size
    return LinearOperator(
        (n, n), lambda v: _times(factors, action(factors * v.ravel()), source), dtype=np.float64
    )
