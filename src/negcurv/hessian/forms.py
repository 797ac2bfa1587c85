"""Each form in which a user can give the Hessian."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.evaluation.returned import as_action
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.linearized import Linearized
from negcurv.hessian.operator import Hessian, NoMatrix
from negcurv.result import Status


def make_hessian(
    hess: Any, hessp: Any, args: tuple, objective: Objective, space: Space, budget: Budget
) -> Hessian:
    """Return the operator for whichever form was given. As in SciPy, `hess` comes first."""
    if callable(hess):
        return FromMatrix(hess, args, space, budget)
    if hess is not None or hessp is None:
        return FromGradients(objective, hess == "3-point")
    return from_hessp(hessp, args, space, budget)


def from_hessp(hessp: Any, args: tuple, space: Space, budget: Budget) -> Hessian:
    """Return the operator for a product, which is prepared once for each point if it is ours."""
    if isinstance(hessp, Linearized) and hessp.n == space.n and not args:
        return FromLinearized(hessp, space, budget)
    return FromProduct(hessp, args, space, budget)


class FromProduct(Hessian):
    """``hessp(x, v, *args)``."""

    def __init__(self, hessp: Callable[..., Any], args: tuple, space: Space, budget: Budget):
        super().__init__(space, budget)
        self.function, self.args = hessp, args
        self.derived = isinstance(hessp, Linearized) and hessp.derived

    def bind(self, x: Array, g: Array) -> None:
        # A new array for each point, because callbacks that memoize keep the x they were given.
        self.x_copy = x.copy()


class FromLinearized(Hessian):
    """A product of ours, prepared once for each point."""

    preserves_arguments = True

    def __init__(self, hessp: Linearized, space: Space, budget: Budget):
        super().__init__(space, budget)
        self.function, self._prepare, self._out = hessp.product, hessp.prepare, np.empty(space.n)
        self.derived = hessp.derived

    def bind(self, x: Array, g: Array) -> None:
        self.args = (self._out, self._prepare(x))

    def release(self) -> None:
        super().release()
        self.args = ()


class FromMatrix(Hessian):
    """``hess(x, *args)``, which returns an operator, a sparse matrix or an array."""

    name = "hess"

    def __init__(self, hess: Callable[..., Any], args: tuple, space: Space, budget: Budget):
        super().__init__(space, budget)
        self._hess, self._hess_args, self._has_worked = hess, args, False
        self._bound: Callable[[], Array | None] = lambda: None

    def bind(self, x: Array, g: Array) -> None:
        if self._bound() is x:
            return
        try:
            matrix = self._hess(x.copy(), *self._hess_args)
        except (NotImplementedError, ValueError) as error:
            # Some libraries pass every method a hess that works for none, as L-BFGS-B ignores it.
            if self._has_worked or self.space.distributed:
                raise
            cause, remedy = (
                f"hess raised {error!r}",
                "Differences of the gradient were used instead",
            )
            raise NoMatrix(Status.BAD_DERIVATIVES, cause, remedy) from error
        self._has_worked = True
        action = as_action(matrix, x.size, "hess")
        self.sparsity = matrix if issparse(matrix) else None
        self.function = lambda _, v: action(v)
        self._bound = weakref.ref(x)


class FromAction(Hessian):
    """Any symmetric operator of ours that is the same at each point."""

    name = "preconditioner"
    preserves_arguments = True

    def __init__(self, action: Callable[[Array], Array], space: Space, budget: Budget):
        super().__init__(space, budget)
        self.function = self.checked = lambda _, v: action(v)
