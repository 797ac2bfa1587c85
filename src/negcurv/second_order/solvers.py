"""Solves with H at the answer, which refuse an H that is not positive definite."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.sparse.linalg import LinearOperator, cg

from negcurv.backend.compiled import EPS, Array
from negcurv.options import DENSE_LIMIT
from negcurv.second_order.answer import FreeProblem
from negcurv.second_order.products import FEW_VARIABLES, Products
from negcurv.second_order.structure import Factor, equilibrate


class NotConverged(LinAlgError):
    """CG ran into its limit."""


class DenseSolver:
    """Holds H⁻¹ as a matrix. H is first scaled to a unit diagonal, so units do not matter."""

    def __init__(self, problem: FreeProblem):
        self.products = Products(problem, by_column=True)
        matrix = self.products.matrix()
        diagonal = np.abs(matrix.diagonal())
        self.scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        matrix *= self.scale
        matrix *= self.scale[:, None]
        asymmetry = np.abs(matrix - matrix.T).max(axis=1) / 2
        errors = np.maximum(self.products.error * (diagonal > 0), asymmetry)
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        doubt = 10 * errors @ vectors**2 + values.size * EPS * np.abs(values).max()
        for kind, failed in (("indefinite", values < -doubt), ("singular", values <= doubt)):
            if failed.any():
                raise _no_inverse(problem, kind, np.linalg.norm(vectors[:, failed], axis=1))
        vectors *= self.scale[:, None] / np.sqrt(values)
        self.inverse = vectors @ vectors.T

    def solve(self, b: Array) -> Array:
        """Return H⁻¹ b."""
        return self.inverse @ b


class KrylovSolver:
    """Preconditioned CG on S H S, where the diagonal S evens out the rows.

    Attributes
    ----------
    iterations : int
        The length of the last solve.
    """

    def __init__(self, problem: FreeProblem):
        self._problem, self.products = problem, Products(problem, by_column=False)
        self.scale, rows = equilibrate(self.products.apply, problem.size)
        if not rows.all():
            raise _no_inverse(problem, "singular", 1.0 * (rows == 0))
        self._error, self.iterations = float(np.max(self.products.error)), 0
        self._doubt = 10 * self._error * float(np.median(rows))
        del rows
        if own := problem.preconditioner():
            self._precondition: Any = lambda r: own(r / self.scale) / self.scale
        else:
            self._precondition = Factor(self._product, self._error, problem).inverse()
        # A user's right-hand side may miss a flat or negative direction. A random one does not.
        self.solve(np.random.default_rng(0).normal(size=problem.size) / self.scale)

    def solve(self, b: Array) -> Array:
        """Return H⁻¹ b."""
        b, shape = self.scale * b, (b.size, b.size)
        if not (size := np.abs(b).max()):
            return b
        b /= size
        self.iterations, limit = 0, min(10 * b.size, 20_000)
        inverse = self._precondition and LinearOperator(shape, self._precondition, dtype=float)
        operator = LinearOperator(shape, self._positive_product, dtype=float)
        y, failed = cg(operator, b, rtol=max(1e-10, self._error / 1000), maxiter=limit, M=inverse)
        if failed:
            raise NotConverged(
                f"CG did not converge in {limit} iterations, so the Hessian at result.x is singular"
                f" or too ill-conditioned, most of all in {self._problem.names(y)}. Give minimize a"
                " preconditioner, or exact products"
            )
        y *= size * self.scale
        return y

    def _product(self, v: Array) -> Array:
        product = self.products.apply(self.scale * v)
        product *= self.scale
        return product

    def _positive_product(self, p: Array) -> Array:
        self.iterations += 1
        product = self._product(p)
        form = float(p @ product)
        curvature = form / (p @ p)
        if curvature > self._doubt:
            return product
        # Rounding errors that are independent from row to row cancel this far, and no further.
        least = self._doubt * np.abs(p).max() / np.linalg.norm(p)
        if curvature > least and self.products.confirms(self.scale * p, form):
            return product
        raise _no_inverse(
            self._problem, "indefinite" if curvature < -self._doubt else "singular", p
        )


Solver = DenseSolver | KrylovSolver


def make_solver(problem: FreeProblem, dense: bool) -> Solver:
    """Return a solver for an H that has proved positive definite, or raise LinAlgError."""
    try:
        solver = (DenseSolver if dense or problem.size <= FEW_VARIABLES else KrylovSolver)(problem)
        if problem.answer.success:
            _refuse_vanishing_curvature(problem, solver)
    except NotConverged:
        if problem.size > DENSE_LIMIT:
            raise
        return make_solver(problem, dense=True)
    return solver


def _refuse_vanishing_curvature(problem: FreeProblem, solver: Solver) -> None:
    """Raise LinAlgError if H is positive definite only because the run stopped short of the limit.

    Near a regular minimizer, Newton's step hardly changes H. Near a singular one, it at least
    halves the curvature in some direction: for xᵖ, by the factor ((p - 2) / (p - 1))^(p - 2).
    """
    products, x = solver.products, problem.x
    with np.errstate(all="ignore"):
        gradient = products.gradient(x)
        if not np.isfinite(gradient).all():
            return
        ahead = products.at(problem.project(x - solver.solve(gradient)))
        u = solver.scale * np.random.default_rng(0).normal(size=x.size)
        # The power method finds the direction in which H changes most beside itself.
        for _ in range(2):
            change = products.apply(u) - ahead(u)
            if not 0 < np.abs(change).max() < np.inf:
                return
            u = solver.solve(change)
            u /= np.abs(u / solver.scale).max()
        if u @ ahead(u) < 0.6 * (u @ products.apply(u)):
            raise _no_inverse(problem, "singular at the minimizer nearby", u / solver.scale)


def _no_inverse(problem: FreeProblem, kind: str, direction: Array) -> LinAlgError:
    meaning = (
        "f curves downwards, so this is no minimizer"
        if kind == "indefinite"
        else "f has no curvature beyond the error of x and of the derivatives"
    )
    return LinAlgError(
        f"The Hessian at result.x is {kind}: along one direction {meaning}. The variables most"
        f" involved are {problem.names(direction)}. negcurv.smallest_eigenpairs shows the direction"
    )
