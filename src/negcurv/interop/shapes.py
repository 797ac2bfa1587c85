"""Variables of any shape, real or complex, as the flat real vector that the solver works on.

The entries are in C order. A complex one is its real part followed by its imaginary part, so the
gradient of a function of z = a + ib is ∂f/∂a + i ∂f/∂b.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.backend.memory import refuse_if_too_large
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.returned import as_action
from negcurv.hessian.linearized import Linearized


class Change(NamedTuple):
    """A linear change of variables.

    `point` turns our vector into the user's. The others turn what a named function of the user's
    has returned into ours.
    """

    point: Callable[[Array], Any]
    gradient: Callable[[Any, str], Any]
    matrix: Callable[[Any, str], Any]

    def functions(self, functions: Functions) -> Functions:
        """Return the user's functions as functions of our vector."""
        (fun, jac, hess, hessp, args), (point, gradient, matrix) = functions, self

        def our_fun(x: Array, *args: Any) -> Any:
            given = fun(point(x), *args)
            if jac is True and isinstance(given, tuple | list) and len(given) == 2:
                return given[0], gradient(given[1], "fun (as its gradient)")
            return given

        def our_hessp(x: Array, v: Array, *args: Any) -> Any:
            return gradient(hessp(point(x), point(v), *args), "hessp")

        return Functions(
            our_fun,
            (lambda x, *args: gradient(jac(point(x), *args), "jac")) if callable(jac) else jac,
            (lambda x, *args: matrix(hess(point(x), *args), "hess")) if callable(hess) else hess,
            None if hessp is None else our_hessp,
            args,
        )

    def preconditioner(self, given: Any) -> Any:
        """Return a valid `preconditioner` option as one for our vector."""
        if given is None or isinstance(given, str):
            return given
        if callable(given) and not hasattr(given, "matvec"):
            return lambda x: self.matrix(given(self.point(x)), "preconditioner")
        return self.matrix(given, "preconditioner")


class Layout(NamedTuple):
    """How the user's variables lie in the flat vector. If `is_flat`, nothing is wrapped."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def size(self) -> int:
        """The number of real variables."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    @property
    def is_flat(self) -> bool:
        """Whether the user's variables are a real vector already."""
        return len(self.shape) == 1 and not self.is_complex

    def unflatten(self, x: Array) -> np.ndarray:
        """Return a view of a contiguous float64 vector in the user's form."""
        return (x.view(np.complex128) if self.is_complex else x).reshape(self.shape)

    def flatten(self, values: Any, source: str) -> np.ndarray:
        """Return a point or a gradient as a real vector, which keeps its precision.

        `source` begins the message of an error, as in "jac returned".
        """
        expected = f"expected shape {self.shape}"
        try:
            array = as_array(values)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{source} a {type(values).__name__}; {expected}") from error
        if values is None:
            raise ValueError(f"{source} None; {expected}")
        if array.dtype.kind not in ("biufc" if self.is_complex else "biuf"):
            kind = "complex" if self.is_complex else "real"
            raise ValueError(f"{source} {array.dtype} values; {expected} and {kind} ones, as in x0")
        if array.squeeze().shape not in (_squeezed(self.shape), (math.prod(self.shape),)):
            raise ValueError(f"{source} shape {array.shape}; {expected}")
        if not self.is_complex:
            return array.reshape(-1)
        single = array.dtype in (np.float32, np.complex64)
        array = np.ascontiguousarray(array, np.complex64 if single else np.complex128)
        return array.reshape(-1).view(array.real.dtype)

    def per_variable(self, values: Any, name: str) -> Array:
        """Return an argument that broadcasts to the shape of x0 as a new flat float64 vector.

        For complex variables, a real value holds for both parts, and a complex one gives each part
        its own.
        """
        try:
            array = as_array(values)
            spread = np.broadcast_to(array, self.shape)
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(
                f"{name} must be a number, or an array with the shape of x0, {self.shape}"
            ) from error
        flat = np.array(self.flatten(spread, f"{name} has"), dtype=np.float64)
        if self.is_complex and array.dtype.kind != "c":
            flat[1::2] = flat[::2]
        return flat

    def wrap_functions(self, functions: Functions) -> Functions:
        """Return the user's functions as functions of the flat vector."""
        if isinstance(functions.hessp, Linearized) and functions.hessp.differenced:
            functions = functions._replace(hessp=None)
        if self.is_flat:
            return functions
        flat, hessp = self._change().functions(functions), functions.hessp
        # The two halves of a Linearized product take the flat vector.
        takes_flat = isinstance(hessp, Linearized) and hessp.n == self.size and not functions.args
        return flat._replace(hessp=hessp) if takes_flat else flat

    def wrap_preconditioner(self, given: Any) -> Any:
        """Return a valid `preconditioner` option as one for the flat vector."""
        return given if self.is_flat else self._change().preconditioner(given)

    def restore(self, result: OptimizeResult) -> OptimizeResult:
        """Give the user's form to those fields of `result` that have an entry for each variable."""
        if not self.is_flat:
            result.x, result.jac = self.unflatten(result.x), self.unflatten(result.jac)
            if result.get("active_mask") is not None:
                parts = (2,) if self.is_complex else ()
                result.active_mask = result.active_mask.reshape(self.shape + parts)
        return result

    def _change(self) -> Change:
        def gradient(given: Any, source: str) -> np.ndarray:
            return self.flatten(given, f"{source} returned")

        return Change(self.unflatten, gradient, self._wrap_operator)

    def _wrap_operator(self, matrix: Any, source: str) -> Any:
        entries = math.prod(self.shape)
        if not hasattr(matrix, "matvec") and not hasattr(matrix, "tocsr") and matrix is not None:
            matrix = as_array(matrix)
            if matrix.shape == 2 * self.shape:
                matrix = matrix.reshape(entries, entries)
        if not self.is_complex or getattr(matrix, "shape", None) == (self.size, self.size):
            return matrix
        action: Callable[[Any], Any]
        if isinstance(matrix, np.ndarray) and matrix.shape == (entries, entries):
            action = matrix.dot
        else:
            action = as_action(matrix, entries, source)

        def matvec(v: Array) -> Any:
            z: Any = np.ascontiguousarray(v).reshape(-1).view(np.complex128)
            return self.flatten(action(z), f"{source} returned")

        return LinearOperator((self.size, self.size), matvec, dtype=np.float64)


def as_array(values: Any) -> np.ndarray:
    """Return `values` as an array. A PyTorch tensor may need a gradient, or be on any device.

    A masked entry becomes NaN.
    """
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return as_array(np.where(values.mask, np.nan, values.data))
    if hasattr(values, "detach"):
        # NumPy has no bfloat16.
        narrow = values.is_floating_point() and values.element_size() < 4
        return (values.float() if narrow else values).numpy(force=True)
    array = np.asarray(values)
    return array.astype(np.float64) if array.dtype.kind == "O" else array


def read_start(x0: Any, name: str = "x0", may_be_empty: bool = False) -> tuple[Layout, Array]:
    """Return the layout of `x0`, and its values as a new flat float64 vector."""
    if x0 is None:
        raise ValueError(f"{name} must be an array of numbers, not None")
    try:
        given = np.atleast_1d(as_array(x0))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must hold complex or real numbers: {error}") from error
    if given.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold real numbers, not {given.dtype} ones")
    if not (given.size or may_be_empty):
        raise ValueError(f"{name} is empty")
    layout = Layout(given.shape, given.dtype.kind == "c")
    refuse_if_too_large(layout.size)
    x: Any = np.array(given, np.complex128 if layout.is_complex else np.float64, order="C")
    if np.count_nonzero(finite := np.isfinite(x)) < x.size:
        index = ", ".join(map(str, np.unravel_index(finite.argmin(), x.shape)))
        raise ValueError(f"{name} holds NaN or infinity, first at index {index}")
    return layout, x if layout.is_flat else x.reshape(-1).view(np.float64)


def start_for(problem: Any, x0: Any) -> Any:
    """Return another starting point for `problem`, in the form of its own."""
    if x0 is None:
        return problem.x0
    if hasattr(problem, "as_start"):
        x0 = problem.as_start(x0)
    try:
        given, own = np.atleast_1d(as_array(x0), as_array(problem.x0))
    except (TypeError, ValueError, OverflowError):
        return x0  # minimize says what is wrong with it.
    if _squeezed(given.shape) != _squeezed(own.shape):
        raise ValueError(f"x0 has shape {given.shape}; the problem's has {own.shape}")
    if given.dtype.kind == "c" and own.dtype.kind != "c":
        raise ValueError("x0 is complex; the problem's is real")
    if own.dtype.kind == "c" and given.dtype.kind in "biuf":
        given = given.astype(np.complex128)
    return given.reshape(own.shape)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)
