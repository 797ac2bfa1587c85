"""What H leaves in doubt, tried on f itself."""

import math
import sys
from typing import NamedTuple

from negcurv.backend.compiled import Array
from negcurv.evaluation.differences import Axis, fit_step
from negcurv.evaluation.noise import DEVIATIONS
from negcurv.evaluation.objective import Objective, Point
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.steps.line_function import Limits, LineFunction

# One trial is shorter than the last by the first factor, or where a model vouches by the second.
_USUAL_CUT, _MOST_CUT = 3.0, 30.0
# These reach from a variable's own size to below a thousandth of it.
_TRIALS = 8
# A variable may be this many times as large as it was taken to be.
_LONGEST = 1e6
# The first step of a difference along a soft direction, over the size of a variable.
_FIRST_DIFFERENCE = 1e-4


class Trials(NamedTuple):
    """Long steps from `point`. Only a decrease of more than `least` counts."""

    objective: Objective
    limits: Limits
    point: Point
    least: float
    #: The change in f that may be noise.
    noise: float = 0.0

    def along_curvature(self, direction: CurvatureDirection) -> Point | None:
        """Return a point at which f lies below its tangent, if a search along `direction` has one.

        The first trial changes a variable by its size, or by more if f could not show the gain.
        """
        objective, point, (d, slope, curvature) = self.objective, self.point, direction
        line = LineFunction(objective, self.limits, point, 0.0)
        alpha = 1 / objective.relative_length(d, point.x)
        if curvature < 0:
            alpha = min(max(alpha, math.sqrt(20 * self.least / -curvature)), _LONGEST * alpha)
        for trials in range(_TRIALS):
            trial = line.trial(alpha, d, optional=True)
            excess, gain = trial.f - point.f - alpha * slope, -0.5 * alpha * alpha * curvature
            if excess < -self.least and objective.differentiate_probe(trial):
                return trial
            if excess <= self.least:
                return None
            # Where the curvature is known and the next term is quartic, f is least after this cut.
            cut = (
                math.sqrt(2 * (excess + gain) / gain) if gain and excess < math.inf else _USUAL_CUT
            )
            if trials and 0 < gain <= self.least * cut * cut:
                return None
            alpha /= min(max(cut, _USUAL_CUT), _MOST_CUT) if trials else _USUAL_CUT
        return None

    def minimize_along(self, d: Array) -> tuple[Array, float] | None:
        """Return a step along ±`d` that gains, if there is one, and its product with g.

        Without `jac` the slope and the curvature come from differences that stand clear of noise.
        """
        objective, point, least = self.objective, self.point, self.least
        d = d / objective.relative_length(d, point.x)
        line = LineFunction(objective, self.limits._replace(max_trials=sys.maxsize), point, 0.0)
        axis = Axis(lambda t, _: line.trial(t, d, optional=True).f, 0.0, point.f, -1.0, 1.0)
        if objective.differenced:
            start, noise = axis.difference(_FIRST_DIFFERENCE), self.noise / DEVIATIONS
            slope, curvature, _ = fit_step(axis, start, noise, objective.value_precision)[0]
            step = -slope / max(abs(curvature), abs(slope)) if slope else 0.0
            step *= self.backtrack(step * d, slope * step)
            return (step * d, slope * step) if step else None
        # A convex f that keeps less than a quarter of this first gain has no more to give.
        slope, best, lowest = objective.space.dot(point.g, d), 0.0, point.f - least
        step = -4 * least / slope if slope else math.inf
        while abs(step) <= 1 and (value := axis.value(step, False)) < lowest:
            best, lowest, step = step, value, _MOST_CUT * step
            if _MOST_CUT > abs(step) > 1:
                step = math.copysign(1.0, step)
        return (best * d, slope * best) if best else None

    def backtrack(self, s: Array, slope: float) -> float:
        """Return a multiple of `s`, whose product with g is `slope`, that gains. Or return 0."""
        line, alpha = LineFunction(self.objective, self.limits, self.point, 0.0), 1.0
        for _ in range(_TRIALS):
            if not -alpha * slope > self.least:
                break
            if line.trial(alpha, s, optional=True).f < self.point.f - self.least:
                return alpha
            alpha /= _USUAL_CUT
        return 0.0
