"""All of a small H, from one product for each variable. Its verdict involves no chance."""

import math

import numpy as np
from scipy.linalg.lapack import dsyevd

from negcurv.backend.compiled import Array
from negcurv.directions.pair import MODIFIED_NEWTON, NEWTON, DescentPair
from negcurv.evaluation.box import Mask
from negcurv.evaluation.objective import Point
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.operator import Hessian
from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verdict, Verified
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.options import Options
from negcurv.precondition.dense import rounding_rows, row_sizes
from negcurv.second_order.model import either, tightened, tolerance

# Eigenvalues this small beside H count as zero, since the rounding of g would govern their steps.
_NULL_SPACE = 1e-11


class DenseModel:
    """H on the variables that are not `strongly_active`, and S H S with rows of size 1.

    Attributes
    ----------
    matrix : ndarray
        H on those variables.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, hessian: Hessian, point: Point, strongly_active: Mask | None, options: Options
    ):
        self._point, self._options, self._n = point, options, point.x.size
        self._tuning = options.tuning
        self._free = (
            np.arange(self._n) if strongly_active is None else np.flatnonzero(~strongly_active)
        )
        hessian.move_to(point.x, point.g)
        measured = hessian.columns(self._free)
        self.zero_rows: Mask | None = None
        self.rounding_rows: Mask | None = None
        if measured.size and self._tuning.deep_check:
            rounding = self._find_rounding_rows(hessian, measured)
            if rounding.any():
                measured[rounding] = measured[:, rounding] = 0.0
                self.rounding_rows = self._spread(rounding)
        self.matrix = 0.5 * measured + 0.5 * measured.T
        sizes = row_sizes(self.matrix)
        if (zero := sizes < 1e-290).any():
            sizes[zero] = sizes.max() or 1.0
            zero = self._spread(zero)
            self.zero_rows = zero if self.rounding_rows is None else zero & ~self.rounding_rows
        self._scale = scale = sizes**-0.5
        outer = scale * scale[:, None]
        self._scaled, skew = self.matrix * outer, measured - self.matrix
        self._type_error = hessian.noise * math.sqrt(sizes.size)
        # A wrong product is the audit's to find, but the skew part of differences is their error.
        self._skew = _norm(skew * outer) if hessian.differenced else 0.0
        self._plain_skew = _norm(skew) if hessian.differenced else 0.0
        self.error = max(hessian.noise, self._skew / math.sqrt(sizes.size or 1))
        self._whole: tuple[Array, Array] | None = None

    def product(self, v: Array) -> Array:
        """Return H v."""
        return self._spread(self.matrix @ v[self._free])

    @np.errstate(all="ignore")
    def newton(self, active: Mask | None, g: Array, limit: int) -> DescentPair:
        """Return Newton's step, with each eigenvalue replaced by its size."""
        kept, (values, vectors) = self._face(active)
        scale, free = self._scale[kept], self._free[kept]
        floor = max(_NULL_SPACE * values.max(initial=1.0), self._skew)
        s = np.zeros(self._n)
        if (unmoved := either(self.zero_rows, self.rounding_rows)) is not None:
            scale = scale * ~unmoved[free]
        terms = (scale * g[free]) @ vectors / np.maximum(np.abs(values), floor)
        s[free] = -scale * (vectors @ terms)
        d, kind = None, NEWTON
        if values.size and values[0] < -max(floor, self._type_error):
            d, kind = self._direction(free, scale * vectors[:, 0], g), MODIFIED_NEWTON
        curvature = float(values @ (terms * terms))
        return DescentPair(s, float(g @ s), curvature, math.hypot(*s[free]), kind, d)

    @np.errstate(all="ignore")
    def check(self, active: Mask | None, strict: bool) -> Verdict:
        """Compare the least eigenvalue with the tolerance."""
        options, tuning, strict = self._options, self._tuning, strict and self._tuning.deep_check
        kept, (values, vectors) = self._face(active)
        if not values.size or values[0] > self._skew + self._type_error:
            return Verified(0.0, strict)
        free, matrix = self._free[kept], self.matrix[kept][:, kept]
        typical = _norm(matrix) / math.sqrt(values.size)
        absolute = math.sqrt(options.gtol) if tuning.deep_check else 0.0
        scale, skew = np.ones(values.size), self._plain_skew
        if strict:
            wanted = tightened(options.gtol, self._point.gnorm) if options.unit_free else absolute
            absolute = min(wanted, tuning.negligible_curvature * typical)
            scale, skew, matrix = self._scale[kept], self._skew, self._scaled[kept][:, kept]
            typical = math.hypot(*values) / math.sqrt(values.size)
        if not typical:
            return Verified(0.0, strict)
        error = max(self._type_error, skew / typical if tuning.deep_check else 0.0)
        shifts = tolerance(absolute, scale, typical, error, tuning)
        values, vectors = _eigh(matrix + np.diag(shifts))
        if values[0] < 0:
            # Scaling gives a row of rounding error as much curvature as any other.
            candidates = scale[:, None] * vectors
            lengths = np.linalg.norm(candidates.T / (np.abs(self._point.x[free]) + 1), axis=1)
            best = np.argmin(values / lengths**2) if strict else 0
            d = self._direction(free, candidates[:, best], self._point.g)
            return (
                NegativeCurvature(d, strict)
                if d
                else Inconclusive(Cause.UNCONFIRMED_CURVATURE, strict)
            )
        if error > tuning.largest_product_error:
            return Inconclusive(Cause.NOISY_PRODUCTS, strict)
        return Verified(float(shifts.max()), strict)

    def _find_rounding_rows(self, hessian: Hessian, measured: Array) -> Mask:
        """Return the free variables that affect g only through rounding."""
        if not isinstance(hessian, FromGradients):
            return rounding_rows(measured, hessian.noise)
        # Errors of differences are alike once each variable is measured in its own step.
        steps = hessian.steps[self._free]
        changes = measured.T * steps
        even = changes * steps[:, None]
        rounding = rounding_rows(even, hessian.noise)
        if not np.count_nonzero(rounding | (measured.diagonal() < 0)):
            return rounding
        own = np.abs(changes.diagonal())
        # Rounding in an entry of g is the same whichever variable moves.
        rounding &= own <= 10 * (np.abs(changes).sum(axis=1) - own)
        # On the diagonal it shows no skew, but a step to the other side does not reverse it.
        faint = np.abs(even).max(axis=1) < hessian.noise * np.abs(even).max()
        if (suspects := faint & ~rounding & (measured.diagonal() < 0)).any():
            v = suspects * steps
            behind = hessian.product(self._spread(-v))[self._free]
            rounding |= suspects & (np.abs(behind + v @ measured) > 0.5 * own)
        return rounding

    def _face(self, active: Mask | None) -> tuple[np.ndarray | slice, tuple[Array, Array]]:
        """Return the places of the free variables, and the eigenpairs of S H S on them."""
        if active is not None and active[self._free].any():
            kept = np.flatnonzero(~active[self._free])
            return kept, _eigh(self._scaled[kept][:, kept])
        self._whole = self._whole or _eigh(self._scaled)
        return slice(None), self._whole

    def _direction(self, free: np.ndarray, v: Array, g: Array) -> CurvatureDirection | None:
        d = np.zeros(self._n)
        if (unmoved := either(self.zero_rows, self.rounding_rows)) is not None:
            v = v * ~unmoved[free]
        d[free] = v / (math.hypot(*v) * (-1 if g[free] @ v > 0 else 1))
        curvature = float(d @ self.product(d))
        return CurvatureDirection(d, float(g @ d), curvature) if curvature < 0 else None

    def _spread(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._n, values.dtype)
        whole[self._free] = values
        return whole


def _eigh(matrix: Array) -> tuple[Array, Array]:
    # SciPy's own wrapper takes longer than LAPACK does at these sizes.
    return dsyevd(matrix)[:2] if matrix.size else (np.empty(0), matrix)


def _norm(matrix: Array) -> float:
    largest = np.abs(matrix).max(initial=0.0)
    return float(largest * np.linalg.norm(matrix / largest)) if largest else 0.0
