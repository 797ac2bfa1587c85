"""The method of Mukai and Polak (1978)."""

import math

from negcurv.backend.compiled import Array
from negcurv.directions.pair import DescentPair, Step
from negcurv.evaluation.objective import Point
from negcurv.steps.line_function import LineFunction
from negcurv.steps.rule import MIN_D_OVER_S, StepRule


class MukaiPolak(StepRule):
    """Takes Newton's direction where that is safe, and otherwise h = -g + e, with e along d.

    The sum of -g and a unit e depends on the scale of f, and is as slow as steepest descent.
    So, but for the paper's preset, s stands in for -g and the length of e follows the last step.
    """

    armijo_constant = 0.5
    #: The length of the next e.
    d_norm = 1.0
    _kept = ("d_norm",)

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        if pair.newton:
            point, alpha = self.backtrack(line, pair.s, 1.0, pair.slope, pair.curvature)
            return Step(point, alpha, alpha * pair.slope)

        h = -line.point.g if self.tuning.published_searches else pair.s
        if pair.d:
            h = h + self.d_norm * pair.d.vector
        slope, curvature = self._model(line.point, h)
        # The first trial is the largest power of ½ that does not pass the model's minimizer.
        alpha = 1.0
        while curvature > 0 and alpha > -slope / curvature > 0:
            alpha *= 0.5
        point, alpha = self.backtrack(line, h, alpha, slope, curvature)
        if pair.d and not self.tuning.published_searches:
            self.d_norm = alpha * max(2 * self.d_norm, MIN_D_OVER_S * pair.norm)
        return Step(point, alpha, alpha * slope, uses_d=pair.d is not None)

    def _model(self, here: Point, h: Array) -> tuple[float, float]:
        """Return g·h and hᵀHh, at the cost of one product."""
        hessian = self.hessian
        hessian.move_to(here.x, here.g)
        slope, curvature = hessian.space.dot(here.g, h), hessian.space.dot(h, hessian.product(h))
        hessian.release()
        if not math.isfinite(curvature):
            raise hessian.not_finite()
        return slope, curvature
