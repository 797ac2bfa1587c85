"""Directions from a factorization H = X Λ Xᵀ, by eigenvectors or by Bunch and Parlett's method.

Each gives the diagonal of Λ, the step s = -(X |Λ| Xᵀ)⁻¹ g, and t, the column of X⁻ᵀ for the least
value.
"""

import math

import numpy as np
from scipy.linalg import eigh, solve_triangular

from negcurv.backend.compiled import EPS, Array
from negcurv.directions.bunch_parlett import bunch_parlett
from negcurv.directions.pair import MODIFIED_NEWTON, NEWTON, DescentPair
from negcurv.evaluation.objective import Point
from negcurv.hessian.operator import Hessian
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.options import Options


class DenseFinder:
    """Builds H from n products, and takes s and d from a factorization of it."""

    def __init__(self, hessian: Hessian, options: Options):
        self._hessian, self._options = hessian, options
        self._least_log_det: float | None = None

    def find(self, point: Point) -> DescentPair:
        """Return the pair at a point whose gradient is not zero."""
        self._hessian.move_to(point.x, point.g)
        matrix = self._hessian.columns(np.arange(point.x.size))
        return self.pair(0.5 * matrix + 0.5 * matrix.T, point.g)

    @np.errstate(all="ignore")
    def pair(self, matrix: Array, g: Array) -> DescentPair:
        """Return the pair for this H and g."""
        factor = self._by_eigenvectors if self._options.directions == "eigen" else self._by_pivots
        values, s, t = factor(matrix, g)
        least = float(values.min())
        if self._options.tuning.published_directions:
            indefinite, newton = least < 0, self._well_determined(values) and least > 0
        else:
            # With many variables a determinant says little. Nor does the sign of rounding error.
            indefinite = least < -_rounding(values)
            newton = not indefinite

        direction, size = None, math.hypot(*t)
        d = t / (size if g @ t <= 0 else -size)
        if indefinite and (curvature := float(d @ matrix @ d)) < 0:
            direction = CurvatureDirection(d, float(g @ d), curvature)
        length = math.sqrt(abs(least)) * size
        slope, norm = float(g @ s), math.hypot(*s)
        kind = NEWTON if newton else MODIFIED_NEWTON
        return DescentPair(s, slope, float(s @ matrix @ s), norm, kind, direction, length)

    def _by_eigenvectors(self, matrix: Array, g: Array) -> tuple[Array, Array, Array]:
        values, vectors = eigh(matrix, driver="evd")
        return values, -vectors @ (vectors.T @ g / self._positive(values)), vectors[:, 0]

    def _by_pivots(self, matrix: Array, g: Array) -> tuple[Array, Array, Array]:
        """Return Zhou and Sun's directions."""
        order, lower, diagonal, off = bunch_parlett(matrix)
        pairs = np.flatnonzero(off)[:, None] + np.arange(2)
        blocks = np.empty((len(pairs), 2, 2))
        blocks[:, 0, 0], blocks[:, 1, 1] = diagonal[pairs].T
        blocks[:, 0, 1] = blocks[:, 1, 0] = off[pairs[:, 0]]
        values = diagonal.copy()
        values[pairs], rotations = np.linalg.eigh(blocks)

        def back(y: Array) -> Array:
            y[pairs] = np.einsum("kij,kj->ki", rotations, y[pairs])
            result = np.empty_like(y)
            result[order] = solve_triangular(lower, y, "T", lower=True, check_finite=False)
            return result

        y = solve_triangular(lower, -g[order], lower=True, check_finite=False)
        y[pairs] = np.einsum("kji,kj->ki", rotations, y[pairs])
        z = np.zeros_like(y)
        z[values.argmin()] = 1.0
        return values, back(y / self._positive(values)), back(z)

    def _positive(self, values: Array) -> Array:
        """Return the sizes of `values`, kept away from zero as Zhou and Sun do."""
        floor = _rounding(values)
        # Their second floor, eps itself, would cut short every step of a function of tiny scale.
        published = self._options.tuning.published_directions
        return np.maximum(np.abs(values), max(floor, EPS) if published else floor or 1.0)

    def _well_determined(self, values: Array) -> bool:
        """Apply Mukai and Polak's test of the determinant, in logarithms because it overflows."""
        log_det = float(np.log(np.abs(values)).sum())
        if self._least_log_det is None:
            first = log_det + math.log(1e-3) if log_det > -math.inf else math.inf
            self._least_log_det = min(math.log(1e-20), first)
        return log_det >= self._least_log_det


def _rounding(values: Array) -> float:
    return EPS * values.size * float(np.abs(values).max())
