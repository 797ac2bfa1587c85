"""What the two models of H at a candidate minimizer have in common."""

from typing import Any, Protocol

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.directions.pair import DescentPair
from negcurv.evaluation.box import Mask
from negcurv.krylov.check import Verdict
from negcurv.tuning import Tuning


class HessianModel(Protocol):
    """H at one point, on the variables that are not strongly active.

    Attributes
    ----------
    zero_rows, rounding_rows : ndarray of bool or None
        The variables whose rows are exactly zero, and those whose rows are only rounding error.
        Newton's step leaves both alone.
    free : ndarray of bool
        The variables that are not strongly active.
    scale : ndarray or None
        The diagonal of S, for which the rows of S H S are of one size. None stands for I.
    error : float
        The relative error of the products.
    """

    zero_rows: Mask | None
    rounding_rows: Mask | None
    free: Mask
    scale: Array | None
    error: float
    #: Whether all of H was read, so that Newton's step is exact.
    is_whole: bool

    def product(self, v: Array) -> Array:
        """Return H v."""

    @property
    def diagonal(self) -> Array:
        """About |Hᵢᵢ| for each free variable, and 0 for the others."""

    def unresolved(self) -> list[Array]:
        """Return the directions along which the last `newton` did not know the curvature."""

    def newton(self, active: Mask | None, g: Array, limit: int) -> DescentPair:
        """Return -H⁻¹`g` on the free variables, or where H is indefinite a pair that leads down.

        Its kind is `NEWTON` only if it took no more than `limit` products to converge.
        """

    def check(self, active: Mask | None, strict: bool) -> Verdict:
        """Look for negative curvature on the free variables.

        A `strict` check follows the scale of each variable.
        """


def change_over(model: HessianModel, lengths: Array, space: Space) -> float:
    """Return Σ |Hᵢᵢ| `lengths`ᵢ², which is about how far steps of these lengths change f."""
    return space.dot(model.diagonal * lengths, lengths)


def tolerance(absolute: float, scale: Any, typical: float, error: float, tuning: Tuning) -> Any:
    """Return ε for each variable of S H S, whose root-mean-square eigenvalue is `typical`.

    `absolute` is the most that ε may be in the user's variables. `scale` is the diagonal of S.
    """
    wanted = np.minimum(absolute * scale * scale, tuning.negligible_curvature * typical)
    return np.maximum(wanted, error * typical)


def either(a: Mask | None, b: Mask | None) -> Mask | None:
    """Return the union of two sets of variables, where None is the empty set."""
    return a if b is None else b if a is None else a | b
