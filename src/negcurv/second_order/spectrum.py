"""Chooses between all of H and iterations, for the inverse and the eigenpairs at the answer."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from negcurv.backend.compiled import Array
from negcurv.options import DENSE_LIMIT
from negcurv.result import Halt
from negcurv.second_order.answer import Answer, AtAnswer, refuse_if_no_room
from negcurv.second_order.davidson import BASIS, graded_eigh, lowest_pairs
from negcurv.second_order.iterative import Conditioner, KrylovSolver, LargeHessian
from negcurv.second_order.whole import GeneralizedInverse, WholeHessian, read_whole
from negcurv.tuning import DEFAULT


class Spectrum:
    """H at the answer in the user's units, with whatever its uses so far have measured."""

    def __init__(self, answer: Answer, layout: Any):
        self.at = AtAnswer(answer, layout)
        self._whole: WholeHessian | None = None
        # For the inverse and the pseudo-inverse, a solver and the null space in the user's units.
        self._solvers: dict[bool, tuple[GeneralizedInverse, Array]] = {}
        self._solve_cost = 1

    def invert(self, b: Array, pseudo: bool, count: int, form: bool = False) -> Any:
        """Return H⁻¹b, or with `form` bᵀH⁻¹b. The caller has `count` such vectors left."""
        at, size, answer = self.at, self.at.free.size, self.at.answer
        if not size:
            return 0.0 if form else np.zeros(b.size)
        # A central difference takes two gradients, so all of H then costs at most three runs.
        cheap = size <= max(1.25 * answer.cost, 2 * DEFAULT.dense_products)
        learnt = answer.learnt or {}
        has_factor = size > DEFAULT.small_n and (learnt.get("band") or learnt.get("pattern"))
        if size <= DENSE_LIMIT and ((cheap and not has_factor) or count * self._solve_cost >= size):
            self._read()

        def solve() -> Any:
            if pseudo not in self._solvers:
                solver = (self._whole or KrylovSolver(self._large, pseudo)).solver(pseudo)
                self._solvers[pseudo] = solver, np.linalg.qr((solver.null * at.unit).T)[0]
            (solver, null), before = self._solvers[pseudo], at.objective.budget.products
            scaled = at.unit * (b - null @ (b @ null))
            found = solver.form(scaled) if form else at.unit * solver.solve(scaled)
            self._solve_cost = at.objective.budget.products - before
            return found if form else found - null @ (found @ null)

        return self._attempt(solve)

    def lowest(self, k: int) -> tuple[Array, Array]:
        """Return the `k` smallest eigenvalues, and their flat vectors in rows."""
        at, n, size = self.at, self.at.x.size, self.at.free.size
        if not 1 <= k <= size:
            raise ValueError(f"k must be from 1 to {size}, the free variables, not {k}")
        iterates = size > max(DEFAULT.small_n, 2 * BASIS * (k + 1))
        numbers = 4 * BASIS * (k + 1) * n if iterates else 8 * size**2 + 2 * k * n
        refuse_if_no_room(numbers, "So many eigenpairs take {}. Ask for fewer")
        if not iterates:
            self._read()

        def find() -> tuple[Array, Array]:
            unit = at.unit * np.ones(n)
            if self._whole:
                values, rows = graded_eigh(self._whole.matrix / unit[at.free] / unit[at.free, None])
                return values[:k], at.spread(rows[:k])
            self._solvers.clear()  # Two factors would not fit in a run's memory.
            conditioner, scale = Conditioner(self._large, 1 / unit), self._large.scale * unit
            conditioner.factor()
            scale = scale if at.active is None else scale * ~at.active
            error = self._large.error
            return lowest_pairs(at, conditioner.operator, conditioner.inverse, scale, error, k)

        return self._attempt(find)

    @functools.cached_property
    def _large(self) -> LargeHessian:
        return LargeHessian(self.at)

    def _read(self) -> None:
        if self._whole is None:
            try:
                self._whole, self._solvers = read_whole(self.at), {}
            except Halt:
                raise self.at.not_finite() from None

    def _attempt(self, task: Callable[[], Any]) -> Any:
        """Return what `task` does, after reading all of H if iterations fail or cost as much."""
        budget, size = self.at.objective.budget, self.at.free.size
        if self._whole is None:
            budget.max_products = size if size <= DENSE_LIMIT else math.inf
            try:
                return task()
            except (Halt, LinAlgError) as error:
                if size > DENSE_LIMIT:
                    raise (self.at.not_finite() if isinstance(error, Halt) else error) from None
            finally:
                budget.max_products = math.inf
            self._read()
        return task()
