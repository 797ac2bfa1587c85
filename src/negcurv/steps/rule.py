"""What the step rules have in common."""

from negcurv.backend.compiled import Array
from negcurv.backend.resumable import Resumable
from negcurv.directions.pair import DescentPair, Step
from negcurv.evaluation.objective import Point
from negcurv.hessian.operator import Hessian
from negcurv.steps.line_function import LineFunction
from negcurv.tuning import Tuning

# A long s can keep α small step after step, which must not shrink d to nothing.
MIN_D_OVER_S = 0.01
#: The usual safeguards on interpolation: the least and the most that is kept of a failed step.
MIN_SHRINK, MAX_SHRINK = 0.1, 0.5


class StepRule(Resumable):
    """Chooses the next point. The line function raises `NoStep` if there is none."""

    #: The part of the predicted decrease that a step must achieve.
    armijo_constant = 1e-3

    def __init__(self, hessian: Hessian, tuning: Tuning):
        self.hessian, self.tuning = hessian, tuning

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        """Return a step from the line's iterate."""
        raise NotImplementedError

    def backtrack(
        self, line: LineFunction, p: Array, alpha: float, slope: float, curvature: float
    ) -> tuple[Point, float]:
        """Halve `alpha` until the decrease along `p` is sufficient for this quadratic model."""
        while True:
            trial = line.trial(alpha, p)
            predicted = alpha * (slope + 0.5 * alpha * curvature)
            sufficient = (
                line.change(trial, predicted) <= line.slack + self.armijo_constant * predicted
            )
            if sufficient and line.has_finite_gradient(trial):
                return trial, alpha
            alpha *= 0.5
