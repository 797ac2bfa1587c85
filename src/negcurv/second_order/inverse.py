"""``result.hess_inv``. It loads and computes nothing until it is used."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.backend.memory import available_bytes
from negcurv.hessian.operator import operator_fields
from negcurv.interop.shapes import Layout
from negcurv.options import DENSE_LIMIT
from negcurv.second_order.answer import Answer, FreeProblem

_PICKLED = (
    "This result was pickled, which leaves out its functions, so its Hessian is lost. Use hess_inv"
    " and smallest_eigenpairs before pickling, or minimize again from result.x"
)


class InverseHessian(LinearOperator):
    """The inverse of the Hessian at ``result.x``, in the user's units.

    It acts on the flat real vector of the variables, and ``hess_inv @ v`` also takes a `v` with
    the shape of x. The rows and columns of variables that are on a bound are zero.

    Each use may call the user's functions. It raises `numpy.linalg.LinAlgError` if the Hessian is
    singular or indefinite, and RuntimeError if the result was pickled or comes from a run with
    `comm`, or if x, the bounds or the function have changed since the run.
    """

    def __init__(self, layout: Layout, answer: Answer | str):
        # `answer` may be the reason why there is none.
        self.__dict__ |= operator_fields(layout.size)
        self._layout, self._answer = layout, answer
        self._problem: FreeProblem | None = None
        self._solver: Any = None

    def todense(self) -> Array:
        """Return the whole inverse, as an n by n array."""
        n = self.shape[0]
        if n > DENSE_LIMIT and 8 * n * n > available_bytes():
            raise MemoryError(
                f"The whole inverse takes {8 * n * n / 2**30:,.1f} GiB. Use diagonal(indices) or @"
            )
        solve, dense = self._prepare(n), np.empty((n, n))
        for i in range(n):
            dense[i] = solve(np.eye(1, n, i)[0])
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
        solve = self._prepare(places.size)
        entries = [solve(np.eye(1, n, i)[0])[i] for i in places.flat]
        return np.reshape(entries, places.shape)[()]

    def free_problem(self) -> FreeProblem:
        """Return the problem at the answer, having confirmed that it is still that of the run."""
        if isinstance(self._answer, str):
            raise RuntimeError(self._answer)
        if self._problem is None:
            self._problem = FreeProblem(self._answer)
        else:
            self._problem.confirm()
        return self._problem

    def release(self) -> None:
        """Free the factor that the first use made. The next use makes it again."""
        self._solver = None

    def dot(self, x: Any) -> Any:
        layout = self._layout
        if layout.is_flat or isinstance(x, LinearOperator) or np.shape(x) != layout.shape:
            return super().dot(x)
        return layout.unflatten(self.matvec(layout.flatten(x, "The vector has")))

    def _prepare(self, count: int) -> Callable[[Array], Array]:
        """Return a function for `count` solves, with H as a matrix if that takes fewer products."""
        from negcurv.second_order.solvers import KrylovSolver, make_solver

        problem = self.free_problem()
        if not problem.size:
            return np.zeros_like
        if self._solver is None:
            self._solver = make_solver(problem, dense=problem.size <= min(count, DENSE_LIMIT))
        if isinstance(self._solver, KrylovSolver) and problem.size <= min(
            count * self._solver.iterations, DENSE_LIMIT
        ):
            self._solver = make_solver(problem, dense=True)
        return lambda b: problem.embed(self._solver.solve(b[problem.free]))

    def _matmat(self, columns: Any) -> Any:
        columns = np.asarray(columns)
        if np.iscomplexobj(columns):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        if not np.isfinite(columns).all():
            raise ValueError("hess_inv was given a vector that holds NaN or infinity")
        solve, solved = self._prepare(columns.shape[1]), np.empty(columns.shape)
        for j, column in enumerate(columns.T):
            solved[:, j] = solve(column)
        return solved

    def _matvec(self, v: Any) -> Any:
        return self._matmat(np.reshape(v, (-1, 1)))

    def _adjoint(self) -> "InverseHessian":
        return self

    _transpose = _adjoint

    def __reduce__(self) -> tuple:
        # Functions may not pickle, and would bring all their data with them.
        return InverseHessian, (self._layout, _PICKLED)

    def __copy__(self) -> "InverseHessian":
        return InverseHessian(self._layout, self._answer)

    def __deepcopy__(self, memo: dict) -> "InverseHessian":
        # The copy of a result has its own x, and shares the functions.
        answer = self._answer
        if not isinstance(answer, str):
            answer = answer._replace(x=copy.deepcopy(answer.x, memo))
        return InverseHessian(self._layout, answer)
