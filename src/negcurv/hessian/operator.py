"""The one operator through which the solver sees the Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.native import Native, native_form
from negcurv.backend.space import Space, local_largest
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.returned import as_vector, precision_of
from negcurv.result import Halt, Status


@functools.lru_cache
def operator_fields(n: int) -> dict[str, Any]:
    """Return what SciPy's slow constructor sets on a real `n` by `n` operator."""
    blank = object.__new__(LinearOperator)
    LinearOperator.__init__(blank, np.dtype(float), (n, n))
    return vars(blank)


class ProductNotFinite(Halt):
    """Ends the run, unless it can go on with products of another form."""


class NoMatrix(Halt):
    """`hess` has raised an error at its first call, so the run goes on with differences."""


class Hessian(LinearOperator):
    """H at one point after another, as ``function(x_copy, v, *args)``.

    `matvec` costs more than a CG iteration at n = 1000, so the CG loop calls `function` itself.

    Attributes
    ----------
    x : ndarray
        The point.
    x_copy : ndarray
        What `function` gets as its first argument: a copy of `x`, if it may write to that.
    preserves_arguments : bool
        Whether `function` is ours, and so leaves its arguments alone.
    native : Native or None
        How to call `function` from compiled code.
    differenced, derived : bool
        Whether products come from differences of gradients, or from our automatic differentiation.
    noise : float
        Relative error of a product.
    sparsity : sparse matrix or None
        One whose stored entries contain the nonzeros of H at this point, if the user gave H so.
    """

    function: Callable[..., Any]
    name = "hessp"
    differenced = derived = False
    preserves_arguments = False
    noise = 100 * EPS
    sparsity: Any = None

    def __init__(self, space: Space, budget: Budget):
        self.__dict__ |= operator_fields(space.n)
        self.space, self.budget = space, budget
        self.args: tuple = ()
        self.native: Native | None = None
        self._looked_for_native = False
        self.x = self.x_copy = self._no_point = np.empty(0)
        self._bind = space.guard(self.bind, lambda: None)
        #: ``checked(x_copy, v)`` is `function` with its result validated and copied.
        self.checked = space.guard(self._checked, space.missing)

    def bind(self, x: Array, g: Array) -> None:
        """Set `function`, `x_copy` and `args` for the point `x`, whose gradient is `g`."""
        raise NotImplementedError

    def move_to(self, x: Array, g: Array) -> None:
        """Become the Hessian at `x`."""
        if x is self.x:
            return
        self.x = self.x_copy = x
        self._bind(x, g)
        if self.space.distributed:
            self.space.total(0.0)  # A fault must be known before any rank starts a product.
        elif not (self._looked_for_native or self.differenced):
            self._looked_for_native, self.native = True, native_form(self.function, self.args)

    @property
    def has_point(self) -> bool:
        """Whether it stands at a point. The size of `x` cannot tell, as a slice may be empty."""
        return self.x is not self._no_point

    def release(self) -> None:
        """Let go of the point and of the memory that it takes."""
        self.x = self.x_copy = self._no_point

    def product(self, v: Array) -> Array:
        """Return H v in a new array, and count it."""
        self.budget.allow(1)
        self.budget.products += 1
        return self.apply(v)

    def apply(self, v: Array) -> Array:
        """Return H v in a new array, for a caller that counts it."""
        if self.x_copy is not self.x:
            self.x_copy[:] = self.x
        return self.checked(self.x_copy, v if self.preserves_arguments else v.copy())

    def columns(self, chosen: np.ndarray, out: Array | None = None) -> Array:
        """Return the `chosen` rows and columns of H, with one product in each row of the result.

        A caller that gives the matrix `out` also deals with entries that are not finite.
        """
        matrix = np.empty((chosen.size, chosen.size)) if out is None else out
        unit = np.zeros(self.space.n)
        for row, j in enumerate(chosen.tolist()):
            unit[j] = 1.0
            matrix[row] = self.product(unit)[chosen]
            unit[j] = 0.0
        if out is None and not local_largest(matrix.ravel()) < np.inf:
            raise self.not_finite()
        return matrix

    def not_finite(self) -> Halt:
        """Return the error for a product that holds NaN or infinity."""
        return ProductNotFinite(
            Status.NONFINITE, f"A Hessian product from {self.name} is not finite"
        )

    def _checked(self, x_copy: Array, v: Array) -> Array:
        given = self.function(x_copy, v, *self.args)
        product = as_vector(given, v.size, self.name)
        if not self.space.distributed:
            self.noise = 100 * precision_of(given)
        return product

    def _matvec(self, v: Array) -> Array:
        return self.product(np.array(v, dtype=np.float64).reshape(-1))

    def _adjoint(self) -> "Hessian":
        return self
