"""The user's residuals and Jacobian: counted, checked, and turned into the cost."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import LEAST_SQUARE, Space
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.probes import attempt
from negcurv.evaluation.returned import precision_of
from negcurv.least_squares.differences import DifferenceJacobian
from negcurv.least_squares.jacobian import Jacobian, OperatorJacobian, as_jacobian
from negcurv.least_squares.loss import Loss, Terms
from negcurv.result import Halt, Status

# The effect on the residuals that is assumed for a variable whose column is zero.
_ZERO_COLUMN = 1e-8
# An operator's columns count as equal where an estimate is within this factor of the median.
_USUAL_SPREAD = 30


class Trial(NamedTuple):
    """A point and its residuals."""

    x: Array
    r: Array
    terms: Terms

    @property
    def cost(self) -> float:
        return self.terms.cost


class Linearization(NamedTuple):
    """A point with its Jacobian, and the gradient `g` of the cost."""

    x: Array
    r: Array
    terms: Terms
    jacobian: Jacobian
    g: Array
    #: The norms of the columns of √ρ′ J.
    norms: Array
    #: The steps that gave J, if it comes from differences.
    steps: Array | None
    #: The error of the cost, if each term of each residual is rounded.
    rounding: float

    @property
    def cost(self) -> float:
        return self.terms.cost

    @property
    def misfit(self) -> float:
        """The norm of the residuals, as the loss counts them."""
        return math.sqrt(2 * abs(self.terms.cost))


class ResidualFunction:
    """`fun` and `jac`, which take x alone. Each call gets its own copy of x.

    Attributes
    ----------
    scheme : str or None
        The kind of differences, if there is no function for J.
    typical : ndarray
        The size of a variable that is too near 0 to show its own.
    precision : float
        The relative error of a residual, going by the type first returned.
    nfev, njev : int
        As in SciPy, `nfev` leaves out the calls for differences.
    """

    differences: DifferenceJacobian

    def __init__(
        self,
        fun: Callable[[Array], Any],
        jac: Callable[[Array], Any] | str,
        loss: Loss,
        box: Box | None,
        typical: Array,
    ):
        self.fun, self.jac, self.loss, self.box = fun, jac, loss, box
        self.budget = Budget(Space(typical.size))
        self.typical, self.scheme = typical, jac if isinstance(jac, str) else None
        self.nfev = self.njev = self._size = 0
        self.precision, self._last = EPS, typical

    def use_differences(self, sparsity: Any, relative_step: Array | None, workers: Any) -> None:
        """Prepare the differences, once the number of residuals is known."""

        def evaluate(points: Iterable[Array]) -> Iterable[Array]:
            for given in self._workers(self.fun, points):
                self.budget.check_time()
                yield self._checked(given, self.scheme == "cs")

        shape, self._workers = (self._size, self.typical.size), workers
        self.differences = DifferenceJacobian(
            evaluate, shape, sparsity, self.box, self.typical, relative_step
        )

    def limit(self, budget: Budget) -> None:
        """Apply this `budget` from now on."""
        self.budget = budget

    def release(self) -> None:
        """Drop the budget and the workers, which end with the fit, so that later calls work."""
        self.budget.stop_timing()
        self.budget, self._workers = Budget(Space(self.typical.size)), map

    def at(self, x: Array) -> Trial:
        """Evaluate the residuals at the point of the box nearest to `x`, which is moved there."""
        if self.nfev >= self.budget.maxfun:
            raise Halt(Status.MAXFUN)
        self.budget.check_time()
        self.nfev += 1
        self._last = self.box.project(x) if self.box else x
        r = self._checked(self.fun(x.copy()))
        return Trial(x, r, self.loss(r))

    def probe(self, x: Array) -> Trial:
        """Do the same at a point that the run can do without. It is NaN if `fun` raises there."""

        def missing() -> Trial:
            r = np.full(self._size, np.nan)
            return Trial(x, r, Terms(math.nan, r, r, r))

        return attempt(self.at, x, missing)

    def call_jac(self, x: Array) -> Jacobian:
        """Return the user's J, whatever the last call of `fun` was."""
        assert callable(self.jac)
        self.njev += 1
        return as_jacobian(self.jac(x.copy()), (self._size, x.size))

    def linearize(
        self, trial: Trial | Linearization, norms: Array | None = None
    ) -> Linearization | None:
        """Add J to a `trial`, or return None if J is not finite. Given `norms` are kept."""
        x, r, terms, steps = trial.x, trial.r, trial.terms, None
        if self.scheme:
            self.njev += 1
            jacobian, steps = self.differences(x, r, self.scheme, self.precision)
        else:
            if self._last is not x:
                self.at(x)  # `jac` may use what `fun` has stored.
            jacobian = self.call_jac(x).copy()
        g = jacobian.transposed_times(terms.slopes)
        norms = self._norms(jacobian, terms.weights) if norms is None else norms
        effects, slopes = norms * x, terms.slopes
        error = self.precision * math.sqrt(effects @ effects)
        rounding = error * (error + math.sqrt(slopes @ slopes / r.size))
        rounding += self.precision * abs(terms.cost) + LEAST_SQUARE
        if not math.isfinite(g.sum() + rounding):
            return None
        return Linearization(x, r, terms, jacobian, g, norms, steps, rounding)

    def sharpened(self, point: Linearization) -> Linearization:
        """Return `point` with all that a verdict needs: central differences, and its own norms."""
        if self.scheme == "2-point":
            self.scheme = "3-point"
            return self.linearize(point) or point
        if isinstance(point.jacobian, OperatorJacobian):
            return point._replace(norms=self._norms(point.jacobian, point.terms.weights))
        return point

    def cost(self, x: Array) -> float:
        """Return the cost, as the function that `minimize` would be given."""
        return self.at(x).cost

    def gradient(self, x: Array) -> Array:
        """Return its gradient, which is NaN where the residuals or J are not finite."""
        trial = self.at(x)
        point = math.isfinite(trial.cost) and self.linearize(trial, self.typical)
        return point.g if point else np.full(x.size, np.nan)

    def floors(self, point: Linearization) -> Array:
        """Return the size of each variable near 0: the change that would double the residuals."""
        reach = np.fmin(self.typical, point.misfit / point.norms)
        return np.where((reach > 0) | (point.x != 0), reach, self.typical)

    def sizes(self, point: Linearization) -> Array:
        """Return the size of each variable."""
        return np.abs(point.x) + self.floors(point)

    def scale(self, point: Linearization) -> Array:
        """Return the norms of J's columns. One that is zero gets a small norm for its size."""
        if point.norms.all():
            return point.norms
        stand_in = _ZERO_COLUMN * (point.misfit or 1.0) / self.sizes(point)
        return np.where(point.norms > 0, point.norms, stand_in)

    def _norms(self, jacobian: Jacobian, weights: Array) -> Array:
        norms = jacobian.column_norms(weights)
        if not (isinstance(jacobian, OperatorJacobian) and (norms > 0).any()):
            return norms
        # CG does better with no scaling than with the scatter of an estimate.
        usual = np.median((norms * self.typical)[norms > 0]) / self.typical
        return np.clip(usual, norms / _USUAL_SPREAD, norms * _USUAL_SPREAD)

    def _checked(self, given: Any, is_complex: bool = False) -> Array:
        r = np.array(given, ndmin=1)
        if r.dtype.kind not in ("biufc" if is_complex else "biuf"):
            hint = " Stack the real and imaginary parts." if r.dtype.kind == "c" else ""
            raise ValueError(f"`fun` must return real numbers, not {r.dtype} values.{hint}")
        if not self._size:
            if r.ndim > 1 or not r.size:
                raise ValueError(f"`fun` must return at most 1-d array_like, not shape {r.shape}")
            self._size, self.precision = r.size, precision_of(r)
        if r.shape != (self._size,):
            raise ValueError(f"`fun` returned shape {r.shape}, and earlier ({self._size},)")
        return r if is_complex else r.astype(float, copy=False)
