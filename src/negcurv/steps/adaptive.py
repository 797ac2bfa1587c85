"""The adaptive line search of Gould, Lucidi, Roma and Toint (2000)."""

import math

from negcurv.directions.pair import QUASI_NEWTON, STEEPEST_DESCENT, DescentPair, Step
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.steps.line_function import LineFunction
from negcurv.steps.rule import MAX_SHRINK, MIN_SHRINK, StepRule

# The paper's weight on d in its test (2.1).
_TAU = 2.0


class Adaptive(StepRule):
    """Searches along s or along d, whichever predicts more decrease."""

    #: The last step along a d, where the next such search starts.
    sigma = 1.0
    _after_newton = False
    _kept: tuple[str, ...] = "sigma", "_after_newton"

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        if pair.d is None or (pair.norm and self.prefers_s(pair, pair.d)):
            return self.along_s(line, pair)
        return self.along_d(line, pair.d)

    def takes_unit_step(self, slope: float, change: float, noise: float) -> bool:
        """Say whether a quasi-Newton search is sure to end at α = 1, where f has this `change`."""
        flat = self.tuning.quasi_newton_forward[0]
        return flat * slope <= change <= self.armijo_constant * slope and change < -noise

    def prefers_s(self, pair: DescentPair, d: CurvatureDirection) -> bool:
        """Apply the paper's test (2.1), or else compare the model at the two first trials."""
        if self.tuning.published_searches:
            return pair.slope / pair.norm <= _TAU * (d.slope + 0.5 * d.curvature)
        along_d = self.sigma * (d.slope + 0.5 * self.sigma * d.curvature)
        return pair.slope + 0.5 * pair.curvature <= along_d

    def along_s(self, line: LineFunction, pair: DescentPair) -> Step:
        """Take the paper's Step 3, which halves from 1, or else search both ways."""
        s, slope, curvature, _, kind = pair[:5]
        if self.tuning.published_searches:
            point, alpha = self.backtrack(line, s, 1.0, slope, min(curvature, 0.0))
            return Step(point, alpha, alpha * slope)
        # The first step is about as long as x, and a longer one can leave its basin. Newton's step
        # is exact for variables in which f is quadratic, so it is lengthened only once they rest.
        is_newton = kind is not QUASI_NEWTON and kind is not STEEPEST_DESCENT
        forward = self._after_newton if is_newton else kind is QUASI_NEWTON
        alpha, tuning, self._after_newton = 1.0, self.tuning, is_newton
        flat, growth = (
            tuning.quasi_newton_forward if kind is QUASI_NEWTON else tuning.newton_forward
        )
        while True:
            trial = line.trial(alpha, s)
            predicted = alpha * (slope + 0.5 * alpha * curvature if curvature < 0 else slope)
            change = line.change(trial, predicted)
            if change <= line.slack + self.armijo_constant * predicted:
                optional = False
                while forward and change < flat * alpha * slope and change < -line.noise:
                    further = line.trial(growth * alpha, s, optional=True)
                    if forward := further.f < trial.f:
                        trial, alpha, optional = further, growth * alpha, True
                        change = trial.f - line.point.f
                    del further
                if line.has_finite_gradient(trial, optional):
                    return Step(trial, alpha, alpha * slope)
            singular_bound = line.overshot_bound(trial)
            del trial
            if singular_bound:
                alpha *= 1 - MIN_SHRINK  # The fraction-to-the-boundary rule of interior methods.
            elif kind is STEEPEST_DESCENT:
                # Its length was a guess, which a start near the answer makes far too long.
                alpha *= _quadratic_minimizer(alpha * slope, change, MIN_SHRINK**4)
            elif kind is QUASI_NEWTON:
                alpha *= _quadratic_minimizer(alpha * slope, change, MIN_SHRINK)
            else:
                alpha *= _cubic_minimizer(alpha * slope, 0.5 * alpha * alpha * curvature, change)
            forward = False

    def along_d(self, line: LineFunction, direction: CurvatureDirection) -> Step:
        """Take the paper's Step 4: search forward from sigma, or else backward."""
        (d, slope, curvature), alpha, best = direction, self.sigma, None
        while True:
            trial = line.trial(alpha, d, optional=best is not None)
            predicted = alpha * (slope + 0.5 * alpha * curvature)
            # Going forward is pointless unless f itself falls, so earlier values do not count.
            if not line.change(trial, predicted) <= self.armijo_constant * predicted:
                break
            best, alpha = trial, 2 * alpha
        del trial
        alpha *= 0.5
        if best is None or not line.has_finite_gradient(best, optional=alpha > self.sigma):
            best, alpha = self.backtrack(line, d, 0.5 * alpha if best else alpha, slope, curvature)
        self.sigma = alpha
        return Step(best, alpha, alpha * slope, uses_s=False, uses_d=True)


def _quadratic_minimizer(linear: float, change: float, least: float) -> float:
    """Return the fraction of a failed step at which a parabola is least."""
    if not linear < change < math.inf:
        return MIN_SHRINK
    return min(max(-0.5 * linear / (change - linear), least), MAX_SHRINK)


def _cubic_minimizer(linear: float, quadratic: float, change: float) -> float:
    """Return the fraction of a failed step at which a cubic model is least."""
    cubic, least = change - linear - quadratic, 2 * MIN_SHRINK
    if not 0 < cubic < math.inf:
        return least
    divisor = quadratic + math.sqrt(quadratic * quadratic - 3 * cubic * linear)
    return min(max(-linear / divisor, least), MAX_SHRINK) if divisor > 0 else MAX_SHRINK
