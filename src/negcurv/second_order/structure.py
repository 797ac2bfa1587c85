"""Preconditioners for a large H at the answer: its scaling, and a factor if it is sparse."""

from typing import Any

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.memory import plan_memory
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.hessian.forms import FromAction
from negcurv.krylov.inverse import apply_inverse
from negcurv.options import resolve
from negcurv.precondition.band import Band
from negcurv.precondition.bandwidth import detect_band
from negcurv.precondition.density import choose_tags, estimate_density, search_cost
from negcurv.precondition.sparse.matrix import SparseMatrix
from negcurv.precondition.sparse.pattern import Pattern
from negcurv.precondition.sparse.search import Search
from negcurv.precondition.sparsity import stored_entries
from negcurv.second_order.answer import Action, FreeProblem


def equilibrate(product: Action, size: int) -> tuple[Array, Array]:
    """Return a diagonal S for which S H S has rows of about one size, and the sizes of those rows.

    This is Ruiz's iteration, with rows estimated from random products. Rows near the median are
    left alone, since the estimates are rough.
    """
    scale, random = np.ones(size), np.random.default_rng(0)
    for rounds_left in reversed(range(10)):
        rows = np.zeros(size)
        for _ in range(4):
            np.maximum(rows, np.abs(scale * product(scale * random.normal(size=size))), out=rows)
        ratios = np.where(rows > 0, rows / np.median(rows[rows > 0]), 1.0) if rows.any() else scale
        uneven = np.maximum(ratios, 1 / ratios) > 30
        if not (rounds_left and uneven.any()):
            break
        scale[uneven] /= np.sqrt(ratios[uneven])
    return scale, rows


class Factor:
    """A band or a sparse matrix read off from products, within the memory that a run may use."""

    def __init__(self, product: Action, error: float, problem: FreeProblem):
        self._space = Space(problem.size)
        self._hessian = FromAction(product, self._space, Budget(self._space))
        self._hessian.noise = 10 * error
        plan = plan_memory(self._space, resolve(max_vectors=problem.given.max_vectors))
        self._matrix = self._band(plan.band) or self._sparse(problem.sparsity(), plan.factor)

    def inverse(self, shift: float = 0.0) -> Action | None:
        """Return a positive definite M⁻¹ for H + `shift` I, or None if H shows no structure."""
        if self._matrix is None:
            return None
        inverse = self._matrix.factor(shift, work=self._space.size)
        return lambda r: apply_inverse(inverse, np.ascontiguousarray(r), self._space)

    def _band(self, rows: int) -> Any:
        shape = detect_band(self._hessian, 0, rows)
        return shape and self._measured(Band(self._hessian, shape), 1e-4)

    def _sparse(self, sparsity: Any, vectors: int) -> Any:
        size = self._space.size
        nonzeros = self._search(vectors) if sparsity is None else stored_entries(sparsity)
        if nonzeros is None or not _fits(nonzeros.nnz / size, vectors):
            return None
        matrix = SparseMatrix(self._hessian, Pattern(nonzeros), vectors)
        return self._measured(matrix, 0.1)

    def _search(self, vectors: int) -> Any:
        tags = choose_tags(self._space.size, self._hessian.noise)
        density = estimate_density(self._hessian, 0)
        if tags is None or not _fits(density, vectors):
            return None
        # A longer search costs more than H as a matrix, or than CG with no factor.
        most = 3 * search_cost(density, tags)
        if most > min(self._space.size, 1000):
            return None
        return Search(self._hessian, tags, density, vectors, 0).run(most)

    def _measured(self, matrix: Any, tolerance: float) -> Any:
        matrix.measure()
        return matrix if matrix.error(0) <= max(tolerance, self._hessian.noise) else None


def _fits(density: float, vectors: int) -> bool:
    return 1.5 * density + 10 <= vectors
