"""Products with H that are as exact as the user's functions allow, and their error.

The solver's own differences are one-sided, which serves a step but not an inverse. These are
central, and their steps are found by trial.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from negcurv.backend.compiled import Array
from negcurv.evaluation.probes import attempt
from negcurv.evaluation.returned import precision_of
from negcurv.second_order.answer import Action, FreeProblem

#: Up to this many variables, n products cost about as much as one iterative solve.
FEW_VARIABLES = 200


class Products:
    """The Hessian of the free variables, at the answer or near it.

    Parameters
    ----------
    problem : FreeProblem
    by_column : bool
        Whether to find each variable's step by itself, which costs as much as H does.

    Attributes
    ----------
    is_exact : bool
        Whether the user gave the products.
    error : float or ndarray
        The relative error of a product; with `by_column`, perhaps one for each column.
    """

    error: Any

    def __init__(self, problem: FreeProblem, by_column: bool):
        self.problem, self._steps = problem, np.empty(0)
        exact = problem.exact_product(problem.x)
        self.is_exact = exact is not None
        if exact is None:
            self._choose_steps(by_column or not problem.has_gradient)
            self._action = self.at(problem.x)
        else:
            self.error = 10 * precision_of(exact(problem.embed(np.ones(problem.size))))
            self._action = problem.restrict(exact, "hessp")

    def apply(self, v: Array) -> Array:
        """Return H v at the answer."""
        product = self._action(v)
        if not (finite := np.isfinite(product)).all():
            names = self.problem.names(1.0 - finite)
            raise LinAlgError(f"The Hessian at result.x is not finite in the rows of {names}")
        return product

    def matrix(self) -> Array:
        """Return H as it is measured, which need not be quite symmetric."""
        return np.array([self.apply(unit) for unit in np.eye(self.problem.size)])

    def confirms(self, v: Array, curvature: float) -> bool:
        """Say whether differences with longer steps give the same `curvature` vᵀHv.

        Along a smooth v, rounding errors cancel, and far smaller curvature than `error` is real.
        """
        if self.is_exact:
            return False
        again = v @ self._difference(self.problem.x, v, math.e * self._steps)
        return bool(abs(again - curvature) < 0.01 * curvature)

    def at(self, x: Array) -> Action:
        """Return the product at `x`."""
        if exact := self.problem.exact_product(x):
            return self.problem.restrict(exact, "hessp")
        return lambda v: self._difference(x, v, self._steps)

    def gradient(self, x: Array) -> Array:
        """Return the gradient, from differences of f if the user gave none."""
        problem = self.problem
        if problem.has_gradient:
            return problem.gradient(x)
        steps = problem.precision ** (1 / 3) * problem.sizes() if self.is_exact else self._steps
        return np.array([self._slope(x, i, step) for i, step in enumerate(steps)])

    def _slope(self, x: Array, i: int, step: float) -> float:
        problem, ahead, behind = self.problem, x.copy(), x.copy()
        ahead[i] += step
        behind[i] -= step
        ahead, behind = problem.project(ahead), problem.project(behind)
        return (problem.value(ahead) - problem.value(behind)) / (ahead[i] - behind[i])

    def _difference(self, x: Array, v: Array, steps: Array, row: int | None = None) -> Any:
        """Return H v, or one `row` of it, moving no variable by more than its step."""
        problem = self.problem
        length = float(np.max(np.abs(v) / steps))
        if not length:
            return np.zeros(v.size)
        move = v / length

        def gradient(point: Array) -> Any:
            if row is None:
                return self.gradient(point)
            if problem.has_gradient:
                return problem.gradient(point)[row]
            return self._slope(point, row, steps[row])

        def quotient(centre: Array) -> Any:
            return (gradient(centre + move) - gradient(centre - move)) * (length / 2)

        # Beside a bound, the difference is taken just far enough inside.
        reach = np.abs(move) if problem.has_gradient else np.abs(move) + steps
        return attempt(quotient, problem.project(x, reach), lambda: np.full(v.size, np.nan))

    def _choose_steps(self, by_column: bool) -> None:
        problem, sizes = self.problem, self.problem.sizes()
        if problem.has_gradient:
            problem.gradient(problem.x)  # Shows its precision.
        if problem.lower is not None and problem.upper is not None:
            sizes = np.minimum(sizes, problem.upper - problem.lower)
        # This balances rounding against truncation, whose error is then its square.
        usual = problem.precision ** (1 / 3 if problem.has_gradient else 1 / 4)
        if not by_column:
            v = sizes * np.random.default_rng(0).choice([-1.0, 1.0], sizes.size)
            step, error = _best_step(
                lambda t: sizes * self._difference(problem.x, v, t * sizes), usual
            )
            self._steps, self.error = step * sizes, error
            return
        self._steps, self.error = usual * sizes, np.empty(sizes.size)
        for i in range(sizes.size):
            self.error[i] = self._choose_step(i, sizes, usual, row=i)
        # A diagonal entry that is lost in the noise says nothing of the step, but its column may.
        for i in np.flatnonzero(self.error > 0.01).tolist():
            self._choose_step(i, sizes, usual, row=None)
            self.error[i] = 1.0

    def _choose_step(self, i: int, sizes: Array, usual: float, row: int | None) -> float:
        """Set the step of variable `i` by its column of H, or one `row` of it. Return the error."""
        unit = np.eye(1, sizes.size, i)[0]

        def measure(step: float) -> Any:
            self._steps[i] = step * sizes[i]
            entries = self._difference(self.problem.x, unit, self._steps, row)
            return sizes * entries if row is None else entries

        step, error = _best_step(measure, usual)
        self._steps[i] = step * sizes[i]
        return error


def _best_step(measure: Callable[[float], Any], usual: float) -> tuple[float, float]:
    """Return the relative step at which `measure` changes least, and that relative change.

    Steps are tried downwards and then upwards from the `usual` one, for as long as that helps.
    """
    # Not a whole number, or results that are mere rounding could agree exactly.
    ratio = math.exp(1.5)
    measured = functools.lru_cache(4)(lambda rung: measure(usual * ratio**rung))

    def distance(rung: int) -> float:
        longer, shorter = measured(rung), measured(rung - 1)
        with np.errstate(all="ignore"):
            relative = np.max(np.abs(longer - shorter)) / np.max(np.abs(longer))
        return float(relative) if relative < 1 else 1.0

    def change(rung: int) -> float:
        # Two noisy values may agree by chance. A rung lower, noise is `ratio` times as large.
        found = distance(rung)
        return found if found <= 100 * usual**2 else max(found, distance(rung - 1) / ratio)

    best, least = 0, change(0)
    shortest, longest = (int(math.log(step / usual, ratio)) for step in (1e-20, 0.1))
    for way, last in ((-1, shortest), (1, longest)):
        for rung in range(way, last + way, way):
            if least <= 100 * usual**2:
                break
            if (found := change(rung)) < least:
                best, least = rung, found
            elif least < 1e-3:
                break
    return usual * ratio**best, max(least, usual**2)
