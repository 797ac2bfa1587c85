"""Variables of any shape, real or complex, as the flat real vector that the solver works on.

The entries are in C order. A complex one is its real part followed by its imaginary part, so the
gradient of a function of z = a + ib is ∂f/∂a + i ∂f/∂b.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.backend.memory import refuse_if_too_large
from negcurv.evaluation.returned import as_action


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

    def restore(self, result: OptimizeResult) -> OptimizeResult:
        """Give the user's form to those fields of `result` that have an entry for each variable."""
        if not self.is_flat:
            result.x, result.jac = self.unflatten(result.x), self.unflatten(result.jac)
            if result.get("active_mask") is not None:
                parts = (2,) if self.is_complex else ()
                result.active_mask = result.active_mask.reshape(self.shape + parts)
        return result

    def flatten_matrix(self, matrix: Any, source: str) -> Any:
        """Return a matrix or an operator from `source` as one that acts on the flat vector."""
        entries = math.prod(self.shape)
        if not hasattr(matrix, "matvec") and not hasattr(matrix, "tocsr") and matrix is not None:
            matrix = as_array(matrix)
            if matrix.shape == 2 * self.shape:
                matrix = matrix.reshape(entries, entries)
        if not self.is_complex or getattr(matrix, "shape", None) == (self.size, self.size):
            return matrix
        # as_action would refuse a complex array.
        is_array = isinstance(matrix, np.ndarray) and matrix.shape == (entries, entries)
        action = matrix.dot if is_array else as_action(matrix, entries, source)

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
