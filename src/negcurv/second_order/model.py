"""What the two models of H at a candidate minimizer have in common."""

import math
from typing import Any, Protocol

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.directions.pair import DescentPair
from negcurv.evaluation.box import Mask
from negcurv.krylov.check import Verdict
from negcurv.tuning import Tuning


class Model(Protocol):
    """H at one point, on the variables that are not strongly active.

    Attributes
    ----------
    zero_rows, rounding_rows : ndarray of bool or None
        The variables whose rows are exactly zero, and those whose rows are only rounding error.
        Newton's step leaves both alone.
    error : float
        The relative error of the products.
    """

    zero_rows: Mask | None
    rounding_rows: Mask | None
    error: float

    def product(self, v: Array) -> Array:
        """Return H v."""

    def newton(self, active: Mask | None, g: Array, limit: int) -> DescentPair:
        """Return -H⁻¹`g` on the free variables, or where H is indefinite a pair that leads down.

        Its kind is `NEWTON` only if it took no more than `limit` products to converge.
        """

    def check(self, active: Mask | None, strict: bool) -> Verdict:
        """Look for negative curvature on the free variables.

        A `strict` check follows the scale of each variable, and goes below the tolerance that the
        verdict promises where that costs no products.
        """


def tolerance(absolute: float, scale: Any, typical: float, error: float, tuning: Tuning) -> Any:
    """Return ε for each variable of S H S, whose root-mean-square eigenvalue is `typical`.

    `absolute` is the most that ε may be in the user's variables. `scale` is the diagonal of S.
    """
    with np.errstate(over="ignore"):
        wanted = np.minimum(absolute * scale * scale, tuning.negligible_curvature * typical)
    return np.maximum(wanted, error * typical)


def tightened(gtol: float, gnorm: float) -> float:
    """Return the absolute tolerance of a check that can afford any.

    Off a curved valley of minimizers, H has negative eigenvalues of the order of ‖g‖.
    """
    return min(math.sqrt(gtol), gnorm)


def either(a: Mask | None, b: Mask | None) -> Mask | None:
    """Return the union of two sets of variables, where None is the empty set."""
    return a if b is None else b if a is None else a | b
