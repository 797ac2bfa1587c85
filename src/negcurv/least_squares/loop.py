"""Levenberg-Marquardt steps, and the one place that decides how a fit ends."""

import contextlib
import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.evaluation.box import Box, Mask
from negcurv.least_squares import probes
from negcurv.least_squares.hessian import check_cost, newton_step
from negcurv.least_squares.jacobian import OperatorJacobian
from negcurv.least_squares.loss import LEAST_SHARE
from negcurv.least_squares.normal import make_equations
from negcurv.least_squares.residuals import Linearization, ResidualFunction, Trial
from negcurv.least_squares.step import GaussNewtonModel, GaussNewtonStep
from negcurv.options import Options, Stream
from negcurv.result import Halt, Status
from negcurv.solver.standalone import Checked

# The default ftol. Exact steps get the last digits cheaply.
_FTOL, _EXACT_FTOL = 1e-8, 1e-11
# Where no step lowers the cost, a model may still promise this part of it.
_STALLED_FTOL = 1e-6
# Steps go on until they promise this many times less than the test allows, so that it seldom fails.
_STEP_MARGIN = 10
# A gain counts if it is this many times the estimated error of the cost.
_ERROR_MARGIN = 10
# The parts of its promise that a step must deliver to be accepted, to keep and to widen the radius.
_ACCEPTED, _FAIR, _GOOD = 1e-4, 0.25, 0.75
# The lengths that are tried along one step. After those, the radius shrinks at least this much.
_TRIALS, _SHRINK = 2, 0.25
# The share of a robust loss's weights in the model changes by this factor.
_SHARE_FACTOR = 10
# A wrong J may crawl without ever stalling, so it is audited after every so many steps.
_AUDIT_INTERVAL = 50
# The part of a step that is left out where J is not finite at its end on a bound.
_SHORT_OF_BOUND = 1e-6
# A step's norm counts each variable as if it had at least this share of an equal effect on r.
_LEAST_EFFECT = 0.05

_CANCELLATION = (
    "The fit stalled: large terms of the residuals cancel, and hide whether the cost can fall",
    "Centre the data, remove redundant variables, or try another start",
)
_STALL = (
    "The fit stalled: no step lowers the cost, though the Jacobian says that one should",
    "The residuals may not be smooth or finite here, as with an ODE solver's loose tolerance, or"
    " some variables may be running off. A larger diff_step, bounds or another start may help",
)


class Convergence(Enum):
    """The test that an iterate has passed."""

    GTOL = auto()
    FTOL = auto()
    XTOL = auto()
    FTOL_AND_XTOL = auto()
    ROUNDING = auto()
    #: No step lowers the cost, and the Gauss-Newton step or Newton's own promises little.
    NOISE = auto()
    NEWTON = auto()


class StepTest(NamedTuple):
    """The undamped step from an iterate, and the test that it has `passed`, if any."""

    step: GaussNewtonStep
    passed: Convergence | None


class Tolerances(NamedTuple):
    """SciPy's three. A test that is off has 0, and `ftol` is None if the user gave none."""

    ftol: float | None
    xtol: float
    gtol: float


class Marquardt:
    """One fit from a `start`.

    Attributes
    ----------
    point : Linearization
        The iterate, which is the lowest point accepted.
    convergence : Convergence or None
        Set once the iterate has passed a test, and the trials beside it have found no lower point.
    idle : ndarray of bool
        The variables that then have no effect on the residuals.
    checked : Checked
        The verdict on the curvature there.
    """

    def __init__(
        self,
        function: ResidualFunction,
        start: Linearization,
        tolerances: Tolerances,
        options: Options,
        observers: Sequence[Callable[[Linearization, int, int], None]],
    ):
        self.function, self.point, self.nit = function, start, 0
        self._tolerances, self._options, self._observers = tolerances, options, observers
        self._random = options.generator(Stream.AUDIT)
        self.equations = make_equations(start.jacobian, function.budget)
        default = _EXACT_FTOL if self.equations.exact else _FTOL
        self._ftol = default if tolerances.ftol is None else tolerances.ftol
        self._share = 1.0
        self.convergence: Convergence | None = None
        self.idle, self.checked = np.zeros(start.x.size, bool), Checked()

    def run(self, x_scale: Array | None) -> None:
        """Go on until a minimizer is found, or raise Halt."""
        if isinstance(self.point.jacobian, OperatorJacobian):
            self._audit()  # With a wrong transpose, no run of CG would end.
        if x_scale is None:
            self._descend()
        else:
            self._descend((np.median(self.point.norms * x_scale) or 1.0) / x_scale)
        while self.convergence is None:
            if (test := self._test_and_restart()) is not None:
                self._examine(test)
        if isinstance(self.point.jacobian, OperatorJacobian):
            # An operator may read what the user's last call has stored, and the check came later.
            with contextlib.suppress(Halt):
                self.point = self.function.linearize(self.point, self.point.norms) or self.point

    def _descend(
        self, fixed_scale: Array | None = None, first: GaussNewtonStep | None = None
    ) -> None:
        """Take steps while they promise a gain, and try the step `first` before any other.

        D is `fixed_scale`, or else the largest norm that each column has had since this call
        (Moré, 1978). The first step may change the variables, or the residuals, by their own size.
        """
        largest = self.point.norms
        scale = self._step_scale(largest) if fixed_scale is None else fixed_scale
        radius = max(float(np.linalg.norm(scale * self.point.x)), self.point.misfit)
        model = self._model(scale, self._share)
        while radius > 0 and not self._passes_gtol():
            step, first, point = first or model.within(radius), None, self.point
            if 0 <= step.gain() <= self._negligible() / _STEP_MARGIN or self._passes_xtol(step):
                return
            self.equations.learn(step.damping, step.curvature, step.length)
            # Bounds can turn a step uphill, and a shorter one then mends that.
            trial, t = self._search(model, step) if step.gain() > 0 else (None, 1.0)
            if trial is None or not self._move(trial):
                radius = min(t, _SHRINK) * np.fmin(step.length, radius / _SHRINK / 2)
                continue
            ratio = (point.cost - trial.cost) / step.gain(t)
            if t < 1 or ratio < _FAIR:
                radius = min(t, 0.5) * step.length
                self._share = min(self._share * _SHARE_FACTOR, 1.0)
            elif ratio > _GOOD:
                radius = 2 * step.length
                self._share = max(self._share / _SHARE_FACTOR, LEAST_SHARE)
            else:
                radius = step.length
            if fixed_scale is None:
                largest = np.maximum(largest, self.point.norms)
                scale = self._step_scale(largest)
            model = self._model(scale, self._share)

    def _step_scale(self, norms: Array) -> Array:
        """Return the `norms`, raised where they would let a variable leap far beyond its size."""
        effect = _LEAST_EFFECT * (self.point.misfit or 1.0) / math.sqrt(norms.size)
        return np.maximum(norms, effect / self.function.sizes(self.point))

    def _search(self, model: GaussNewtonModel, step: GaussNewtonStep) -> tuple[Trial | None, float]:
        """Return a point that delivers part of its promise, or None, and its share t of s."""
        function, point, t, bend = self.function, self.point, 1.0, None
        for _ in range(_TRIALS):
            trial = function.at(point.x + t * (step.s if bend is None else step.s + t * bend))
            enough = point.cost - _ACCEPTED * step.gain(t)
            if t == 1 and enough <= trial.cost < math.inf:
                bend = model.correction(step, trial.r, function.loss)
                trial = trial if bend is None else function.at(point.x + step.s + bend)
            if trial.cost < enough:
                return trial, t
            # The least of the parabola through the two costs and the slope.
            rise = trial.cost - point.cost - t * step.slope
            t *= min(max(-t * step.slope / (2 * rise), 0.1), 0.5) if rise > 0 else 0.1
        return None, t

    def _test_and_restart(self) -> StepTest | None:
        """Test the iterate by what is known there alone, or return None on finding a lower one.

        If it fails, new descents scale the variables by J's columns, and then by their own sizes.
        """
        self.point = self.function.sharpened(self.point)
        before, test = self.point.cost - self._negligible(), self._test()
        for by_size in False, True:
            if test.passed is not None:
                break
            if by_size:
                self._descend(self.point.misfit / self.function.sizes(self.point))
            else:
                self._descend(first=test.step)
            if self.point.cost < before:
                return None
            test = self._test()
        return test

    def _examine(self, test: StepTest) -> None:
        """Move to a point that the model has missed, or else end the fit here."""
        function, point, passed = self.function, self.point, test.passed
        negligible, lower = self._negligible(), None
        self._audit()
        idle = np.zeros(point.x.size, bool)
        if point.cost > negligible:
            idle = probes.idle_variables(function, point, negligible)
            lower = self._try_unresolved(test.step.free & ~idle, idle)
        if lower is None and passed is None:
            passed, lower = self._judge_stall(test.step)
        if lower is None and self._options.check_curvature:
            # A budget that ends the check does not undo the test.
            self.convergence, self.idle = passed, idle
            # After a stall there is no verdict to earn, so a quick look is enough.
            options = self._options if passed else self._options._replace(quick_check=True)
            checked = check_cost(function, point, self.equations, options, self.nit, negligible)
            self.convergence = None
            lower = function.at(checked.lower.x) if checked.lower else None
            self.checked = Checked("inconclusive", "unconfirmed curvature") if lower else checked
        if lower is not None and self._move(lower):
            self._descend()
        elif passed is None:
            raise Halt(Status.STALLED, *_STALL)
        else:
            self.convergence, self.idle = passed, idle

    def _try_unresolved(self, free: Mask, idle: Mask) -> Trial | None:
        """Try the `idle` variables, and the combinations of `free` ones that J does not resolve."""
        function, point, negligible = self.function, self.point, self._negligible()

        def settled(x: Array) -> Trial:
            # Such a combination is known too poorly to stay in a valley over a long step.
            trial = function.probe(x)
            if not point.cost + negligible < trial.cost < math.inf:
                return trial
            b = point.jacobian.transposed_times(
                point.terms.blend(LEAST_SHARE) * (trial.r - point.r)
            )
            return function.probe(x + self.equations.solve(b, free, 0.0, 0.0)[0])

        sizes = function.sizes(point)
        axes = probes.idle_directions(idle, sizes, self._random)
        unresolved = self.equations.unresolved(free)
        lower = probes.lower_along(function.probe, point, axes, sizes, negligible)
        lower = lower or probes.lower_along(settled, point, unresolved, sizes, negligible)
        if lower is None and len(unresolved) and probes.terms_cancel(point):
            raise Halt(Status.STALLED, *_CANCELLATION)
        return lower

    def _judge_stall(self, step: GaussNewtonStep) -> tuple[Convergence | None, Trial | None]:
        """Return the test passed by a point from which no step leads down, or a lower point."""
        function, point = self.function, self.point
        noise = min(probes.cost_noise(function, point, self._random) for _ in range(2))
        allowed = max(_STALLED_FTOL * abs(point.cost), _ERROR_MARGIN * noise)
        if step.solved and step.gain() <= allowed:
            return Convergence.NOISE, None
        # Where J loses rank at a minimizer, only the residuals' own curvature stops the descent.
        s, gain = newton_step(
            function, point, step.free, self.equations.exact, max(noise, point.rounding)
        )
        lower = probes.lower_on_segment(function, point, s, gain, self._negligible())
        return Convergence.NEWTON if gain <= allowed else None, lower

    def _audit(self) -> None:
        """End the fit if the user's J disagrees with the residuals."""
        if not self.function.scheme and (
            fault := probes.jacobian_fault(self.function, self.point, self._random)
        ):
            cause = f"The Jacobian looks wrong: {fault}"
            raise Halt(Status.BAD_DERIVATIVES, cause, "Correct jac, or leave it out")

    def _test(self) -> StepTest:
        step = self._model(self.function.scale(self.point), LEAST_SHARE).undamped()
        small_gain, passed = step.gain() <= self._ftol * abs(self.point.cost), None
        if self._passes_gtol() or not self.point.g[step.free].any():
            passed = Convergence.GTOL
        elif step.solved and self._passes_xtol(step):
            passed = Convergence.FTOL_AND_XTOL if small_gain else Convergence.XTOL
        elif step.solved and step.gain() <= self._negligible():
            passed = Convergence.FTOL if small_gain else Convergence.ROUNDING
        return StepTest(step, passed)

    def _passes_gtol(self) -> bool:
        gtol = self._tolerances.gtol
        return gtol > 0 and optimality(self.point, self.function.box) < gtol

    def _passes_xtol(self, step: GaussNewtonStep) -> bool:
        xtol, norm = self._tolerances.xtol, np.linalg.norm
        return xtol > 0 and bool(norm(step.s) < xtol * (xtol + norm(self.point.x)))

    def _move(self, trial: Trial) -> bool:
        """Make `trial` the iterate, unless J is not finite there."""
        function, box, old = self.function, self.function.box, self.point
        norms = old.norms if isinstance(old.jacobian, OperatorJacobian) else None
        point = function.linearize(trial, norms)
        if point is None and box and (landed := box.on_bounds(trial.x)).any():
            # J may be infinite on a bound, as a square root's is, and finite just short of it.
            trial = function.at(trial.x + _SHORT_OF_BOUND * landed * (old.x - trial.x))
            point = function.linearize(trial, norms) if trial.cost < old.cost else None
        if point is not None:
            self.point, self.nit = point, self.nit + 1
            for observe in self._observers:
                observe(point, self.nit, self.function.nfev)
            if not self.nit % _AUDIT_INTERVAL:
                self._audit()
        return point is not None

    def _model(self, scale: Array, share: float) -> GaussNewtonModel:
        point, box = self.point, self.function.box
        negligible = self._negligible() / point.x.size if box else 0.0
        return GaussNewtonModel(
            point, point.terms.blend(share), scale, self.equations, box, negligible
        )

    def _negligible(self) -> float:
        """Return the gain that is not worth a step."""
        return max(self._ftol * abs(self.point.cost), _ERROR_MARGIN * self.point.rounding)


def optimality(point: Linearization, box: Box | None) -> float:
    """Return the largest entry of the gradient, but for those that press on a bound."""
    return float(np.abs(box.projected_gradient(point.x, point.g) if box else point.g).max())
