"""All of a small H, from one product for each variable. Its verdict involves no chance."""

import math

import numpy as np
from scipy.linalg.blas import dnrm2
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
from negcurv.second_order.model import either, tolerance

# Eigenvalues this small beside H count as zero, since the rounding of g would govern their steps.
_NULL_SPACE = 1e-11
# The most directions that are left for f to decide.
_CANDIDATES = 3


class DenseModel:
    """H on the variables that are not `strongly_active`, and S H S with rows of size 1.

    Attributes
    ----------
    matrix : ndarray
        H on those variables.
    """

    is_whole = True
    scale: Array | None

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
        self.diagonal = self._spread(np.abs(measured.diagonal()))
        self.zero_rows: Mask | None = None
        self.rounding_rows: Mask | None = None
        left_out = 0.0
        if measured.size and self._tuning.deep_check:
            rounding = self._find_rounding_rows(hessian, measured)
            if rounding.any():
                left_out = _norm(measured[:, rounding])  # It counts as error, not as zero.
                measured[rounding] = measured[:, rounding] = 0.0
                self.rounding_rows = self._spread(rounding)
        self.matrix = 0.5 * measured + 0.5 * measured.T
        sizes = row_sizes(self.matrix)
        if (zero := sizes < 1e-290).any():
            sizes[zero] = sizes.max() or 1.0
            zero = self._spread(zero)
            self.zero_rows = zero if self.rounding_rows is None else zero & ~self.rounding_rows
        self._scale = scale = sizes**-0.5
        self.scale, self._differenced = self._spread(scale), hessian.differenced
        self.free = self._spread(scale > 0)
        outer = scale * scale[:, None]
        self._scaled, skew = self.matrix * outer, measured - self.matrix
        self._type_error = hessian.noise * math.sqrt(sizes.size)
        # A wrong product is the audit's to find, but the skew part of differences is their error.
        self._skew = _norm(skew * outer) if hessian.differenced else 0.0
        self._plain_error = _norm(skew) + left_out if hessian.differenced else 0.0
        self.error = max(hessian.noise, self._skew / math.sqrt(sizes.size or 1))
        self._unresolved: list[Array] = []
        self._whole: tuple[Array, Array] | None = None

    def product(self, v: Array) -> Array:
        """Return H v."""
        return self._spread(self.matrix @ v[self._free])

    def unresolved(self) -> list[Array]:
        """Return the eigenvectors whose values are within the error, and the rows that are."""
        return self._unresolved

    def newton(self, active: Mask | None, g: Array, limit: int) -> DescentPair:
        """Return Newton's step, with each eigenvalue replaced by its size."""
        if (unmoved := either(self.zero_rows, self.rounding_rows)) is not None:
            alone = unmoved if active is None else unmoved & ~active
            active = either(active, unmoved)
        kept, (values, vectors) = self._face(active)
        scale, free = self._scale[kept], self._free[kept]
        floor = max(_NULL_SPACE * values.max(initial=1.0), self._skew)
        resolved, s = np.abs(values) > floor + self._type_error, np.zeros(self._n)
        terms = (scale * g[free]) @ vectors / np.maximum(np.abs(values), floor)
        s[free] = -scale * (vectors @ terms)
        self._unresolved = [
            self._direction(free, scale * v, g).vector for v in vectors.T[~resolved]
        ]
        if unmoved is not None:
            self._unresolved += [np.eye(1, self._n, i)[0] for i in np.flatnonzero(alone).tolist()]
        d, kind = None, NEWTON
        if values.size and values[0] < 0 and resolved[0]:
            d, kind = self._direction(free, scale * vectors[:, 0], g), MODIFIED_NEWTON
            d = d if d.curvature < 0 else None
        curvature = float(values @ (terms * terms))
        return DescentPair(s, float(g @ s), curvature, math.hypot(*s[free]), kind, d)

    def check(self, active: Mask | None, strict: bool) -> Verdict:
        """Compare the least eigenvalue with the tolerance, and report any that may be negative."""
        kept, (values, vectors) = self._face(active)
        error, deep = self._skew + self._type_error, self._tuning.deep_check
        if not values.size or values[0] > error:
            return Verified(0.0)
        free, matrix, g = self._free[kept], self.matrix[kept][:, kept], self._point.g
        faint: tuple[CurvatureDirection, ...] = ()
        scaled = None
        if deep:
            # Scaling gives a row of rounding error as much curvature as any other.
            doubted = values <= (error if self._differenced else -error)
            candidates = (self._scale[kept, None] * vectors).T[doubted]
            changes = np.abs(candidates) / (np.abs(self._point.x[free]) + 1)
            best = np.argsort(values[doubted] / np.sum(changes**2, axis=1))[:_CANDIDATES]
            faint = tuple(
                self._direction(free, v, g, self._differenced * error) for v in candidates[best]
            )
            clear = max(10 * error, self._tuning.negligible_curvature)
            if strict and faint and values[best[0]] < -clear and faint[0].curvature < 0:
                scaled = NegativeCurvature(faint[0], strict=True)
            if faint and self.error > self._tuning.largest_tolerance:
                # Noise mixes stiff variables into a soft one, so that is tried alone too.
                alone = np.eye(1, free.size, changes[best[0]].argmax())[0]
                faint += (self._direction(free, alone, g, error),)
        typical = _norm(matrix) / math.sqrt(values.size)
        error = self._type_error
        if deep and self._plain_error:
            error = max(error, self._plain_error / typical if typical else math.inf)
        absolute = math.sqrt(self._options.gtol) if deep else 0.0
        shift = float(tolerance(absolute, 1.0, typical, error, self._tuning))
        # An error that is small beside the largest rows may be all that the others show.
        swamped = deep and self.error > self._tuning.largest_product_error
        # A row that is lost in noise may belong to a variable far larger than its size.
        swamped |= self.rounding_rows is not None and self.error > self._tuning.negligible_curvature
        if swamped or error > self._tuning.largest_tolerance:
            return scaled or Inconclusive(Cause.NOISY_PRODUCTS, faint)
        values, vectors = _eigh(matrix)
        if values[0] < -shift:
            return NegativeCurvature(self._direction(free, vectors[:, 0], g))
        return scaled or Verified(shift, faint)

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

    def _direction(
        self, free: np.ndarray, v: Array, g: Array, error: float = 0.0
    ) -> CurvatureDirection:
        """Return `v` turned downhill, with the least curvature that the `error` of S H S allows."""
        d = np.zeros(self._n)
        d[free] = v / (math.hypot(*v) * (-1 if g[free] @ v > 0 else 1))
        moved = self._spread(np.abs(d[self._free]) / self._scale)
        if (unmoved := either(self.zero_rows, self.rounding_rows)) is not None:
            # A variable that f may ignore moves only in a direction of its own.
            d[unmoved & (moved < 0.1 * moved.max())] = 0.0
            error *= not d[unmoved].any()  # Of such a row, nothing is known.
        curvature = float(d @ self.product(d)) - error * float(moved @ moved)
        return CurvatureDirection(d, float(g @ d), min(curvature, 0.0))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        if values.size == self._n:
            return values
        whole = np.zeros(self._n, values.dtype)
        whole[self._free] = values
        return whole


def _eigh(matrix: Array) -> tuple[Array, Array]:
    # SciPy's own wrapper takes longer than LAPACK does at these sizes.
    return dsyevd(matrix)[:2] if matrix.size else (np.empty(0), matrix)


def _norm(matrix: Array) -> float:
    return dnrm2(matrix.ravel("K")) if matrix.size else 0.0
